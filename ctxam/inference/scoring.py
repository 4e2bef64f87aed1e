"""Choosing the scorer, back end and batch size for a model, and scoring batches."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ctxam.emissions.frames import evaluating
from ctxam.features.feature_set import BATCH_FRAMES, Batch, FeatureSet
from ctxam.kernels.backend import Scores
from ctxam.kernels.checked import CheckedBackend
from ctxam.kernels.select import select_backend
from ctxam.model.model import Model
from ctxam.runtime.errors import require
from ctxam.runtime.resources import Resources, memory_of

M = TypeVar("M", bound=Model)
DENSE_BATCH_FRAMES = 20_000  # for a scorer that gives all its scores at once
DENSE_CELLS = 1 << 26
GPU_DENSE_CELLS = 1 << 28
LARGE_GPU_BYTES = 30 << 30
LARGE_GPU_BATCH_FRAMES = 1_000_000  # about the 800 utterances that an H100 can search at once


def scores_lazily_on_cpu(model: Model) -> bool:
    """Return whether `model` is on the CPU, and its mixtures are scored inside the search instead of in advance.

    Aligning with such a model runs no large PyTorch operation.
    """
    return model.scorer.lazy and model.device.type == "cpu"


def batch_frames(model: Model | None) -> int:
    """Return the number of frames per batch for `model`.

    A GPU searches utterances in parallel, so its batches may be larger.
    """
    if model is None:
        return BATCH_FRAMES
    if model.scorer.lazy:
        large_gpu = model.device.type == "cuda" and memory_of(model.device) >= LARGE_GPU_BYTES
        return LARGE_GPU_BATCH_FRAMES if large_gpu else BATCH_FRAMES
    if model.device.type == "cuda":
        return min(BATCH_FRAMES, GPU_DENSE_CELLS // model.scorer.exported_width + 1)
    return min(DENSE_BATCH_FRAMES, DENSE_CELLS // model.scorer.exported_width + 1)


def model_for(model: M, features: FeatureSet) -> M:
    """Return `model`, or its speaker-independent alignment model if `features` have no speaker transforms."""
    return model.alignment_model if features.transforms is None else model


def backend_for(model: Model, resources: Resources) -> CheckedBackend:
    """Return the back end for `resources`, at the precision of the model's transitions but at least float32."""
    precision = torch.promote_types(model.hmms.log_transitions.dtype, torch.float32)
    return select_backend(resources.backend, resources.device, precision)


class BatchScores(NamedTuple):
    """The acoustic scores of a batch. A subsampling scorer gives fewer frames than the features have."""

    scores: Scores
    offsets: Tensor  # [B + 1]

    @classmethod
    def of(cls, model: Model, batch: Batch) -> "BatchScores":
        """Score `batch` with the scorer of `model`."""
        scores = model.scorer.export(batch.features, batch.offsets)
        offsets = batch.offsets if scores.offsets is None else scores.offsets
        name = type(model.scorer).__name__
        require(
            len(scores.values) == int(offsets[-1]),
            f"{name}.export returned a different number of frames than it read, with no offsets to match. Return one "
            "row of scores for each input frame, or give the offsets of each utterance's rows.",
        )
        if scores.mixtures is None:
            precision = torch.promote_types(model.hmms.log_transitions.dtype, torch.float32)
            scores = scores._replace(values=scores.values.to(precision))
        return cls(scores, offsets)

    def pieces(self) -> tuple[Scores, list[tuple[int, int]]]:
        """Return the batch's scores, and each utterance's range of frames in them as a pair of start and end."""
        return self.scores, list(pairwise(self.offsets.tolist()))


@contextmanager
def for_inference(model: Model) -> Iterator[None]:
    """Run `model` inside this context with no gradients, dropout or autocast, whatever the caller has enabled."""
    with torch.no_grad(), evaluating(model), torch.autocast(model.device.type, enabled=False):
        yield
