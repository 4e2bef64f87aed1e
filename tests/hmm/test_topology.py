import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import topologies

import ctxam
from ctxam.hmm.contexts import Window
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import SILENCE, Phones
from ctxam.hmm.topology import Topology, count_entries
from ctxam.hmm.tying import ListTying
from ctxam.text.lexicon import Lexicon, Pronunciation

CPU = torch.device("cpu")
LEXICON = Lexicon([("a", Pronunciation(("x", "y")))])


def summed_paths(first, second, scores, columns):
    """The weight of all ways through two phones in a row, the last of which need not be left."""
    weights = {}
    for phone, topology in enumerate((first, second)):
        for source, target, weight in topology.arcs:
            total = sum(arc[2] for arc in topology.arcs if arc[0] == source)
            weights[(phone, source), (phone, target) if target < topology.states else (phone + 1, 0)] = weight / total
    states = [(phone, state) for phone, topology in enumerate((first, second)) for state in range(topology.states)]
    total = 0.0
    for rest in itertools.product(states, repeat=len(scores) - 1):
        path = (0, 0), *rest
        if (path[-1], (2, 0)) in weights:
            emitted = sum(row[columns[phone][state]] for row, (phone, state) in zip(scores, path, strict=True))
            total += math.exp(emitted) * math.prod(weights.get(step, 0) for step in itertools.pairwise(path))
    return total


@given(topologies(), topologies(), st.booleans(), st.integers(0, 10**6))
def test_any_arcs_give_the_total_of_enumeration(first, second, by_state, seed):
    torch.manual_seed(seed)
    hmms = HMMs.monophones(Phones.of(["x", "y"]).with_topologies({"x": first, "y": second}), CPU, by_state=by_state)
    scores = torch.randn(1, 5, hmms.tying.num_emissions)
    scores[..., hmms.tying.lookup("x", "sil", "x")] = -math.inf
    columns = [hmms.tying.lookup("sil", phone, "sil") for phone in "xy"]
    total = ctxam.forward_backward(scores, hmms.graphs(["a"], LEXICON)).exp().item()
    no_pauses = 0.5 * 0.5
    assert total == pytest.approx(no_pauses * summed_paths(first, second, scores[0].tolist(), columns), rel=1e-4)


def test_transitions_by_state_differ_where_the_emission_is_shared():
    phones = Phones.of(["x", "y"], states=1, silence_states=1)
    monophones = ListTying.monophones(phones, CPU)
    tying = ListTying(phones, monophones.window, monophones.patterns, monophones.emissions.clamp(max=2))
    hmms = HMMs.initial(tying, tying.patterns.clamp(min=0), by_state=True)
    hmms = HMMs.from_counts(tying, torch.tensor([[1.0, 1, 0], [1, 1, 0], [9, 1, 0], [2, 8, 0]]), hmms.transition_tying)
    scores = torch.tensor([-math.inf, -math.inf, 0]).expand(1, 3, -1)
    total = ctxam.forward_backward(scores, hmms.graphs(["a"], LEXICON)).exp().item()
    assert total == pytest.approx(0.25 * (0.9 * 0.1 + 0.1 * 0.2), rel=1e-5)  # x x y, or x y y


def test_a_return_to_the_first_state_is_no_new_occurrence():
    counts = torch.zeros(1, 2, 4)  # for the jumps 0, 1, 2 and −1, on the path 0 1 0 0 1 and out
    counts[0, 0, :2] = torch.tensor([1, 2])
    counts[0, 1, 1] = counts[0, 1, 3] = 1
    assert count_entries(counts, [0, 1, 2, -1]).tolist() == [1]


def test_silence_takes_context_when_asked():
    phones = Phones.of(["x", "y"], states=1, silence_states=1)
    monophones = ListTying.monophones(phones, CPU)
    after_y = torch.tensor([[phones.number("y"), SILENCE, -1, -1]])
    patterns = torch.cat([after_y, monophones.patterns])
    tying = ListTying(phones, Window(silence=True), patterns, torch.cat([torch.tensor([[4]]), monophones.emissions]))
    graphs = HMMs.initial(tying, patterns.clamp(min=0)).graphs(["a"], LEXICON)
    scores = torch.eye(5)[[0, 2, 3, 4]].log()[None]  # silence, x, y, and the silence that follows y
    assert ctxam.forward_backward(scores, graphs).isfinite()
    assert not ctxam.forward_backward(scores[..., [4, 1, 2, 3, 0]], graphs).isfinite()


@pytest.mark.parametrize(
    ("arcs", "message"),
    [
        ([], "list of arcs"),
        ([[0, 1, -1]], "positive"),
        ([[0, 1], [0, 1]], "twice"),
        ([[0, 5]], "leads past 1"),
        ([[0, 2], [1, 2]], "No path leads to state 1"),
        ([[0, 1], [0, 2], [1, 1]], "State 1 cannot reach"),
        ([[0, "1"]], "list of arcs"),
    ],
)
def test_a_broken_topology_is_refused(arcs, message):
    with pytest.raises(ctxam.CtxamError, match=message):
        Topology(arcs)
