"""Viterbi in a band around the previous path, beside the full search."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import needs_triton

import ctxam
from ctxam.hmm.phone_paths import PhonePaths
from ctxam.hmm.transcripts import tokenised
from ctxam.kernels.backend import Scores
from ctxam.kernels.band import Band, FrameSegments
from ctxam.kernels.reference import TorchBackend
from ctxam.kernels.select import select_backend
from ctxam.search import forced

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
LEXICON = {"a": ["A", "B C A B C"], "b": "B A", "c": "C"}


def expanded(texts):
    builder = ctxam.TranscriptGraphs(LEXICON, states=1, silence_states=1).to(DEVICE)
    units = builder.hmms.phone_graphs(tokenised(texts, None, builder.lexicon, "error"), builder.lexicon)
    return units, builder.hmms.expand(units), builder.num_emissions


def full_search(scores, offsets, states):
    return TorchBackend().search(scores, offsets, states.graphs, True, math.inf)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 9))
def test_a_band_holds_its_own_path_and_all_states_where_there_was_none(seed, margin, span):
    units, states, emissions = expanded(["a b a c a", "b b b b", "c a"])
    offsets = torch.tensor([0, 20, 23, 35], device=DEVICE)
    scores = Scores(5 * torch.randn(35, emissions, generator=torch.Generator().manual_seed(seed)).to(DEVICE))
    best = full_search(scores, offsets, states)
    band = PhonePaths.of(units, 35, states, best).band(FrameSegments.of(offsets, span), offsets, states, margin)
    assert best.totals.isfinite().tolist() == [True, False, True]
    assert band.holds(best.frames, best.states).all()
    ends, own = states.graphs.state_offsets, band.segments.utterances
    assert ((band.lows >= ends[own]) & (band.highs <= ends[own + 1])).all()
    assert (band.highs - band.lows)[own == 1].eq(ends.diff()[1]).all()


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("heeds_band", [True, False])
def test_only_the_utterance_that_moved_is_searched_again_and_all_get_their_best_path(monkeypatch, heeds_band):
    monkeypatch.setattr(forced, "BAND_FRAMES", 6)
    units, states, emissions = expanded(["b c " * 3] * 2 + ["b b b b"])
    means = torch.eye(emissions, device=DEVICE)[:, None] * 3
    mixtures = ctxam.GaussianMixtures.from_parameters(means.sum(2), means, torch.ones_like(means)).mixtures()
    said, pause = [3, 2, 4] * 3, [0] * 9  # B A C, and silence
    offsets = torch.tensor([0, 18, 36, 38], device=DEVICE)
    before, after = (
        Scores(means[said + pause + second + [0, 0], 0], mixtures) for second in (said + pause, pause + said)
    )
    previous = PhonePaths.of(units, 38, states, full_search(before, offsets, states))
    backend, searched = select_backend("triton" if heeds_band else "torch", DEVICE), []
    search_band = backend.search_band

    def recording(scores, offsets, graphs, band):
        searched.append(band.segments.utterances[band.highs > band.lows].unique().tolist())
        return search_band(scores, offsets, graphs, band)

    backend.search_band = recording
    with torch.no_grad():
        found = forced.realign(backend, after, offsets, states, previous)
    torch.testing.assert_close(found, full_search(after, offsets, states), rtol=1e-5, atol=1e-4)
    assert searched == [[0, 1, 2], [1]]


@pytest.mark.parametrize(
    ("shift", "frames", "message"), [(1, 9, "within its own utterance"), (0, 8, "does not match these")]
)
def test_a_band_that_does_not_fit_is_refused(shift, frames, message):
    _, states, emissions = expanded(["b"])
    offsets, ends = torch.tensor([0, 9], device=DEVICE), states.graphs.state_offsets
    band = Band(FrameSegments.of(offsets.clamp(max=frames), 64), ends[:1], ends[1:] + shift)
    with pytest.raises(ctxam.CtxamError, match=message):
        select_backend("torch", DEVICE).search_band(
            Scores(offsets.new_zeros(9, emissions).float()), offsets, states.graphs, band
        )
