"""Stages that train units for backing off, and build back-off models from them."""

import zlib
from dataclasses import dataclass

import torch

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.hmm.tying import ListTying, Tying
from ctxam.kernels.backend import Occupancies
from ctxam.kernels.ragged import rows_of
from ctxam.model.acoustic import NO_COUNTS, AcousticModel
from ctxam.model.alignment import Aligned
from ctxam.runtime.errors import CtxamError, require
from ctxam.search.aligner import BEAM
from ctxam.training.stage import Job, Stage
from ctxam.training.stages.reestimate import gather
from ctxam.training.stages.tied import Retie, Sharing
from ctxam.tying.interpolation import interpolate
from ctxam.tying.units import CountBackOff, Remainders, require_triphones


@dataclass(kw_only=True)
class UnitsStage(Retie, Remainders):
    """Triphones and remainders over phonetically tied mixtures, with their counts kept."""

    sharing: Sharing = "phone"
    viterbi: bool = False
    keep_counts: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_triphones(self.window, "Backing off")


@dataclass(kw_only=True)
class CountStage(Retie, CountBackOff):
    """Count back-off, in which a biphone or a monophone trains on all the frames that it covers."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_triphones(self.window, "Backing off")
        require(not self.keep_counts, "these units overlap, so their counts cannot be added. Drop keep_counts.")

    def occupancies(self, aligned: Aligned, tying: Tying) -> Occupancies:
        assert isinstance(tying, ListTying)
        width = tying.emissions.shape[1]
        patterns = tying.matches(tying.window.apply(aligned.contexts))[aligned.origins // width]
        entry, shape = (patterns < len(tying.patterns)).nonzero(as_tuple=True)
        emissions = tying.emissions[patterns[entry, shape], aligned.origins[entry] % width]
        return Occupancies(aligned.frames[entry], emissions, aligned.weights[entry])


@dataclass(kw_only=True)
class Agglomerate(Stage):
    """Set the model's resolution of context. `align` and `decode` can override it."""

    threshold: float = 10.0  # occurrences of a unit, or frames of a tree's node
    hierarchy: str | None = None
    prior_frames: float = 8.0  # of the whole phone state's weights, added to each unit's

    def __post_init__(self) -> None:
        super().__post_init__()
        require(min(self.threshold, self.prior_frames) >= 0, "threshold and prior_frames must not be negative.")
        self.require_no_data()

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        if model.agglomeration:
            model.agglomeration.prior_frames = self.prior_frames
        return model.agglomerate(self.threshold, self.hierarchy)


@dataclass(kw_only=True)
class Interpolate(Stage):
    """Deleted interpolation of the units' weights."""

    blocks: int = 4
    beam: float = BEAM

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.blocks > 1 and self.beam > 0, "blocks must be at least 2, and beam positive.")

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        if (counts := model.agglomeration) is None:
            raise CtxamError(NO_COUNTS)
        trained: MixtureScorer = model.mixture_scorer("Interpolation").replace(
            logits=counts.rows.normalised().values.log().float(), offsets=counts.offsets, densities=counts.densities
        )
        parts: list[list[Occupancies]] = [[] for _ in range(self.blocks)]
        for aligned, batch in zip(job.align(model, beam=self.beam).batches, job.speech.read(model), strict=True):
            own = batch.offsets.new_tensor([zlib.crc32(one.id.encode()) % self.blocks for one in batch.utterances])
            for block, part in enumerate(parts):
                part.append(
                    aligned.only(own[rows_of(batch.offsets)[aligned.frames]] == block).occupancies(counts.trained)
                )
        blocks = torch.stack([gather(trained, job.speech.read(model), part, job).counts for part in parts])
        back_off, shares = interpolate(counts, blocks)
        job.record.findings = {"shares": shares.tolist()}
        return model.with_back_off(back_off)
