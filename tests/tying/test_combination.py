import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ctxam
from ctxam.emissions.resizing import unshared
from ctxam.emissions.scorer import Scorer, StateSegments
from ctxam.hmm.hmms import HMMs
from ctxam.kernels.backend import Scores
from ctxam.kernels.ragged import rows_of, sum_by
from ctxam.kernels.select import select_backend
from ctxam.tying import (
    BackOffCombination,
    BackOffTerms,
    ContextStatistics,
    Phones,
    PhoneTransitions,
    Window,
    broad_classes,
)
from ctxam.tying.combination import RULE_SHIFT
from ctxam.tying.shapes import WINDOWS

PHONES = Phones.of(["AA", "AE", "M", "N", "S", "Z"], states=1, silence_states=1)
SPEECH = range(3, 9)
PAIRS = torch.tensor([[0, 1, 1, 3, 3, 5, 5, 7, 7], [0, 1, 1, 3, 4, 5, 4, 3, 5]])


def statistics(window, counts, phones=PHONES):
    """`counts` maps whole rows of phones to their occurrences. Each phone's frames lie about its own number."""
    contexts, occurrences = torch.tensor([[*row, 2] for row in counts]), torch.tensor([*counts.values()]).double()
    frames = occurrences.view(-1, 1, 1).repeat(1, max(phones.states), 1)
    means = (contexts[:, window.context_width] + 1).div(2).floor().mul(5).view(-1, 1, 1, 1)
    sums = frames[..., None] * means, frames[..., None] * (means**2 + 1)
    return ContextStatistics.from_sums(phones, window, contexts, occurrences, frames, *sums)


def combination(form, counts, contexts, sets=1):
    seen = statistics(WINDOWS[form], counts)
    terms = BackOffTerms.of(seen, form, PAIRS[: sets * (form != "dropping")])
    size = len(terms.keys)
    base = ctxam.GaussianMixtures.from_parameters(
        torch.rand(size, 2), torch.randn(size, 2, 3), 1 + torch.rand(size, 2, 3)
    )
    return BackOffCombination.for_contexts(base, terms, torch.tensor([[*row, 2] for row in contexts]))


def weights_of(form, counts, context, sets=1):
    """By the shape of each term: P for a phone, B or C for its class in either set, and - where it is dropped."""
    tying, scorer = combination(form, counts, [context], sets)
    _, bases, weights = scorer.rows().select(tying(torch.tensor([[*context, 2]]))[0])
    shapes = (scorer.terms.rules.rules[rule].shape for rule in scorer.terms.keys[bases] >> RULE_SHIFT)
    return {
        "".join("PBC-"[level] for level in shape): weight
        for shape, weight in zip(shapes, weights.tolist(), strict=True)
    }


@pytest.mark.parametrize("own_side", [0.75, 1.0])
def test_early_states_lean_on_the_left_biphone_and_late_ones_on_the_right(own_side):
    phones = Phones.of(["AA", "AE", "M", "N", "S", "Z"], states=3, silence_states=1)
    seen = statistics(WINDOWS["dropping"], {(5, 3, 7): 21}, phones)
    terms = BackOffTerms.of(seen, "dropping", PAIRS[:0], own_side=own_side)
    tying, scorer = BackOffCombination.for_contexts(
        ctxam.GaussianMixtures.single(*terms.gaussians(seen)), terms, seen.contexts
    )
    for emission, left in zip(tying(seen.contexts)[0], (own_side, 0.5, 1 - own_side), strict=True):
        _, bases, weights = scorer.rows().select(emission[None])
        shapes = [
            "".join("P-"[level] for level in terms.rules.rules[rule].shape) for rule in terms.keys[bases] >> RULE_SHIFT
        ]
        expected = {"PPP": 0.5, "PP-": left / 4, "-PP": (1 - left) / 4, "-P-": 0.25}
        assert dict(zip(shapes, weights.tolist(), strict=True)) == pytest.approx(
            {shape: share for shape, share in expected.items() if share}
        )
    assert len(terms.keys) == sum(phones.states) + (9 if own_side < 1 else 7)


def test_unshared_mixtures_score_as_before_until_they_are_capped():
    means, offsets, densities = torch.randn(3, 2), torch.tensor([0, 2, 5]), torch.tensor([0, 1, 0, 1, 2])
    shared = ctxam.GaussianMixtures(means, torch.randn(3, 2), torch.tensor([0.0, 1, 2, 0, 1]), offsets, densities)
    features = torch.randn(1, 4, 2)
    copies = unshared(shared, torch.tensor([9, 9]))
    torch.testing.assert_close(copies(features), shared(features))
    assert len(copies.means) == 5
    assert torch.equal(unshared(shared, torch.tensor([1, 2])).means, means[[1, 0, 2]])


