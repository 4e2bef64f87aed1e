"""Public lattices and `SequenceLoss`, beside enumeration of the lattices' paths and finite differences."""

import math
import re
from collections import defaultdict

import pytest
import torch
from support import CORPORA, ROOT, needs_an4, python

import ctxam
from ctxam.evaluation.errors import count_edits
from ctxam.runtime.errors import CtxamError
from ctxam.search import language
from ctxam.text.arpa import read_arpa
from ctxam.text.kneser_ney import estimate_ngrams

LEXICON = {"see": "S IY", "sea": "S IY", "me": "M IY", "moo": ["M UW", "M UW UW"], "sue": "S UW", "mess": "M IY S"}
TEXT = [["see", "me"], ["sue", "me"], ["moo", "sea"], ["me", "see", "sue"], ["moo"]]
CRITERIA = "mce", "mmi", "boosted_mmi", "mwer"
WEIGHTS = {"lm_weight": 1.5, "word_penalty": 0.3}


@pytest.fixture(scope="module")
def lm(tmp_path_factory):
    path = tmp_path_factory.mktemp("lm") / "lm.arpa"
    path.write_text(str(estimate_ngrams(TEXT, 2)))
    return path


@pytest.fixture(scope="module")
def graphs():
    return ctxam.TranscriptGraphs(LEXICON, states=1, context="biphone")


@pytest.fixture(scope="module")
def decoder(graphs, lm):
    return ctxam.Decoder(graphs, lm, beam=50, lattice_beam=7, **WEIGHTS)


def random_scores(columns, seed=0, frames=7):
    return (2 * torch.randn(2, frames, columns, generator=torch.Generator().manual_seed(seed))).requires_grad_()


def paths(lattice, node=0):
    """Each path from `node`, as its links."""
    if node == len(lattice.frames) - 1:
        yield []
    for link in (lattice.sources == node).nonzero()[:, 0].tolist():
        yield from ([link, *rest] for rest in paths(lattice, int(lattice.targets[link])))


def by_sentence(lattice, scores):
    sentences = defaultdict(list)
    for path in paths(lattice):
        words = tuple(lattice.vocabulary[word] for word in lattice.words[path] if word >= 0)
        sentences[words].append(scores[path].sum())
    return {words: torch.stack(totals) for words, totals in sentences.items()}


@pytest.mark.parametrize("seed", range(4))
def test_a_lattice_sums_and_ranks_its_paths_and_a_reference_scores_as_its_path_does(decoder, lm, seed):
    scores = random_scores(decoder.num_emissions, seed)
    lattice = decoder.lattices(scores, [5, 7])[1]
    every = by_sentence(lattice, lattice.scores())
    assert len(every) > 2
    torch.testing.assert_close(lattice.total(), torch.cat([*every.values()]).logsumexp(0))
    assert float(lattice.posteriors()[lattice.sources == 0].sum()) == pytest.approx(1)
    sentences, best = lattice.nbest(3)
    torch.testing.assert_close(best, torch.stack([own.max() for own in every.values()]).topk(3).values)
    assert sentences[0] == decoder(scores, [5, 7])[1].words

    reference = decoder.reference_lattices(scores, [5, 7], ["me", sentences[0]])[1]
    assert reference.total().item() == pytest.approx(best[0].item(), abs=1e-3)
    torch.testing.assert_close(*(torch.autograd.grad(one, scores) for one in (reference.total(), best[0])))
    pauses = (len(sentences[0]) + 1) * math.log(0.5)
    assert float(reference.language.sum()) == pytest.approx(read_arpa(lm).log_probability(sentences[0]) + pauses, 1e-4)


