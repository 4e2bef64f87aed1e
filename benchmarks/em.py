"""One HMM with Gaussian mixtures on random frames, with no pruning. All three must agree on the likelihood."""

import copy
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from hmmlearn.hmm import GMMHMM
from pomegranate.distributions import Normal
from pomegranate.gmm import GeneralMixtureModel
from pomegranate.hmm import DenseHMM, SparseHMM
from torch import Tensor

import ctxam
from benchmarks.bench import Bench, timed

SEQUENCES, FRAMES, COMPONENTS, DIMENSION = 16, 500, 8, 40
Parameters = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]  # initial, transitions, weights, means and variances
Jobs = tuple[Callable[[], float], Callable[[], object]]  # posteriors, which gives the likelihood, and an EM step


def _ctxam(parameters: Parameters, frames: Tensor) -> Jobs:
    initial, transitions, *mixtures = parameters

    def posteriors() -> tuple[ctxam.GaussianMixtures, Tensor, float, Tensor]:
        gmm, moves = ctxam.GaussianMixtures.from_parameters(*mixtures), transitions.log().requires_grad_()
        graphs = ctxam.Graphs.from_matrices(initial.log().expand(SEQUENCES, -1), moves.expand(SEQUENCES, -1, -1))
        scores = gmm(frames)
        total = ctxam.forward_backward(scores, graphs).sum()
        occupancies, counts = torch.autograd.grad(total, [scores, moves])
        return gmm, occupancies, total.item(), counts

    def step() -> Tensor:
        gmm, occupancies, _, counts = posteriors()
        ctxam.MaximumLikelihood().update(gmm, gmm.accumulate(frames, occupancies))
        return counts / counts.sum(1, keepdim=True)

    return lambda: posteriors()[2], step


def _hmmlearn(parameters: Parameters, frames: Tensor, implementation: str) -> Jobs:
    model = GMMHMM(len(parameters[0]), COMPONENTS, n_iter=1, init_params="", implementation=implementation)
    initial, transitions, weights, model.means_, model.covars_ = (one.double().numpy() for one in parameters)
    model.startprob_, model.transmat_, model.weights_ = (
        one / one.sum(-1, keepdims=True) for one in (initial, transitions, weights)
    )
    data = frames.flatten(0, 1).double().numpy(), [FRAMES] * SEQUENCES

    def step() -> None:
        """Not `fit`, which would also be charged for a k-means that it then discards."""
        fresh = copy.deepcopy(model)
        fresh._init_covar_priors()
        fresh._fix_priors_shape()
        with np.errstate(all="ignore"):
            fresh._do_mstep(fresh._do_estep(*data)[0])

    return lambda: model.score_samples(*data)[0], step


def _pomegranate(parameters: Parameters, frames: Tensor, sparse: bool) -> Jobs:
    initial, transitions, weights, means, variances = (one.clone() for one in parameters)
    states = [
        GeneralMixtureModel([Normal(*pair, "diag", inertia=0.5) for pair in zip(*own, strict=True)], priors)
        for priors, *own in zip(weights, means, variances, strict=True)
    ]
    edges = [(states[a], states[b], float(transitions[a, b])) for a, b in transitions.nonzero().tolist()]
    ends = torch.full_like(initial, 1 / len(initial))
    model = SparseHMM(states, edges, initial, ends) if sparse else DenseHMM(states, transitions, initial, ends)

    def step() -> None:
        fresh = copy.deepcopy(model)
        fresh.summarize(frames)
        fresh.from_summaries()

    return lambda: float(model.forward_backward(frames)[-1].sum()) + SEQUENCES * math.log(len(initial)), step


def _compare(bench: Bench, title: str, transitions: Tensor) -> None:
    states = len(transitions)
    shape, initial = (states, COMPONENTS, DIMENSION), torch.full((states,), 1 / states)
    weights, means = torch.full(shape[:2], 1 / COMPONENTS), 0.3 * torch.randn(shape)
    inputs = (initial, transitions / transitions.sum(1, keepdim=True), weights, means, torch.ones(shape))
    inputs = inputs, torch.randn(SEQUENCES, FRAMES, DIMENSION)
    contenders = {
        "ctxam": _ctxam(*inputs),
        **{f"hmmlearn, {kind}": _hmmlearn(*inputs, kind) for kind in ("log", "scaling")},
        "pomegranate, dense": _pomegranate(*inputs, False),
        "pomegranate, sparse": _pomegranate(*inputs, True),
    }
    totals = [posteriors() for posteriors, _ in contenders.values()]
    assert np.allclose(totals, totals[0], rtol=1e-4), totals
    contenders["ctxam"][1]()
    print(f"{title}, {states} states of {COMPONENTS} Gaussians, {SEQUENCES} × {FRAMES} frames of {DIMENSION} values")
    for name, jobs in zip(("forward-backward", "EM step"), zip(*contenders.values(), strict=True), strict=True):
        mine, *others = seconds = bench.medians(*(partial(timed, job) for job in jobs))
        times = "; ".join(f"{who} {own:.3f} s" for who, own in zip(contenders, seconds, strict=True))
        print(f"  {name}: {min(others) / mine:.1f} times as fast as the best peer ({times})")


def run(bench: Bench) -> None:
    torch.manual_seed(0)
    _compare(bench, "A ring, left to right", torch.eye(120) + torch.eye(120).roll(1, 1))
    _compare(bench, "Fully connected", torch.rand(40, 40) + 0.1)
