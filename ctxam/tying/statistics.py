"""What every way of tying starts from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.hmm.contexts import TRIPHONES, Window, centres, pack, unpack
from ctxam.hmm.phones import Phones
from ctxam.hmm.spans import ForcedAlignment
from ctxam.hmm.tying import NO_STATE, Tying, phone_contexts
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import require, require_type
from ctxam.tying.moments import Gaussians, Moments

FEW_FRAMES = 10.0
FIVE_HOURS = 1.8e6  # in frames: the amount of speech on which the usual sizes were chosen


@dataclass(frozen=True)
class ContextStatistics:
    """One Gaussian's statistics for each state of each context that was seen.

    Args:
        phones: the phone set.
        window: how much context is seen.
        contexts: [C, 2·width + 2], distinct, and as the window shows them.
        occurrences: [C], how often each was said.
        moments: [C, K], in groups.
    """

    phones: Phones
    window: Window
    contexts: Tensor
    occurrences: Tensor
    moments: Moments

    @classmethod
    def from_sums(
        cls,
        phones: Phones,
        window: Window,
        contexts: Tensor,
        occurrences: Tensor,
        counts: Tensor,
        sums: Tensor,
        squares: Tensor,
    ) -> "ContextStatistics":
        """From n [C, K, G], Σx [C, K, G, D], and Σx² [C, K, G, D] or Σxxᵀ [C, K, G, D, D], for G groups of speakers.

        A row of `contexts` is the numbers of the left, centre and right phones, then a position from 0 to 4.
        """
        shape = (len(contexts), max(phones.states))
        full = squares.dim() == 5
        require(
            contexts.dim() == 2 and contexts.shape[1] >= 2 * window.context_width + 2,
            "contexts is too narrow for the window.",
        )
        require(counts.dim() == 3 and counts.shape[:2] == shape, f"counts must be [{shape[0]}, {shape[1]}, G].")
        require(
            sums.shape[:-1] == counts.shape and squares.shape[:4] == sums.shape, "sums and squares must extend counts."
        )
        require(occurrences.shape == shape[:1], f"occurrences must be [{shape[0]}].")
        require(
            ((contexts >= 0) & (contexts < max(len(phones), 5))).all(), "contexts has a number that is not a phone's."
        )
        require((counts >= 0).all() and sums.isfinite().all() and squares.isfinite().all(), "The sums must be finite.")
        if full:
            squares = squares[..., *torch.triu_indices(sums.shape[-1], sums.shape[-1], device=sums.device)]
        values = torch.cat([counts[..., None].double(), sums.double(), squares.double()], dim=-1)
        keys, rows = pack(window.apply(contexts)).unique(return_inverse=True)
        moments = Moments(values, sums.shape[-1], full).pool(rows, len(keys))
        return cls(
            phones, window, unpack(keys, window.context_width), sum_by(occurrences.double(), rows, len(keys)), moments
        )

    @classmethod
    def from_alignment(
        cls, alignment: ForcedAlignment, features: Tensor, window: Window | None = None
    ) -> "ContextStatistics":
        """Of `features` [B, T, D], which have a frame for each of the `alignment` that `TranscriptGraphs.align` gave.

        They may be anything that tells contexts apart, such as a network's last hidden layer. Unset, the `window` has
        triphones and positions. Add the statistics of several batches with `+` or `sum`.
        """
        require_type("alignment", alignment, ForcedAlignment, "what TranscriptGraphs.align gives")
        require_type("features", features, Tensor, "a tensor [B, T, D]")
        require_type("window", window, Window | None, "a ctxam.tying.Window")
        window = window or Window()
        batch, frames = alignment.path.shape
        fitting = features.dim() == 3 and features.shape[:2] == (batch, frames)
        require(fitting, f"features must be [{batch}, {frames}, D] like the scores, not {list(features.shape)}.")
        require(window.graph_context == TRIPHONES, "An alignment has one neighbour on each side, and none for silence.")
        aligned = features.detach()[alignment.path >= 0]
        require(aligned.isfinite().all(), "features has NaN or infinite values within the lengths.")
        keys, rows = pack(window.apply(alignment.contexts)).unique(return_inverse=True)
        states = max(alignment.phones.states)
        moments = Moments.zeros((len(keys), states, 1), features.shape[2], False, features.device)
        moments.add_frames(rows * states + alignment.places, aligned, torch.ones_like(rows))
        occurrences = sum_by(alignment.begins.double(), rows, len(keys))
        return cls(alignment.phones, window, unpack(keys, window.context_width), occurrences, moments)

    def __add__(self, other: "ContextStatistics") -> "ContextStatistics":
        require_type("What is added", other, ContextStatistics, "ContextStatistics")
        shapes = [
            (part.phones, part.window, part.moments.values.shape[1:], part.moments.full) for part in (self, other)
        ]
        require(shapes[0] == shapes[1], "These statistics differ in their phones, window, groups or features.")
        keys, rows = pack(torch.cat([self.contexts, other.contexts])).unique(return_inverse=True)
        occurrences = sum_by(torch.cat([self.occurrences, other.occurrences]), rows, len(keys))
        moments = self.moments.like(torch.cat([self.moments.values, other.moments.values])).pool(rows, len(keys))
        return ContextStatistics(
            self.phones, self.window, unpack(keys, self.window.context_width), occurrences, moments
        )

    def __radd__(self, zero: int) -> "ContextStatistics":
        """So that `sum` works."""
        return self if zero == 0 else NotImplemented

    def __repr__(self) -> str:
        _, states, groups, _ = self.moments.values.shape
        sizes = f"contexts={len(self.contexts)}, states={states}, groups={groups}, dimension={self.moments.dimension}"
        return f"ContextStatistics({sizes}, frames={self.frames:.1f})"

    @property
    def frames(self) -> float:
        return float(self.moments.occupancy.sum())

    @property
    def speech(self) -> Tensor:
        """Which contexts belong to phones that take context: [C]."""
        return self.window.takes_context(centres(self.contexts))

    @property
    def known_contexts(self) -> Tensor:
        """Those that were seen, then each phone alone, which reach all the emissions that matter: [C', 2·width + 2]."""
        return torch.cat([self.contexts, phone_contexts(self.phones, self.window, self.contexts.device)])

    def counted_over(self, columns: list[int]) -> Tensor:
        """The occurrences [C] of all the contexts that agree with each one in `columns`."""
        keys, rows = self.contexts[:, columns].unique(dim=0, return_inverse=True)
        return sum_by(self.occurrences, rows, len(keys))[rows]

    def gaussians(self, tying: Tying) -> Gaussians:
        """A mean and a variance [E, D] per emission. One with few frames borrows from its phone, or from all speech."""
        plain = self.moments.plain()
        # The statistics of a large corpus take gigabytes, so they are summed where they are. Row 0 takes NO_STATE.
        by_state = plain.like(plain.values.flatten(0, 1))
        per_emission = by_state.pool(tying(self.contexts).flatten() + 1, tying.num_emissions + 1).values[1:]
        pooled = plain.pool(centres(self.contexts), len(self.phones))
        by_phone, speech = pooled.values, centres(self.contexts)[self.speech].unique()
        whole = (by_phone[speech] if len(speech) else by_phone).sum((0, 1))
        by_phone = torch.where(by_phone[..., :1] >= FEW_FRAMES, by_phone, whole)
        broader = whole.repeat(len(per_emission), 1, 1)
        for contexts in phone_contexts(self.phones, self.window, per_emission.device), self.contexts:
            table = tying(contexts)
            rows, states = (table != NO_STATE).nonzero(as_tuple=True)
            is_rare = per_emission[table[rows, states], 0, 0] < FEW_FRAMES
            rows, states = rows[is_rare], states[is_rare]
            broader[table[rows, states]] = by_phone[centres(contexts)[rows], states]
        mean, variance = plain.like(torch.where(per_emission[..., :1] >= FEW_FRAMES, per_emission, broader)).fit(
            pooled.variance_floor()
        )
        return Gaussians(mean[:, 0], variance[:, 0])


def usual_size(frames: float) -> int:
    """The number of tied states that suits this many frames: 100 for ten minutes, 2,000 for five hours."""
    return max(1, round(min(frames / 600, 2000 * (frames / FIVE_HOURS) ** 0.25)))
