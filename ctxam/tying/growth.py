"""Growing decision trees, by evaluating all the questions for all the nodes of a level at once.

Statistics are additive, so each node's statistics are first summed by the value of each attribute of a context, such as
the left phone. One matrix product with the table of the values that each question accepts then gives the statistics of
every question's yes side, and the no side is the rest. The gain of a split is the rise in log-likelihood when each side
gets its own Gaussian. Nodes are explored level by level, which suits tensor operations. The splits are then taken best
first, which gives the same tree as splitting one node at a time.
"""

import heapq
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ctxam.hmm.tree import LEAF, Questions, descend
from ctxam.kernels.ragged import sum_by, take
from ctxam.runtime.threads import parallel_map
from ctxam.tying.moments import Gaussians, Moments

CHUNK = 1 << 19  # The largest number of values in the statistics of one chunk of tree nodes, over all questions.
GPU_CHUNK = 1 << 24  # On a GPU, a chunk costs about a hundred kernel launches, whatever its size.
ESTIMATE, HELD_OUT = 0, 1


@dataclass(frozen=True)
class Splitter:
    """The search for the best question at each node of a decision tree.

    Each node holds a subset of the N context states. A context state is one HMM state of a phone in one context.
    """

    attributes: Tensor  # [N, A]
    moments: Moments  # [N, folds]: the data to estimate from and, if there is a second fold, data to validate on
    questions: Questions
    allowed: Tensor  # [Q]
    floor: Tensor  # [D]
    min_occupancy: float
    smoothing: float

    def _log_likelihoods(self, moments: Moments, covariance: Tensor, parent: bool) -> Tensor:
        """Return the log-likelihood of the estimation data and any held-out data of M tree nodes, shape [M, folds].

        Each node's Gaussian is fitted to the estimation data, which is fold 0. If `parent` is true, `covariance`
        belongs to the nodes' parents, and the fitted covariances are smoothed towards it. Otherwise `covariance`
        belongs to the nodes themselves, and is used unchanged.
        """
        model = moments[:, ESTIMATE].fit(self.floor, covariance, self.smoothing)
        model = model if parent else model._replace(covariance=covariance)
        return moments.log_likelihood(Gaussians(model.mean[:, None], model.covariance[:, None]))

    def _best(self, items: Tensor, nodes: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
        count = len(covariances)
        _, columns, members = self.questions
        moments = self.moments.with_values(take(self.moments.values, items))
        # Each context state gets a pseudo-random integer. Integers add exactly, so questions that split a node in the
        # same way have equal sums, and only the first of these questions is evaluated.
        tags = (items * items % 1_000_003 * 2_654_435_761 + items * 40_503) % (1 << 31) + 1
        values = torch.cat([moments.values.flatten(1), tags[:, None].double()], dim=1)
        totals = sum_by(values, nodes, count)
        answers = values.new_empty(len(columns), count, values.shape[1])
        for column in columns.unique().tolist():
            sums = sum_by(values, self.attributes[items, column] * count + nodes, members.shape[1] * count)
            first, last = (columns == column).nonzero()[[0, -1], 0].tolist()
            torch.mm(
                members[first : last + 1].double(),
                sums.view(members.shape[1], -1),
                out=answers[first : last + 1].flatten(1),
            )

        def unflatten(rows: Tensor) -> Moments:
            return moments.with_values(rows[..., :-1].unflatten(-1, moments.values.shape[1:]))

        whole = unflatten(totals)
        frames = unflatten(answers).occupancy[..., ESTIMATE]
        signatures, order = (
            torch.minimum(answers[..., -1], totals[:, -1] - answers[..., -1])
            .masked_fill(~self.allowed[:, None], 0)
            .sort(dim=0, stable=True)
        )
        fresh = torch.empty_like(order, dtype=torch.bool).scatter_(
            0, order, signatures.diff(dim=0, prepend=0 * signatures[:1]) != 0
        )
        enough = torch.minimum(frames, whole.occupancy[:, ESTIMATE] - frames) >= max(self.min_occupancy, 1e-6)
        question, node = (fresh & enough).nonzero(as_tuple=True)
        yes = unflatten(answers[question, node])
        parents = covariances[node]
        gains = self._log_likelihoods(yes, parents, True) + self._log_likelihoods(whole[node] - yes, parents, True)
        gains -= self._log_likelihoods(whole, covariances, False)[node]
        table = torch.full_like(frames, -torch.inf)
        table[question, node] = (
            gains[:, ESTIMATE]
            .masked_fill(~(gains[:, HELD_OUT:] > 0).all(1), -torch.inf)
            .nan_to_num(-torch.inf, neginf=-torch.inf)
        )
        return table.max(0)

    def best(self, items: Tensor, nodes: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood gain [M] and the index [M] of the best question for each of M tree nodes.

        `items` [n] are the indices of context states, and `nodes` [n] gives each state's node, in increasing order.
        `covariances` holds the covariance of each node's Gaussian. The gain is −inf for a node that cannot be split.
        """
        frames = sum_by(self.moments.occupancy[items, ESTIMATE], nodes, len(covariances))
        # With hundreds of phones, most nodes are too small to split, and searching them would take nearly all the time.
        large = frames >= 2 * self.min_occupancy * (1 - 1e-9)
        gains = torch.full_like(frames, -torch.inf)
        questions = torch.zeros_like(frames, dtype=torch.int64)
        if large.any():
            asked = large[nodes]
            numbers = (large.cumsum(0) - 1)[nodes[asked]]
            gains[large], questions[large] = self._best_in_chunks(items[asked], numbers, covariances[large])
        return gains, questions

    def _best_in_chunks(self, items: Tensor, nodes: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
        step = max(1, (GPU_CHUNK if nodes.is_cuda else CHUNK) // (len(self.allowed) * self.moments.values[0].numel()))
        firsts = torch.arange(0, len(covariances) + step, step, device=nodes.device)
        edges = torch.searchsorted(nodes, firsts).tolist()
        groups = (
            (items[start:end], nodes[start:end] - first, covariances[first : first + step])
            for first, start, end in zip(firsts.tolist(), edges, edges[1:], strict=False)
        )
        # Threads that only launch GPU kernels would spend their time waiting for the global interpreter lock.
        spread = map if nodes.is_cuda else parallel_map
        parts = list(spread(lambda group: self._best(*group), groups))
        return torch.cat([gains for gains, _ in parts]), torch.cat([questions for _, questions in parts])

    def covariances(self, items: Tensor, nodes: Tensor, count: int, parents: Tensor | None) -> Tensor:
        """Return the floored covariances of `count` tree nodes, where context state `items[i]` is in node `nodes[i]`.

        If the covariances of the nodes' `parents` are given, each node's covariance is smoothed towards its parent's.
        """
        moments = self.moments.with_values(take(self.moments.values[:, ESTIMATE], items))
        return moments.pool(nodes, count).fit(self.floor, parents, self.smoothing).covariance


@dataclass
class Forest:
    """Decision trees while they grow: each node's question, first child and gain, and each context state's leaf."""

    leaf_of: Tensor  # [N]
    asks: list[int] = field(default_factory=list)
    branches: list[int] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)

    def add_leaves(self, count: int) -> None:
        """Append `count` nodes that have no question yet."""
        self.asks += [LEAF] * count
        self.branches += [LEAF] * count
        self.gains += [0.0] * count

    def _explore(
        self, splitter: Splitter, leaves: Tensor, limit: int, min_gain: float
    ) -> dict[int, tuple[float, int, int]]:
        """Map each tree node that best-first growth could split to its likelihood gain, best question and first child.

        Nodes are explored level by level, and are numbered from 0 in that order, so the current `leaves` come first.
        Best-first growth takes the nodes in decreasing order of the smallest gain on the path to each node. A node is
        therefore dropped if that gain is not among the `limit` highest so far, where `limit` is the most splits that
        will be made. A split must gain more than `min_gain`.
        """
        items = torch.isin(self.leaf_of, leaves).nonzero()[:, 0]
        nodes = torch.searchsorted(leaves, self.leaf_of[items])
        first = 0
        splits: dict[int, tuple[float, int, int]] = {}
        covariances = splitter.covariances(items, nodes, len(leaves), None)
        smallest = covariances.new_full((len(leaves),), torch.inf)
        so_far = smallest[:0]
        while len(smallest):
            nodes, order = nodes.sort(stable=True)
            items = items[order]
            gains, questions = splitter.best(items, nodes, covariances)
            smallest = smallest.minimum(gains)
            split = gains > min_gain
            so_far = torch.cat([so_far, smallest[split]])
            if len(so_far) > limit:
                split &= smallest >= so_far.topk(limit).values[-1]
            child = 2 * (split.cumsum(0) - 1)
            rows = zip(
                gains[split].tolist(),
                questions[split].tolist(),
                (child[split] + first + len(split)).tolist(),
                strict=True,
            )
            splits.update(zip((split.nonzero()[:, 0] + first).tolist(), rows, strict=True))
            items = items[split[nodes]]
            nodes = nodes[split[nodes]]
            first = first + len(split)
            nodes = child[nodes] + splitter.questions.answer(questions[nodes], splitter.attributes[items])
            smallest = smallest[split].repeat_interleave(2)
            covariances = splitter.covariances(
                items, nodes, len(smallest), covariances[split].repeat_interleave(2, dim=0)
            )
        return splits

    def grow(self, splitter: Splitter, leaves: Tensor, limit: int, min_gain: float) -> int:
        """Grow the trees below the sorted `leaves` by up to `limit` splits, and return the number of splits made.

        The split with the highest log-likelihood gain is made first, and each split must gain more than `min_gain`.
        """
        if limit <= 0 or not splitter.allowed.any():
            return 0
        splits = self._explore(splitter, leaves, limit, min_gain)
        made = 0
        waiting = sorted(
            (-splits[index][0], index, node) for index, node in enumerate(leaves.tolist()) if index in splits
        )
        while waiting and made < limit:
            _, index, node = heapq.heappop(waiting)
            self.gains[node], self.asks[node], child = splits[index]
            self.branches[node] = len(self.asks)
            made = made + 1
            for answer in 0, 1:
                if child + answer in splits:
                    heapq.heappush(waiting, (-splits[child + answer][0], child + answer, len(self.asks) + answer))
            self.add_leaves(2)
        nodes = self.leaf_of.new_tensor(self.asks), self.leaf_of.new_tensor(self.branches)
        self.leaf_of = descend(self.leaf_of, splitter.attributes, splitter.questions, *nodes)
        return made
