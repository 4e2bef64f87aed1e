import math

import pytest
import torch
import torchaudio.functional as audio
from hypothesis import given
from hypothesis import strategies as st

import ctxam
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.tying import ContextStatistics, DecisionTrees, Window

LEXICON = {"am": "a m", "as": ["a", "s"], "ma": ["m a", "m m a"]}


def same(first, second):
    return all(map(torch.equal, first.tensors(), second.tensors()))


def peaked(columns, count):
    return 30.0 * torch.eye(count)[torch.tensor(columns)] - 30


def test_texts_words_and_ids_give_the_same_graphs():
    graphs = ctxam.TranscriptGraphs(LEXICON)
    expected = graphs(["Am, ma", "as"])
    assert same(graphs([["am", "ma"], ("as",)]), expected)
    assert same(graphs(text for text in ("am ma", "as")), expected)
    assert same(graphs([[0, 2], torch.tensor([1])]), expected)
    assert same(graphs(torch.tensor([[0, 2], [1, -1]]), torch.tensor([2, 1])), expected)
    assert same(graphs(torch.tensor([0, 2, 1]), [2, 1]), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["am"], "must be a list of strings"),
        ([None], "must be a list of strings"),
        ([[1, 2]], "Transcript 0 must be a string"),
        ([[[0, -1]]], "Padded ids need target_lengths"),
        ([[["am", 1]]], "only words, or only ids from 0 to 2"),
        ([torch.zeros(1, 2)], "only ids"),
        ([[[0, 1]], [3]], "none longer"),
        ([[0, 1], [3]], "add up to 3"),
    ],
)
def test_wrong_transcripts_are_refused(arguments, message):
    with pytest.raises(ctxam.CtxamError, match=message):
        ctxam.TranscriptGraphs(LEXICON)(*arguments)


def test_bad_data_keeps_its_loss_but_is_named():
    graphs = ctxam.TranscriptGraphs(LEXICON, states=1)
    scores = torch.zeros(3, 4, graphs.num_emissions)
    with pytest.warns(UserWarning, match=r'"zebra" \(utterance 0, 2\)'):
        batch = graphs(["zebra", "am am am", "am zebra"])
    assert graphs.emissions[batch.emissions[1]] == ("<spn>", 0)
    with pytest.warns(UserWarning, match=r"1 of the batch's 3 utterances have no path.*: 1 \(4 frames\)"):
        assert (ctxam.HMMLoss("none")(scores, batch) == 0).tolist() == [False, True, False]
    with pytest.raises(ctxam.CtxamError, match=r'"zebra" \(utterance 1\)'):
        ctxam.TranscriptGraphs(LEXICON, unknown="error")(["am", "zebra"])


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 2)), min_size=1, max_size=5))
def test_token_spans_match_torchaudio(runs):
    scores = peaked([column for token, frames, blanks in runs for column in [token] * frames + [0] * blanks], 5)
    scores = (scores + torch.rand(scores.shape, generator=torch.Generator().manual_seed(0)))[None].log_softmax(2)
    targets = torch.tensor([[token for token, *_ in runs]])
    expected = audio.merge_tokens(*(part[0] for part in audio.forced_align(scores, targets)))
    (spans,) = ctxam.TranscriptGraphs.from_tokens(5).align(scores, targets).spans
    assert [span[:3] for span in spans] == [(str(span.token), span.start, span.end) for span in expected]
    assert [span.score for span in spans] == pytest.approx([span.score for span in expected], abs=1e-5)


def test_from_an_alignment_to_a_tree_to_words(tmp_path):
    torch.manual_seed(0)
    graphs = ctxam.TranscriptGraphs(LEXICON, states=1)
    silence, a, m, s = (graphs.emissions.index((phone, 0)) for phone in ("<sil>", "a", "m", "s"))
    paths = [[silence, a, a, m, m, silence], [a, a, a, s, silence, m]] * 20
    texts, lengths = ["am", "as"] * 20, [6, 5] * 20
    alignment = graphs.align(peaked(paths, graphs.num_emissions), texts, lengths)
    assert [(phone.text, phone.start, phone.end) for phone in alignment.spans[1][0].phones] == [
        ("a", 0, 3),
        ("s", 3, 4),
    ]
    features = torch.randn(40, 6, 2)
    features[1::2, :3] += 9  # `a` sounds different before `s`
    statistics = ContextStatistics.from_alignment(alignment, features, Window(position=False))
    assert statistics.moments.values[..., 1].sum().item() == pytest.approx(
        features[alignment.path >= 0][:, 0].sum().item(), rel=1e-5
    )
    assert repr(statistics) == "ContextStatistics(contexts=5, states=1, groups=1, dimension=2, frames=220.0)"

    parts = [graphs.align(peaked(paths[side::2], 5), texts[side::2], lengths[side::2]) for side in (0, 1)]
    added = sum(
        ContextStatistics.from_alignment(part, features[side::2], statistics.window) for side, part in enumerate(parts)
    )
    assert torch.equal(added.contexts, statistics.contexts)
    assert added.occurrences.tolist() == statistics.occurrences.tolist() == [60, 20, 20, 20, 20]
    torch.testing.assert_close(added.moments.values, statistics.moments.values)

    tied = ctxam.TranscriptGraphs(LEXICON, tying=DecisionTrees(leaves=6, min_leaf_frames=5).tie(statistics))
    assert sorted(tied.emissions) == sorted([*graphs.emissions, ("a", 0)])
    lookup = tied.hmms.tying.lookup
    scores = peaked([lookup("sil", "a", right) * 2 + lookup("a", right, "sil") * 2 for right in "ms"], 6)
    (tmp_path / "lm.arpa").write_text(str(estimate_ngrams([["am", "as", "ma"]], 1)))
    results = ctxam.Decoder(tied, tmp_path / "lm.arpa", lattice_beam=99, beam=200)(scores, [4, 3], nbest=2)
    assert [result.words for result in results] == [["am"], ["as"]]
    assert len(results[0].nbest) == 2
    with pytest.raises(ctxam.CtxamError, match=r"\[B, T, 6\]"):
        ctxam.Decoder(tied, tmp_path / "lm.arpa")(scores[..., 1:])


@given(st.integers(0, 10**6), st.integers(20, 150), st.sampled_from([1, 10, 200]), st.integers(1, 3))
def test_long_graphs_and_peaked_scores_match_float64(seed, frames, spread, states):
    torch.manual_seed(seed)
    graphs = ctxam.TranscriptGraphs(LEXICON, states=states, silence_states=3)
    batch = graphs([torch.randint(3, (count,)) for count in (1, 8, 20)])
    weights = {
        name: getattr(batch, name).clone().requires_grad_() for name in ("log_initial", "log_final", "log_weights")
    }
    scores = spread * torch.randn(3, frames, graphs.num_emissions)
    scores = scores.masked_fill(torch.rand_like(scores) < 0.02, -math.inf).requires_grad_()
    results = []
    for precision in torch.float32, torch.float64:
        totals = ctxam.forward_backward(scores.to(precision), ctxam.Graphs(**vars(batch) | weights))
        results.append([totals.float(), *torch.autograd.grad(totals.sum(), [scores, *weights.values()])])
    torch.testing.assert_close(*results, atol=2e-4, rtol=1e-4)
