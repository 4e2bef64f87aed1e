"""`HMMLoss` with its graphs built, beside torch's `ctc_loss`. Both run forward and backward from the same logits."""

from functools import partial

import torch
from torch import Tensor

import ctxam
from benchmarks.bench import Bench, timed

BATCH, FRAMES, PHONES, WORDS, WORD_PHONES = 16, 400, 80, 15, 4
STEPS = 30


def _logits(targets: Tensor, columns: int, kind: str) -> Tensor:
    """`targets` [B, L] are the columns that are said, in order."""
    noise = torch.randn(BATCH, FRAMES, columns)
    if kind != "trained":
        return noise * (10 if kind == "peaked at random" else 1)
    said = targets[:, torch.arange(FRAMES) * targets.shape[1] // FRAMES]
    return 2 * noise + 15 * torch.nn.functional.one_hot(said, columns)


def _compare(bench: Bench, states: int, kind: str) -> None:
    spellings = torch.cat([torch.arange(PHONES).view(-1, WORD_PHONES), torch.randint(PHONES, (500, WORD_PHONES))])
    lexicon = {f"w{word}": " ".join(f"p{phone:02}" for phone in row) for word, row in enumerate(spellings.tolist())}
    graphs = ctxam.TranscriptGraphs(lexicon, states=states)
    words = torch.randint(len(spellings), (BATCH, WORDS))
    texts = [" ".join(f"w{word}" for word in row) for row in words.tolist()]
    phones = spellings[words].flatten(1)
    first = graphs.emissions.index(("p00", 0))
    ours = _logits((first + phones[..., None] * states + torch.arange(states)).flatten(1), graphs.num_emissions, kind)
    theirs = _logits(phones + 1, PHONES + 1, kind)
    ours = ours.log_softmax(2).requires_grad_()
    theirs = theirs.log_softmax(2).transpose(0, 1).contiguous().requires_grad_()
    lengths = torch.full((BATCH,), FRAMES)

    def hmm() -> None:
        for _ in range(STEPS):
            torch.autograd.grad(ctxam.HMMLoss()(ours, graphs(texts), lengths), ours)

    def ctc() -> None:
        for _ in range(STEPS):
            loss = torch.nn.functional.ctc_loss(theirs, phones + 1, lengths, torch.full((BATCH,), phones.shape[1]))
            torch.autograd.grad(loss, theirs)

    hmm()
    mine, peer = (1000 * seconds / STEPS for seconds in bench.medians(partial(timed, hmm), partial(timed, ctc)))
    print(f"{states} states, {kind}: {mine:.1f} ms, ctc_loss {peer:.1f} ms; {peer / mine:.1f} times as fast")


def run(bench: Bench) -> None:
    torch.manual_seed(0)
    print(f"{BATCH} × {FRAMES} frames, {PHONES} phones, {WORDS * WORD_PHONES} phones in each transcript")
    for states in 1, 3:
        for kind in "flat", "trained", "peaked at random":
            _compare(bench, states, kind)
