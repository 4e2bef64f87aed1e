"""The GPU's decoder beside the CPU's. Without a GPU it runs in Triton's interpreter, so these are tiny."""

import numpy as np
import pytest
import torch
from support import needs_triton

from ctxam.hmm.contexts import TRIPHONES
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import Phones
from ctxam.kernels.backend import Scores
from ctxam.runtime.errors import CtxamError
from ctxam.search import tokens
from ctxam.search.beam_search import BeamSearch, Pruning
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Weights
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon_files import as_lexicon

pytestmark = [needs_triton, pytest.mark.slow]
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
WEIGHTS = Weights(2.0, 0.3)


def decoders_of(words, sentences):
    from ctxam.kernels.gpu.backend import TritonBackend
    from ctxam.search.device_search import DeviceSearch

    lexicon = as_lexicon(words)
    phones = Phones.of(lexicon.phones, states=2, silence_states=2)
    graph = DecodingGraph.build(lexicon, estimate_ngrams(sentences, 2), phones, TRIPHONES)
    search = BeamSearch(graph, HMMs.monophones(phones, torch.device("cpu")))
    return search, DeviceSearch(search, TritonBackend(), DEVICE)


@pytest.fixture(scope="module")
def decoders():
    words = {"a": "A", "ab": "A B", "abbey": "A B", "ba": "B A", "cab": "C A B"}
    return decoders_of(words, [["a", "ab", "cab"], ["ba", "abbey"]])


def links(lattice):
    """Whatever the numbers of the nodes."""
    segments = np.stack(lattice.segments[1:4], axis=1)
    return sorted(
        (
            lattice.frames[[source, target]].tolist(),
            int(word),
            sorted(segments[lattice.segments.links == link].tolist()),
        )
        for link, (source, target, word) in enumerate(zip(*lattice[:3], strict=True))
    )


def random_lattice(size, seed):
    """Each node is entered by three links. A node's frame is its number, and so is a link's label."""
    random = np.random.default_rng(seed)
    nodes, links = np.zeros(size, tokens.LATTICE_NODE), np.zeros(3 * (size - 1), tokens.LINK)
    nodes["frame"], links["label"], links["target"] = range(size), range(len(links)), np.arange(1, size).repeat(3)
    links["source"] = (links["target"] - random.integers(1, 9, len(links))).clip(min=0)
    links["score"] = -random.integers(0, 40, len(links)) / 4  # sums of these are exact
    for target, entering in enumerate(links.reshape(-1, 3), 1):
        nodes["score"][target] = (nodes["score"][entering["source"]] + entering["score"]).max()
    return nodes, links


def on_device(arrays):
    from ctxam.search.device_lattices import Records

    table = torch.from_numpy(np.concatenate(arrays).view(np.int32).reshape(sum(map(len, arrays)), -1)).to(DEVICE)
    starts = torch.tensor([0, *map(len, arrays)], device=DEVICE).cumsum(0)
    return Records.used(table, starts[:-1], starts.diff(), len(table))


def test_lattices_and_their_states_are_the_cpu_s_even_when_memory_must_grow(decoders, monkeypatch):
    monkeypatch.setattr("ctxam.search.device_search.LINKS_PER_FRAME", 8)
    monkeypatch.setattr("ctxam.search.device_search.PROGRAMS", 1)
    growths, (cpu, gpu) = [], decoders
    batch = gpu._batch
    monkeypatch.setattr(gpu, "_batch", lambda *arguments: growths.append(arguments[-1]) or batch(*arguments))
    scores = 3 * torch.randn(9, cpu.num_emissions, generator=torch.Generator().manual_seed(1))
    spans, pruning = [(0, 1), (1, 1), (2, 7)], Pruning(50.0, 999, 6.0)
    results = [pending() for pending in gpu(Scores(scores.to(DEVICE)), spans, WEIGHTS, pruning, tracing=True)]
    for span, decoded in zip(spans, results, strict=True):
        expected = cpu(Scores(scores).frames(*span), WEIGHTS, pruning, tracing=True)
        assert links(decoded.lattice) == links(expected.lattice)
        assert decoded.statistics.unfinished == expected.statistics.unfinished
        ours, theirs = (one.lattice.nbest(WEIGHTS, 5) for one in (decoded, expected))
        np.testing.assert_allclose(sorted(one[1:] for one in ours), sorted(one[1:] for one in theirs), atol=1e-3)
    assert len(results[-1].lattice.words) > 5 and max(growths) > 1


