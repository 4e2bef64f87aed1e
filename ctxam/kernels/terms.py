"""Emission scores that are weighted sums of other scores.

Back-off score combination uses such sums to combine the scores of models with different amounts of phone context.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.ragged import offsets_of, rows_of, take_rows


class Terms(NamedTuple):
    """A sparse matrix whose row e gives the score of emission e as a weighted sum of base scores.

    The base scores are the mixtures' log-likelihoods, or the columns of a matrix of scores. Each of the J terms is one
    base score with its weight.
    """

    offsets: Tensor  # [E + 1]: where each emission's terms begin
    bases: Tensor  # [J]: the base score that each term reads
    weights: Tensor  # [J]

    def select(self, emissions: Tensor) -> "Terms":
        """Return the terms of only the given `emissions` [U]."""
        terms, _ = take_rows(self.offsets, emissions)
        return Terms(offsets_of(self.offsets.diff()[emissions]), self.bases[terms], self.weights[terms])

    def padded(self) -> tuple[Tensor, Tensor]:
        """Return the base-score indices and the weights of each emission's terms, as two matrices with E rows.

        Rows are padded to the largest number of terms. Padding repeats the row's first index, with weight 0.
        """
        sizes = self.offsets.diff()
        rows = rows_of(self.offsets)
        cells = rows, torch.arange(len(rows), device=rows.device) - self.offsets[rows]
        bases = self.bases[self.offsets[:-1], None].repeat(1, int(sizes.max())).index_put(cells, self.bases)
        return bases, self.weights.new_zeros(bases.shape).index_put(cells, self.weights)

    def combine(self, scores: Tensor) -> Tensor:
        """Return the emission scores [..., E], as differentiable weighted sums of the base `scores` [..., M]."""
        columns = scores.movedim(-1, 0)
        sums = torch.nn.functional.embedding_bag(
            self.bases,
            columns.reshape(len(columns), -1).contiguous(),
            self.offsets[:-1],
            mode="sum",
            per_sample_weights=self.weights.to(scores.dtype),
        )
        return sums.view(len(sums), *columns.shape[1:]).movedim(0, -1)