@pytest.mark.parametrize("text", ["sue me", "see", "moo moo moo"])
def test_each_criterion_has_its_closed_form(decoder, graphs, text):
    scores, said = random_scores(decoder.num_emissions)[:1], tuple(text.split())
    (lattice,), (reference,) = decoder.lattices(scores), decoder.reference_lattices(scores, None, [text])

    def mmi(every, aligned):
        own = torch.cat([every.get(said, aligned[None]).logsumexp(0, True), aligned[None]]).max()
        return torch.cat([own[None], *(totals for words, totals in every.items() if words != said)]).logsumexp(0) - own

    def phones(score):
        """How often each phone is on a path or a link, at each frame."""
        (posteriors,) = torch.autograd.grad(score, scores, retain_graph=True)
        names = [phone for phone, _ in graphs.emissions]
        return posteriors[0] @ torch.tensor([[name == phone for phone in set(names)] for name in names]).float()

    every, aligned = by_sentence(lattice, lattice.scores()), reference.total()
    truth = phones(reference.acoustic.sum())
    matches = torch.stack([(phones(link) * truth).sum() for link in lattice.acoustic]).double()
    own = max(aligned, every.get(said, aligned).max())
    others = sorted(((totals.max(), words) for words, totals in every.items() if words != said), reverse=True)[:3]
    rivals = torch.stack([score for score, _ in others])
    errors = torch.tensor([0, *(count_edits(said, words).total for _, words in others)]).double()
    expected = {
        ("mmi",): mmi(every, aligned),
        ("boosted_mmi", "boost", 0.4): mmi(by_sentence(lattice, lattice.scores() - 0.4 * matches), aligned - 0.4 * 7),
        ("mmi", "scale", 0.5): mmi(by_sentence(lattice, lattice.scores() / 2), aligned / 2),
        ("mce", "competitors", 3): torch.sigmoid(0.05 * ((0.3 * rivals).exp().mean().log() / 0.3 - own)),
        ("mwer", "competitors", 3): torch.cat([own[None], rivals]).softmax(0) @ errors,
    }
    for (criterion, *setting), value in expected.items():
        loss = ctxam.SequenceLoss(decoder, criterion, **dict([setting] if setting else []))(scores, None, [text])
        assert loss.item() == pytest.approx(value.item(), abs=1e-4), criterion


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("kind", ["hmm", "ctc", "rescored"])
def test_the_gradient_is_that_of_finite_differences(graphs, lm, criterion, kind, monkeypatch):
    if kind == "rescored":
        monkeypatch.setattr(language, "GRAPH_NGRAMS", 5)
    wide = {"beam": 100, "lattice_beam": 40, **WEIGHTS}
    decoder = ctxam.CTCDecoder("-|seamou", lm=lm, **wide) if kind == "ctc" else ctxam.Decoder(graphs, lm, **wide)
    scores, loss = random_scores(decoder.num_emissions, 1, 6), ctxam.SequenceLoss(decoder, criterion)
    targets = [6, 4], ["sue me", "sea"]
    (gradient,) = torch.autograd.grad(loss(scores, *targets), scores)
    assert not gradient[1, 4:].any()
    step = 0.01 * gradient / gradient.norm()
    difference = loss(scores + step, *targets) - loss(scores - step, *targets)
    assert difference.item() == pytest.approx(0.02 * float(gradient.norm()), rel=0.05)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_descent_makes_the_reference_win_and_then_stops(decoder, criterion):
    scores, loss = random_scores(decoder.num_emissions), ctxam.SequenceLoss(decoder, criterion, scale=0.3)
    texts, optimiser = ["sue me", "MOO, sea"], torch.optim.Adam([scores], 1.0)
    for _ in range(20):
        optimiser.zero_grad()
        loss(scores, None, texts).backward()
        optimiser.step()
    assert [result.text for result in decoder(scores)] == ["sue me", "moo sea"]
    loss(1e3 * scores, None, ["sue me", "sue me"]).backward()  # with no competitor, and with a hopeless reference
    assert scores.grad.isfinite().all()


def test_what_is_left_out_or_guessed_is_reported(decoder):
    scores, loss = random_scores(decoder.num_emissions), ctxam.SequenceLoss(decoder, "mmi", reduction="none")
    with pytest.warns(UserWarning, match="1 of the batch's 2 utterances have no path, and are left out: 0"):
        losses = loss(scores, [0, 7], ["me", ""])
    assert losses[0] == 0 < losses[1]
    with pytest.warns(UserWarning, match="The language model lacks mess"):
        assert loss(scores, None, ["mess", "me"]).isfinite().all()
    for message, call in {
        "boost has no effect": lambda: ctxam.SequenceLoss(decoder, "mmi", boost=1),
        "zeta have no effect with mwer": lambda: ctxam.SequenceLoss(decoder, "mwer", zeta=1),
        "criterion must be one of": lambda: ctxam.SequenceLoss(decoder, "smbr"),
        "1 transcripts for 2 utterances": lambda: loss(scores, None, ["me"]),
        r"They seem to be \[B, E, T\]": lambda: loss(scores.mT, None, ["me", "me"]),
    }.items():
        with pytest.raises(CtxamError, match=message):
            call()


@needs_an4
@pytest.mark.thorough
def test_the_example_lowers_its_development_error_with_the_sequence_loss():
    example = ROOT / "examples/sequence_training.py"
    assert len(example.read_text().splitlines()) < 80
    before, after = map(float, re.findall(r"WER ([\d.]+)", python(example, CORPORA / "an4")))
    assert after < before < 25
