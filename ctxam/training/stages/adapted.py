"""Stages that tie anew on transformed features, and refine the transforms between the updates."""

from dataclasses import dataclass, replace

from ctxam.adaptation.fmllr import FMLLR
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import StateAlignment
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.model.model import Adaptation
from ctxam.runtime.errors import require
from ctxam.runtime.settings import part
from ctxam.training.stages.tied import TreeStage
from ctxam.training.state import State
from ctxam.training.transforms import lda_front_end, mllt_step


def _due(update: int, times: int) -> bool:
    """After 1, 3, 6, 10… updates: often at first, when the mixtures still change fast."""
    return any(update == count * (count + 1) // 2 for count in range(1, times + 1))


def _check_schedule(stage: TreeStage, name: str, times: int) -> None:
    needed = times * (times + 1) // 2 + 1
    require(times >= 0, f"{name} must not be negative.")
    require(
        needed <= stage.iterations * stage.updates,
        f"{name}={times} needs iterations × updates to be at least {needed}.",
    )


@dataclass(kw_only=True)
class LdaMllt(TreeStage):
    """LDA over the last model's tied states, a new tying, and MLLT between the updates.

    Args:
        dimension: of the new features.
        splice: the frames on either side that LDA sees.
        deltas: LDA sees a frame with this many derivatives instead. It needs `splice=0`.
        mllt_updates: how often MLLT is estimated.
    """

    dimension: int = 40
    splice: int = 4
    deltas: int = 0
    mllt_updates: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.dimension > 0 and 0 <= self.splice <= 20 and 0 <= self.deltas <= 4,
            "dimension, splice or deltas is out of range.",
        )
        require(self.sharing != "inherited", "sharing=inherited cannot carry densities over to new features.")
        require(not (self.splice and self.deltas), "deltas needs splice=0.")
        _check_schedule(self, "mllt_updates", self.mllt_updates)

    def _rebuild_model(self, state: State, alignment: StateAlignment) -> tuple[State, StateAlignment]:
        model, extractor = state.model, state.model.front_end.extractor
        wide = FrontEnd.deltas(extractor, self.deltas) if self.deltas else FrontEnd.spliced(extractor, self.splice)
        features = state.data.features.adapted(None)  # any transforms belonged to the old features
        front_end = lda_front_end(features, wide.to(model.device), alignment, model.hmms.tying, self.dimension)
        state = replace(state, model=model.replace(front_end=front_end, adaptation=None))
        return super()._rebuild_model(state._with_features(features), alignment)

    def _refine_features(self, state: State, alignment: StateAlignment, update: int) -> State:
        if not _due(update, self.mllt_updates):
            return state
        return replace(state, model=mllt_step(state.model, state.data.features, alignment))


@dataclass(kw_only=True)
class Sat(TreeStage):
    """Speaker-adaptive training: an fMLLR transform per speaker, a new tying, and more fMLLR between the updates.

    Args:
        fmllr_updates: how often the transforms are refined.
        speakers: How much speech earns a speaker which transform.
    """

    fmllr_updates: int = 4
    speakers: FMLLR = part(FMLLR())

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_schedule(self, "fmllr_updates", self.fmllr_updates)

    def fmllr(self) -> FMLLR:
        """The settings that the model keeps for adapting to new speakers."""
        return self.speakers

    def _rebuild_model(self, state: State, alignment: StateAlignment) -> tuple[State, StateAlignment]:
        model = state.model.replace(adaptation=Adaptation(state.model.mixture_scorer("fMLLR"), self.fmllr()))
        features = SpeakerAdapter(model).refine(state.data.features, alignment)
        return super()._rebuild_model(replace(state, model=model)._with_features(features), alignment)

    def _refine_features(self, state: State, alignment: StateAlignment, update: int) -> State:
        if not _due(update, self.fmllr_updates):
            return state
        return state._with_features(SpeakerAdapter(state.model).refine(state.data.features, alignment))
