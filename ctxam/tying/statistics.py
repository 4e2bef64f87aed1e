"""Single-Gaussian statistics of HMM states in context, which are the input of every tying method."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.hmm.contexts import TRIPHONES, Window, centres, pack, unpack
from ctxam.hmm.phones import Phones, Position
from ctxam.hmm.spans import ForcedAlignment
from ctxam.hmm.tying import NO_STATE, Tying, phone_contexts
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import require, require_type
from ctxam.tying.moments import Gaussians, Moments

FEW_FRAMES = 10.0
FIVE_HOURS = 1.8e6  # Five hours in frames. The default counts and sizes were chosen on this amount of speech.


@dataclass(frozen=True)
class ContextStatistics:
    """The statistics of one Gaussian for each state of each context that was seen.

    Build them with `from_alignment` or `from_sums`, and add those of several batches with `+` or `sum`.

    Args:
        phones: The phone set, whose phones have up to K states.
        window: How much of a phone's context is distinguished.
        contexts: The distinct contexts, reduced to what the window distinguishes, shape [C, 2·width + 2]. A row holds
            the phone numbers of `width` left neighbours, the centre phone and `width` right neighbours, and then the
            centre phone's position in its word.
        occurrences: The number of times that each context occurred, shape [C].
        moments: The counts, sums and sums of squares of each state's frames, with leading axes [C, K] and then an axis
            for groups of speakers.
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
        """Build the statistics from sums that were accumulated elsewhere.

        Contexts that the window does not distinguish are added together.

        Args:
            phones: The phone set, whose phones have up to K states.
            window: How much of a phone's context is distinguished.
            contexts: The contexts, shape [C, 2·width + 2]. For triphones, a row holds the numbers of the left, centre
                and right phones, and then a position in the word: 0 for a pause, 1 for the first phone, 2 for an inner
                phone, 3 for the last phone and 4 for a word's only phone.
            occurrences: The number of times that each context occurred, shape [C].
            counts: The number of frames of each state in each of G groups of speakers, shape [C, K, G].
            sums: The sum of the frames, Σx, shape [C, K, G, D].
            squares: Σx², shape [C, K, G, D], or, for full covariances, Σxxᵀ, shape [C, K, G, D, D].

        Raises:
            CtxamError: If the shapes do not agree, a phone number or a position is out of range, a count is negative,
                or a sum is not finite.
        """
        shape = (len(contexts), max(phones.states))
        full = squares.dim() == 5
        require(
            contexts.dim() == 2 and contexts.shape[1] >= 2 * window.context_width + 2,
            f"contexts must be [C, {2 * window.context_width + 2}] for this window, not {list(contexts.shape)}.",
        )
        require(
            counts.dim() == 3 and counts.shape[:2] == shape,
            f"counts must be [{shape[0]}, {shape[1]}, G], not {list(counts.shape)}. "
            "Its axes are the contexts, the states of a phone, and G groups of speakers.",
        )
        require(
            sums.shape[:-1] == counts.shape and squares.shape[:4] == sums.shape,
            f"sums must have the shape of counts, {list(counts.shape)}, followed by the feature dimension. squares "
            "must have the shape of sums, followed by the feature dimension again for full covariances. Their shapes "
            f"are {list(sums.shape)} and {list(squares.shape)}.",
        )
        require(occurrences.shape == shape[:1], f"occurrences must be [{shape[0]}], not {list(occurrences.shape)}.")
        numbers, positions = contexts[:, :-1], contexts[:, -1]
        require(
            ((numbers >= 0) & (numbers < len(phones))).all(),
            f"contexts must hold phone numbers from 0 to {len(phones) - 1} in every column but the last.",
        )
        require(
            not window.position or ((positions >= 0) & (positions < len(Position))).all(),
            "The last column of contexts must hold the centre phone's position in its word: 0 for a pause, 1 for the "
            "first phone, 2 for an inner phone, 3 for the last phone or 4 for a word's only phone.",
        )
        require(
            (counts >= 0).all() and sums.isfinite().all() and squares.isfinite().all(),
            "counts must be at least 0, and sums and squares must be finite.",
        )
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
        """Accumulate the statistics of one batch from its forced alignment.

        Args:
            alignment: The result of `TranscriptGraphs.align`.
            features: One vector for each frame of the alignment, shape [B, T, D]. The vectors may be anything that
                distinguishes contexts, such as a network's last hidden layer.
            window: How much of a phone's context is distinguished. By default, triphones with word positions.

        Returns:
            The statistics, on the device of `features`. Add those of several batches with `+` or `sum`.

        Raises:
            CtxamError: If `features` does not match the alignment or is not finite, or the window needs more context
                than an alignment holds.
        """
        require_type("alignment", alignment, ForcedAlignment, "what TranscriptGraphs.align gives")
        require_type("features", features, Tensor, "a tensor [B, T, D]")
        require_type("window", window, Window | None, "a ctxam.tying.Window")
        window = window or Window()
        batch, frames = alignment.path.shape
        fitting = features.dim() == 3 and features.shape[:2] == (batch, frames)
        require(
            fitting, f"features must be [{batch}, {frames}, D] like the aligned scores, not {list(features.shape)}."
        )
        require(
            window.graph_context == TRIPHONES,
            "window needs more context than an alignment holds. An alignment records one neighbouring phone on each "
            "side of a speech phone, and none for silence.",
        )
        aligned = features.detach()[alignment.path >= 0]
        require(aligned.isfinite().all(), "features has NaN or infinite values in frames that are not padding.")
        keys, rows = pack(window.apply(alignment.contexts)).unique(return_inverse=True)
        states = max(alignment.phones.states)
        moments = Moments.zeros((len(keys), states, 1), features.shape[2], False, features.device)
        moments.add_frames(rows * states + alignment.places, aligned, torch.ones_like(rows))
        occurrences = sum_by(alignment.begins.double(), rows, len(keys))
        return cls(alignment.phones, window, unpack(keys, window.context_width), occurrences, moments)

    def __add__(self, other: "ContextStatistics") -> "ContextStatistics":
        require_type("The value added to ContextStatistics", other, ContextStatistics, "ContextStatistics")
        shapes = [
            (part.phones, part.window, part.moments.values.shape[1:], part.moments.full) for part in (self, other)
        ]
        require(
            shapes[0] == shapes[1],
            "These statistics cannot be added, because they differ in their phones, context window, number of speaker "
            "groups, feature dimension or kind of covariance.",
        )
        keys, rows = pack(torch.cat([self.contexts, other.contexts])).unique(return_inverse=True)
        occurrences = sum_by(torch.cat([self.occurrences, other.occurrences]), rows, len(keys))
        moments = self.moments.with_values(torch.cat([self.moments.values, other.moments.values])).pool(rows, len(keys))
        return ContextStatistics(
            self.phones, self.window, unpack(keys, self.window.context_width), occurrences, moments
        )

    def __radd__(self, zero: int) -> "ContextStatistics":
        """Return these statistics when they are added to 0, which is the value that `sum` starts from."""
        return self if zero == 0 else NotImplemented

    def __repr__(self) -> str:
        _, states, groups, _ = self.moments.values.shape
        sizes = f"contexts={len(self.contexts)}, states={states}, groups={groups}, dimension={self.moments.dimension}"
        return f"ContextStatistics({sizes}, frames={self.frames:.1f})"

    @property
    def frames(self) -> float:
        """The total number of frames.

        It is the sum of the occupancies of all contexts, states and groups, so it need not be a whole number.
        """
        return float(self.moments.occupancy.sum())

    @property
    def speech(self) -> Tensor:
        """Whether the centre phone of each context is modelled as context-dependent, shape [C].

        Speech phones always are. Silence and garbage are context-dependent only if the window has `silence=True`.
        """
        return self.window.takes_context(centres(self.contexts))

    @property
    def known_contexts(self) -> Tensor:
        """The contexts that were seen, followed by each phone with no neighbours, shape [C', 2·width + 2].

        Under any tying, these contexts reach every emission that has training frames, and at least one emission for
        each state of each phone.
        """
        return torch.cat([self.contexts, phone_contexts(self.phones, self.window, self.contexts.device)])

    def counted_over(self, columns: list[int]) -> Tensor:
        """Count the occurrences of each context when only some of its columns are distinguished.

        Args:
            columns: The columns of `contexts` to compare. For triphones, `[0, 1]` counts left biphones.

        Returns:
            For each context, the summed occurrences of all the contexts that agree with it in `columns`, shape [C].
        """
        keys, rows = self.contexts[:, columns].unique(dim=0, return_inverse=True)
        return sum_by(self.occurrences, rows, len(keys))[rows]

    def gaussians(self, tying: Tying) -> Gaussians:
        """Estimate one diagonal Gaussian for each emission of a tying.

        An emission with fewer than ten frames takes the Gaussian of its monophone state. If that state has fewer than
        ten frames too, the emission takes the Gaussian of all speech.

        Args:
            tying: The tying, with E emissions.

        Returns:
            The means and the floored variances, each of shape [E, D].
        """
        diagonal = self.moments.diagonal_over_groups()
        # The statistics of a large corpus take gigabytes, so they are summed without a copy. Row 0 collects the padding
        # states (NO_STATE), and is discarded.
        by_state = diagonal.with_values(diagonal.values.flatten(0, 1))
        per_emission = by_state.pool(tying(self.contexts).flatten() + 1, tying.num_emissions + 1).values[1:]
        pooled = diagonal.pool(centres(self.contexts), len(self.phones))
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
        mean, variance = diagonal.with_values(
            torch.where(per_emission[..., :1] >= FEW_FRAMES, per_emission, broader)
        ).fit(pooled.variance_floor())
        return Gaussians(mean[:, 0], variance[:, 0])


def default_tied_states(frames: float) -> int:
    """Return a number of tied states that suits a training set of `frames` frames.

    The number is 100 for ten minutes of speech, and 2,000 for five hours.
    """
    return max(1, round(min(frames / 600, 2000 * (frames / FIVE_HOURS) ** 0.25)))
