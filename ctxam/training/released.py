"""Backward compatibility with the stage interface of versions 0.1 and 0.2, which this module calls "released".

In that interface, a stage's settings were flat keys, such as `leaves` for `tying.leaves`, and its methods took a `Job`
instead of a `State`. This module translates both to the current interface.
"""

import copy
import inspect
from abc import ABCMeta
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, replace
from functools import cache, partial, wraps
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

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
from ctxam.runtime.errors import require, suggest
from ctxam.runtime.released import Alias, built_in, is_built_in
from ctxam.runtime.settings import defaults_of, with_changes
from ctxam.search.forced import BEAM, WIDE_BEAM
from ctxam.training.frame_criteria import CrossEntropy, FullSum
from ctxam.training.state import State, TrainingData, align_speech, snapshot

T = TypeVar("T")


def _in(part: str, keys: str) -> str:
    return " ".join(f"{part}.{key}" for key in keys.split())


_STAGE = "iterations hours shortest speeds"
_EM = (
    f"{_STAGE} updates viterbi beam {_in('schedule', 'gaussians max_components component_frames power growing')} "
    f"{_in('floors', 'min_occupancy variance_floor weight_floor variance_prior')} keep_counts"
)
_CONTEXTS = _in("contexts", "context cross_word position states")
_TIED = f"{_CONTEXTS} {_EM} density sharing export_statistics"
_TREE = (
    f"{_in('tying', 'leaves min_gain min_leaf_frames questions min_count test_lexicon cross_validate smoothing')} "
    f"{_in('tying', 'single_tree split_until merge_from')} {_TIED} nodes.coupled_groups nodes.full_covariance"
)
_SILENCE = "contexts.silence_context"
_TREE_ADDED = f"{_SILENCE} tying.leaves_factor"
_TWO_STEP = f"{_in('tying', 'min_count clusters threshold min_cluster_frames distance')} {_TIED} {_SILENCE} tying.pools"
_LATTICES = (
    f"{_STAGE} {_in('search', 'batch_frames lm_order pause beam max_active lattice_beam')} optimiser "
    f"{_in('trainer', 'full_batch prior_frames boost pull learn_weights')} patience refresh"
)
_MASKS = _in("augmentation", "time_masking band_masking gain")
_NETWORK = (
    f"{_CONTEXTS} {_STAGE} network optimiser tying silence_states features deltas criterion batch_frames chunk "
    "scheduler.anneal alignment.realign settle alignment.soft_iterations alignment.labels prior_scale lm_weight "
    f"trainer.precision alignment.beam {_SILENCE} {_MASKS} trainer.encoder_rate"
)
_CHAIN = (
    f"{_STAGE} network subsampling batch_frames histories {_in('criterion', 'leak l2 cross_entropy')} deltas lm_weight "
    f"{_MASKS} optimiser scheduler.anneal trainer.precision trainer.encoder_rate"
)
# For each stage class of versions 0.1 and 0.2, this table gives its module and the current dotted paths of its flat
# keys, in the order in which those versions hashed the keys for checkpoints.
RELEASED_STAGES = {
    "Agglomerate": ("back_off", f"{_STAGE} threshold hierarchy prior_frames"),
    "Blend": ("blend", f"{_STAGE} other weight"),
    "Chain": ("chain", f"{_CHAIN} tying position features chunk tolerance beam"),
    "ChainStart": ("chain", _CHAIN),
    "Combine": ("combination", f"{_EM} form position classes min_count own_weight back_off_components density sharing"),
    "CompleteLinkStage": (
        "tied",
        f"{_in('tying', 'clusters min_cluster_frames distance')} {_TIED} {_SILENCE} tying.pools",
    ),
    "CountStage": ("back_off", f"tying.min_count {_TIED} {_SILENCE} tying.pools"),
    "Factored": ("factored", _NETWORK),
    "FlatStart": ("flat_start", f"{_EM} soft_iterations density states phone_states silence_states skips deltas"),
    "GeneralisedStage": ("tied", _TWO_STEP),
    "Interpolate": ("back_off", f"{_STAGE} blocks beam"),
    "LandmarkStart": ("flat_start", f"{_EM} soft_iterations density dimension lm_weight"),
    "LdaMllt": ("adapted", f"{_TREE} dimension splice deltas mllt_updates {_TREE_ADDED}"),
    "Map": ("adapted", f"{_STAGE} rule.prior_frames beam"),
    "Mce": ("discriminative", f"{_LATTICES} competitors eta zeta length_power"),
    "Mmi": ("discriminative", _LATTICES),
    "Network": ("hybrid", _NETWORK),
    "NetworkStart": ("hybrid", _NETWORK),
    "Pronunciations": ("pronunciations", f"{_STAGE} word_prior pause_prior beam"),
    "Reestimate": ("reestimate", _EM),
    "Sat": (
        "adapted",
        f"{_TREE} fmllr_updates {_in('speakers', 'full_frames diagonal_frames prior_frames')} "
        f"{_TREE_ADDED} speakers.passes",
    ),
    "TreeStage": ("tied", f"{_TREE} {_TREE_ADDED}"),
    "TwoStepStage": ("tied", _TWO_STEP),
    "UnitsStage": ("back_off", f"tying.min_count {_TIED} {_SILENCE}"),
    "UntiedStage": ("tied", f"tying.min_count {_TIED} {_SILENCE} tying.pools"),
}
# In versions 0.1 and 0.2, a stage's `criterion` setting was one of these names.
CRITERIA = {"cross_entropy": CrossEntropy, "full_sum": FullSum}


