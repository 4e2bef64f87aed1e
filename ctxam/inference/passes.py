"""The passes of alignment: one over everything, and a second with anchors for the short recordings that fit badly."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ctxam.adaptation.transforms import SpeakerTransforms
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore, Piece
from ctxam.inference.adapting import self_adapted
from ctxam.inference.alignment import Alignment, joined
from ctxam.inference.cutting import anchored_pieces, cut_recordings
from ctxam.inference.fit import POOR_RANK, Fit, FrameFit
from ctxam.inference.pieces import pieces_by_recording
from ctxam.inference.segmenter import LONG_SECONDS
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.inference.state_aligner import StateAligner
from ctxam.model.model import Model
from ctxam.search.forced import BEAM, WIDE_BEAM
from ctxam.text.tokens import Normaliser

GAIN = 0.01  # the second pass must lower the mean rank by this much before words may lose their times
KEPT_SHARE = 0.7  # a speaker's transform stays valid if this share of their frames is kept
Cuts = Mapping[str, Sequence[Piece]]


class Fitted(NamedTuple):
    """An utterance's alignment, with a summary of how well its frames fit."""

    alignment: Alignment
    fit: Fit


def _is_better(second: Fitted, first: Fitted) -> bool:
    if len(second.alignment.words) >= len(first.alignment.words):
        return second.fit.speech_rank <= first.fit.speech_rank + GAIN and bool(second.alignment.words)
    return second.fit.speech_rank < min(first.fit.speech_rank - GAIN, POOR_RANK)


def _still_valid(features: FeatureSet, store: FeatureStore) -> SpeakerTransforms:
    """Return the transforms of `features`, with the identity for a speaker of whom `store` kept too few frames."""
    assert features.transforms
    sizes = (np.bincount(one.speaker_of, one.lengths, len(one.speakers)) for one in (features.store, store))
    before, after = (torch.from_numpy(size.astype(float)) for size in sizes)
    store.resources.ranks.all_reduce(before, after)
    matrices = features.transforms.matrices
    identity = SpeakerTransforms.identity(len(matrices), matrices.shape[1], matrices.device).matrices
    return SpeakerTransforms(
        matrices.where((after >= KEPT_SHARE * before).to(matrices.device)[:, None, None], identity)
    )


@dataclass(frozen=True)
class Passes:
    """Aligns a store of whole recordings. The fields are as for `Aligner`, and every rank must make the same calls."""

    model: Model
    normaliser: Normaliser
    beam: float | None
    adapt: bool

    def _features(self, store: FeatureStore, cuts: Cuts, names: Collection[str]) -> FeatureSet:
        """Return the recordings of `store` that have these `names`, in the pieces of `cuts`."""
        has_cuts = store.resources.ranks.total(len(cuts)) != [0]
        divided = store.divided(cuts).levelled() if has_cuts else store
        chosen = np.flatnonzero([recording.utterance.whole in names for recording in divided.recordings])
        return SpeakerAdapter(self.model, self.beam or BEAM, self.normaliser).adapted_batches(divided, chosen)

    def _aligned(self, model: Model, store: FeatureStore, features: FeatureSet) -> dict[str, Fitted]:
        """Align `features`, which are of the whole recordings of `store`, with `model` as it has adapted to them."""
        aligner = StateAligner(model, self.beam or WIDE_BEAM, normaliser=self.normaliser)
        places = {recording.utterance.whole: index for index, recording in enumerate(store.recordings)}
        # A model that adapts had its confidences fitted while adapting, and is too unsure with no adaptation.
        is_calibrated = not (model.timing and model.timing.adapts) or model is not self.model
        results = {}
        for name, pieces in pieces_by_recording(aligner, features):
            fit = FrameFit(store.edges(places[name]), store.levels(places[name]), is_calibrated)
            firsts = [cut.start for cut in features.store.cuts.get(name, ())] or [0]
            for piece, first in zip(pieces, firsts, strict=True):
                fit.add(first, piece.roles, piece.ranks, piece.words)
            results[name] = Fitted(joined(pieces), fit.summary())
        return results

    def run(self, store: FeatureStore, anchor: bool | None) -> dict[str, Fitted]:
        """Return the results for this rank's recordings, by id. `anchor` is as for `Aligner`."""
        store, ranks = store.levelled(), store.resources.ranks
        names = [recording.utterance.whole for recording in store.recordings]
        cuts = cut_recordings(store, self.model, self.normaliser, anchor).cuts
        model, features = self.model, self._features(store, cuts, set(names))
        if self.adapt:
            model, features = self_adapted(model, features, self.normaliser)
        results = self._aligned(model, store, features)
        if anchor is not None:
            return results
        short = (index for index, recording in enumerate(store.recordings) if recording.seconds <= LONG_SECONDS)
        suspects = [index for index in short if results[names[index]].fit.is_suspect]
        found = anchored_pieces(store, model, self.normaliser, suspects)
        found = {name: pieces for name, pieces in found.items() if pieces}
        # What is now left out of one recording may have spoilt the mean of the same speaker's others.
        speakers = set(ranks.join([store.speaker_of[index] for index in suspects if names[index] in found]))
        if not speakers:
            return results
        again = {names[index] for index in suspects if store.speaker_of[index] in speakers}
        second = self._features(store, {**cuts, **found}, again)
        if features.transforms and not second.transforms:  # adapting to the suspects alone would learn their errors
            second = second.adapted(_still_valid(features, second.store))
        retried = self._aligned(model, store, second)
        return results | {name: result for name, result in retried.items() if _is_better(result, results[name])}
