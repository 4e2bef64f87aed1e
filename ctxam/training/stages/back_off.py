"""Stages that train units for backing off, and build back-off models from them."""

import zlib
from dataclasses import dataclass, replace

import torch

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.inference.adapting import accumulate
from ctxam.kernels.backend import Occupancies
from ctxam.kernels.ragged import rows_of
from ctxam.model.model import NO_COUNTS
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.settings import part
from ctxam.search.forced import BEAM
from ctxam.training.stage import Stage
from ctxam.training.stages.tied import Sharing, TiedStage
from ctxam.training.state import State
from ctxam.tying.interpolation import interpolate
from ctxam.tying.method import TyingMethod
from ctxam.tying.units import CountBackOff, Remainders


@dataclass(kw_only=True)
class UnitsStage(TiedStage):
    """Triphones and remainders over phonetically tied mixtures, with their counts kept."""

    tying: TyingMethod = part(Remainders())
    sharing: Sharing = "phone"
    viterbi: bool = False
    keep_counts: bool = True


@dataclass(kw_only=True)
class CountStage(TiedStage):
    """Count back-off, in which a biphone or a monophone trains on all the frames that it covers."""

    tying: TyingMethod = part(CountBackOff())


@dataclass(kw_only=True)
class Agglomerate(Stage):
    """Set the model's resolution of context, from its stored counts. `align` and `decode` can override it.

    Args:
        threshold: the occurrences that a unit needs, or the frames that a tree's node does.
        hierarchy: classes of neighbours between one phone and all: `arpabet`, `ipa`, or a file of questions.
        prior_frames: of the whole phone state's weights, added to each unit's.
    """

    threshold: float = 10.0
    hierarchy: str | None = None
    prior_frames: float = 8.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(min(self.threshold, self.prior_frames) >= 0, "threshold and prior_frames must not be negative.")
        self.require_no_data()

    def iterate(self, state: State) -> State:
        model, data = state.model, state.data
        if (counts := model.agglomeration) is None:
            raise CtxamError(NO_COUNTS)
        counts.prior_frames = self.prior_frames
        back_off = data.ranks.from_first(lambda: counts(self.threshold, self.hierarchy))
        return replace(state, model=model.with_back_off(back_off))


@dataclass(kw_only=True)
class Interpolate(Stage):
    """Deleted interpolation of the weights of trained units.

    Args:
        blocks: the parts of the data, each of which is held out in turn.
        beam: of the aligner, in log-likelihood.
    """

    blocks: int = 4
    beam: float = BEAM

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.blocks > 1 and self.beam > 0, "blocks must be at least 2, and beam positive.")

    def iterate(self, state: State) -> State:
        model, data = state.model, state.data
        if (counts := model.agglomeration) is None:
            raise CtxamError(NO_COUNTS)
        trained: MixtureScorer = model.mixture_scorer("Interpolation").replace(
            logits=counts.rows.normalised().values.log().float(), offsets=counts.offsets, densities=counts.densities
        )
        parts: list[list[Occupancies]] = [[] for _ in range(self.blocks)]
        alignment = state.align(beam=self.beam)
        for aligned, batch in zip(alignment.batches, data.features.batches(model.front_end), strict=True):
            block_of = batch.offsets.new_tensor(
                [zlib.crc32(utterance.id.encode()) % self.blocks for utterance in batch.utterances]
            )
            for block, held_out in enumerate(parts):
                held_out.append(
                    aligned.only(block_of[rows_of(batch.offsets)[aligned.frames]] == block).occupancies(counts.trained)
                )
        blocks = torch.stack([accumulate(trained, data.features, model.front_end, one).counts for one in parts])
        back_off, shares = data.ranks.from_first(lambda: interpolate(counts, blocks))
        data.record.findings = {"shares": shares.tolist()}
        return replace(state, model=model.with_back_off(back_off), alignment=alignment)
