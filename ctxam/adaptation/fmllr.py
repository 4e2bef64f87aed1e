"""One affine transform of the features per speaker."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, groupby, islice

import torch
from torch import Tensor

from ctxam.adaptation.rows import RowStatistics, maximise
from ctxam.kernels.backend import Backend
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.settings import added
from ctxam.runtime.stored import Stored

SPEAKERS_AT_ONCE = 64
SpeakerPart = tuple[int, RowStatistics]


def _by_speaker(parts: Iterable[SpeakerPart]) -> Iterator[SpeakerPart]:
    for speaker, group in groupby(parts, key=lambda part: part[0]):
        first, *rest = (statistics for _, statistics in group)
        yield speaker, sum(rest, first)


@dataclass(frozen=True)
class FMLLR(Stored):
    """How much speech earns which fMLLR transform. Silence does not count.

    Args:
        full_frames: A speaker with fewer frames gets only a scale and an offset for each dimension.
        diagonal_frames: A speaker with fewer frames gets no transform.
        prior_frames: The weight of the prior that pulls a transform towards the identity.
        passes: The passes of aligning a new speaker and refining the transform, when the model is used.
    """

    full_frames: float = 500.0
    diagonal_frames: float = 100.0
    prior_frames: float = 50.0
    passes: int = added(3)

    def __post_init__(self) -> None:
        require(
            min(self.full_frames, self.diagonal_frames, self.prior_frames, self.passes) > 0,
            "fMLLR's counts must be positive.",
        )

    def solve(self, statistics: RowStatistics, backend: Backend) -> Tensor:
        """The transforms [B, D, D + 1] of B speakers."""
        count = statistics.count[:, None, None]
        identity = statistics.identity()
        if (statistics.constant_dimensions() & (count[:, 0] > 0)).any():
            log.warning("fMLLR: some feature dimensions are constant, and were left as they are.")
        free = (identity > 0) | (count >= self.full_frames)
        free[..., -1] = True
        regular = statistics.with_prior(self.prior_frames)
        quadratic = regular.quadratic * (free[..., None] & free[..., None, :]) + (~free).double().diag_embed()
        transforms = maximise(RowStatistics(regular.count, regular.linear * free, quadratic), backend)
        return torch.where(count >= self.diagonal_frames, transforms, identity)

    def estimate(self, parts: Iterable[SpeakerPart], identity: Tensor, backend: Backend, ranks: Ranks) -> Tensor:
        """Every speaker's transform, like `identity` [S, D, D + 1], from each rank's `parts` in order of speaker.

        Only a rank's first and last speaker can continue on another, so all others are solved and dropped at once.
        """
        changes = torch.zeros_like(identity)
        edges: list[SpeakerPart] = []

        def settle(speakers: Iterator[SpeakerPart]) -> None:
            while some := dict(islice(speakers, SPEAKERS_AT_ONCE)):
                changes[list(some)] = self.solve(RowStatistics.join(list(some.values())), backend).float() - identity[0]

        def inner() -> Iterator[SpeakerPart]:
            for whole in _by_speaker(parts):
                if len(edges) == 2:
                    yield edges.pop()
                edges.append(whole)

        settle(inner() if ranks.size > 1 else _by_speaker(parts))
        settle(_by_speaker(chain.from_iterable(ranks.to_first(edges))))
        ranks.all_reduce(changes)
        return identity + changes
