"""Stages that transform the features, or adapt a model to new speech."""

from dataclasses import dataclass

import torch

from ctxam.adaptation.fmllr import FMLLR
from ctxam.adaptation.lda import ClassStatistics, estimate_lda
from ctxam.adaptation.rows import RowStatistics, maximise
from ctxam.adaptation.statistics import mllt_statistics
from ctxam.emissions.updates import MaximumPosterior
from ctxam.features.batches import Batch
from ctxam.features.front_end import FrontEnd
from ctxam.model.acoustic import AcousticModel, Adaptation
from ctxam.model.alignment import Aligned, Alignment
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.runtime.threads import parallel_map
from ctxam.search.aligner import BEAM
from ctxam.training.stage import Job, Stage
from ctxam.training.stages.reestimate import gather
from ctxam.training.stages.tied import TreeStage

MLLT_FRAMES = 200_000  # over a hundred for each number of the matrix
MLLT_PRIOR_FRAMES = 1.0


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
    """LDA over the last model's tied states, a new tree, and MLLT between the updates."""

    dimension: int = 40
    splice: int = 4  # frames on either side that LDA sees
    deltas: int = 0  # LDA sees a frame with this many derivatives instead; needs splice=0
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

    def begin(self, model: AcousticModel, alignment: Alignment, job: Job) -> tuple[AcousticModel, Alignment]:
        extractor, tying = model.front_end.extractor, model.hmms.tying
        wide = (
            FrontEnd.deltas(extractor, self.deltas) if self.deltas else FrontEnd.spliced(extractor, self.splice)
        ).to(model.device)
        statistics = ClassStatistics.zeros(tying.num_emissions, len(wide.matrix), model.device)
        for batch, aligned in zip(job.speech.batches.read(wide), alignment.batches, strict=True):
            statistics.add(batch.features, aligned.speech().occupancies(tying))
        job.ranks.add(statistics.counts, statistics.sums, statistics.scatter)
        job.speech.transforms = None  # they belonged to the old features
        front_end = wide.then(estimate_lda(statistics, self.dimension))
        return super().begin(model.replace(front_end=front_end, adaptation=None), alignment, job)

    @torch.no_grad()
    def before_update(self, model: AcousticModel, alignment: Alignment, job: Job, update: int) -> AcousticModel:
        if not _due(update, self.mllt_updates):
            return model
        scorer, stride = model.mixture_scorer("MLLT"), max(1, int(alignment.frames // MLLT_FRAMES))
        mixtures, tying = scorer.mixtures(), model.hmms.tying

        def part(pair: tuple[Batch, Aligned]) -> RowStatistics:
            batch, aligned = pair
            occupancies = aligned.every(stride, batch.offsets).speech().occupancies(tying)
            return mllt_statistics(job.speech.backend, mixtures, batch.features, occupancies)

        parts = parallel_map(part, zip(job.speech.read(model), alignment.batches, strict=True), queue=2)
        statistics = sum(parts, RowStatistics.zeros(self.dimension, self.dimension, model.device))
        job.ranks.add(*statistics.tensors())
        if statistics.constant_dimensions().any():
            log.warning("MLLT: some feature dimensions are constant, and were left as they are.")
        (matrix,) = maximise(statistics.with_prior(MLLT_PRIOR_FRAMES))
        scorer.means.copy_(scorer.means.double() @ matrix.T)
        return model.replace(front_end=model.front_end.then(matrix))


@dataclass(kw_only=True)
class Sat(TreeStage):
    """Speaker-adaptive training: an fMLLR transform per speaker, a new tree, and more fMLLR between the updates."""

    fmllr_updates: int = 4
    full_frames: float = FMLLR.full_frames
    diagonal_frames: float = FMLLR.diagonal_frames
    prior_frames: float = FMLLR.prior_frames

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fmllr()
        _check_schedule(self, "fmllr_updates", self.fmllr_updates)

    def fmllr(self) -> FMLLR:
        return FMLLR(self.full_frames, self.diagonal_frames, self.prior_frames)

    def begin(self, model: AcousticModel, alignment: Alignment, job: Job) -> tuple[AcousticModel, Alignment]:
        model = model.replace(adaptation=Adaptation(model.mixture_scorer("fMLLR"), self.fmllr()))
        job.speech.refine_transforms(model, alignment)
        return super().begin(model, alignment, job)

    def before_update(self, model: AcousticModel, alignment: Alignment, job: Job, update: int) -> AcousticModel:
        if _due(update, self.fmllr_updates):
            job.speech.refine_transforms(model, alignment)
        return model


@dataclass(kw_only=True)
class Map(Stage):
    """MAP adaptation of the means and weights. Each iteration takes the last one's result as its prior."""

    prior_frames: float = MaximumPosterior.prior_frames
    beam: float = BEAM

    def __post_init__(self) -> None:
        super().__post_init__()
        MaximumPosterior(self.prior_frames)
        require(self.beam > 0, "beam must be positive.")

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        scorer, rule = model.mixture_scorer("MAP"), MaximumPosterior(self.prior_frames)
        occupancies = [batch.occupancies(model.hmms.tying) for batch in job.align(model, beam=self.beam).batches]
        rule.update(scorer, gather(scorer, job.speech.read(model), occupancies, job))
        if model.twin:
            unadapted = model.twin.unadapted
            rule.update(unadapted, gather(unadapted, job.speech.batches.read(model.front_end), occupancies, job))
        return model
