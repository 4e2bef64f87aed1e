"""A small comparison of a back end with the reference, to run on hardware that it has not met before."""

import math

import torch
from torch import Tensor

from ctxam.kernels.backend import Backend, MixtureStatistics, Occupancies, Scores
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import sum_by
from ctxam.kernels.reference import TorchBackend

STATES = 600  # more than one block, so that a missing barrier or a wrong stride can show


def outputs(backend: Backend, device: torch.device) -> list[Tensor]:
    """The results of every kernel variant on one fixed batch."""
    generator = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu").to(device)

    features = noise(24, 20)
    offsets = torch.tensor([0, 9, 24], device=device)
    present = torch.eye(STATES, device=device).bool() | (noise(2, STATES, STATES) > 2.7)
    graphs = Graphs.from_matrices(noise(2, STATES), noise(2, STATES, STATES).masked_fill(~present, -math.inf))
    components = torch.arange(2 * STATES, device=device)
    results = []
    for count, laplacian in (2 * STATES, False), (2 * STATES, True), (50, False):
        rows = torch.arange(STATES + 1, device=device) * 2, components % count, noise(2 * STATES)
        mixtures = Mixtures(noise(count, 20), (noise(1, 20).abs() + 0.5).expand(count, 20), *rows, laplacian)
        statistics = MixtureStatistics.zeros(mixtures)
        occupancies = Occupancies(components[:99] % 24, components[:99] % 7, noise(99).abs())
        backend.accumulate(mixtures, features, occupancies, statistics)
        results += [backend.score(mixtures, features), *statistics.tensors()]
    for viterbi in False, True:
        posteriors = backend.search(Scores(features, mixtures), offsets, graphs, viterbi, math.inf)
        results += [posteriors.totals, sum_by(posteriors.weights, posteriors.states, 2 * STATES), posteriors.arc_counts]
    return results


def disagreement(backend: Backend, device: torch.device) -> str | None:
    """Why `backend` cannot be trusted on `device`, if it cannot."""
    try:
        pairs = zip(outputs(backend, device), outputs(TorchBackend(), device), strict=True)
        if not all(torch.allclose(actual, expected, rtol=1e-3, atol=1e-3) for actual, expected in pairs):
            return "their results differ from the reference's"
    except Exception as error:  # a compiler or driver can fail in any way, and the reference still works
        return f"{type(error).__name__}: {error}"
    return None
