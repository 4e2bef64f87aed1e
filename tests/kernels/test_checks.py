"""The kernels index raw memory, so each wrong shape or index must be refused before it reaches them."""

import math

import pytest
import torch

import ctxam
from ctxam.kernels.backend import MixtureStatistics, Occupancies, Scores
from ctxam.kernels.select import select_backend

BACKEND = select_backend("numba", torch.device("cpu"))
GRAPHS = ctxam.TranscriptGraphs({"a": "x y"}, states=1)(["a", "a a"])
OFFSETS = torch.tensor([0, 4, 10])
FEATURES = torch.zeros(10, 3)
ROWS = torch.arange(4)


def mixtures(emissions=4):
    shape = emissions, 2, 3
    return ctxam.GaussianMixtures.from_parameters(
        torch.ones(shape[:2]), torch.zeros(shape), torch.ones(shape)
    ).mixtures()


def search(scores, offsets=OFFSETS, graphs=GRAPHS):
    return BACKEND.search(scores, offsets, graphs, True, math.inf)


def accumulate(frames=ROWS, emissions=ROWS, sized_for=4):
    statistics = MixtureStatistics.zeros(mixtures(sized_for))
    BACKEND.accumulate(mixtures(), FEATURES, Occupancies(frames, emissions, torch.ones(4)), statistics)
    return statistics


@torch.no_grad()
def test_the_right_arguments_pass():
    assert search(Scores(torch.zeros(10, 4))).totals.isfinite().all()
    assert accumulate().counts.sum() == pytest.approx(4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: search(Scores(torch.zeros(5, 4))), "rise from 0 to 5"),
        (lambda: search(Scores(torch.zeros(10, 3))), "emission"),
        (lambda: search(Scores(torch.zeros(10, 4, 1))), r"\[N, E\]"),
        (lambda: search(Scores(torch.full((10, 4), math.nan))), "NaN"),
        (lambda: search(Scores(torch.zeros(10, 4)), torch.tensor([0, 12, 10])), "rise"),
        (lambda: search(Scores(torch.zeros(10, 4)), torch.tensor([0, 10])), "2 graphs for 1"),
        (lambda: search(Scores(torch.zeros(10, 4)), OFFSETS.int()), "int64"),
        (lambda: search(Scores(torch.zeros(10, 2), mixtures())), r"features \[N, 3\]"),
        (lambda: search(Scores(FEATURES, mixtures(3))), "emission"),
        (lambda: BACKEND.score(mixtures(), torch.zeros(10, 4)), r"features \[N, 3\]"),
        (lambda: BACKEND.score_entries(mixtures(), FEATURES, ROWS, ROWS[:2]), "differ in length"),
        (lambda: accumulate(frames=ROWS + 7), "frames must be from 0 to 9"),
        (lambda: accumulate(emissions=ROWS - 1), "emissions must be from 0 to 3"),
        (lambda: accumulate(sized_for=2), "another size"),
    ],
)
@torch.no_grad()
def test_wrong_arguments_are_refused(call, message):
    with pytest.raises(ctxam.CtxamError, match=message):
        call()
