"""`ctxam.functional` and `CTCGraphs`, beside torch, torchaudio and enumeration."""

import itertools
import math
import tracemalloc

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import ctc_loss as torch_ctc_loss

import ctxam
from ctxam import functional
from ctxam.runtime.errors import CtxamError

seeds = st.integers(0, 2**31)


def batch(seed, rows=3, frames=12, vocabulary=4, tokens=4, blank=0, dtype=torch.float32):
    """Ragged, with rubbish in the padding, and with enough frames for any repeats."""
    torch.manual_seed(seed)
    log_probs = (3 * torch.randn(rows, frames, vocabulary, dtype=dtype)).log_softmax(2)
    targets = (torch.randint(1, vocabulary, (rows, tokens)) + blank) % vocabulary
    sizes = torch.randint(0, tokens + 1, (rows,))
    lengths = torch.randint(1, frames + 1, (rows,)).maximum(2 * sizes).clamp(max=frames)
    return log_probs, targets.masked_fill(torch.arange(tokens) >= sizes[:, None], -7), lengths, sizes


def collapsed(labels, blank):
    return [label for label, _ in itertools.groupby(labels) if label != blank]


def monotonic_paths(tokens, frames):
    for cuts in itertools.combinations(range(1, frames), tokens - 1):
        yield [sum(frame >= cut for cut in cuts) for frame in range(frames)]


@given(seeds, st.integers(0, 2))
def test_forced_alignment_is_the_best_of_all_labellings(seed, blank):
    log_probs, targets, lengths, sizes = batch(seed, frames=6, vocabulary=3, tokens=3, blank=blank)
    labels, scores = functional.forced_align(log_probs, targets, lengths, sizes, blank)
    for row, (length, size) in enumerate(zip(lengths.tolist(), sizes.tolist(), strict=True)):
        table, said = log_probs[row].tolist(), targets[row, :size].tolist()
        paths = (path for path in itertools.product(range(3), repeat=length) if collapsed(path, blank) == said)
        best = max(paths, key=lambda path, table=table: sum(table[time][label] for time, label in enumerate(path)))
        assert labels[row].tolist() == [*best, *[blank] * (6 - length)]
        assert scores[row].tolist() == [table[time][label] for time, label in enumerate(best)] + [0] * (6 - length)


@pytest.mark.parametrize("frames, tokens", [(17, 8), (40, 15), (64, 16), (200, 33), (700, 340), (3000, 500)])
def test_forced_alignment_is_torchaudio_s(frames, tokens):
    peer = pytest.importorskip("torchaudio").functional.forced_align
    log_probs, targets, lengths, sizes = batch(frames, 6, frames, 5, tokens)
    targets, sizes = targets.clamp(min=1).int(), sizes.clamp(min=1)
    lengths[0] = sizes[0] + (targets[0, 1 : sizes[0]] == targets[0, : sizes[0] - 1]).sum()  # the tightest fit
    labels, scores = functional.forced_align(log_probs, targets, lengths, sizes)
    assert labels.dtype == torch.int32
    for row, (length, size) in enumerate(zip(lengths, sizes, strict=True)):
        expected = peer(log_probs[row, None, :length], targets[row, None, :size])
        assert torch.equal(labels[row, :length], expected[0][0]) and torch.equal(scores[row, :length], expected[1][0])


def test_every_back_end_finds_the_same_paths_and_losses(target):
    name, device = target
    log_probs, *rest = batch(1, rows=4, frames=9)
    log_probs[torch.arange(9) >= rest[1][:, None]] = math.nan
    rest[1][3] = rest[2][3] = 0
    moved = log_probs.to(device)
    torch.testing.assert_close(
        functional.forced_align(moved, *rest, backend=name),
        functional.forced_align(log_probs, *rest),
        check_device=False,
    )
    loss = functional.ctc_loss(moved.transpose(0, 1), *rest, reduction="none", backend=name)
    expected = torch_ctc_loss(log_probs.transpose(0, 1), rest[0].clamp(min=1), *rest[1:], reduction="none")
    torch.testing.assert_close(loss.cpu(), expected)
    values, mask = torch.randn(2, 3, 6), torch.ones(2, 3, 6)
    mask[1, 2:] = mask[1, :, 4:] = 0
    values[mask == 0] = math.nan
    found = functional.maximum_path(values.to(device), mask.to(device), backend=name)
    assert torch.equal(found.cpu(), functional.maximum_path(values, mask))
    values[0, 1, 2] = math.nan
    with pytest.raises(CtxamError, match=r"values has NaN or \+inf in these utterances of the batch: 0\."):
        functional.maximum_path(values.to(device), mask.to(device), backend=name)