def test_memory_grows_for_the_best_path_alone_whose_lattice_has_more_nodes_than_links(monkeypatch):
    monkeypatch.setattr("ctxam.search.device_search.LINKS_PER_FRAME", 1)
    cpu, gpu = decoders_of({"a": "A", "b": "B"}, [["a", "b", "a"]])  # with no homophones, whose ties would add links
    scores = 3 * torch.randn(9, cpu.num_emissions, generator=torch.Generator().manual_seed(1))
    pruning = Pruning(50.0, 999, 0.0)
    words, score = cpu(Scores(scores), WEIGHTS, pruning).lattice.best(WEIGHTS)
    (pending,) = gpu(Scores(scores.to(DEVICE)), [(0, 9)], WEIGHTS, pruning)
    assert pending().lattice.best(WEIGHTS) == (words, pytest.approx(score, abs=1e-3))


def test_a_first_guess_past_the_limit_on_links_is_cut_and_only_a_lattice_past_it_is_refused(decoders, monkeypatch):
    cpu, gpu = decoders
    scores, pruning = torch.zeros(3, cpu.num_emissions), Pruning(50.0, 999, 6.0)
    monkeypatch.setattr("ctxam.search.device_search.MOST_LINKS", 1500)
    (pending,) = gpu(Scores(scores.to(DEVICE)), [(0, 3)], WEIGHTS, pruning)
    assert links(pending().lattice) == links(cpu(Scores(scores), WEIGHTS, pruning).lattice)
    monkeypatch.setattr("ctxam.search.device_search.LINKS_PER_FRAME", 1)
    monkeypatch.setattr("ctxam.search.device_search.MOST_LINKS", 2)
    with pytest.raises(CtxamError, match="does not fit on the GPU"):
        gpu(Scores(scores.to(DEVICE)), [(0, 3)], WEIGHTS, pruning)


def test_a_narrow_search_keeps_few_tokens_and_the_clear_winner(decoders, monkeypatch):
    monkeypatch.setattr("ctxam.search.tokens.MIN_ACTIVE", 0)
    cpu, gpu = decoders
    said = [8, 9, 4, 5, 6, 7]  # the states of C A B
    scores = Scores((9 * torch.eye(cpu.num_emissions)[said]).to(DEVICE))
    narrow = gpu(scores, [(0, 6)], WEIGHTS, Pruning(20.0, 2, 0.0))[0]()
    wide = cpu(Scores(scores.values.cpu()), WEIGHTS, Pruning(20.0, 999, 0.0))
    assert narrow.lattice.best(WEIGHTS) == (wide.lattice.best(WEIGHTS)[0], pytest.approx(wide.lattice.best(WEIGHTS)[1]))
    assert narrow.statistics.active <= 3 * 6 < wide.statistics.active


@pytest.mark.parametrize("lattice_beam", [0.0, 2.0, np.inf])
def test_the_gpu_s_pruning_keeps_the_links_that_the_host_s_keeps_with_the_same_margin(lattice_beam):
    from ctxam.kernels.gpu.launcher import Launcher
    from ctxam.search.device_lattices import ALLOWANCE, pruned

    lattices = [random_lattice(size, seed) for seed, size in enumerate((250, 2, 40))]  # the first spans several blocks
    nodes, links = pruned(*map(on_device, zip(*lattices, strict=True)), lattice_beam, Launcher())
    found = zip(nodes.on_host(tokens.LATTICE_NODE), links.on_host(tokens.LINK), strict=True)
    for (all_nodes, all_links), (kept_nodes, kept_links) in zip(lattices, found, strict=True):
        expected = np.empty(len(all_links), bool)
        tokens.keep_links(all_nodes, all_links, np.full(len(all_nodes), -np.inf), expected, lattice_beam + ALLOWANCE)
        assert kept_links["label"].tolist() == all_links["label"][expected].tolist()
        for end in "source", "target":
            assert kept_nodes["frame"][kept_links[end]].tolist() == all_links[end][expected].tolist()
    assert (len(links.table) < sum(len(one) for _, one in lattices) / 2) == (lattice_beam < np.inf)


def test_a_link_that_leaves_its_lattice_is_refused_before_a_kernel_follows_it():
    from ctxam.kernels.gpu.launcher import Launcher
    from ctxam.search.device_lattices import pruned

    nodes, links = random_lattice(5, 0)
    links["target"][-1] = 5
    with pytest.raises(RuntimeError, match="invalid lattice"):
        pruned(on_device([nodes, nodes]), on_device([links, links]), 1.0, Launcher())


def test_a_lattice_with_no_nodes_is_refused_before_the_host_reads_its_final_node():
    from ctxam.kernels.gpu.launcher import Launcher
    from ctxam.search.device_lattices import pruned

    nodes, links = random_lattice(5, 0)
    with pytest.raises(RuntimeError, match="invalid lattice"):
        pruned(on_device([nodes, nodes[:0]]), on_device([links, links[:0]]), 1.0, Launcher())
