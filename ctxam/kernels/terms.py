"""Scores that are weighted sums of other scores."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.ragged import offsets_of, rows_of, take_rows


class Terms(NamedTuple):
    """E sparse rows over base scores, with J terms in all."""

    offsets: Tensor  # [E + 1]
    bases: Tensor  # [J]
    weights: Tensor  # [J]

    def select(self, emissions: Tensor) -> "Terms":
        """The rows `emissions` [U]."""
        terms, _ = take_rows(self.offsets, emissions)
        return Terms(offsets_of(self.offsets.diff()[emissions]), self.bases[terms], self.weights[terms])

    def padded(self) -> tuple[Tensor, Tensor]:
        """The bases and weights [E, most terms in a row]. Padding repeats a row's first base, with weight zero."""
        sizes = self.offsets.diff()
        rows = rows_of(self.offsets)
        cells = rows, torch.arange(len(rows), device=rows.device) - self.offsets[rows]
        bases = self.bases[self.offsets[:-1], None].repeat(1, int(sizes.max())).index_put(cells, self.bases)
        return bases, self.weights.new_zeros(bases.shape).index_put(cells, self.weights)

    def combine(self, scores: Tensor) -> Tensor:
        """Base scores [..., M] -> [..., E], differentiable."""
        columns = scores.movedim(-1, 0)
        sums = torch.nn.functional.embedding_bag(
            self.bases,
            columns.reshape(len(columns), -1).contiguous(),
            self.offsets[:-1],
            mode="sum",
            per_sample_weights=self.weights.to(scores.dtype),
        )
        return sums.view(len(sums), *columns.shape[1:]).movedim(0, -1)