def test_a_long_recording_needs_no_table_of_frames_by_tokens():
    torch.manual_seed(0)
    targets = torch.randint(1, 30, (1, 8000))
    truth = torch.stack([targets[0], targets[0], 0 * targets[0], 0 * targets[0]], 1).flatten()
    log_probs = (torch.randn(len(truth), 30) + 12 * torch.eye(30)[truth]).log_softmax(1)[None]
    functional.forced_align(log_probs[:, :9], targets[:, :1])
    tracemalloc.start()
    labels, _ = functional.forced_align(log_probs, targets)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert torch.equal(labels[0], truth)
    assert peak < len(truth) * 8000 / 16  # which is half a bit for each cell


@pytest.mark.parametrize("wildcard", [5, -1, 4])
def test_a_wildcard_takes_the_speech_that_the_transcript_lacks_and_no_more(wildcard):
    said = [0, 1, 1, 0, 3, 2, 0, 1, 3, 0, 0, 2, 2, 0]
    log_probs = (9 * torch.eye(5)[said]).log_softmax(1)[None]
    labels, scores = functional.forced_align(log_probs, torch.tensor([[1, wildcard, 2]]), wildcard=wildcard)
    assert labels[0].tolist() == [0, 1, 1, 0, *[wildcard] * 5, 0, 0, 2, 2, 0]
    assert scores[0, 4] == pytest.approx(float(log_probs.max()) - 1)


@given(seeds, st.sampled_from(["mean", "sum", "none"]), st.sampled_from([3, 50]), st.booleans(), st.booleans())
def test_the_ctc_loss_and_its_gradient_are_torch_s(seed, reduction, vocabulary, flat, double):
    dtype, blank = torch.float64 if double else torch.float32, seed % vocabulary
    logits, targets, lengths, sizes = batch(seed, vocabulary=vocabulary, blank=blank, dtype=dtype)
    lengths[0] //= 2  # which is often too few
    targets = targets[targets >= 0] if flat else targets.masked_fill(targets < 0, blank)
    logits = logits.transpose(0, 1).requires_grad_()
    results = []
    for loss in functional.ctc_loss, torch_ctc_loss:
        value = loss(logits.log_softmax(2), targets, lengths, sizes, blank, reduction, True)
        with torch.no_grad():
            with_infinities = loss(logits.log_softmax(2), targets, lengths, sizes, blank, reduction)
        results.append((value, with_infinities, *torch.autograd.grad(value.sum(), logits)))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


def test_the_ctc_loss_takes_one_utterance_and_passes_a_nan_on():
    log_probs, targets = torch.randn(9, 4).log_softmax(1), torch.tensor([1, 1, 3])
    counts = torch.tensor(9), torch.tensor(3)
    for reduction in "mean", "none":
        expected = torch_ctc_loss(log_probs, targets, *counts, reduction=reduction)
        torch.testing.assert_close(functional.ctc_loss(log_probs, targets, *counts, reduction=reduction), expected)
    pair = torch.stack([log_probs, log_probs], 1)
    pair[4, 1] = math.nan
    losses = functional.ctc_loss(pair.requires_grad_(), targets.repeat(2), [9, 9], [3, 3], reduction="none")
    assert losses.isnan().tolist() == torch.autograd.grad(losses.sum(), pair)[0].isnan().any((0, 2)).tolist() == [0, 1]


@pytest.mark.parametrize("vocabulary", [3, 50_000])
def test_the_hmm_loss_on_ctc_graphs_is_the_ctc_loss(vocabulary):
    log_probs, targets, lengths, sizes = batch(2, vocabulary=vocabulary)
    targets[:, 1] = targets[:, 0]
    graphs = ctxam.CTCGraphs(vocabulary)(targets, sizes)
    expected = torch_ctc_loss(log_probs.transpose(0, 1), targets.clamp(min=1), lengths, sizes, reduction="none")
    torch.testing.assert_close(ctxam.HMMLoss("none")(log_probs, graphs, lengths), expected)


def test_ctc_graphs_spell_text_in_letters_or_in_pieces():
    letters = ctxam.CTCGraphs({"|": 1, "<pad>": 0, "A": 2, "B": 3, "'": 4})
    assert letters(["ab, — b’a"]).emissions[1::2].tolist() == [2, 3, 1, 3, 4, 2]
    assert letters(["ab-b'a"]).emissions[1::2].tolist() == [2, 3, 1, 3, 4, 2]
    pieces = ctxam.CTCGraphs(["▁a", "▁", "a", "b", "ab", "<blk>"], blank=5)
    assert pieces([["aab", "B"]]).emissions[1::2].tolist() == [0, 4, 1, 3]
    (spans,) = pieces.align((9 * torch.eye(6)[[5, 0, 4, 4, 5, 1, 3]]).log_softmax(1)[None], ["aab b"])
    assert [(span[:3], [part[:3] for part in span.phones]) for span in spans] == [
        (("aab", 1, 4), [("▁a", 1, 2), ("ab", 2, 4)]),
        (("b", 5, 7), [("▁", 5, 6), ("b", 6, 7)]),
    ]
    with pytest.raises(CtxamError, match='Transcript 1 has "ax", which the tokens cannot spell'):
        letters(["a", "ax"])
    with pytest.raises(CtxamError, match="The separator is not among the tokens"):
        ctxam.CTCGraphs("-ab ")(["a b"])
    with pytest.warns(UserWarning, match="give blank=2"):
        ctxam.CTCGraphs(["a", "|", "[PAD]"])


