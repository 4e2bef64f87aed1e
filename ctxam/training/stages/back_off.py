"""Stages that build back-off models, in which a rare triphone uses the HMM of a less specific phone context."""

import zlib
from dataclasses import dataclass, replace

import torch

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.inference.adapting import accumulate
from ctxam.kernels.backend import Occupancies
from ctxam.kernels.ragged import rows_of
from ctxam.model.model import NO_COUNTS
from ctxam.runtime.errors import CtxamError, require_not_negative, require_positive, require_setting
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
    """This stage trains the context-dependent units from which `Agglomerate` and `Interpolate` build back-off models.

    Each frequent triphone `l-c+r` is a unit. The other triphones are pooled into remainder units, which keep only the
    left neighbour (`l-c+?`) or the right neighbour (`?-c+r`). By default, the units are phonetically tied mixtures,
    trained by Baum-Welch, and their occupancy counts are stored in the model.
    """

    tying: TyingMethod = part(Remainders())
    sharing: Sharing = "phone"
    viterbi: bool = False
    keep_counts: bool = True


@dataclass(kw_only=True)
class CountStage(TiedStage):
    """This stage trains a count back-off model, in which a rare triphone backs off to a biphone or a monophone.

    Each biphone and each monophone trains on all the frames that it covers.
    """

    tying: TyingMethod = part(CountBackOff())


@dataclass(kw_only=True)
class Agglomerate(Stage):
    """This stage builds a back-off model from the model's stored counts, by merging units with too little data.

    A unit is a phone in a given context, such as a triphone. An earlier stage must have stored the units' occupancy
    counts with `keep_counts=true`. The stage reads no speech. The `align` and `decode` commands can merge the units
    differently, with their own `threshold=` and `hierarchy=`.

    Args:
        threshold: The number of occurrences in the training data that a unit needs to keep its own HMM. If the states
            were tied by decision trees, it is instead the number of frames that a tree node needs to keep its own
            mixture.
        hierarchy: The phone classes that replace a rare unit's neighbouring phone before that neighbour is ignored
            altogether: `arpabet`, `ipa`, or the path of a file of phonetic questions.
        prior_frames: The strength, in frames, with which each unit's mixture weights are smoothed towards those of the
            corresponding monophone state.
    """

    threshold: float = 10.0
    hierarchy: str | None = None
    prior_frames: float = 8.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_not_negative(threshold=self.threshold, prior_frames=self.prior_frames)
        self.require_no_data()

    def iterate(self, state: State) -> State:
        """Build the back-off model from the occupancy counts that an earlier stage stored in the model.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with the back-off model.

        Raises:
            CtxamError: If no earlier stage stored occupancy counts with `keep_counts=true`.
        """
        model, data = state.model, state.data
        if (counts := model.agglomeration) is None:
            raise CtxamError(NO_COUNTS)
        counts.prior_frames = self.prior_frames
        back_off = data.ranks.from_first(lambda: counts(self.threshold, self.hierarchy))
        return replace(state, model=model.with_back_off(back_off))


@dataclass(kw_only=True)
class Interpolate(Stage):
    """This stage smooths the mixture weights of context-dependent units, such as triphones, by deleted interpolation.

    An earlier stage must have stored the units' occupancy counts in the model with `keep_counts=true`.

    Args:
        blocks: The number of blocks that the training data is divided into, at least 2. Each block is held out in turn.
        beam: The beam width of the forced aligner, in log-likelihood units. A wider beam is slower, but fails on fewer
            utterances.
    """

    blocks: int = 4
    beam: float = BEAM

    def __post_init__(self) -> None:
        super().__post_init__()
        require_setting(self.blocks > 1, "blocks", self.blocks, "at least 2")
        require_positive(beam=self.beam)

    def iterate(self, state: State) -> State:
        """Align the speech, accumulate occupancy counts per block of utterances, and fit the interpolation weights.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with the interpolated model and the alignment.

        Raises:
            CtxamError: If no earlier stage stored occupancy counts with `keep_counts=true`, or if the model is not a
                mixture model.
        """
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
