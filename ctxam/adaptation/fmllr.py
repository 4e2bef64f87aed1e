"""One affine transform of the features per speaker."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from ctxam.adaptation.rows import RowStatistics, maximise
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.stored import Stored

SPEAKERS_AT_ONCE = 64


@dataclass(frozen=True)
class FMLLR(Stored):
    """How much speech earns which transform. Silence does not count."""

    full_frames: float = 500.0  # fewer frames get only a scale and an offset per dimension
    diagonal_frames: float = 100.0  # fewer get no transform
    prior_frames: float = 50.0  # the pull towards no change

    def __post_init__(self) -> None:
        require(
            min(self.full_frames, self.diagonal_frames, self.prior_frames) > 0, "fMLLR's frame counts must be positive."
        )

    def solve(self, statistics: RowStatistics) -> Tensor:
        """The transforms [B, D, D + 1] of B speakers."""
        count = statistics.count[:, None, None]
        identity = statistics.identity()
        if statistics.constant_dimensions()[statistics.count > 0].any():
            log.warning("fMLLR: some feature dimensions are constant, and were left as they are.")
        free = (identity > 0) | (count >= self.full_frames)
        free[..., -1] = True
        regular = statistics.with_prior(self.prior_frames)
        quadratic = regular.quadratic * (free[..., None] & free[..., None, :]) + (~free).double().diag_embed()
        transforms = maximise(RowStatistics(regular.count, regular.linear * free, quadratic))
        return torch.where(count >= self.diagonal_frames, transforms, identity)

    def estimate(self, parts: Iterable[tuple[int, RowStatistics]], identity: Tensor, ranks: Ranks) -> Tensor:
        """Every speaker's transform, like `identity` [S, D, D + 1], from each rank's `parts` in order of speaker.

        Only a rank's first and last speaker can continue on another, so all others are solved and dropped at once.
        """
        changes = torch.zeros_like(identity)

        def settle(speakers: dict[int, RowStatistics]) -> None:
            if speakers:
                changes[list(speakers)] = self.solve(RowStatistics.join(list(speakers.values()))).float() - identity[0]

        edges: list[tuple[int, RowStatistics]] = []
        inner: dict[int, RowStatistics] = {}
        for speaker, group in groupby(parts, key=lambda part: part[0]):
            first, *rest = (statistics for _, statistics in group)
            if len(edges) == 2:
                inner.update([edges.pop()])
            edges.append((speaker, sum(rest, first)))
            if len(inner) == SPEAKERS_AT_ONCE:
                settle(inner)
                inner = {}
        gathered = ranks.join([(speaker, statistics.to("cpu")) for speaker, statistics in edges])
        for speaker, group in groupby(gathered, key=lambda part: part[0]) if ranks.first else ():
            first, *rest = (statistics.to(identity.device) for _, statistics in group)
            inner[speaker] = sum(rest, first)
        settle(inner)
        ranks.all_reduce(changes)
        return identity + changes
