"""Stages that grow a tree on transformed features, and refine the transforms between the updates."""

from dataclasses import dataclass

from ctxam.adaptation.fmllr import FMLLR
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.phones import Phones
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.model.model import Adaptation
from ctxam.runtime.errors import require
from ctxam.runtime.settings import Part
from ctxam.training.contexts import Contexts
from ctxam.training.job import Job
from ctxam.training.stages.tied import TiedStage, TreeStatistics
from ctxam.training.transforms import lda_front_end, mllt_step
from ctxam.tying.statistics import ContextStatistics
from ctxam.tying.top_down import DecisionTrees


def _due(update: int, times: int) -> bool:
    """After 1, 3, 6, 10… updates: often at first, when the mixtures still change fast."""
    return any(update == count * (count + 1) // 2 for count in range(1, times + 1))


def _check_schedule(stage: TiedStage, name: str, times: int) -> None:
    needed = times * (times + 1) // 2 + 1
    require(times >= 0, f"{name} must not be negative.")
    require(
        needed <= stage.iterations * stage.updates,
        f"{name}={times} needs iterations × updates to be at least {needed}.",
    )


@dataclass(kw_only=True)
class LdaMllt(TiedStage):
    """LDA over the last model's tied states, a new tree, and MLLT between the updates. It has a `TreeStage`'s keys too.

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
    method = Part(DecisionTrees)
    contexts = Part(Contexts, position=True)
    nodes = Part(TreeStatistics)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.dimension > 0 and 0 <= self.splice <= 20 and 0 <= self.deltas <= 4,
            "dimension, splice or deltas is out of range.",
        )
        require(self.sharing != "inherited", "sharing=inherited cannot carry densities over to new features.")
        require(not (self.splice and self.deltas), "deltas needs splice=0.")
        _check_schedule(self, "mllt_updates", self.mllt_updates)

    def statistics(
        self, model: AcousticModel, phones: Phones, alignment: StateAlignment, job: Job
    ) -> ContextStatistics:
        return self.nodes.gather(model, phones, self.contexts.window, alignment, job)

    def begin(self, model: AcousticModel, alignment: StateAlignment, job: Job) -> tuple[AcousticModel, StateAlignment]:
        extractor = model.front_end.extractor
        wide = FrontEnd.deltas(extractor, self.deltas) if self.deltas else FrontEnd.spliced(extractor, self.splice)
        job.features = job.features.adapted(None)  # any transforms belonged to the old features
        front_end = lda_front_end(job.features, wide.to(job.device), alignment, model.hmms.tying, self.dimension)
        return super().begin(model.replace(front_end=front_end, adaptation=None), alignment, job)

    def before_update(self, model: AcousticModel, alignment: StateAlignment, job: Job, update: int) -> AcousticModel:
        return mllt_step(model, job.features, alignment) if _due(update, self.mllt_updates) else model


@dataclass(kw_only=True)
class Sat(TiedStage):
    """Speaker-adaptive training: an fMLLR transform per speaker, a new tree, and more fMLLR between the updates.

    It has the keys of a `TreeStage` too.

    Args:
        fmllr_updates: how often the transforms are refined.
        full_frames: a speaker with fewer gets only a scale and an offset per dimension.
        diagonal_frames: one with fewer gets no transform.
        prior_frames: the pull towards no change.
        passes: of aligning a new speaker and refining the transform, when the model is used.
    """

    fmllr_updates: int = 4
    method = Part(DecisionTrees)
    contexts = Part(Contexts, position=True)
    nodes = Part(TreeStatistics)
    speakers = Part(FMLLR)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_schedule(self, "fmllr_updates", self.fmllr_updates)

    def statistics(
        self, model: AcousticModel, phones: Phones, alignment: StateAlignment, job: Job
    ) -> ContextStatistics:
        return self.nodes.gather(model, phones, self.contexts.window, alignment, job)

    def fmllr(self) -> FMLLR:
        """The settings that the model keeps for adapting to new speakers."""
        return self.speakers

    def begin(self, model: AcousticModel, alignment: StateAlignment, job: Job) -> tuple[AcousticModel, StateAlignment]:
        model = model.replace(adaptation=Adaptation(model.mixture_scorer("fMLLR"), self.fmllr()))
        job.features = SpeakerAdapter(model).refine(job.features, alignment)
        return super().begin(model, alignment, job)

    def before_update(self, model: AcousticModel, alignment: StateAlignment, job: Job, update: int) -> AcousticModel:
        if _due(update, self.fmllr_updates):
            job.features = SpeakerAdapter(model).refine(job.features, alignment)
        return model