@given(seeds, st.integers(1, 4), st.integers(0, 4))
def test_the_maximum_path_and_the_forward_sum_are_those_of_enumeration(seed, tokens, spare):
    torch.manual_seed(seed)
    frames = tokens + spare
    values, mask = torch.full((2, 5, 9), math.nan), torch.zeros(2, 5, 9, dtype=torch.bool)
    mask[0], mask[1, :tokens, :frames] = True, True
    values[mask] = torch.randn(int(mask.sum()))
    values.requires_grad_()
    paths = torch.tensor(list(monotonic_paths(tokens, frames)))
    totals = values[1, paths, torch.arange(frames)].sum(1)
    expected = torch.zeros(5, 9)
    expected[paths[totals.argmax()], torch.arange(frames)] = 1
    assert torch.equal(functional.maximum_path(values, mask)[1], expected)
    losses = functional.forward_sum_loss(values.mT, [5, tokens], [9, frames], reduction="none")
    torch.testing.assert_close(losses[1], -totals.logsumexp(0))
    torch.testing.assert_close(*(torch.autograd.grad(loss, values) for loss in (losses[1], -totals.logsumexp(0))))
    mean = functional.forward_sum_loss(values.mT, [5, tokens], [9, frames])
    torch.testing.assert_close(mean, (losses[0] / 5 + losses[1] / tokens) / 2)


def test_the_maximum_path_of_long_utterances_is_that_of_the_general_search():
    torch.manual_seed(0)
    values = torch.randn(3, 70, 300)
    sizes, lengths = torch.tensor([[70, 33, 1], [300, 33, 100]])[..., None, None]
    mask = (torch.arange(70)[:, None] < sizes) & (torch.arange(300) < lengths)
    assert torch.equal(functional.maximum_path(values, mask), functional.maximum_path(values, mask, backend="torch"))
    assert functional.maximum_path(values.bfloat16(), mask).dtype == torch.bfloat16


def test_the_forward_sum_with_a_blank_is_the_one_built_on_torch_s_ctc():
    log_probs, sizes, lengths = torch.randn(2, 11, 4), [4, 2], [11, 6]
    expected = 0
    for row, size, length in zip(log_probs, sizes, lengths, strict=True):
        own = torch.nn.functional.pad(row[:length, :size], (1, 0), value=-1).log_softmax(1)
        expected += torch_ctc_loss(own[:, None], torch.arange(1, size + 1)[None], [length], [size]) / 2
    torch.testing.assert_close(functional.forward_sum_loss(log_probs, sizes, lengths, blank_log_prob=-1), expected)
    with pytest.warns(UserWarning, match="1 of the batch's 2 utterances have no path"):
        assert functional.forward_sum_loss(log_probs, sizes, [3, 6], reduction="none")[0] == 0


FLAT, IDS = torch.zeros(2, 4, 3), torch.tensor([[1, 2], [2, 2]])
FAULTS = {
    r"too few frames for their tokens: 1 \(needs 3, has 2\)": lambda: functional.forced_align(FLAT, IDS, [2, 2]),
    "Transcript 0 has the id 2 at place 1.*not the blank": lambda: functional.forced_align(FLAT, IDS, blank=2),
    "has the id 4 at place 1. Ids must be from 0 to 2": lambda: functional.ctc_loss(
        FLAT[:, :2], 2 * IDS, [2, 2], [2, 2]
    ),
    "input_lengths must be from 0 to 4, not 4 to 5": lambda: functional.forced_align(FLAT, IDS, [4, 5]),
    "target_lengths must be whole numbers": lambda: functional.forced_align(FLAT, IDS, None, [1.5, 1]),
    r"input_lengths must be \[4\]": lambda: functional.ctc_loss(FLAT, IDS, [2, 2], [2, 2]),
    "add up to 3, but targets has 4": lambda: functional.ctc_loss(FLAT[:, :2], IDS.flatten(), [2, 2], [2, 1]),
    r"log_probs has NaN or \+inf": lambda: functional.forced_align(FLAT + math.inf, IDS),
    "−inf on every path": lambda: functional.forced_align(FLAT.index_fill(2, IDS[0, :1], -math.inf), IDS),
    "wildcard must differ from blank": lambda: functional.forced_align(FLAT, IDS, wildcard=0),
    "the tokens and the frames are not swapped": lambda: functional.maximum_path(FLAT, FLAT + 1),
    "1 in a rectangle": lambda: functional.maximum_path(FLAT.mT, torch.ones(2, 3, 4).tril(2)),
    "first tokens and the first frames": lambda: functional.maximum_path(FLAT.mT, torch.arange(4).expand(2, 3, 4)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input_is_refused(message):
    with pytest.raises(CtxamError, match=message):
        FAULTS[message]()