@pytest.mark.parametrize(
    ("form", "counts", "context", "sets", "sixteenths"),
    [
        ("diphone", {(5, 3, 7): 21}, (5, 3, 7), 1, {"PP": 8, "PB": 4, "BP": 4}),
        ("diphone", {(5, 3, 7): 20}, (5, 3, 7), 1, {"PB": 8, "BP": 8}),
        ("diphone", {(5, 3, 7): 21}, (5, 3, 7), 2, {"PP": 8, "PB": 2, "BP": 2, "PC": 2, "CP": 2}),
        ("diphone", {(5, 3, 7): 21}, (6, 3, 7), 1, {"BP": 8, "-P": 8}),
        ("triphone", {(5, 3, 7): 21}, (5, 3, 7), 1, {"PPP": 8, "PPB": 2, "BPP": 2, "BPB": 2, "PBB": 1, "BBP": 1}),
        ("triphone", {(5, 3, 7): 11, (5, 3, 8): 11}, (5, 3, 7), 1, {"PPB": 4, "BPB": 6, "PBB": 2, "BBP": 4}),
        ("triphone", {(5, 3, 7): 1}, (5, 3, 3), 1, {"BP-": 4, "PB-": 4, "-P-": 8}),
        ("triphone", {(5, 3, 7): 99}, (5, 1, 7), 1, {"-P-": 16}),
        ("dropping", {(5, 3, 7): 21}, (5, 3, 7), 1, {"PPP": 8, "PP-": 2, "-PP": 2, "-P-": 4}),
        (
            "four",
            {(4, 5, 3, 7, 7): 1},
            (4, 5, 3, 7, 7),
            1,
            {"PBBB": 8 / 3, "BPBB": 16 / 3, "BBPB": 16 / 3, "BBBP": 8 / 3},
        ),
        ("four", {(4, 5, 3, 7, 7): 21}, (5, 3, 7), 1, {"-PP-": 8, "-PB-": 4, "-BP-": 4}),
    ],
)
def test_the_weights_are_those_worked_by_hand(form, counts, context, sets, sixteenths):
    assert weights_of(form, counts, context, sets) == pytest.approx(
        {key: n / 16 for key, n in sixteenths.items()}, abs=1e-6
    )


