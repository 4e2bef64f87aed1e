import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import topologies

import ctxam
from ctxam.hmm.compiler import compile_transcripts
from ctxam.hmm.contexts import TRIPHONES, GraphContext, Window
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import Phones
from ctxam.hmm.tying import ListTying
from ctxam.kernels.backend import Scores
from ctxam.search import tokens
from ctxam.search.beam_search import BeamSearch, Pruning
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Weights
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import Lexicon, Pronunciation
from ctxam.text.ngrams import END, START, NGrams
from ctxam.text.tokens import Token

# A prefix of another word, a second pronunciation and a homophone.
ENTRIES = [("a", "x y", 1.0, 0.3), ("b", "x y x", 1.0, 0.5), ("b", "y y", 0.4, 0.6), ("c", "x y", 1.0, 0.5)]
LEXICON = Lexicon((word, Pronunciation(tuple(phones.split()), *numbers)) for word, phones, *numbers in ENTRIES)
TEXT = ["a b", "a b c", "c a", "b", "c c a b", "a b"]
UNPRUNED = Pruning(beam=1e3, max_active=10**5, lattice_beam=0.0)


def random_hmms(states, skips, context_width):
    """Each context gets one of a few emissions per state, so that some share a prefix and some do not."""
    phones = Phones.of(LEXICON.phones, states, skips, silence_states=2)
    monophones = ListTying.monophones(phones, torch.device("cpu"))
    sides = [torch.tensor([1, 3, 4])] * context_width
    patterns = torch.cartesian_prod(*sides, torch.tensor([3, 4]), *sides, torch.arange(1, 5))
    table = monophones.emissions[patterns[:, context_width] - 1]
    table = torch.where(table < 0, table, table + monophones.num_emissions * torch.randint(3, table.shape))
    broad = torch.nn.functional.pad(monophones.patterns, (context_width - 1, context_width - 1), value=-1)
    tying = ListTying(
        phones,
        Window(context_width, context_width),
        torch.cat([patterns, broad]),
        torch.cat([table, monophones.emissions]),
    )
    hmms = HMMs.initial(tying, tying.patterns.clamp(min=0))
    return hmms.reestimated(20 * torch.rand(tying.num_emissions, 3))


def best_route(ngrams, history, words):
    """The graph may back off even where the n-gram exists, so this is the best of all routes, as a natural log."""
    history = history[max(0, len(history) - len(ngrams.orders) + 1) :] if len(ngrams.orders) > 1 else ()
    if not words:
        return 0.0
    routes = []
    if found := ngrams.orders[len(history)].get((*history, words[0])):
        routes.append(math.log(10) * found[0] + best_route(ngrams, (*history, words[0]), words[1:]))
    if history:
        routes.append(
            math.log(10) * ngrams.orders[len(history) - 1].get(history, (0, 0))[1]
            + best_route(ngrams, history[1:], words)
        )
    return max(routes)


def sentence_scores(hmms, ngrams, scores, weights):
    """Every sentence that fits, scored through the training graphs, which share no search code with the decoder."""
    sentences = [words for count in range(5) for words in itertools.product("abc", repeat=count)]
    scaled = HMMs(hmms.tying, hmms.log_transitions / weights.lm_weight)
    graphs = scaled.graphs([" ".join(words) for words in sentences], LEXICON)
    # Unlike a training path, a decoding path pays to leave its last phone, and may do so by a skip.
    units_end = graphs.log_final > -math.inf
    leave = scaled.log_transitions[graphs.emissions]
    final = graphs.log_final + leave[:, 1]
    final[:-1] = torch.where(units_end[1:], graphs.log_final[1:] + leave[:-1, 2], -math.inf).maximum(final[:-1])
    graphs = ctxam.Graphs(**vars(graphs) | {"log_final": final})
    _, best = ctxam.viterbi(scores.expand(len(sentences), -1, -1) / weights.lm_weight, graphs)
    language = [best_route(ngrams, (START,), (*words, END)) - weights.word_penalty * len(words) for words in sentences]
    return dict(zip(sentences, (best + torch.tensor(language)).tolist(), strict=True))


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.integers(1, 4),
    st.sampled_from([(1, False), (2, False), (3, True)]),
    st.integers(1, 2),
    st.sampled_from([None, 0]),
)
def test_the_unpruned_search_finds_the_best_of_all_sentences(seed, order, topology, context_width, guides):
    torch.manual_seed(seed)
    ngrams, hmms = estimate_ngrams([line.split() for line in TEXT], order), random_hmms(*topology, context_width)
    scores, weights = 8 * torch.randn(9 if topology[0] == 1 else 17, hmms.tying.num_emissions) - 50, Weights(2.0, 0.4)
    graph = DecodingGraph.build(LEXICON, ngrams, hmms.phones, GraphContext(context_width))
    decoded = BeamSearch(graph, hmms, guides)(Scores(scores), weights, UNPRUNED)
    (words, score), expected = decoded.lattice.best(weights), sentence_scores(hmms, ngrams, scores, weights)
    assert not decoded.statistics.unfinished
    assert score == pytest.approx(max(expected.values()), abs=0.02)
    assert expected[tuple(graph.words[word] for word in words)] == pytest.approx(score, abs=0.02)


