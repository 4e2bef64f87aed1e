"""A tying method of one's own. From this folder:

ctxam train --config-dir=. experiment=sat tying@stages.sat.tying=by_manner out=RUN
"""

from dataclasses import dataclass
from typing import Any

import torch

from ctxam.tying import ContextStatistics, Tied, TyingMethod, broad_classes


@dataclass(kw_only=True)
class ByManner(TyingMethod):
    """A phone's first state follows the broad class of its left neighbour, and its last state that of its right one."""

    classes: str = "manner"

    def tie(self, statistics: ContextStatistics, lexicon: Any = None) -> Tied:
        left, centre, right, _ = statistics.contexts.T
        classes = broad_classes(self.classes, statistics).to(centre.device)
        states = torch.arange(max(statistics.phones.states), device=centre.device)
        is_last = states == centre.new_tensor(statistics.phones.states)[centre, None] - 1
        neighbour = torch.where(is_last, classes[right, None], classes[left, None])
        count = len(statistics.phones)
        clusters = (neighbour * count + centre[:, None]) * len(states) + states
        has_context = statistics.speech[:, None] & (is_last | (states == 0))
        return Tied.from_clusters(statistics, clusters.masked_fill(~has_context, -1))
