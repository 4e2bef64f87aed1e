import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ctxam.search.lattice import Hypothesis, Lattice, Weights
from ctxam.search.rescoring import LanguageRescorer
from ctxam.search.totals import lattice_totals
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.ngram_table import NGramTable

WEIGHTS = Weights(2.0, 0.3)


def random_lattice(seed):
    random = np.random.default_rng(seed)
    targets = np.repeat(np.arange(1, 7), random.integers(1, 5, 6))
    sources, words = random.integers(np.maximum(targets - 3, 0), targets), random.integers(-1, 3, len(targets))
    return Lattice(sources, targets, words, *random.normal(size=(2, len(targets))), 10 * np.arange(7))


def paths(lattice, node=None):
    node = lattice.targets[-1] if node is None else node
    links = np.flatnonzero(lattice.targets == node)
    return [[*path, link] for link in links for path in paths(lattice, lattice.sources[link])] if node else [[]]


def sentences(lattice):
    """Each word sequence with its best score, the best first."""
    best = {}
    for path in sorted(paths(lattice), key=lambda path: -lattice.scores(WEIGHTS)[path].sum()):
        best.setdefault(tuple(word for word in lattice.words[path] if word >= 0), lattice.scores(WEIGHTS)[path].sum())
    return best


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 20, 500]))
def test_nbest_lists_match_enumeration(seed, count):
    lattice = random_lattice(seed)
    found, expected = lattice.nbest(WEIGHTS, count), list(sentences(lattice).items())[:count]
    assert [tuple(one.words) for one in found] == [words for words, _ in expected]
    scores = [one.acoustic / 2 + one.language - 0.3 * len(one.words) for one in found]
    assert scores == pytest.approx([score for _, score in expected])
    assert sentences(Lattice.of(found)) == pytest.approx(dict(expected))


@given(st.integers(0, 10**6))
def test_totals_gradients_and_confidences_match_enumeration(seed):
    lattice = random_lattice(seed)
    scores, every = torch.tensor(lattice.scores(WEIGHTS), requires_grad=True), paths(lattice)
    each = torch.stack([scores[path].sum() for path in every])
    (total,) = lattice_totals(scores, lattice.sources, lattice.targets, np.array([0, len(scores)]))
    torch.testing.assert_close(total, each.logsumexp(0))
    torch.testing.assert_close(
        *(torch.autograd.grad(one, scores, retain_graph=True) for one in (total, each.logsumexp(0)))
    )
    ending = [any(lattice.words[link] == 1 and lattice.targets[link] == 4 for link in path) for path in every]
    assert lattice.confidences(WEIGHTS, [(1, 38, 45)]) == pytest.approx([each.softmax(0)[ending].sum().item()])


def test_chained_lattices_say_one_thing_after_the_other():
    parts = random_lattice(1), Lattice.of([]), Lattice.of([Hypothesis([7], 4.0, -1.0)]), random_lattice(2)
    (words, score), own = Lattice.chain(parts).best(WEIGHTS), [part.best(WEIGHTS) for part in parts]
    assert words == [word for said, _ in own for word in said]
    assert score == pytest.approx(sum(score for _, score in own if score > -math.inf))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 4))
def test_rescoring_gives_each_sentence_the_new_language_score(tmp_path_factory, seed, old_order, new_order):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("lm")
    models, tables = [], []
    for order in old_order, new_order:
        text = [["a", "b", "c"], *(random.choice(list("abc"), 4).tolist() for _ in range(5))]
        models.append(estimate_ngrams(text, order))
        (folder / "lm").write_text(str(models[-1]))
        tables.append(NGramTable.read(folder / "lm"))
    lattice = random_lattice(seed)
    rescored = LanguageRescorer("abc", *tables)(lattice, WEIGHTS)

    def change(numbers):
        old, new = (model.log_probability(["abc"[number] for number in numbers]) for model in models)
        return new - old

    expected = {words: score + change(words) for words, score in sentences(lattice).items()}
    found = sentences(rescored)
    assert found == pytest.approx({words: expected[words] for words in found}, abs=1e-4)
    assert {words for words, score in expected.items() if score > max(expected.values()) - 3} <= set(found)
    assert set(rescored.frames) <= set(lattice.frames) and rescored.frames[-1] == 60
