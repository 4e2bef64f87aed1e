import math
from functools import partial

import pytest
import torch

import ctxam
from ctxam.training.optimisers import optimiser_state, resume


def test_mce_matches_a_case_worked_by_hand():
    reference = torch.tensor([1.0, 5.0], dtype=torch.float64, requires_grad=True)
    hypotheses = torch.tensor([[-9, math.log(7) / 2, 0], [-math.inf] * 3], dtype=torch.float64, requires_grad=True)
    loss = ctxam.MCELoss(competitors=2, eta=2, zeta=3)(reference, hypotheses)
    # d = −1 + ½·log((7 + 1) / 2) = log 2 − 1, so sigmoid(3d) = 8 / (8 + e³). The second has no competitor.
    expected = 8 / (8 + math.e**3)
    slope = 3 * expected * (1 - expected)
    loss.backward()
    assert loss.item() == pytest.approx(expected)
    assert reference.grad.tolist() == pytest.approx([-slope, 0])
    assert hypotheses.grad.flatten().tolist() == pytest.approx([0, slope * 7 / 8, slope / 8, 0, 0, 0])


def test_mce_through_a_scorer_matches_finite_differences():
    torch.manual_seed(0)
    graphs = ctxam.TranscriptGraphs({"a": "x y", "b": "y"}, states=1)(["a b", "b", "a", "b a"])
    gmm = ctxam.GaussianMixtures.from_parameters(torch.rand(4, 2), torch.randn(4, 2, 2), torch.ones(4, 2, 2)).double()
    features, names = torch.randn(1, 6, 2).double(), [name for name, _ in gmm.named_parameters()]

    def loss(*parameters):
        scores = torch.func.functional_call(gmm, dict(zip(names, parameters, strict=True)), features)
        totals = ctxam.forward_backward(scores.expand(4, -1, -1), graphs)
        return ctxam.MCELoss(2, 0.7, 0.4)(totals[:1], totals[None, 1:])

    assert torch.autograd.gradcheck(loss, tuple(gmm.parameters()))


def descend(make, function, start, steps):
    """Each step has a new optimiser, as after a restart."""
    value, state, visited = torch.tensor([start], requires_grad=True), {}, []
    for _ in range(steps):
        optimiser = resume(make([value]), state)
        (value.grad,) = torch.autograd.grad(function(value).sum(), value)
        optimiser.step()
        state = optimiser_state(optimiser)
        visited.append(value.item())
    return visited


def test_quickprop_jumps_to_a_parabolas_minimum_within_its_bound():
    quickprop = partial(ctxam.Quickprop, lr=0.1, growth=2)
    assert descend(quickprop, lambda x: (x - 10) ** 2, 0.0, 5) == pytest.approx([2, 6, 10, 10, 10])
    assert descend(quickprop, lambda x: -(x**2), 1.0, 3) == pytest.approx([1.2, 1.44, 1.728])  # no minimum


def test_an_optimiser_goes_on_from_its_saved_state():
    value = torch.tensor([3.0], requires_grad=True)
    optimiser = torch.optim.Adam([value], lr=0.5)
    for _ in range(6):
        value.grad = 4 * value.detach() ** 3
        optimiser.step()
    assert descend(partial(torch.optim.Adam, lr=0.5), lambda x: x**4, 3.0, 6)[-1] == pytest.approx(value.item())
