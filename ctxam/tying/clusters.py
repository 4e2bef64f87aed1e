"""Agglomerative clustering of Gaussian statistics, in which items merge only within their own family.

An item is typically an HMM state in one context, and its family is all the items of the same monophone state.
"""

import heapq
import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ctxam.runtime.threads import parallel_map
from ctxam.tying.moments import Moments

Distance = Literal["likelihood", "divergence", "euclidean", "mahalanobis", "bhattacharyya"]
CHUNK = 1 << 17


def likelihood_loss(a: Moments, b: Moments, floor: Tensor) -> Tensor:
    """Return the log-likelihood that is lost by modelling `a` and `b` with one Gaussian instead of two."""
    apart = a.best_log_likelihood(floor) + b.best_log_likelihood(floor)
    return (apart - (a + b).best_log_likelihood(floor)).clamp(min=0)


def _of_gaussians(formula: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Callable[[Moments, Moments, Tensor], Tensor]:
    """Turn a `formula` for the distance between diagonal Gaussians into a distance between two sets of statistics.

    `formula` takes three arguments: the squared difference of the means, and the variances of each of the two
    Gaussians. If the statistics have several groups, each with its own Gaussian (see `Moments`), the groups' distances
    are summed.
    """

    def distance(a: Moments, b: Moments, floor: Tensor) -> Tensor:
        first = a.fit(floor)
        second = b.fit(floor)
        return formula((first.mean - second.mean).square_(), first.covariance, second.covariance).sum(-1)

    return distance


DISTANCES = {
    "likelihood": likelihood_loss,
    "divergence": _of_gaussians(lambda gap, u, v: (gap * u.rsqrt() * v.rsqrt()).mean(-1).sqrt()),
    "euclidean": _of_gaussians(lambda gap, u, v: (gap + (u - v) ** 2).sum(-1).sqrt()),
    "mahalanobis": _of_gaussians(lambda gap, u, v: (2 * gap / (u + v)).sum(-1).sqrt()),
    "bhattacharyya": _of_gaussians(
        lambda gap, u, v: (gap / (u + v) / 4 + ((u + v) / 2).log() / 2 - (u.log() + v.log()) / 4).sum(-1)
    ),
}


class Clusters:
    """The state of an agglomerative clustering of n items, with the distance between every pair of clusters.

    The distance between two clusters is that of their pooled statistics or, with `complete_link`, that of their
    farthest members. A cluster is identified by the index of its first item. Each cluster's nearest neighbour is
    cached, so a merge searches again only the rows of the distance matrix that it affects.
    """

    def __init__(self, moments: Moments, distance: Distance, floor: Tensor, complete_link: bool = False) -> None:
        self.moments = moments.with_values(moments.values.clone())
        self.floor = floor
        self.complete_link = complete_link
        self.distance = DISTANCES[distance]
        self.size = len(moments)
        self.labels = torch.arange(self.size, device=floor.device)
        pairs = floor.new_zeros(self.size, self.size)
        step = max(1, CHUNK // moments.values.numel())
        for start in range(0, self.size, step):
            pairs[start : start + step, start:] = self.distance(
                moments[start : start + step, None], moments[None, start:], floor
            )
        self.original = pairs.triu(1) + pairs.triu(1).T
        self.pairs = self.original.clone().fill_diagonal_(math.inf)
        self.occupancy = moments.occupancy
        self.merges: list[tuple[int, int, float]] = []
        self._nearest, self._partner = self.pairs.min(1)

    def closest(self) -> tuple[float, int, int]:
        """Return the smallest distance between two clusters, and the indices of those clusters."""
        distance, item = self._nearest.min(0)
        return float(distance), int(item), int(self._partner[item])

    def merge(self, a: int, b: int) -> None:
        """Merge the clusters `a` and `b` under the lower index, and update the distances."""
        a, b = min(a, b), max(a, b)
        self.merges.append((a, b, float(self.pairs[a, b])))
        self.size -= 1
        self.labels.masked_fill_(self.labels == b, a)
        self.occupancy[a] += self.occupancy[b]
        self.occupancy[b] = math.inf
        row = self.pairs[a].maximum(self.pairs[b])  # infinite for a, b and clusters that were merged away
        if not self.complete_link:
            self.moments.values[a] += self.moments.values[b]
            alive = row.isfinite()
            row[alive] = self.distance(self.moments[a, None], self.moments[alive], self.floor)
        self.pairs[a] = self.pairs[:, a] = row
        self.pairs[b] = self.pairs[:, b] = math.inf
        stale = (self._partner == a) | (self._partner == b) | (row < self._nearest)
        stale[a] = stale[b] = True
        stale &= self._nearest.isfinite()
        self._nearest[stale], self._partner[stale] = self.pairs[stale].min(1)

    def absorb(self, min_occupancy: float) -> None:
        """Merge each cluster with fewer than `min_occupancy` frames into its nearest cluster, smallest first."""
        while self.size > 1:
            frames, item = self.occupancy.min(0)
            if frames >= min_occupancy:
                return
            self.merge(int(item), int(self._partner[item]))

    def cophenetic_pairs(self) -> Tensor:
        """Merge until one cluster remains, and return the data for the cophenetic correlation, shape [2, pairs].

        For each pair of items, row 0 has the distance between the items, and row 1 has the distance at which their
        clusters merged.
        """
        while self.size > 1:
            self.merge(*self.closest()[1:])
        heights = torch.zeros_like(self.original)
        labels = torch.arange(len(self.labels), device=self.labels.device)
        for a, b, height in self.merges:
            moved = (labels == b).nonzero()[:, 0]
            heights[(labels == a).nonzero(), moved] = height
            labels[moved] = a
        rows, columns = torch.triu_indices(len(labels), len(labels), 1, device=labels.device)
        return torch.stack([self.original[rows, columns], (heights + heights.T)[rows, columns]])


class Families:
    """An agglomerative clustering of N items, such as HMM states, in which only items of the same family can merge.

    `families` [N] gives each item's family, such as its monophone state. The target number of clusters is a total over
    all the families.
    """

    def __init__(
        self, moments: Moments, families: Tensor, distance: Distance, floor: Tensor, complete_link: bool = False
    ) -> None:
        self._labels = torch.zeros_like(families)
        self.members = (
            families.argsort(stable=True).split(families.unique(return_counts=True)[1].tolist())
            if len(families)
            else ()
        )
        self.clusters = list(
            parallel_map(lambda members: Clusters(moments[members], distance, floor, complete_link), self.members)
        )

    def __len__(self) -> int:
        return sum(clusters.size for clusters in self.clusters)

    def merge_down(self, count: int, threshold: float = math.inf) -> None:
        """Repeatedly merge the two closest clusters that belong to the same family.

        Merging stops when `count` clusters remain in all, or when no two clusters are closer than `threshold`.
        """
        waiting = sorted((*clusters.closest(), family) for family, clusters in enumerate(self.clusters))
        for _ in range(len(self) - count):
            distance, a, b, family = waiting[0]
            if distance >= threshold:
                return
            self.clusters[family].merge(a, b)
            heapq.heapreplace(waiting, (*self.clusters[family].closest(), family))

    def absorb(self, min_occupancy: float) -> None:
        """In every family, merge each cluster with fewer than `min_occupancy` frames into its nearest cluster."""
        for clusters in self.clusters:
            clusters.absorb(min_occupancy)

    def labels(self) -> Tensor:
        """Return each item's cluster, numbered from 0, shape [N]."""
        for members, clusters in zip(self.members, self.clusters, strict=True):
            self._labels[members] = members[clusters.labels]
        return self._labels.unique(return_inverse=True)[1]

    def cophenetic_correlation(self) -> float:
        """Return the correlation between distance and merge height, over the pairs of items within all families.

        The merge height of two items is the distance at which their clusters merged. The result is NaN if there are
        fewer than two pairs. As a side effect, every family is merged into one cluster.
        """
        pairs = [clusters.cophenetic_pairs() for clusters in self.clusters]
        return float(torch.cat(pairs, dim=1).corrcoef()[0, 1]) if sum(part.shape[1] for part in pairs) > 1 else math.nan
