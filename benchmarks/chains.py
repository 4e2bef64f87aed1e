"""The functions of `ctxam.functional`, beside the ones that they replace. Both sides must give the same result."""

import resource
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import torch
from torch import Tensor

from benchmarks.bench import Bench, timed
from ctxam import functional

BATCH, CALLS = 32, 20
HOUR_FRAMES, HOUR_TOKENS = 180_000, 50_000


def _compare(bench: Bench, name: str, ours: Callable[[], object], peers: dict[str, Callable[[], object]]) -> None:
    def seconds(work: Callable[[], object]) -> float:
        return sum(timed(work) for _ in range(CALLS)) / CALLS

    mine, *theirs = bench.medians(*(partial(seconds, work) for work in (ours, *peers.values())))
    others = (f"{peer} {1000 * time:.1f} ms, {time / mine:.1f} times" for peer, time in zip(peers, theirs, strict=True))
    print(f"{name}: {1000 * mine:.1f} ms; {'; '.join(others)}")


def _speech(batch: int, frames: int, tokens: int, vocabulary: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Scores like a trained model's, for utterances of half to all of so many frames and tokens."""
    shares = torch.linspace(1, 0.5, batch)
    lengths, sizes = (shares * frames).long(), (shares * tokens).long()
    targets = torch.randint(1, vocabulary, (batch, tokens))
    logits = 2 * torch.randn(batch, frames, vocabulary)
    places = torch.arange(frames) * tokens // frames
    said = targets[:, places] * (places.diff(prepend=places[:1] - 1) > 0)
    return logits.scatter_(2, said[..., None], 12.0).log_softmax(2), targets, lengths, sizes


def _forced_align(bench: Bench, frames: int, tokens: int, vocabulary: int) -> None:
    log_probs, targets, lengths, sizes = inputs = _speech(BATCH, frames, tokens, vocabulary)
    peer = import_module("torchaudio.functional").forced_align

    def one(row: int) -> Tensor:
        return peer(log_probs[row, None, : lengths[row]], targets[row, None, : sizes[row]])[1].sum()

    torch.testing.assert_close(functional.forced_align(*inputs)[1].sum(1), torch.stack([*map(one, range(BATCH))]))
    with ThreadPoolExecutor(bench.threads) as pool:
        peers = {
            "torchaudio in a loop": lambda: [*map(one, range(BATCH))],
            "on a pool of threads": lambda: [*pool.map(one, range(BATCH))],
        }
        name = f"forced_align, {frames} frames, {tokens} of {vocabulary} tokens"
        _compare(bench, name, partial(functional.forced_align, *inputs), peers)


def _ctc_loss(bench: Bench, frames: int, tokens: int, vocabulary: int) -> None:
    log_probs, *rest = _speech(BATCH, frames, tokens, vocabulary)
    log_probs = log_probs.transpose(0, 1).contiguous().requires_grad_()

    def step(loss: Callable[..., Tensor]) -> Tensor:
        value = loss(log_probs, *rest)
        torch.autograd.grad(value, log_probs)
        return value

    ours, peer = (partial(step, loss) for loss in (functional.ctc_loss, torch.nn.functional.ctc_loss))
    torch.testing.assert_close(ours(), peer(), rtol=1e-4, atol=1e-4)
    _compare(bench, f"ctc_loss, {frames} frames, {tokens} of {vocabulary} tokens", ours, {"torch": peer})


def _maximum_path(bench: Bench, frames: int, tokens: int) -> None:
    _, _, lengths, sizes = _speech(BATCH, frames, tokens, 2)
    mask = (torch.arange(tokens)[:, None] < sizes[:, None, None]) & (torch.arange(frames) < lengths[:, None, None])
    inputs = torch.randn(BATCH, tokens, frames), mask.float()
    ours = partial(functional.maximum_path, *inputs)
    peer = partial(import_module("monotonic_alignment_search").maximum_path, *inputs)
    torch.testing.assert_close(*((path() * inputs[0]).sum((1, 2)) for path in (ours, peer)))
    _compare(bench, f"maximum_path, {frames} frames, {tokens} tokens", ours, {"monotonic-alignment-search": peer})


def _hour() -> None:
    inputs = _speech(1, HOUR_FRAMES, HOUR_TOKENS, 32)
    functional.forced_align(*_speech(1, 9, 2, 32))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = timed(partial(functional.forced_align, *inputs))
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(f"forced_align, an hour of {HOUR_TOKENS:,} tokens: {seconds:.1f} s, and {growth:.0f} MiB more at the peak")


def run(bench: Bench) -> None:
    torch.manual_seed(0)
    _hour()  # first, while the process's peak memory is low
    print(f"Batches of {BATCH} utterances, on {bench.threads} threads")
    for sizes in (250, 75, 32), (750, 220, 32), (400, 60, 5000):
        _ctc_loss(bench, *sizes)
        if find_spec("torchaudio"):
            _forced_align(bench, *sizes)
    for frames, tokens in ((400, 80), (800, 200), (1000, 400)) if find_spec("monotonic_alignment_search") else ():
        _maximum_path(bench, frames, tokens)
    for name in "torchaudio", "monotonic_alignment_search":
        if not find_spec(name):
            print(f"Skipped: {name} is not installed.")