def released_name(kind: type) -> str:
    """Return the name of the first class, among `kind` and its bases, that was a stage in versions 0.1 and 0.2.

    The result is an empty string if there is no such class.
    """
    return next((one.__name__ for one in kind.__mro__ if is_built_in(one) and one.__name__ in RELEASED_STAGES), "")


@cache
def moved_keys(kind: Any) -> dict[str, str]:
    """Map each flat setting that a stage class had in versions 0.1 and 0.2 to the field that holds the setting.

    For example, `leaves` maps to `tying`, because its current path is `tying.leaves`.
    """
    paths = RELEASED_STAGES.get(released_name(kind), ("", ""))[1].split()
    return {key: part for part, _, key in (path.rpartition(".") for path in paths) if part}


def _criterion(kind: type, value: Any) -> Any:
    """Convert a criterion's name of versions 0.1 and 0.2, such as "full_sum", to a partial of its class.

    `value` is returned unchanged if it is not a string, or if `kind` is not a hybrid network stage.
    """
    if not (isinstance(value, str) and released_name(kind) in ("Factored", "Network", "NetworkStart")):
        return value
    require(value in CRITERIA, f'There is no criterion "{value}". {suggest(value, CRITERIA)}')
    return partial(CRITERIA[value])


def nested(kind: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `settings` of the stage class `kind`, with the flat keys of versions 0.1 and 0.2 made nested.

    For example, `leaves` becomes `tying.leaves`. If a setting is given in both forms, the flat key takes precedence.
    """
    moved = {key: part for key, part in moved_keys(kind).items() if key not in kind.__dataclass_fields__}
    result = {key: value for key, value in settings.items() if key not in moved}
    for part in dict.fromkeys(moved[key] for key in settings if key in moved):
        changes = {key: value for key, value in settings.items() if moved.get(key) == part}
        result[part] = with_changes(result.get(part) or {}, changes)
    # A stage subclass may declare a flat key as its own field, to change the key's default.
    for key, part in moved_keys(kind).items():
        if key not in moved and key not in result and part in result:
            given = result[part].get(key, MISSING) if isinstance(result[part], Mapping) else MISSING
            given = getattr(result[part], key, given)
            if given is not MISSING and given != getattr(defaults_of(kind)[part], key, MISSING):
                result[key] = given
    if "criterion" in result:
        result["criterion"] = _criterion(kind, result["criterion"])
    return result


Transcripts = Mapping[str, Sequence[str]]


class Batches:
    """The batches of a `FeatureSet` in the interface of versions 0.1 and 0.2, as `job.speech.batches` returns them."""

    def __init__(self, features: FeatureSet) -> None:
        self._features = features
        self.store = features.store
        self.indices = features.indices
        self.parts = features.parts

    def __len__(self) -> int:
        return len(self.parts)

    def utterances(self, number: int) -> list[Utterance]:
        """Return the utterances of batch `number`."""
        return self._features.utterances(number)

    def read(
        self, front_end: FrontEnd, transforms: Tensor | None = None, order: Iterable[int] | None = None
    ) -> Iterator[Batch]:
        """Yield the batches in `order`, passed through `front_end` and any speaker `transforms`."""
        adapted = self._features.adapted(None if transforms is None else SpeakerTransforms(transforms))
        return adapted.batches(front_end, order)


class Speech:
    """A mutable wrapper that gives a `FeatureSet` the `Speech` interface of versions 0.1 and 0.2.

    `holder` is any object with a `features` attribute, such as a `Job`. The speaker-adaptation methods assign the
    adapted features to `holder.features`.
    """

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
        """The wrapped features as a `Batches` object, which lists and reads their batches of utterances."""
        return Batches(self._view())

    @property
    def transforms(self) -> Tensor | None:
        """The speakers' fMLLR matrices, or None if the speech is not adapted."""
        transforms = self._view().transforms
        return transforms.matrices if transforms else None

    @transforms.setter
    def transforms(self, matrices: Tensor | None) -> None:
        self._holder.features = self._view().adapted(None if matrices is None else SpeakerTransforms(matrices))

    def shuffled(self, frames: int) -> "Speech":
        """Return the same speech in shuffled batches of about `frames` frames."""
        return Speech._of(self._view().shuffled(frames))

    def read(self, model: Model, order: Iterable[int] | None = None) -> Iterator[Batch]:
        """Yield the batches in `order`, passed through the front end of `model`."""
        return self._view().batches(model.front_end, order)

    def listener(self, model: Model) -> Model:
        """Return `model`, or its speaker-independent alignment model if this speech has no speaker transforms."""
        return model_for(model, self._view())

    def align(
        self,
        model: Model,
        viterbi: bool = True,
        beam: float = BEAM,
        transcripts: Transcripts | None = None,
        reach: int = 1,
    ) -> StateAlignment:
        """Align the speech to the states of `model`, using `transcripts` in place of the corpus's if they are given."""
        return StateAligner(model, beam, GraphContext(reach)).align(self._view(transcripts), viterbi)

    def words(
        self, model: Model, beam: float = WIDE_BEAM, transcripts: Transcripts | None = None
    ) -> Iterator[tuple[Utterance, list[Word] | str]]:
        """Yield each utterance with its aligned words, timed in seconds, or with the reason why alignment failed."""
        features = self._view(transcripts)
        for search, indices in zip(StateAligner(model, beam).search(features), features.parts, strict=True):
            times = search.frame_times(self.store, indices)
            for utterance, words, edges in zip(search.batch.utterances, search.words(), times, strict=True):
                yield utterance, words.message if isinstance(words, Failure) else in_seconds(words, edges)

    def refine_transforms(self, model: Model, alignment: StateAlignment) -> None:
        """Re-estimate the speakers' fMLLR transforms from `alignment`, in place."""
        self._holder.features = SpeakerAdapter(model).refine(self._view(), alignment)

    def adapt(self, model: Model, beam: float = BEAM, transcripts: Transcripts | None = None) -> None:
        """Estimate the speakers' fMLLR transforms for `model`, in place."""
        adapted = SpeakerAdapter(model, beam).adapt(self._view(transcripts))
        self._holder.features = self._view().adapted(adapted.transforms)


class LastAlignment(NamedTuple):
    """A job's most recent alignment, with the phone set whose states it refers to."""

    phones: Any
    alignment: StateAlignment


@dataclass
class Job(TrainingData):
    """A job is the argument of the stage methods of versions 0.1 and 0.2, such as `step(model, job, iteration)`.

    It extends `TrainingData`, and is kept for backward compatibility. New stages should use `State`.

    Args:
        state: Tensors that are checkpointed after each iteration. They must be the same on every rank.
        memo: A dict for any other values. It is not checkpointed, so it is lost on a restart.
    """

    state: dict[str, Tensor] = field(default_factory=dict)
    memo: dict[str, Any] = field(default_factory=dict)
    # This dict holds the models stored by `keep`, and the checkpointed fields of a built-in stage's state.
    _saved: dict[str, Any] = field(default_factory=dict)
    # This dict caches the objects of `workspace`, and each built-in stage's state under the stage's class.
    _workspaces: dict[type, Any] = field(default_factory=dict)

    @property
    def speech(self) -> Speech:
        """The training `features`, wrapped in the `Speech` interface of versions 0.1 and 0.2."""
        return Speech(self)

    @speech.setter
    def speech(self, speech: Speech) -> None:
        self.features = speech._view()

    @property
    def last_alignment(self) -> "LastAlignment | None":
        """The most recent alignment that `align` made, or None.

        The run's report uses it to count the frames of each phone and of each tied state.
        """
        return self._workspaces.get(StateAlignment)

    @last_alignment.setter
    def last_alignment(self, last: "LastAlignment | None") -> None:
        self._workspaces[StateAlignment] = last

    def listen(self, model: AcousticModel, name: str = "train") -> Speech:
        """Return `features_for(model, name)`, wrapped in the `Speech` interface of versions 0.1 and 0.2."""
        return Speech._of(self.features_for(model, name))

    def workspace(self, kind: type[T], make: Callable[[], T], renew: bool = False) -> T:
        """Return the job's cached object of class `kind`, calling `make` to create the object if none is cached.

        The cache is empty after a restart. If `renew` is true, any cached object is replaced by a new object.
        """
        if renew or kind not in self._workspaces:
            self._workspaces.pop(kind, None)  # free the old object before the new object is created
            self._workspaces[kind] = make()
        return self._workspaces[kind]

    def keep(self, name: str, model: AcousticModel) -> None:
        """Store a copy of `model` under `name` until the stage ends. The copy is checkpointed to survive a restart."""
        self._saved[name] = snapshot(model)

    def kept(self, name: str) -> AcousticModel:
        """Return the model that `keep` stored under `name`, or raise a `CtxamError` if there is no such model."""
        require(name in self._saved, f'No model was kept under "{name}". Call job.keep(name, model) first.')
        return self._saved[name]

    def align(
        self, model: Model, viterbi: bool = True, beam: float = BEAM, speech: Speech | None = None, reach: int = 1,
        *, features: FeatureSet | None = None, context: GraphContext = TRIPHONES,
    ) -> StateAlignment:  # fmt: skip
        """Force-align speech with `model`, record the log-likelihood and the failures, and return the alignment.

        The method aligns `speech` if it is given, or else `features`, or else the job's training features.
        `reach` is the least number of phones on each side that the alignment records as a phone's context.
        """
        features = speech._view() if speech else self.features if features is None else features
        # Free the previous alignment, because holding two alignments would set the run's peak memory.
        self.last_alignment = None
        aligner = StateAligner(model, beam, context | GraphContext(reach))
        alignment = align_speech(self, aligner, features, viterbi, None)
        self.last_alignment = LastAlignment(model.hmms.phones, alignment)
        return alignment


def _job_of(data: TrainingData) -> Job:
    return data if isinstance(data, Job) else Job(**vars(data))


def _state_of(stage: Any, model: AcousticModel, job: Job) -> State:
    state = job._workspaces.get(type(stage)) or stage.setup(model, job)._restored(job._saved)
    return replace(state, model=model, data=job)


def _hand_over(stage: Any, state: State, job: Job) -> AcousticModel:
    job.features = state.data.features
    job._saved.update(state._saved())
    job._workspaces[type(stage)] = state
    return state.model


def _calling(released: str, parameters: list[str]) -> Callable[..., Any]:
    """Return a stage method of the current interface that forwards to a user's method of versions 0.1 and 0.2.

    `released` is the name of the user's method, and `parameters` lists its parameter names. The returned method
    converts its `State` or `TrainingData` argument to a model and a `Job`, and converts a returned model back to a
    `State`.
    """

    def method(stage: Any, held: State | TrainingData, *others: Any) -> Any:
        job = _job_of(held.data if isinstance(held, State) else held)
        known: dict[str, Any] = {"job": job}
        if isinstance(held, State):
            known["model"] = _hand_over(stage, held, job)
        given = iter(others)
        result = getattr(stage, released)(*(known[name] if name in known else next(given) for name in parameters))
        if "model" in known and isinstance(result, tuple):
            return _state_of(stage, result[0], job), *result[1:]
        if "model" in known and isinstance(result, AcousticModel):
            return _state_of(stage, result, job)
        return result

    return method


def _overrides(kind: type, name: str) -> bool:
    return not is_built_in(next(owner for owner in kind.__mro__ if name in vars(owner)))


def _steps_on_state(kind: Any) -> bool:
    """Return whether the stage class `kind` defines `step(self, state)` rather than `step(model, job, iteration)`."""
    parameters = inspect.signature(kind.step).parameters.values()
    return [one.kind for one in parameters] == [inspect.Parameter.POSITIONAL_OR_KEYWORD] * 2


def _hooks(kind: type) -> Iterator[tuple[str, str, list[str]]]:
    """Yield a tuple for each method of versions 0.1 and 0.2 that the stage class `kind` overrides.

    The tuple holds the method's old name, the name of the current method that it replaces, and the old method's
    parameter names.
    """
    for owner in kind.__mro__:
        for released, todays in vars(owner).get("_renamed", {}).items():
            if _overrides(kind, released):
                yield released, todays, list(inspect.signature(vars(owner)[released]).parameters)[1:]


class _TakesFlatKeys(ABCMeta):
    """A metaclass that lets each stage's `__init__` accept the flat keyword arguments of versions 0.1 and 0.2.

    It wraps the `__init__` that `dataclass` generates, so that `leaves=...`, for example, sets `tying.leaves`.
    """

    def __setattr__(cls, name: str, value: Any) -> None:
        def initialise(stage: Any, *arguments: Any, **settings: Any) -> None:
            value(stage, *arguments, **nested(cls, settings))

        super().__setattr__(name, wraps(value)(initialise) if name == "__init__" else value)


class StageAliases(metaclass=_TakesFlatKeys):
    """A mixin that gives every stage the `step` method and the unnested settings of versions 0.1 and 0.2.

    For example, `leaves` stands for `tying.leaves`.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for released, todays, parameters in _hooks(cls):
            setattr(cls, todays, _calling(released, parameters))
        if "step" in vars(cls) and _steps_on_state(cls):
            cls.iterate = cls.step

    if not TYPE_CHECKING:  # a type checker that saw `__getattr__` would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name not in moved_keys(type(self)):
                return object.__getattribute__(self, name)
            part = getattr(self, moved_keys(type(self))[name])
            if isinstance(part, partial) and name in (parameters := inspect.signature(part).parameters):
                return parameters[name].default
            return getattr(part, name)

        def __setattr__(self, name: str, value: Any) -> None:
            value = _criterion(type(self), value) if name == "criterion" else value
            if part := moved_keys(type(self)).get(name):
                super().__setattr__(part, with_changes(getattr(self, part), {name: value}))
            # A stage subclass may declare a flat key as its own field, to change the key's default.
            if not part or name in self.__dataclass_fields__:
                super().__setattr__(name, value)

    def step(self, model: Any, job: Job | None = None, iteration: int = 0) -> Any:
        """Run one iteration of the stage, as `step(state)` or as `step(model, job, iteration)`.

        The first form returns the new `State`. The second form is that of versions 0.1 and 0.2, and returns the model.
        """
        if job is None:
            return built_in(self, "iterate")(model)
        if iteration == 0:
            job._workspaces[type(self)] = self.setup(model, job)  # type: ignore[attr-defined]
        state = replace(_state_of(self, model, job), iteration=iteration, alignment=None)
        while (state := self.iterate(state)).position:  # type: ignore[attr-defined]
            pass
        job.last_alignment = state.alignment and LastAlignment(state.model.hmms.phones, state.alignment)
        return _hand_over(self, replace(state, alignment=None), job)


class OpeningAliases:
    """A mixin that keeps the `create` method of versions 0.1 and 0.2 for stages that build their own initial model."""

    _renamed: Any = {"create": "_initial_model"}  # noqa: RUF012

    def create(self, job: Job) -> AcousticModel:
        """Return the untrained model that the stage starts from."""
        return built_in(self, "_initial_model")(job)


class FlatAliases:
    """A mixin that keeps the `flat` method of versions 0.1 and 0.2 for the flat-start stages."""

    _renamed: Any = {"flat": "_flat_model"}  # noqa: RUF012

    def flat(self, front_end: FrontEnd, phones: Any, job: Job) -> AcousticModel:
        """Return a monophone model in which every state has the global mean and variance."""
        return built_in(self, "_flat_model")(job, front_end, phones)


class ReestimateAliases:
    """A mixin that keeps the method and property names of versions 0.1 and 0.2 for stages that train mixtures by EM."""

    _renamed: Any = {"begin": "_rebuild_model", "before_update": "_refine_features"}  # noqa: RUF012
    update = Alias("trainer.update")

    def begin(self, model: AcousticModel, alignment: StateAlignment, job: Job) -> tuple[AcousticModel, StateAlignment]:
        """Rebuild the model from the stage's first alignment, and return the model and alignment to train on."""
        state, alignment = built_in(self, "_rebuild_model")(_state_of(self, model, job), alignment)
        return _hand_over(self, state, job), alignment

    def before_update(self, model: AcousticModel, alignment: StateAlignment, job: Job, update: int) -> AcousticModel:
        """Refine the feature transforms before the EM update with the number `update`, and return the model."""
        return _hand_over(self, built_in(self, "_refine_features")(_state_of(self, model, job), alignment, update), job)


class TiedAliases:
    """A mixin that keeps the method and property names of versions 0.1 and 0.2 for the state-tying stages."""

    _renamed: Any = {"statistics": "_gather_statistics"}  # noqa: RUF012
    method = Alias("tying")
    window = Alias("contexts.window")

    def statistics(self, model: AcousticModel, phones: Any, alignment: StateAlignment, job: Job) -> Any:
        """Accumulate the per-context statistics that the states are tied from."""
        return built_in(self, "_gather_statistics")(_state_of(self, model, job), phones, alignment)


class NetworkAliases:
    """A mixin that keeps the method and property names of versions 0.1 and 0.2 for the hybrid network stages."""

    _renamed: Any = {"begin": "_start_network", "scorer": "_untrained_scorer"}  # noqa: RUF012
    window = Alias("contexts.window")

    def begin(self, model: AcousticModel, job: Job) -> AcousticModel:
        """Return `model` with the stage's features, state tying and initial network."""
        return _hand_over(self, built_in(self, "_start_network")(_state_of(self, model, job)), job)

    def scorer(self, front_end: FrontEnd, outputs: int, job: Job) -> Any:
        """Return an untrained network scorer with `outputs` outputs on the features of `front_end`."""
        return built_in(self, "_untrained_scorer")(job, front_end, outputs)


class DiscriminativeAliases:
    """A mixin that keeps the method and property names of versions 0.1 and 0.2 for the MMI and MCE stages."""

    _renamed: Any = {"loss": "_lattice_loss"}  # noqa: RUF012
    pruning = Alias("search.pruning")
    dev_pruning = Alias("search.dev_pruning")

    def loss(self, scores: Tensor, found: Any, job: Job) -> Tensor:
        """Return the loss summed over the lattices `found`, from the `scores` [L] of their links."""
        return built_in(self, "_lattice_loss")(job, scores, found)


@dataclass(frozen=True)
class _JobState(State):
    data: Job

    def _saved(self) -> dict[str, Any]:
        return {"job.state": self.data.state, **self.data._saved}

    def _restored(self, saved: dict[str, Any]) -> "_JobState":
        saved = dict(saved)
        return replace(self, data=replace(self.data, state=saved.pop("job.state", {}), _saved=saved))


@dataclass
class _ThroughJob:
    stage: Any

    def setup(self, model: AcousticModel, data: Job) -> State:
        return _JobState(model, data)

    def iterate(self, state: _JobState) -> State:
        model = self.stage.step(state.model, state.data, state.iteration)
        require(isinstance(model, AcousticModel), f"{type(self.stage).__name__}.step must return the model.")
        phones, alignment = state.data._workspaces.pop(StateAlignment, None) or (None, None)
        return replace(state, model=model, alignment=alignment if phones == model.hmms.phones else None)


def _with_overridden_properties(stage: Any) -> Any:
    """Return `stage` with its nested settings updated from any properties of versions 0.1 and 0.2 that it overrides.

    For example, a user's subclass that overrides `method` gets that property's value as its `tying`. The updates are
    made on a copy, and `stage` itself is returned if its class overrides no such property.
    """
    result = stage
    for owner in filter(is_built_in, type(stage).__mro__):
        for name, member in vars(owner).items():
            if isinstance(member, Alias) and _overrides(type(stage), name):
                value = getattr(stage, name)
                part, _, attribute = member.path.partition(".")
                if attribute:
                    old = getattr(result, part)
                    value = type(type(old).__name__, (type(old),), {attribute: value})(**vars(old))
                result = copy.copy(result)
                vars(result)[part] = value
    return result


def runnable(stage: Any, data: TrainingData) -> tuple[Any, TrainingData]:
    """Return an object with `setup` and `iterate` methods that runs `stage`, and the data to pass to `setup`.

    A stage that is written for versions 0.1 and 0.2 is wrapped in an adapter, and its `data` is converted to a `Job`.
    """
    stage = _with_overridden_properties(stage)
    if (_overrides(type(stage), "step") and not _steps_on_state(type(stage))) or any(_hooks(type(stage))):
        return _ThroughJob(stage), _job_of(data)
    return stage, data


def saved_by_release(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Convert the tensors in the `state.safetensors` of a version 0.1 or 0.2 checkpoint to the current layout.

    The result is a dict of the values that a stage's state is restored from: the tensors of `Job.state`, the
    optimiser's state and the speaker transforms.
    """
    by_parameter: dict[int, dict[str, Tensor]] = {}
    for name in [name for name in tensors if name.startswith("optimiser.")]:
        _, number, key = name.split(".", 2)
        by_parameter.setdefault(int(number), {})[key] = tensors[name]
    transforms = tensors.pop("speaker_transforms", None)
    return {"job.state": tensors, "optimiser": {"state": by_parameter}, "data.transforms": transforms}