@given(st.integers(0, 10**6), topologies(), topologies(), topologies(), st.booleans(), st.booleans())
def test_the_search_follows_any_topology(seed, x, y, silence, by_state, silence_context):
    torch.manual_seed(seed)
    phones = Phones.of(LEXICON.phones).with_topologies({"x": x, "y": y, "silence": silence})
    monophones = ListTying.monophones(phones, torch.device("cpu"))
    sides = torch.tensor([1, 3, 4])
    patterns = torch.cartesian_prod(sides, sides if silence_context else sides[1:], sides, torch.tensor([-1]))
    table = monophones.emissions[patterns[:, 1] - 1]
    table = torch.where(table < 0, table, table + monophones.num_emissions * torch.randint(2, table.shape))
    patterns, table = torch.cat([patterns, monophones.patterns]), torch.cat([table, monophones.emissions])
    tying = ListTying(phones, Window(position=False, silence=silence_context), patterns, table)
    hmms = HMMs.initial(tying, patterns.clamp(min=0), by_state=by_state)
    hmms = hmms.reestimated(20 * torch.rand_like(hmms.log_transitions))
    ngrams = estimate_ngrams([line.split() for line in TEXT], 2)
    scores, weights = 8 * torch.randn(9, tying.num_emissions), Weights(2.0, 0.4)

    # The oracle: training graphs, in which a path pays to leave its last phone, as a decoding path does.
    sentences = [words for count in range(5) for words in itertools.product("abc", repeat=count)]
    scaled = hmms.replace(log_transitions=hmms.log_transitions / weights.lm_weight)
    units = compile_transcripts(
        [[*map(Token.plain, words)] for words in sentences], LEXICON, phones, hmms.graph_context
    )
    states = scaled.expand(units)
    rows = scaled.transition_rows(units.contexts).flatten()[states.origins]
    remaining = torch.bincount(states.phones)[states.phones] - states.origins % max(phones.states)
    leaving = scaled.log_transitions[rows].masked_fill(torch.tensor(phones.jumps) != remaining[:, None], -math.inf)
    graphs = ctxam.Graphs(**vars(states.graphs) | {"log_final": states.graphs.log_final + leaving.amax(1)})
    _, best = ctxam.viterbi(scores.expand(len(sentences), -1, -1) / weights.lm_weight, graphs)
    language = [best_route(ngrams, (START,), (*words, END)) - weights.word_penalty * len(words) for words in sentences]

    graph = DecodingGraph.build(LEXICON, ngrams, phones, hmms.graph_context)
    decoded = BeamSearch(graph, hmms, seed % 2 or None)(Scores(scores), weights, UNPRUNED)
    expected = (best + torch.tensor(language)).max().item()
    assert decoded.statistics.unfinished == (expected == -math.inf)
    assert expected == -math.inf or decoded.lattice.best(weights)[1] == pytest.approx(expected, abs=0.02)


def test_a_lattice_gives_the_results_of_decoding_again_with_other_weights():
    torch.manual_seed(0)
    hmms, agreed, changed = random_hmms(2, False, 1), 0, 0
    decoder = BeamSearch(
        DecodingGraph.build(LEXICON, estimate_ngrams([line.split() for line in TEXT]), hmms.phones, TRIPHONES), hmms
    )
    for scores in 6 * torch.randn(40, 40, hmms.tying.num_emissions):
        lattice = decoder(Scores(scores), Weights(3.0), Pruning(50, 10**4, 8)).lattice
        again, _ = decoder(Scores(scores), Weights(4.0, 0.5), UNPRUNED).lattice.best(Weights(4.0, 0.5))
        agreed += lattice.best(Weights(4.0, 0.5))[0] == again
        changed += lattice.best(Weights(3.0))[0] != again
    assert changed >= 10
    assert agreed >= 38


