"""`job.speech` and `job.listen`, for stages that were written against the first release. ctxam uses none of this.

The simple renamings are in `runtime/released.py`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from ctxam.adaptation.transforms import SpeakerTransforms
from ctxam.corpus.failures import Failure
from ctxam.corpus.utterance import Utterance
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import TRIPHONES, GraphContext
from ctxam.hmm.words import Word, in_seconds
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import model_for
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.inference.state_aligner import StateAligner
from ctxam.kernels.select import select_backend
from ctxam.model.model import Model
from ctxam.search.forced import BEAM, WIDE_BEAM
from ctxam.training.job import Job

Transcripts = Mapping[str, Sequence[str]]


class Batches:
    """`job.speech.batches`."""

    def __init__(self, features: FeatureSet) -> None:
        self._features = features
        self.store = features.store
        self.indices = features.indices
        self.parts = features.parts

    def __len__(self) -> int:
        return len(self.parts)

    def utterances(self, number: int) -> list[Utterance]:
        return self._features.utterances(number)

    def read(
        self, front_end: FrontEnd, transforms: Tensor | None = None, order: Iterable[int] | None = None
    ) -> Iterator[Batch]:
        adapted = self._features.adapted(None if transforms is None else SpeakerTransforms(transforms))
        return adapted.batches(front_end, order)


class Speech:
    """A `FeatureSet` that adapts in place. `holder.features` is the present view."""

    def __init__(self, holder: Any) -> None:
        self._holder = holder
        self.store = holder.features.store
        self.resources = self.store.resources
        self.backend = select_backend(self.resources.backend, self.resources.device)

    @classmethod
    def _of(cls, features: FeatureSet) -> "Speech":
        return cls(SimpleNamespace(features=features))

    def _view(self, transcripts: Transcripts | None = None) -> FeatureSet:
        if transcripts is None:
            return self._holder.features
        return self._holder.features.with_transcripts({name: " ".join(words) for name, words in transcripts.items()})

    @property
    def batches(self) -> Batches:
        return Batches(self._view())

    @property
    def transforms(self) -> Tensor | None:
        transforms = self._view().transforms
        return transforms.matrices if transforms else None

    @transforms.setter
    def transforms(self, matrices: Tensor | None) -> None:
        self._holder.features = self._view().adapted(None if matrices is None else SpeakerTransforms(matrices))

    def shuffled(self, frames: int) -> "Speech":
        return Speech._of(self._view().shuffled(frames))

    def read(self, model: Model, order: Iterable[int] | None = None) -> Iterator[Batch]:
        return self._view().batches(model.front_end, order)

    def listener(self, model: Model) -> Model:
        return model_for(model, self._view())

    def align(
        self,
        model: Model,
        viterbi: bool = True,
        beam: float = BEAM,
        transcripts: Transcripts | None = None,
        reach: int = 1,
    ) -> StateAlignment:
        return StateAligner(model, beam, GraphContext(reach)).align(self._view(transcripts), viterbi)

    def words(
        self, model: Model, beam: float = WIDE_BEAM, transcripts: Transcripts | None = None
    ) -> Iterator[tuple[Utterance, list[Word] | str]]:
        features = self._view(transcripts)
        for search, indices in zip(StateAligner(model, beam).search(features), features.parts, strict=True):
            times = search.frame_times(self.store, indices)
            for utterance, words, edges in zip(search.batch.utterances, search.words(), times, strict=True):
                yield utterance, words.message if isinstance(words, Failure) else in_seconds(words, edges)

    def refine_transforms(self, model: Model, alignment: StateAlignment) -> None:
        self._holder.features = SpeakerAdapter(model).refine(self._view(), alignment)

    def adapt(self, model: Model, beam: float = BEAM, transcripts: Transcripts | None = None) -> None:
        adapted = SpeakerAdapter(model, beam).adapt(self._view(transcripts))
        self._holder.features = self._view().adapted(adapted.transforms)


def add_released_names(kind: Any) -> None:
    """Give `Job` its `speech` and `listen`, and its `align` the parameters `speech` and `reach`."""
    todays_align = kind.align

    def set_speech(self: Job, speech: Speech) -> None:
        self.features = speech._view()

    def listen(self: Job, model: AcousticModel, name: str = "train") -> Speech:
        """The released form of `features_for`, for the same `model` and `name`."""
        return Speech._of(self.features_for(model, name))

    def align(
        self: Job, model: Model, viterbi: bool = True, beam: float = BEAM, speech: Speech | None = None, reach: int = 1,
        *, features: FeatureSet | None = None, context: GraphContext = TRIPHONES,
    ) -> StateAlignment:  # fmt: skip
        return todays_align(
            self,
            model,
            viterbi,
            beam,
            features=speech._view() if speech else features,
            context=context | GraphContext(reach),
        )

    align.__doc__ = todays_align.__doc__
    kind.speech = property(Speech, set_speech, doc="The released form of `features`.")
    kind.listen = listen
    kind.align = align
