"""The passes of alignment: one over everything, and a second with anchors for the short recordings that fit badly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore, Piece
from ctxam.inference.adapting import self_adapted
from ctxam.inference.alignment import Alignment, joined
from ctxam.inference.cutting import anchored_pieces, cut_recordings
from ctxam.inference.fit import POOR_RANK, Fit, FrameFit
from ctxam.inference.pieces import placed_pieces
from ctxam.inference.scoring import batch_frames
from ctxam.inference.segmenter import LONG_SECONDS
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.inference.state_aligner import StateAligner
from ctxam.model.model import Model
from ctxam.model.timing import Timing
from ctxam.search.forced import BEAM, WIDE_BEAM
from ctxam.text.tokens import Normaliser

GAIN = 0.01  # in the mean rank, that the second pass must bring before words may lose their times


class Fitted(NamedTuple):
    alignment: Alignment
    fit: Fit


def _is_better(second: Fitted, first: Fitted) -> bool:
    if len(second.alignment.words) >= len(first.alignment.words):
        return second.fit.speech_rank <= first.fit.speech_rank + GAIN and bool(second.alignment.words)
    return second.fit.speech_rank < min(first.fit.speech_rank - GAIN, POOR_RANK)


@dataclass(frozen=True)
class Passes:
    """Aligns a store of whole recordings. The fields are as for `Aligner`, and every rank must make the same calls."""

    model: Model
    normaliser: Normaliser
    beam: float | None
    adapt: bool

    def _pass(
        self, model: Model, store: FeatureStore, cuts: Mapping[str, Sequence[Piece]], names: set[str]
    ) -> tuple[Model, dict[str, Fitted]]:
        """Align the recordings of `store` that have these `names`, in the pieces of `cuts`.

        Returns:
            The model as it has adapted to the recordings, and the results by id.
        """
        divided = store.divided(cuts).levelled()
        chosen = np.flatnonzero([recording.utterance.whole in names for recording in divided.recordings])
        features = FeatureSet.of(divided, chosen, batch_frames(model))
        features = SpeakerAdapter(model, self.beam or BEAM, self.normaliser).adapt(features)
        if self.adapt:
            model, features = self_adapted(model, features, self.normaliser)
        aligner = StateAligner(model, self.beam or WIDE_BEAM, normaliser=self.normaliser)
        places = {recording.utterance.whole: index for index, recording in enumerate(store.recordings)}
        # A model that adapts had its confidences fitted while adapting, and is too unsure with no adaptation.
        timing = model.timing or Timing()
        is_calibrated = not timing.adapts or model is not self.model
        results = {}
        aligned = placed_pieces(aligner, features, timing)
        for name, group in groupby(aligned, key=lambda piece: piece.recording.utterance.whole):
            pieces, fit = list(group), FrameFit(store.edges(places[name]), store.levels(places[name]), is_calibrated)
            for piece, first in zip(pieces, [cut.start for cut in cuts.get(name, ())] or [0], strict=True):
                fit.add(first, piece.roles, piece.ranks, piece.words)
            results[name] = Fitted(joined(pieces), fit.summary())
        return model, results

    def run(self, store: FeatureStore, anchor: bool | None) -> dict[str, Fitted]:
        """Return the results for this rank's recordings, by id. `anchor` is as for `Aligner`."""
        store = store.levelled()
        names = [recording.utterance.whole for recording in store.recordings]
        cuts = cut_recordings(store, self.model, self.normaliser, anchor).cuts
        model, results = self._pass(self.model, store, cuts, set(names))
        if anchor is not None:
            return results
        short = (index for index, recording in enumerate(store.recordings) if recording.seconds <= LONG_SECONDS)
        suspects = [index for index in short if results[names[index]].fit.is_suspect]
        found = anchored_pieces(store, model, self.normaliser, suspects)
        found = {name: pieces for name, pieces in found.items() if pieces}
        if store.resources.ranks.total(len(found)) == [0]:
            return results
        # What is now left out of one recording may have spoilt the mean of the same speaker's others.
        speakers = set(
            store.resources.ranks.join([store.speaker_of[index] for index in suspects if names[index] in found])
        )
        again = {names[index] for index in suspects if store.speaker_of[index] in speakers}
        _, retried = self._pass(model, store, {**cuts, **found}, again)
        return results | {name: second for name, second in retried.items() if _is_better(second, results[name])}
