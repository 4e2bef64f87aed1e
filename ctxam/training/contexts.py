"""Accumulation of statistics per phone context, and state tying from those statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import Window, pack, unpack
from ctxam.hmm.phones import Phones
from ctxam.hmm.topology import MAX_STATES, count_entries
from ctxam.hmm.tying import Tying
from ctxam.kernels.ragged import rows_of, take
from ctxam.runtime.errors import require, require_setting, suggest
from ctxam.runtime.settings import added
from ctxam.runtime.threads import parallel_map, with_threads_of
from ctxam.text.lexicon import Lexicon
from ctxam.training.state import TrainingData
from ctxam.tying.method import Tied
from ctxam.tying.moments import Moments
from ctxam.tying.statistics import ContextStatistics

NEIGHBOURS = {"monophone": (0, 0), "left_biphone": (1, 0), "right_biphone": (0, 1), "triphone": (1, 1)}
# Occurrence counts are floored, because they come from transition counts and an utterance's last state is never left. A
# phone that occurs only at the ends of utterances would otherwise count as unseen.
LEAST_OCCURRENCES = 1e-3


@dataclass(frozen=True, kw_only=True)
class Contexts:
    """These options define the context-dependent units whose states a stage ties.

    Args:
        context: Which neighbouring phones are part of a unit: none (`monophone`), one (`left_biphone` or
            `right_biphone`), or both (`triphone`).
        cross_word: Whether contexts extend across word boundaries. If false, a neighbour in another word is replaced by
            a word-boundary symbol.
        position: Whether a phone's position in its word is part of its context. If unset, it is true in a stage that
            trains Gaussian mixtures and ties their states by decision trees, and false otherwise.
        silence_context: Whether the silence and garbage phones are context-dependent too.
        states: A new number of HMM states for every speech phone. If unset, each phone keeps the number that it has in
            the previous model.
    """

    context: Literal["monophone", "left_biphone", "right_biphone", "triphone"] = "triphone"
    cross_word: bool = True
    position: bool | None = None
    silence_context: bool = added(False)
    states: int | None = None

    def __post_init__(self) -> None:
        require(
            self.context in NEIGHBOURS, f'There is no context "{self.context}". {suggest(self.context, NEIGHBOURS)}'
        )
        require_setting(
            self.states is None or 1 <= self.states <= MAX_STATES,
            "states",
            self.states,
            f"from 1 to {MAX_STATES}, or null",
        )
        _ = self.window  # building the window checks the other settings

    @property
    def window(self) -> Window:
        """This property gives the options as a `Window`, which says how much phonetic context a unit keeps.

        An unset `position` counts as false.
        """
        return Window(*NEIGHBOURS[self.context], self.cross_word, bool(self.position), self.silence_context)


@dataclass(frozen=True, kw_only=True)
class TreeStatistics:
    """These options choose the Gaussian statistics that each node of a decision tree holds.

    Args:
        coupled_groups: Whether each node has one Gaussian per group of speakers, such as per sex. It needs
            `corpus.groups`.
        full_covariance: Whether each node's Gaussian has a full covariance matrix instead of a diagonal one.
    """

    coupled_groups: bool = False
    full_covariance: bool = False


def context_statistics(
    features: FeatureSet,
    front_end: FrontEnd,
    alignment: StateAlignment,
    phones: Phones,
    window: Window,
    speaker_groups: list[int] | None = None,
    full: bool = False,
) -> ContextStatistics:
    """Accumulate Gaussian statistics for each state of each context in `alignment`, summed over all ranks.

    `speaker_groups` gives the group number of each of the feature store's speakers. If `full` is true, the statistics
    have full covariances.
    """
    ranks = features.resources.ranks
    device = features.resources.device
    states = max(phones.states)
    batch_keys = list(parallel_map(lambda aligned: pack(window.apply(aligned.contexts)), alignment.batches))

    def used_keys(number: int) -> Tensor:
        keys = batch_keys[number]
        return keys[torch.bincount(alignment.batches[number].origins // states, minlength=len(keys)) > 0].cpu()

    used = parallel_map(used_keys, range(len(batch_keys)))
    on_this_rank = torch.cat([torch.zeros(0, dtype=torch.int64, device="cpu"), *used]).unique()
    all_keys = ranks.merged(on_this_rank, lambda *keys: torch.cat(keys).unique()).to(device)

    groups = all_keys.new_tensor(speaker_groups or [0] * len(features.store.speakers))
    group_count = int(groups.max()) + 1
    moments = Moments.zeros((len(all_keys), states, group_count), len(front_end.matrix), full, device)
    occurrences = moments.values.new_zeros(len(all_keys))

    def entries(number: int, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        aligned = alignment.batches[number]
        # A context that is missing from `all_keys` has no aligned frames, so its row does not matter.
        rows = torch.searchsorted(all_keys, batch_keys[number]).clamp(max=len(all_keys) - 1)
        group = take(groups[batch.speakers], take(rows_of(batch.offsets), aligned.frames))
        cells = (take(rows, aligned.origins // states) * states + aligned.origins % states) * group_count + group
        has_each_frame_once = not batch.features.is_cuda and torch.equal(
            aligned.frames, torch.arange(len(batch.features), device="cpu")
        )
        return rows, cells, batch.features if has_each_frame_once else take(batch.features, aligned.frames)

    for aligned, (rows, cells, frames) in zip(alignment.batches, features.mapped(entries, front_end), strict=True):
        moments.add_frames(cells, frames, aligned.weights)
        occurrences.index_add_(0, rows, count_entries(aligned.transition_counts, phones.jumps))
    ranks.all_reduce(moments.values, occurrences)
    contexts = unpack(all_keys, window.context_width)
    return ContextStatistics(phones, window, contexts, occurrences.clamp(min=LEAST_OCCURRENCES), moments)


def tie_on_first_rank(
    tie: Callable[[ContextStatistics, Lexicon], Tied],
    statistics: ContextStatistics,
    lexicon: Lexicon,
    data: TrainingData,
) -> Tying:
    """Tie the states by calling `tie(statistics, lexicon)` on rank 0, and return the state tying on every rank.

    Rank 0 uses the CPU threads of all the ranks for the call. The tying method's diagnostics are added to the stage's
    log, `data.record.findings`.
    """
    with with_threads_of(data.ranks.size if data.ranks.first else 1):
        tied = data.ranks.from_first(lambda: tie(statistics, lexicon))
    data.record.findings |= tied.findings
    return tied.tying
