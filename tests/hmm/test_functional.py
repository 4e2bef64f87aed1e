import dataclasses
import math

import pytest
import torch

import ctxam


def problem(dtype=torch.float32):
    torch.manual_seed(0)
    gmm = ctxam.GaussianMixtures.from_parameters(torch.rand(3, 2), torch.randn(3, 2, 2), torch.rand(3, 2, 2) + 0.5)
    return (
        gmm.to(dtype),
        torch.randn(2, 5, 2, dtype=dtype),
        [torch.randn(shape, dtype=dtype) for shape in ((2, 3), (2, 3, 3), (2, 3))],
    )


def test_gradcheck_for_features_mixtures_and_transitions():
    gmm, features, weights = problem(torch.float64)
    names = [name for name, _ in gmm.named_parameters()]

    def total(features, initial, transitions, final, *parameters):
        scores = torch.func.functional_call(gmm, dict(zip(names, parameters, strict=True)), features)
        totals = ctxam.forward_backward(scores, ctxam.Graphs.from_matrices(initial, transitions, final), [3, 5])
        return totals, totals @ torch.tensor([0.3, -1.7], dtype=torch.float64)

    inputs = [tensor.detach().clone().requires_grad_() for tensor in (features, *weights, *gmm.parameters())]
    assert torch.autograd.gradcheck(total, inputs)


def test_gradcheck_for_the_transitions_behind_transcript_graphs():
    graphs = ctxam.TranscriptGraphs({"a": "x y", "b": "y"}, states=2).double()
    scores = torch.randn(2, 9, len(graphs.emissions), dtype=torch.float64)

    def total(weights):
        full = torch.nn.functional.pad(weights, (0, 1), value=-math.inf)
        return ctxam.forward_backward(
            scores, torch.func.functional_call(graphs, {"hmms.log_transitions": full}, (["a b", "b"],))
        )

    assert torch.autograd.gradcheck(total, graphs.hmms.log_transitions[:, :2].clone().requires_grad_())


@pytest.mark.filterwarnings("ignore:.*have no path")
def test_an_impossible_utterance_gives_minus_infinity_and_no_gradient(target):
    backend, device = target
    graphs = ctxam.TranscriptGraphs({"long": "a b c", "short": "a"}).to(device)
    scores = torch.randn(4, 5, len(graphs.emissions), device=device)
    scores[3, 2] = -math.inf
    scores.requires_grad_()
    batch = graphs(["long", "short", "short", "short"])
    totals = ctxam.forward_backward(scores, batch, [5, 5, 0, 5], backend=backend)
    totals.sum().backward()
    assert (totals == -math.inf).tolist() == [True, False, True, True]
    torch.testing.assert_close(scores.grad.abs().sum((1, 2)).cpu(), torch.tensor([0.0, 5, 0, 0]))
    torch.testing.assert_close(ctxam.HMMLoss()(scores, batch, [5, 5, 0, 5]), -totals[1] / 5)
    torch.testing.assert_close(ctxam.HMMLoss("sum")(scores, batch, [5, 5, 0, 5]), -totals[1])


def test_an_empty_batch_is_empty(target):
    graphs = ctxam.TranscriptGraphs({"a": "x"}).to(target[1])
    assert ctxam.forward_backward(torch.zeros(0, 4, 5, device=target[1]), graphs([]), backend=target[0]).shape == (0,)


def test_autocast_changes_nothing_and_half_precision_is_summed_in_float32():
    gmm, features, weights = problem()
    graphs = ctxam.Graphs.from_matrices(*weights)
    expected = ctxam.forward_backward(gmm(features), graphs)
    for backend in "torch", "numba":
        with torch.autocast("cpu", torch.bfloat16):
            found = ctxam.forward_backward(gmm(features, backend=backend), graphs, backend=backend)
            gradient = torch.autograd.grad(found.sum(), gmm.means)
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(gradient, torch.autograd.grad(expected.sum(), gmm.means, retain_graph=True))
    half = gmm(features).detach().bfloat16().requires_grad_()
    total = ctxam.forward_backward(half, graphs)
    total.sum().backward()
    assert (total.dtype, half.grad.dtype) == (torch.float32, torch.bfloat16)


def test_nan_in_the_padding_of_features_reaches_no_gradient():
    gmm, features, weights = problem()
    features[0, 3:] = math.nan
    ctxam.forward_backward(gmm(features), ctxam.Graphs.from_matrices(*weights), [3, 5]).sum().backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in gmm.parameters())


def test_state_dict_carries_a_model():
    gmm, features, _ = problem()
    other = ctxam.GaussianMixtures.from_parameters(torch.ones(3, 2), torch.zeros(3, 2, 2), torch.ones(3, 2, 2))
    other.load_state_dict(gmm.state_dict())
    assert torch.equal(other(features), gmm(features))


GRAPHS = ctxam.Graphs.from_matrices(torch.zeros(2, 3), torch.zeros(2, 3, 3))
SCORES = torch.zeros(2, 4, 3)


@pytest.mark.parametrize(
    ("scores", "changes", "lengths", "message"),
    [
        (SCORES[0], {}, None, r"\[B, T, E\]"),
        (SCORES[:1], {}, None, "2 graphs for 1"),
        (SCORES[..., :2], {}, None, "emission outside"),
        (SCORES.long(), {}, None, "floating point"),
        (SCORES.to("meta"), {}, None, "is on cpu, not meta"),
        (SCORES + math.nan, {}, None, "NaN"),
        (SCORES, {}, [4, 5], "from 0 to the 4"),
        (SCORES, {}, [-1, 4], "from 0 to the 4"),
        (SCORES, {}, [0.5, 1.0], "whole numbers"),
        (SCORES, {}, [4], r"must be \[2\]"),
        (SCORES, {"targets": GRAPHS.targets.flip(0)}, None, "outside its own graph"),
        (SCORES, {"emissions": GRAPHS.emissions - 1}, None, "emission outside"),
        (SCORES, {"arc_offsets": GRAPHS.arc_offsets.flip(0)}, None, "must rise"),
        (SCORES, {"log_final": GRAPHS.log_final[1:]}, None, "disagree"),
        (SCORES, {"log_weights": GRAPHS.log_weights + math.nan}, None, "NaN"),
    ],
)
def test_bad_arguments_are_refused(scores, changes, lengths, message):
    for function in ctxam.forward_backward, ctxam.viterbi:
        with pytest.raises(ctxam.CtxamError, match=message):
            function(scores, dataclasses.replace(GRAPHS, **changes), lengths)
