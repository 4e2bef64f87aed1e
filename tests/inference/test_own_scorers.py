"""Users' scorers: ones that subsample, take lengths, or learn after they are built."""

import pytest
import torch
from support import STORED, takes
from torch import nn

import ctxam
from ctxam.emissions.frames import frame_edges


class Strided(ctxam.Scorer):
    """Another scorer's scores, averaged over each `stride` frames. It is given one utterance at a time."""

    def __init__(self, inner, stride):
        super().__init__()
        self.inner = inner
        self.stride = stride

    @property
    def num_emissions(self):
        return self.inner.num_emissions

    def forward(self, features):
        return nn.functional.avg_pool1d(self.inner(features).mT, self.stride).mT


class StridedWithLengths(Strided):
    def forward(self, features, lengths):
        return super().forward(features), lengths // self.stride


class Encoder(ctxam.Scorer):
    def __init__(self, inputs, emissions):
        super().__init__()
        self.inputs = inputs
        self.emissions = emissions
        self.layers = nn.Sequential(nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.Linear(8, emissions))

    @property
    def num_emissions(self):
        return self.emissions

    def forward(self, features):
        return self.layers(features.flatten(0, 1)).unflatten(0, features.shape[:2])


class Forgetful(Encoder):
    def __init__(self, inputs, emissions):
        super().__init__(inputs, emissions)
        self.offsets = torch.randn(emissions)  # neither a parameter nor a buffer

    def forward(self, features):
        return super().forward(features) + self.offsets


@pytest.mark.parametrize("kind", [Strided, StridedWithLengths])
def test_a_subsampling_scorer_keeps_the_times_and_the_words(run, kind):
    model = ctxam.load_model(run / "model")
    halved = model.replace(scorer=kind(model.scorer, 2))
    utterances = takes(run, 6)
    usual, coarse = (ctxam.Aligner(aligning).align(utterances) for aligning in (model, halved))
    pairs = [
        pair for results in zip(usual, coarse, strict=True) for pair in zip(*(r.words for r in results), strict=True)
    ]
    gaps = torch.tensor([[first.start - second.start, first.end - second.end] for first, second in pairs])
    assert gaps.abs().median() <= 0.011
    assert gaps.abs().max() < 0.08
    assert [len(result.states) for result in coarse] == [len(result.states) for result in usual]
    results = ctxam.Recogniser(halved, run / "corpus/lm.arpa", lm_weight=7).transcribe(utterances, times=True)
    assert sum(result.text == utterance.text for result, utterance in zip(results, utterances, strict=True)) >= 4
    assert results[0].timed_words[-1].end == pytest.approx(usual[0].words[-1].end, abs=0.08)


@pytest.mark.parametrize(
    ("inputs", "outputs", "edges"),
    [(6, 3, [0, 2, 4, 6]), (7, 4, [0, 2, 4, 6, 7]), (13, 3, [0, 4, 8, 13]), (3, 3, [0, 1, 2, 3]), (5, 0, [0])],
)
def test_subsampled_frames_keep_their_stride(inputs, outputs, edges):
    assert frame_edges(inputs, outputs).tolist() == edges


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda scores: scores.repeat(1, 2, 1), "T at most"),
        (lambda scores: scores[..., 1:], "scores a frame"),
        (lambda scores: scores[0], "They must be"),
        (lambda scores: (scores, torch.tensor([10**6])), "lengths"),
        (lambda scores: scores * torch.nan, "NaN"),
        (lambda scores: scores.tolist(), "output"),
    ],
)
def test_a_scorer_with_a_wrong_output_is_refused(forward, message):
    class Wrong(Strided):
        def forward(self, features):
            return forward(self.inner(features))

    model = ctxam.load_model(STORED / "1-list")
    with pytest.raises(ctxam.CtxamError, match=message):
        model.replace(scorer=Wrong(model.scorer, 1)).align(torch.randn(16_000) / 9, "see", sample_rate=16_000)


def test_all_that_a_scorer_has_learned_is_saved(tmp_path):
    model = ctxam.load_model(STORED / "1-list")
    features = torch.randn(2, 9, len(model.front_end.matrix))
    scorer = Encoder(features.shape[2], model.scorer.num_emissions)
    scorer(features + 3).square().sum().backward()  # which also moves the running means
    torch.optim.SGD(scorer.parameters(), lr=0.1).step()
    ctxam.save_model(model.replace(scorer=scorer), tmp_path / "model")
    assert scorer.training
    assert torch.equal(ctxam.load_model(tmp_path / "model", allow=[Encoder])(features), scorer.eval()(features))


def test_a_scorer_that_would_load_differently_is_not_saved(tmp_path):
    model = ctxam.load_model(STORED / "1-list")
    with pytest.raises(ctxam.CtxamError, match="Forgetful would not load the same"):
        ctxam.save_model(
            model.replace(scorer=Forgetful(len(model.front_end.matrix), model.scorer.num_emissions)), tmp_path / "model"
        )
    assert not list(tmp_path.iterdir())
