"""Gathering statistics by context, and tying on them, for every stage that makes a new table."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ctxam.hmm.contexts import Window, pack, unpack
from ctxam.hmm.models import NEXT
from ctxam.hmm.phones import Phones
from ctxam.hmm.tying import Tying, phone_contexts
from ctxam.kernels.ragged import rows_of
from ctxam.model.acoustic import AcousticModel
from ctxam.model.alignment import Alignment
from ctxam.model.speech import Speech
from ctxam.runtime.errors import Settings
from ctxam.training.stage import Job
from ctxam.tying.method import Tied, TyingMethod
from ctxam.tying.moments import Moments
from ctxam.tying.statistics import ContextStatistics

CONTEXTS = {"monophone": (0, 0), "left_biphone": (1, 0), "right_biphone": (0, 1), "triphone": (1, 1)}


@dataclass(kw_only=True)
class Contextual(Settings):
    context: Literal["monophone", "left_biphone", "right_biphone", "triphone"] = "triphone"
    cross_word: bool = True
    position: bool = False  # a phone's place in its word is part of its context
    states: int | None = None  # give every speech phone this many states; unset, they stay as they are

    def __post_init__(self) -> None:
        super().__post_init__()
        Phones.of(["a"], 1 if self.states is None else self.states)

    @property
    def window(self) -> Window:
        return Window(*CONTEXTS[self.context], self.cross_word, self.position)


def context_statistics(
    model: AcousticModel, phones: Phones, window: Window, alignment: Alignment, speech: Speech,
    speaker_groups: list[int] | None = None, full: bool = False,
) -> ContextStatistics:  # fmt: skip
    """Of all ranks, in the features of `model`. `speaker_groups` has the group of each of the store's speakers."""
    ranks, device, width = speech.resources.ranks, model.device, max(phones.states)
    seen = [pack(window.apply(batch.contexts)) for batch in alignment.batches]
    used = [own[(batch.origins // width).unique()].cpu() for own, batch in zip(seen, alignment.batches, strict=True)]
    mine = torch.cat([torch.zeros(0, dtype=torch.int64, device="cpu"), *used]).unique()
    keys = torch.cat(ranks.gather(mine)).unique().to(device)
    groups = keys.new_tensor(speaker_groups or [0] * len(speech.store.speakers))
    count = int(groups.max()) + 1
    moments = Moments.zeros((len(keys), width, count), len(model.front_end.matrix), full, device)
    occurrences = moments.values.new_zeros(len(keys))
    for own, aligned, batch in zip(seen, alignment.batches, speech.read(model), strict=True):
        rows = torch.searchsorted(keys, own).clamp(max=len(keys) - 1)  # a context that is not there has no entries
        group = groups[batch.speakers][rows_of(batch.offsets)[aligned.frames]]
        cells = (rows[aligned.origins // width] * width + aligned.origins % width) * count + group
        moments.add_frames(cells, batch.features[aligned.frames], aligned.weights)
        occurrences.index_add_(0, rows, aligned.moves[:, 0, NEXT:].sum(1))
    ranks.add(moments.values, occurrences)
    # An utterance's last state is never left, so a one-state phone said only there would count as unsaid.
    return ContextStatistics(phones, window, unpack(keys, window.reach), occurrences.clamp(min=1e-3), moments)


def decide(method: TyingMethod, statistics: ContextStatistics, model: AcousticModel, job: Job) -> tuple[Tying, Tensor]:
    """The tying, and contexts that reach all the emissions that matter."""

    # One rank decides, because a GPU's sums can differ in their last bits, and so could the ranks' tyings.
    def tie() -> Tied:
        tied = method.tie(statistics, model.lexicon)
        return tied._replace(tying=tied.tying.cpu())

    tied = job.ranks.from_first(tie)
    job.record.findings |= tied.findings
    alone = phone_contexts(statistics.phones, statistics.window, model.device)
    return tied.tying.to(model.device), torch.cat([statistics.contexts, alone])
