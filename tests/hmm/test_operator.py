import math

import pytest
import torch

import ctxam

pytestmark = pytest.mark.slow  # importing the compiler takes seconds
GRAPHS = ctxam.TranscriptGraphs({"a": "x y", "b": "y"}, states=2)


@pytest.mark.parametrize("viterbi", [False, True])
def test_the_operator_passes_opcheck(viterbi):
    tensors = [tensor.clone().requires_grad_(tensor.is_floating_point()) for tensor in GRAPHS(["a b", "b"]).tensors()]
    scores = torch.randn(2, 9, GRAPHS.num_emissions, requires_grad=True)
    ctxam.viterbi(scores, GRAPHS(["a", "b"]))  # the operator is registered when it is first needed
    arguments = scores, torch.tensor([9, 4]), *tensors, viterbi, math.inf, "auto", False
    assert set(torch.library.opcheck(torch.ops.ctxam.search.default, arguments).values()) == {"SUCCESS"}


def test_a_step_compiles_as_one_graph_for_batches_of_any_size():
    network, criterion, compiles = torch.nn.Linear(3, GRAPHS.num_emissions), ctxam.HMMLoss(), []

    def step(features, graphs, lengths):
        scores = network(features).log_softmax(2)
        path, best = ctxam.viterbi(scores, graphs, lengths)
        return criterion(scores, graphs, lengths) + best.sum() + ctxam.forward_backward(scores, graphs).sum(), path

    def counting(graph, inputs):
        compiles.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    compiled = torch.compile(step, fullgraph=True, dynamic=True, backend=counting)
    for texts in ["a b", "b"], ["a", "b b", "a a"], ["b"] * 5:
        inputs = torch.randn(len(texts), 9 + len(texts), 3), GRAPHS(texts), torch.full((len(texts),), 9)
        results = [(*run(*inputs),) for run in (step, compiled)]
        torch.testing.assert_close(*([*result, *torch.autograd.grad(result[0], network.weight)] for result in results))
    assert len(compiles) <= 2
    with pytest.raises(ctxam.CtxamError, match="lengths must be from 0"):
        compiled(*inputs[:2], inputs[2] + 99)


def test_graphs_may_be_built_inside_a_compiled_function():
    def loss(scores, texts):
        return ctxam.HMMLoss()(scores, GRAPHS(texts), [9, 5])

    scores = torch.randn(2, 9, GRAPHS.num_emissions)
    assert torch.compile(loss, backend="eager")(scores, ["a b", "b"]) == loss(scores, ["a b", "b"])
