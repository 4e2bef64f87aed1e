"""Estimating LDA and MLLT from aligned features, on all ranks."""

from functools import partial

import numpy as np
import torch

from ctxam.adaptation.lda import ClassStatistics, estimate_lda
from ctxam.adaptation.rows import RowStatistics, maximise
from ctxam.adaptation.statistics import mllt_statistics
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.tying import Tying
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import backend_for
from ctxam.kernels.backend import Occupancies
from ctxam.kernels.ragged import runs
from ctxam.runtime.progress import log

LDA_FRAMES = 1 << 13
MLLT_FRAMES = 80_000  # MLLT is estimated on a sample of about this size: 50 frames per element of a 40 × 40 matrix
MLLT_PRIOR_FRAMES = 1.0


def lda_front_end(
    features: FeatureSet, wide: FrontEnd, alignment: StateAlignment, tying: Tying, dimension: int
) -> FrontEnd:
    """Estimate an LDA on the output of the front end `wide`, and return `wide` followed by that LDA.

    `wide` splices frames or appends time derivatives. The LDA reduces each frame to `dimension` values, and its classes
    are the tied states of `tying`.
    """
    zeros = partial(ClassStatistics.zeros, tying.num_emissions, len(wide.matrix), features.resources.device)
    # Spliced frames take nine times the memory of stored frames, so only a few utterances are spliced at once.
    plain = FrontEnd.spliced(wide.extractor, 0).to(wide.matrix.device)

    def gather(number: int, batch: Batch) -> ClassStatistics:
        entries = alignment.batches[number].speech().occupancies(tying)
        own = zeros()
        offsets = batch.offsets.tolist()
        firsts = torch.searchsorted(entries.frames, batch.offsets).tolist()
        for run in runs(np.diff(offsets), offsets[-1] if batch.features.is_cuda else LDA_FRAMES):
            start, end = offsets[run.start], offsets[run.stop]
            frames, classes, weights = (column[firsts[run.start] : firsts[run.stop]] for column in entries)
            spliced = wide(batch.features[start:end], batch.offsets[run.start : run.stop + 1] - start)
            own.add(spliced, Occupancies(frames - start, classes, weights))
        return own

    statistics = sum(features.mapped(gather, plain), zeros())
    features.resources.ranks.all_reduce(*statistics.tensors())
    return wide.then(features.resources.ranks.from_first(lambda: estimate_lda(statistics, dimension)))


@torch.no_grad()
def mllt_step(model: AcousticModel, features: FeatureSet, alignment: StateAlignment) -> AcousticModel:
    """Estimate an MLLT (semi-tied covariance) matrix, and return `model` with the matrix added to its front end.

    The model's means are transformed in place to match the new features.
    """
    scorer = model.mixture_scorer("MLLT")
    mixtures = scorer.mixtures()
    backend = backend_for(model, features.resources)
    stride = max(1, int(alignment.frames // MLLT_FRAMES))
    dimension = len(model.front_end.matrix)

    def gather(number: int, batch: Batch) -> RowStatistics:
        occupancies = alignment.batches[number].every(stride, batch.offsets).speech().occupancies(model.hmms.tying)
        return mllt_statistics(backend, mixtures, batch.features, occupancies)

    parts = features.mapped(gather, model.front_end)
    statistics = sum(parts, RowStatistics.zeros(dimension, dimension, model.device))
    features.resources.ranks.all_reduce(*statistics.tensors())
    if statistics.constant_dimensions().any():
        log.warning("MLLT: some feature dimensions are constant, and were left as they are.")
    (matrix,) = maximise(statistics.with_prior(MLLT_PRIOR_FRAMES), backend)
    scorer.means.copy_(scorer.means.double() @ matrix.T)
    return model.replace(front_end=model.front_end.then(matrix))
