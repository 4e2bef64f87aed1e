"""The passes of one training iteration over 100 hours, which are the check's speech repeated."""

from functools import partial

import numpy as np
import torch

from benchmarks.bench import with_copied_gaussians
from benchmarks.gpu_check.plan import Figures, Setting
from benchmarks.gpu_check.speech import loaded
from benchmarks.gpu_check.step import timed
from ctxam.corpus.layouts import read_utterances
from ctxam.emissions.updates import MaximumLikelihood
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.inference.adapting import accumulate
from ctxam.inference.scoring import batch_frames
from ctxam.inference.state_aligner import StateAligner

FRAMES = 100 * 360_000
COMPONENTS = 20  # in a mixture, as a model of 100 hours has


def run(setting: Setting, figures: Figures) -> None:
    """Align, update the mixtures, and align again in a band and then in full, which the band must nearly match."""
    model, resources = loaded(setting, "sat-cpu", on_triton=True)
    model = model.alignment_model.replace(adaptation=None)
    store = FeatureStore.extract(read_utterances(setting.work / "train"), model.front_end.extractor, resources)
    if setting.on_gpu:
        model = with_copied_gaussians(model, round(COMPONENTS * model.scorer.num_emissions / len(model.scorer.means)))
    copies = round(FRAMES / store.lengths.sum()) if setting.on_gpu else 1
    features = FeatureSet.of(
        store, np.tile(np.arange(len(store.lengths)), copies), batch_frames(model) if setting.on_gpu else 1
    )
    figures["hours"] = copies * float(store.lengths.sum()) / 360_000
    figures["batches"], figures["Gaussians"] = len(features), len(model.scorer.means)
    align = partial(StateAligner(model).align, features)
    first, figures["first alignment, with reading and compiling, seconds"] = timed(align)
    occupancies = [batch.occupancies(model.hmms.tying) for batch in first.batches]
    for _ in range(2 if setting.on_gpu else 1):  # the first of each kind of pass also tunes its kernels
        statistics, figures["statistics, seconds"] = timed(
            partial(accumulate, model.scorer, features, model.front_end, occupancies)
        )
    assert abs(float(statistics.counts.sum()) / first.frames - 1) < 1e-4, "The statistics do not count each frame once."
    MaximumLikelihood().update(model.scorer, statistics)
    for _ in range(2 if setting.on_gpu else 1):
        banded, figures["alignment in a band, seconds"] = timed(partial(align, previous=first.phone_paths))
    full, figures["full alignment, seconds"] = timed(align)
    figures["log-likelihood"] = full.log_likelihood
    figures["log-likelihood that the band loses"] = lost = full.log_likelihood - banded.log_likelihood
    if setting.on_gpu:
        figures["peak memory, GiB"] = torch.cuda.max_memory_allocated() / 2**30
    assert first.phone_paths and full.log_likelihood > first.log_likelihood, "The update did not raise the likelihood."
    assert banded.frames == full.frames and -1e-4 < lost < 1e-2, "The band's paths are not the full search's."
