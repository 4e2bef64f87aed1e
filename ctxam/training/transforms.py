"""Estimating LDA and MLLT from aligned features, on all ranks."""

import torch

from ctxam.adaptation.lda import ClassStatistics, estimate_lda
from ctxam.adaptation.rows import RowStatistics, maximise
from ctxam.adaptation.statistics import mllt_statistics
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import BatchAlignment, StateAlignment
from ctxam.hmm.tying import Tying
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import backend_for
from ctxam.runtime.progress import log
from ctxam.runtime.threads import parallel_map

MLLT_FRAMES = 80_000  # fifty for each number of the matrix
MLLT_PRIOR_FRAMES = 1.0


def lda_front_end(
    features: FeatureSet, wide: FrontEnd, alignment: StateAlignment, tying: Tying, dimension: int
) -> FrontEnd:
    """`wide`, followed by the `dimension` directions that best separate the emissions of `tying`."""
    statistics = ClassStatistics.zeros(tying.num_emissions, len(wide.matrix), features.resources.device)
    for batch, aligned in zip(features.batches(wide), alignment.batches, strict=True):
        statistics.add(batch.features, aligned.speech().occupancies(tying))
    features.resources.ranks.all_reduce(statistics.counts, statistics.sums, statistics.scatter)
    return wide.then(features.resources.ranks.from_first(lambda: estimate_lda(statistics, dimension)))


@torch.no_grad()
def mllt_step(model: AcousticModel, features: FeatureSet, alignment: StateAlignment) -> AcousticModel:
    """`model` with one more semi-tied matrix on its features. Its means are rotated in place to follow them."""
    scorer = model.mixture_scorer("MLLT")
    mixtures = scorer.mixtures()
    backend = backend_for(model, features.resources)
    stride = max(1, int(alignment.frames // MLLT_FRAMES))
    dimension = len(model.front_end.matrix)

    def gather(pair: tuple[Batch, BatchAlignment]) -> RowStatistics:
        batch, aligned = pair
        occupancies = aligned.every(stride, batch.offsets).speech().occupancies(model.hmms.tying)
        return mllt_statistics(backend, mixtures, batch.features, occupancies)

    parts = parallel_map(gather, zip(features.batches(model.front_end), alignment.batches, strict=True), queue=2)
    statistics = sum(parts, RowStatistics.zeros(dimension, dimension, model.device))
    features.resources.ranks.all_reduce(*statistics.tensors())
    if statistics.constant_dimensions().any():
        log.warning("MLLT: some feature dimensions are constant, and were left as they are.")
    (matrix,) = maximise(statistics.with_prior(MLLT_PRIOR_FRAMES), backend)
    scorer.means.copy_(scorer.means.double() @ matrix.T)
    return model.replace(front_end=model.front_end.then(matrix))
