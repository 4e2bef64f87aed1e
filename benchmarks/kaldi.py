"""Kaldi's own C++ on a ctxam model and ctxam's graphs. It is timed only in calls that take a whole utterance."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import kaldi_hmm_gmm as kaldi
import numpy as np

from ctxam.search.openfst import Transducer, to_fst

_work: Callable[[int], tuple[float, Any]]


def mixtures_of(model: Any) -> Any:
    mixtures, converted = model.scorer.requires_grad_(False).mixtures(), kaldi.AmDiagGmm()
    for start, end in pairwise(mixtures.offsets.tolist()):
        own, gmm = mixtures.densities[start:end], kaldi.DiagGmm(end - start, mixtures.means.shape[1])
        gmm.set_weights(mixtures.log_weights[start:end].exp().numpy())
        gmm.set_invvars_and_means(1 / mixtures.spreads[own].numpy(), mixtures.means[own].numpy())
        gmm.compute_gconsts()
        converted.add_pdf(gmm)
    return converted


def utterances_of(features: Any, model: Any) -> list[np.ndarray]:
    batches = features.batches(model.front_end)
    return [frames.numpy() for batch in batches for frames in batch.features.split(batch.offsets.diff().tolist())]


def transcript_fst(graphs: Any, number: int) -> Any:
    """Arcs carry the emission of the state that they enter, from 1. The last state is the start."""
    first, last = graphs.state_offsets[number : number + 2].tolist()
    offsets = graphs.arc_offsets[first : last + 1].numpy()
    initial, arcs = graphs.log_initial[first:last].numpy(), slice(offsets[0], offsets[-1])
    opening = np.flatnonzero(np.isfinite(initial))
    sources = np.repeat(np.arange(last - first + 1), [*np.diff(offsets), len(opening)])
    targets = np.append(graphs.targets[arcs].numpy() - first, opening)
    labels, final = (
        graphs.emissions[first:last].numpy()[targets] + 1,
        np.append(-graphs.log_final[first:last].numpy(), np.inf),
    )
    costs = -np.append(graphs.log_weights[arcs].numpy(), initial[opening])
    return to_fst(Transducer(last - first, final, sources, targets, labels, 0 * labels, costs))


def decoding_fst(decoder: Any, weights: Any) -> Any:
    """The decoder's network with self-loops, in the units of log-likelihoods. Words are its outputs, from 1."""
    import kaldifst

    network, emissions = decoder.network, decoder.loop.emissions
    arcs, count = network.arcs, len(network.arc_offsets) - 1
    sources, enters = np.repeat(np.arange(count), np.diff(network.arc_offsets)), arcs["label"] >= 0
    words = np.where(enters | (sources >= len(network.levels)), 0, -1 - arcs["label"])
    costs = weights.lm_weight * (weights.word_penalty * (words > 0) - arcs["language"]) - arcs["transition"]
    states, firsts = np.unique(arcs["target"][enters], return_index=True)
    own = arcs["label"][enters][firsts]
    columns = (
        (sources, states),
        (arcs["target"], states),
        (np.where(enters, emissions[np.maximum(arcs["label"], 0)] + 1, 0), emissions[own] + 1),
        (words, 0 * states),
        (costs, -network.log_stay[own]),
    )
    final = np.where(np.arange(count) == network.final, 0, np.inf)
    return kaldifst.StdConstFst(to_fst(Transducer(0, final, *map(np.concatenate, columns))))


def search(decoder: Any, mixtures: Any, features: np.ndarray) -> tuple[float, tuple[bool, list[int], float]]:
    """The seconds; and whether the path is whole, its words and its score."""
    import kaldifst

    frames, started = kaldi.DecodableAmDiagGmmUnmapped(mixtures, features), time.perf_counter()
    decoder.decode(frames)
    seconds = time.perf_counter() - started
    _, _, words, weight = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])
    return seconds, (decoder.reached_final(), [word - 1 for word in words], -weight.value1 - weight.value2)


def _share(numbers: range) -> list[tuple[float, Any]]:
    return list(map(_work, numbers))


def in_jobs(work: Callable[[int], tuple[float, Any]], count: int, jobs: int) -> tuple[float, list[Any]]:
    """`work` for each number up to `count`, in several processes. The time is as if they were evenly loaded."""
    global _work
    _work = work  # the jobs inherit it, since graphs cannot be pickled
    with multiprocessing.get_context("fork").Pool(jobs) as pool:
        shares = pool.map(_share, [range(job, count, jobs) for job in range(jobs)])
    seconds = statistics.mean(sum(seconds for seconds, _ in share) for share in shares)
    return seconds, [shares[number % jobs][number // jobs][1] for number in range(count)]