@settings(max_examples=12)
@given(st.sampled_from(["diphone", "triphone", "four"]), st.integers(1, 2), st.randoms())
def test_weights_sum_to_one_and_seen_contexts_differ(form, sets, random):
    window = WINDOWS[form]
    places = [
        SPEECH if -window.left <= place <= window.right else [1]
        for place in range(-window.context_width, window.context_width + 1)
    ]
    every = list(itertools.product(*places))
    counts = {row: random.choice([1, 5, 30]) for row in random.sample(every, len(every) // 3)}
    tying, scorer = combination(form, counts, every, sets)
    with torch.no_grad():
        scorer.terms.logits.normal_()  # as learned weights may be
    offsets, bases, weights = scorer.rows()
    torch.testing.assert_close(
        sum_by(weights, rows_of(offsets), scorer.num_emissions), torch.ones(scorer.num_emissions)
    )
    emissions = tying(torch.tensor([[*row, 2] for row in counts]))[:, 0]
    assert len({tuple(bases[offsets[one] : offsets[one + 1]].tolist()) for one in emissions}) == len(counts)


def small():
    torch.manual_seed(0)
    every = list(itertools.product(SPEECH, repeat=3))
    return combination("triphone", {row: 3 * (number % 9) + 1 for number, row in enumerate(every[::3])}, every)


def test_each_mixture_gets_its_weighted_share_of_the_gradient():
    (_, scorer), features = small(), torch.randn(1, 4, 3)
    widest = scorer.offsets.diff().argmax()
    _, bases, weights = scorer.rows().select(widest[None])
    found = torch.autograd.grad(scorer(features)[..., widest].sum(), scorer.base.means)[0].view(-1, 2, 3)
    plain = torch.autograd.grad(scorer.base(features).sum(), scorer.base.means)[0].view(-1, 2, 3)
    assert len(bases) > 2
    torch.testing.assert_close(found, plain * torch.zeros(len(plain)).index_put((bases,), weights).view(-1, 1, 1))


def test_stays_are_scored_sparsely_as_they_would_be_densely(target):
    (_, scorer), (name, device) = small(), target
    scorer.to(device).terms.requires_grad_()
    features, offsets, starts = (
        torch.randn(50, 3).to(device),
        torch.tensor([0, 20, 50]).to(device),
        torch.randint(40, (90,)),
    )
    segments = StateSegments(
        *(one.to(device) for one in (torch.randint(12, (90,)), starts, starts + torch.randint(1, 11, (90,))))
    )
    upstream, results = torch.randn(90).double().to(device), []
    for score in scorer.score_segments, lambda *inputs: Scorer.score_segments(scorer, *inputs):
        scores = score(features, offsets, segments, select_backend(name, device))
        results.append([scores, *torch.autograd.grad(scores, list(scorer.parameters()), upstream)])
    torch.testing.assert_close(*results, atol=5e-3, rtol=1e-3)


@pytest.mark.parametrize("dense", [False, True])
def test_a_combination_is_searched_as_its_dense_scores_are(target, dense):
    (tying, scorer), (name, device) = small(), target
    hmms = HMMs.initial(tying, tying.patterns.clamp(min=0)).to(device)
    graphs = hmms.graphs(["a b", "b"], ctxam.TranscriptGraphs({"a": "M AA S", "b": "Z AE N AA"}).lexicon)
    features, offsets, backend = (
        torch.randn(40, 3).to(device),
        torch.tensor([0, 25, 40]).to(device),
        select_backend(name, device),
    )
    scores = scorer.to(device).export(features, offsets)
    found = backend.search(backend.densify(scores) if dense else scores, offsets, graphs, False, math.inf)
    expected = select_backend("torch", device).search(
        Scores(scorer(features).detach()), offsets, graphs, False, math.inf
    )
    torch.testing.assert_close(
        (found.totals, found.arc_counts), (expected.totals, expected.arc_counts), atol=1e-3, rtol=1e-4
    )


def classes(source, phones):
    seen = statistics(Window(), {(1, phone, 1): 50 for phone in range(3, len(phones))}, phones)
    found = broad_classes(source, seen).tolist()
    return {
        " ".join(symbol for symbol, own in zip(phones.symbols, found, strict=True) if own == one) for one in found[3:]
    }


@pytest.mark.slow
def test_sets_of_classes(tmp_path):
    for source in "default", "manner", "clustered":
        assert classes(source, PHONES) == {"AA AE", "M N", "S Z"}
    assert classes("place", PHONES) == {"AA", "AE", "M", "N S Z"}
    assert classes("manner", Phones.of(["aa", "bcl", "kcl", "k"], 1, silence_states=1)) == {"aa", "bcl kcl", "k"}
    ipa = Phones.of(["a", "i", "u", "m", "n", "p", "t", "s"], 1, silence_states=1)
    assert (classes("manner", ipa), classes("place", ipa)) == (
        {"a", "i u", "m n", "p t", "s"},
        {"a", "i", "u", "m p", "n t s"},
    )
    (tmp_path / "own").write_text("AA M\nS Z N\n")
    assert classes(str(tmp_path / "own"), PHONES) == {"AA M", "AE", "N S Z"}
    (tmp_path / "own").write_text("AA M\nM N\n")
    with pytest.raises(ctxam.CtxamError, match='"M" is in two classes'):
        classes(str(tmp_path / "own"), PHONES)


@pytest.mark.parametrize(("coverage", "pairs"), [(0.5, 1), (0.8, 2), (1.0, 3)])
def test_a_transition_unit_spans_its_boundary(coverage, pairs):
    phones = Phones.of(["a", "m", "s"], silence_states=1)
    seen = statistics(Window(position=False), {(4, 3, 1): 60, (3, 5, 1): 30, (5, 4, 1): 10, (1, 4, 3): 500}, phones)
    tying = PhoneTransitions(coverage=coverage).tie(seen).tying
    assert tying.num_emissions == 11 + pairs
    assert tying.lookup("s", "m", "a")[2] == tying.lookup("m", "a", "a")[0] != tying.lookup("s", "a", "a")[0]
    assert (tying.lookup("m", "a", "s")[2] == tying.lookup("a", "s", "a")[0]) == (pairs > 1)


def statistics_of_one(context, phones=PHONES):
    sums = torch.ones(1, 1, 1), torch.zeros(1, 1, 1, 1), torch.ones(1, 1, 1, 1)
    return ContextStatistics.from_sums(phones, Window(), torch.tensor([context]), torch.ones(1), *sums)


def test_a_position_a_phone_or_a_form_that_does_not_exist_is_refused():
    with pytest.raises(ctxam.CtxamError, match="position in its word"):
        statistics_of_one([5, 3, 7, 5])
    with pytest.raises(ctxam.CtxamError, match="phone numbers from 0 to 3"):
        statistics_of_one([3, 3, 4, 4], Phones.of(["AA"], states=1, silence_states=1))
    with pytest.raises(ctxam.CtxamError, match=r"form must be one of diphone, .*, not .*biphone"):
        BackOffTerms.of(statistics_of_one([5, 3, 7, 4]), "biphone", PAIRS[:0])


def test_with_position_a_context_differs_by_its_place_in_the_word():
    contexts, counts = torch.tensor([[5, 3, 7, 1], [5, 3, 7, 2], [5, 3, 7, 3]]), torch.tensor([30.0, 30])
    sums = counts.view(2, 1, 1), torch.zeros(2, 1, 1, 1), torch.ones(2, 1, 1, 1)
    terms = BackOffTerms.of(
        ContextStatistics.from_sums(PHONES, Window(), contexts[:2], counts, *sums), "dropping", PAIRS[:0]
    )
    base = ctxam.GaussianMixtures.single(*torch.ones(2, len(terms.keys), 1))
    tying, scorer = BackOffCombination.for_contexts(base, terms, contexts)
    first, second, unseen = (set(scorer.rows().select(own).bases.tolist()) for own in tying(contexts))
    assert (len(first), len(second), len(unseen)) == (4, 4, 1)
    assert first & second == unseen