def test_a_search_is_the_same_when_the_numbers_of_its_slots_run_out():
    torch.manual_seed(0)
    hmms = random_hmms(2, False, 1)
    graph = DecodingGraph.build(LEXICON, estimate_ngrams([line.split() for line in TEXT], 2), hmms.phones, TRIPHONES)
    search, weights = BeamSearch(graph, hmms), Weights(1.0, 0.0)
    scores = Scores(torch.randn(40, hmms.tying.num_emissions))
    expected = search(scores, weights, UNPRUNED)
    space = search._local.space
    space.counts[tokens.BASE] = tokens.LAST_SLOT - 2 * len(space.visits) - expected.statistics.active // 2
    space.slots[:] = 2  # an entry from before the numbers ran out, which would count again unless it is cleared
    found = search(scores, weights, UNPRUNED)
    assert (
        space.slots.max() < tokens.LAST_SLOT // 2
        and space.counts[tokens.BASE] < len(space.visits) + expected.statistics.active
    )
    assert found.lattice.best(weights) == expected.lattice.best(weights) and found.statistics == expected.statistics


def test_the_limits_bound_the_search_and_an_unfinished_path_is_flagged():
    torch.manual_seed(0)
    hmms = random_hmms(3, False, 1)
    decoder = BeamSearch(
        DecodingGraph.build(LEXICON, estimate_ngrams([line.split() for line in TEXT]), hmms.phones, TRIPHONES), hmms
    )
    scores = 9 * torch.randn(200, hmms.tying.num_emissions)
    wide, few, narrow = (
        decoder(Scores(scores), Weights(3.0), pruning).statistics.active
        for pruning in (UNPRUNED, Pruning(30, 5), Pruning(1.0))
    )
    assert few <= 7 * 200 < wide
    assert narrow < wide / 5
    scores[:, hmms.tying.lookup("x", "sil", "x")] = -math.inf
    assert decoder(Scores(scores[:2]), Weights(), UNPRUNED).statistics.unfinished


def test_a_pruned_model_that_lacks_a_history_still_reaches_its_ngram():
    unigrams = {(START,): (-99, 0.0), (END,): (-1, 0.0), ("a",): (-1, 0.0), ("b",): (-1, 0.0), ("c",): (-3, 0.0)}
    hmms = random_hmms(1, False, 1)
    graph = DecodingGraph.build(LEXICON, NGrams([unigrams, {}, {("b", "b", "c"): (0.0, 0.0)}]), hmms.phones, TRIPHONES)
    graphs, scores = hmms.graphs(["b b c"], LEXICON), torch.full((6, hmms.tying.num_emissions), -1000.0)
    scores[torch.arange(6), ctxam.viterbi(scores[None], graphs)[0][0]] = 0
    words, _ = BeamSearch(graph, hmms)(Scores(scores), Weights(1.0), UNPRUNED).lattice.best(Weights(1.0))
    assert [graph.words[word] for word in words] == ["b", "b", "c"]


def test_the_graph_is_cached_by_content(tmp_path, monkeypatch):
    lm, phones, builds = tmp_path / "lm.arpa", Phones.of(LEXICON.phones), []
    build = DecodingGraph.build
    monkeypatch.setattr(DecodingGraph, "build", lambda *inputs: builds.append(1) or build(*inputs))
    for text, count in (["a"], 1), (["a"], 1), (["a", "b"], 2):
        lm.write_text(str(estimate_ngrams([text])))
        assert (DecodingGraph.cached(LEXICON, lm, phones, TRIPHONES, tmp_path).words, len(builds)) == (text, count)
    for path in (tmp_path / "graphs").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert (DecodingGraph.cached(LEXICON, lm, phones, TRIPHONES, tmp_path).words, len(builds)) == (["a", "b"], 3)


def test_traced_links_carry_the_states_that_gave_their_scores():
    torch.manual_seed(0)
    hmms = random_hmms(2, False, 1)
    hmms = HMMs(hmms.tying, hmms.log_transitions.index_fill(1, torch.tensor(2), -math.inf))
    decoder = BeamSearch(
        DecodingGraph.build(LEXICON, estimate_ngrams([line.split() for line in TEXT]), hmms.phones, TRIPHONES), hmms, 0
    )
    scores = 4 * torch.randn(60, hmms.tying.num_emissions)
    lattice = decoder(Scores(scores), Weights(3.0), Pruning(50, 10**4, 5), tracing=True).lattice
    totals, frames = torch.zeros(2, len(lattice.words))
    for link, emission, start, end, _ in zip(*lattice.segments, strict=True):
        stay, leave, _ = hmms.log_transitions[emission].tolist()
        totals[link] += scores[start:end, emission].sum() + (end - start - 1) * stay + leave
        frames[link] += end - start
    assert len(totals) > 30
    assert frames.tolist() == (lattice.frames[lattice.targets] - lattice.frames[lattice.sources]).tolist()
    assert totals.tolist() == pytest.approx(lattice.acoustic, abs=0.01)
