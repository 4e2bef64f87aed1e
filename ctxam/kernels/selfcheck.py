"""A small comparison of a back end with the reference, to run on hardware that it has not met before."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ctxam.kernels.backend import Backend, MixtureStatistics, Nodes, Occupancies, Scores
from ctxam.kernels.denominator import Denominator
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import sum_by
from ctxam.kernels.reference import TorchBackend

STATES = 300  # more than one block, so that a missing barrier or a wrong stride can show
DIMENSION = 20
Check = Callable[[Backend], list[Tensor]]


def checks(device: torch.device, frames: int = 24) -> dict[str, Check]:
    """By kernel: the results of all its variants on one fixed batch, of two utterances with so many `frames` in all."""
    generator = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu").to(device)

    features = noise(frames, DIMENSION)
    offsets = torch.tensor([0, frames // 3, frames], device=device)
    present = torch.eye(STATES, device=device).bool() | (noise(2, STATES, STATES) > 2.4)
    graphs = Graphs.from_matrices(noise(2, STATES), noise(2, STATES, STATES).masked_fill(~present, -math.inf))
    dense = noise(frames, STATES)
    entries = torch.arange(4 * frames, device=device)
    occupancies = Occupancies(entries % frames, entries % 7, noise(len(entries)).abs())
    models = []
    for emissions, count, laplacian in (20, 40, False), (20, 40, True), (STATES, 20, False):
        components = torch.arange(2 * emissions + 1, device=device)
        rows = components[::2].contiguous(), components[:-1] % count, noise(2 * emissions)
        spreads = (noise(1, DIMENSION).abs() + 0.5).expand(count, DIMENSION)
        models.append(Mixtures(noise(count, DIMENSION), spreads, *rows, laplacian))
    weights = noise(frames, 4).abs()
    roots = noise(3, 4, 5, 9).double()
    rows_problem = noise(3).abs().double() + 1, (roots @ roots.mT / 9).contiguous(), noise(3, 4, 5).double()
    inner = torch.arange(15, device=device)
    trees = Nodes(
        torch.cat([inner % 3, inner * 0 - 1, inner[:1] - 1]),
        2 * torch.arange(31, device=device) + 1,
        inner[:3],
        noise(3, 7) > 0,
    )
    attributes = torch.stack([entries % 7, entries % 5, entries % 3], dim=1)
    arcs = torch.arange(4 * STATES, device=device)
    loop = Denominator.of(
        arcs // 4, 1 + 7 * arcs % (STATES - 1), noise(len(arcs)).sigmoid(), arcs[: 2 * STATES].view(-1, 2) % 50, 50,
        noise(STATES).softmax(0), noise(STATES).sigmoid(),
    )  # fmt: skip
    likelihoods = noise(2, frames // 3, 50).sigmoid()

    def statistics(backend: Backend) -> list[Tensor]:
        results = []
        for mixtures in models:
            sums = MixtureStatistics.zeros(mixtures)
            backend.accumulate(mixtures, features, occupancies, sums)
            results += [*sums.tensors(), backend.responsibilities(mixtures, features, occupancies)]
        return results

    def search(viterbi: bool, backend: Backend) -> list[Tensor]:
        found = backend.search(Scores(features, models[-1]), offsets, graphs, viterbi, math.inf)
        return [found.totals, sum_by(found.weights, found.states, 2 * STATES), found.arc_counts]

    return {
        "scoring": lambda backend: [backend.score(mixtures, features) for mixtures in models],
        "statistics": statistics,
        "Viterbi": partial(search, True),
        "forward-backward": partial(search, False),
        "loss": lambda backend: list(backend.forward_backward(dense, offsets, graphs, math.inf)),
        "denominator": lambda backend: list(
            backend.denominator(loop, likelihoods, offsets[1] // inner[1:3], 0.1, False)
        ),
        "trees": lambda backend: [backend.descend(trees, entries % 9, attributes)],
        "transform statistics": lambda backend: list(backend.row_statistics(weights, weights - 1, features, offsets)),
        "transforms": lambda backend: [backend.maximise_rows(*rows_problem, 2)],
    }


def fault(check: Check, backend: Backend) -> str | None:
    """Why `backend` fails `check`, if it does."""
    try:
        pairs = zip(check(backend), check(TorchBackend()), strict=True)
        if not all(
            torch.allclose(actual.double(), expected.double(), rtol=1e-3, atol=1e-3) for actual, expected in pairs
        ):
            return "the results differ from the reference's"
    except Exception as error:  # a compiler or driver can fail in any way, and the reference still works
        return f"{type(error).__name__}: {error}"
    return None


def disagreement(backend: Backend, device: torch.device) -> str | None:
    """Why `backend` cannot be trusted on `device`, if it cannot."""
    faults = ((name, fault(check, backend)) for name, check in checks(device).items())
    return next((f"{name}: {problem}" for name, problem in faults if problem), None)
