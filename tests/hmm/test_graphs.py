import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctxam
from ctxam.hmm.compiler import compile_transcripts
from ctxam.hmm.contexts import GraphContext, Window
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import BOUNDARY, FIRST_SPEECH, SILENCE, Phones, Position, positions
from ctxam.hmm.tying import ListTying
from ctxam.text.lexicon import Lexicon, Pronunciation
from ctxam.text.tokens import Token

LEXICON = Lexicon(
    [
        ("a", Pronunciation(("x",), 1.0, 0.2)),
        ("b", Pronunciation(("x", "y", "z"))),
        ("b", Pronunciation(("z", "y"), 0.3, 0.7)),
    ]
)
PHONES = Phones.of(LEXICON.phones)


def sentences(words, context_width):
    """Each sequence of contexts that the words allow, with its probability, by brute force."""
    choices = [[(variant, pause) for variant in LEXICON.pronounce(word) for pause in (0, 1)] for word in words]
    for opening, *chosen in itertools.product((0, 1), *choices):
        phones, probability = [(SILENCE, 0)] * opening, 0.5
        for variant, pause in chosen:
            phones += [*zip(map(PHONES.number, variant.phones), positions(len(variant.phones)), strict=True)] + [
                (SILENCE, 0)
            ] * pause
            probability *= variant.probability * (variant.silence if pause else 1 - variant.silence)
        padded, contexts = [SILENCE] * context_width + [phone for phone, _ in phones] + [SILENCE] * context_width, []
        for index, (phone, position) in enumerate(phones):
            window = padded[index : index + 2 * context_width + 1]
            if phone < FIRST_SPEECH:
                window = [0] * context_width + [phone] + [0] * context_width
            elif context_width == 2 and window[1] < FIRST_SPEECH:
                window[0] = SILENCE
            contexts.append((*window, position))
        yield tuple(contexts), probability


def paths(graphs, state, weight):
    if graphs.log_final[state] > -math.inf:
        yield (state,), weight + graphs.log_final[state].item()
    for arc in range(graphs.arc_offsets[state], graphs.arc_offsets[state + 1]):
        for rest, total in paths(graphs, int(graphs.targets[arc]), weight + graphs.log_weights[arc].item()):
            yield (state, *rest), total


@given(
    st.lists(st.lists(st.sampled_from(["a", "b", "unknown"]), min_size=1, max_size=3), min_size=1, max_size=2),
    st.integers(1, 2),
)
def test_a_graph_holds_each_way_to_say_its_words_exactly_once(transcripts, context_width):
    graphs, contexts = compile_transcripts(
        [[*map(Token.plain, words)] for words in transcripts], LEXICON, PHONES, GraphContext(context_width)
    )
    for index, words in enumerate(transcripts):
        starts = [
            state for state in range(*graphs.state_offsets[index : index + 2]) if graphs.log_initial[state] > -math.inf
        ]
        found = sorted(
            (tuple(map(tuple, contexts[graphs.emissions[list(path)]].tolist())), math.exp(weight))
            for start in starts
            for path, weight in paths(graphs, start, graphs.log_initial[start].item())
        )
        expected = sorted(sentences(words, context_width))
        assert [path for path, _ in found] == [path for path, _ in expected]
        assert [weight for _, weight in found] == pytest.approx([weight for _, weight in expected], rel=1e-5)


@pytest.mark.parametrize(
    ("states", "skips", "fewest"), [(1, False, 2), (3, False, 6), (4, False, 8), (3, True, 4), (2, True, 3)]
)
def test_the_topology_sets_the_shortest_path(states, skips, fewest):
    tying = ListTying.monophones(Phones.of(LEXICON.phones, states, skips), torch.device("cpu"))
    graphs = HMMs.initial(tying, tying.patterns.clamp(min=0)).graphs(["b", "b"], LEXICON)
    totals = ctxam.forward_backward(torch.zeros(2, fewest, tying.num_emissions), graphs, [fewest - 1, fewest])
    assert totals.isfinite().tolist() == [False, True]


def test_the_durations_of_a_phone_follow_its_transitions():
    tying = ListTying.monophones(Phones.of(["x", "y", "z"], 3, exceptions={"x": 2}), torch.device("cpu"))
    scores = torch.full((1, 7, tying.num_emissions), -math.inf)
    scores[..., tying.lookup("y", "x", "y")] = 0
    total = ctxam.forward_backward(
        scores, HMMs.initial(tying, tying.patterns.clamp(min=0), stay=0.6).graphs(["a"], LEXICON)
    )
    # No pause before or after, and six places for the one step between the two states.
    assert total.exp().item() == pytest.approx(0.5 * 0.8 * 6 * 0.6**5 * 0.4, rel=1e-5)


@pytest.mark.parametrize(
    ("window", "expected"),
    [
        (Window(0, 0, position=False), [0, 4, 0, 0]),
        (Window(1, 0, position=False), [3, 4, 0, 0]),
        (Window(0, 1, position=False), [0, 4, 5, 0]),
        (Window(cross_word=False, position=False), [BOUNDARY, 4, 5, 0]),
        (Window(), [3, 4, 5, Position.BEGIN]),
    ],
)
def test_windows_hide_context_and_silence_takes_none(window, expected):
    assert window.apply(torch.tensor([[3, 4, 5, Position.BEGIN], [3, SILENCE, 5, 0]])).tolist() == [
        expected,
        [0, SILENCE, 0, 0],
    ]
