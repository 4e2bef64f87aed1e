"""Storing, composing and applying one affine transform of the features for each speaker."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.features.feature_set import Batch, Transforms
from ctxam.kernels.precision import exact_product, product_dtype
from ctxam.kernels.ragged import offsets_of, rows_of

TILE = 128


@dataclass(frozen=True, eq=False)
class SpeakerTransforms:
    """An immutable set of affine feature transforms, one for each speaker.

    `matrices` has shape [speakers, D, D + 1], and the last column of each matrix is the offset.
    """

    matrices: Tensor

    @classmethod
    def identity(cls, speakers: int, dimension: int, device: torch.device) -> "SpeakerTransforms":
        """Return an identity transform for each speaker."""
        return cls(torch.eye(dimension, dimension + 1, device=device).repeat(speakers, 1, 1))

    def after(self, earlier: Transforms | None) -> "SpeakerTransforms":
        """Return the transforms that apply the `earlier` transforms, if any, and then these."""
        if earlier is None:
            return self
        product = exact_product(self.matrices[..., :-1], earlier.matrices)
        product[..., -1] += self.matrices[..., -1]
        return SpeakerTransforms(product)

    def apply_(self, batch: Batch) -> None:
        """Transform the features of `batch` in place. No other code may hold a reference to those features."""
        if batch.features.is_cuda:
            self._apply_in_tiles(batch)
            return
        dtype = product_dtype(batch.features)
        for speaker, frames in batch.by_speaker():
            matrix = self.matrices[speaker].to(batch.features.device, dtype)
            batch.features[frames] = torch.addmm(matrix[:, -1], batch.features[frames].to(dtype), matrix[:, :-1].T)

    def _apply_in_tiles(self, batch: Batch) -> None:
        """Apply every speaker's transform to the features of `batch` in place, with one batched matrix product.

        Each utterance is padded and cut into tiles of `TILE` frames, so that each tile needs only one speaker's matrix.
        """
        features = batch.features.to(product_dtype(batch.features))
        first_tiles = offsets_of((batch.offsets.diff() + TILE - 1) // TILE)
        utterances = rows_of(batch.offsets, len(features))
        places = torch.arange(len(features), device=features.device) + (first_tiles * TILE - batch.offsets)[utterances]
        matrices = self.matrices[batch.speakers][rows_of(first_tiles)].to(features)
        tiles = features.new_zeros(len(matrices) * TILE, features.shape[1]).index_copy_(0, places, features)
        moved = torch.baddbmm(matrices[:, None, :, -1], tiles.view(len(matrices), TILE, -1), matrices[..., :-1].mT)
        batch.features.copy_(moved.flatten(0, 1)[places])


def log_jacobians(transforms: Transforms) -> list[float]:
    """Return the log Jacobian log|det A| of each speaker's transform Ax + b.

    This value must be added to the log-likelihood of each transformed frame.
    """
    return transforms.matrices[..., :-1].slogdet()[1].tolist()
