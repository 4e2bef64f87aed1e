"""Alignment in two passes.

The first pass aligns all recordings. The second pass takes each short recording that fitted badly, decodes it to find
which parts of its transcript were spoken, and aligns those parts again.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ctxam.adaptation.transforms import SpeakerTransforms
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore, Piece
from ctxam.inference.adapting import self_adapted
from ctxam.inference.alignment import Alignment, join_aligned_pieces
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


class ScoredAlignment(NamedTuple):
    """An utterance's alignment, with a summary of how well its frames fit."""

    alignment: Alignment
    fit: Fit


def _is_better(second: ScoredAlignment, first: ScoredAlignment) -> bool:
    if len(second.alignment.words) >= len(first.alignment.words):
        return second.fit.speech_rank <= first.fit.speech_rank + GAIN and bool(second.alignment.words)
    return second.fit.speech_rank < min(first.fit.speech_rank - GAIN, POOR_RANK)


def _still_valid(features: FeatureSet, store: FeatureStore) -> SpeakerTransforms:
    """Return the speakers' fMLLR transforms from `features`, for reuse after the recordings have been cut again.

    `store` holds the newly cut recordings. A speaker gets the identity transform if `store` has less than `KEPT_SHARE`
    of the frames that the speaker had before.
    """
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
class AlignmentPasses:
    """This class runs the alignment passes of an `Aligner` over a feature store of whole recordings.

    The fields are the `Aligner` arguments of the same names. In a distributed run, every process must make the same
    calls.
    """

    model: Model
    normaliser: Normaliser
    beam: float | None
    adapt: bool

    def _features(self, store: FeatureStore, cuts: Cuts, names: Collection[str]) -> FeatureSet:
        """Return speaker-adapted batches of the recordings of `store` whose ids are in `names`.

        `cuts` maps a recording's id to the pieces into which that recording is first divided.
        """
        has_cuts = store.resources.ranks.total(len(cuts)) != [0]
        divided = store.divided(cuts).levelled() if has_cuts else store
        chosen = np.flatnonzero([recording.utterance.whole in names for recording in divided.recordings])
        return SpeakerAdapter(self.model, self.beam or BEAM, self.normaliser).adapted_batches(divided, chosen)

    def _aligned(self, model: Model, store: FeatureStore, features: FeatureSet) -> dict[str, ScoredAlignment]:
        """Align `features` with `model`, and return each recording's alignment and fit by utterance id.

        `store` has the uncut recordings that `features` come from, and `model` may have been adapted to them.
        """
        aligner = StateAligner(model, self.beam or WIDE_BEAM, normaliser=self.normaliser)
        places = {recording.utterance.whole: index for index, recording in enumerate(store.recordings)}
        # The confidences of a self-adapting model were calibrated after adaptation, and are too low without adaptation.
        is_calibrated = not (model.timing and model.timing.adapts) or model is not self.model
        results = {}
        for name, pieces in pieces_by_recording(aligner, features):
            fit = FrameFit(store.edges(places[name]), store.levels(places[name]), is_calibrated)
            firsts = [cut.start for cut in features.store.cuts.get(name, ())] or [0]
            for piece, first in zip(pieces, firsts, strict=True):
                fit.add(first, piece.roles, piece.ranks, piece.words)
            results[name] = ScoredAlignment(join_aligned_pieces(pieces), fit.summary())
        return results

    def run(self, store: FeatureStore, anchor: bool | None) -> dict[str, ScoredAlignment]:
        """Align this process's recordings, and return each recording's alignment and fit by utterance id.

        `anchor` says whether the transcripts may differ from the speech, as for `Aligner`. If it is None, short
        recordings that fit badly are aligned a second time, after a search for the parts of their transcripts that were
        spoken.
        """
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
        # Sound that was cut out of one recording may have biased the feature mean of the speaker's other recordings.
        speakers = set(ranks.join([store.speaker_of[index] for index in suspects if names[index] in found]))
        if not speakers:
            return results
        again = {names[index] for index in suspects if store.speaker_of[index] in speakers}
        second = self._features(store, {**cuts, **found}, again)
        # Adapting only to the badly fitting recordings would learn their errors.
        if features.transforms and not second.transforms:
            second = second.adapted(_still_valid(features, second.store))
        retried = self._aligned(model, store, second)
        return results | {name: result for name, result in retried.items() if _is_better(result, results[name])}
