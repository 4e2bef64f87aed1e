"""Tying by decision trees, in all their variants."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import FIRST_SPEECH, Phones
from ctxam.hmm.tree import LEAF, TreeTying, attributes_of
from ctxam.hmm.tying import NO_STATE, number_states
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.runtime.settings import added
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import read_lexicon
from ctxam.tying.classes import phone_classes
from ctxam.tying.clusters import Families
from ctxam.tying.growth import ESTIMATE, Forest, Splitter
from ctxam.tying.method import Tied, TyingMethod, say_if_fewer
from ctxam.tying.questions import make_questions
from ctxam.tying.statistics import ContextStatistics, usual_size
from ctxam.tying.words import identical_words, isolated, possible

NAMED_QUESTIONS = ("default", "arpabet", "ipa", "automatic")


def _roots(phones: Phones, single_tree: bool, device: torch.device) -> Tensor:
    roots = number_states(torch.tensor(phones.states, device=device), max(phones.states))
    return roots.clamp(max=sum(phones.states[:FIRST_SPEECH])) if single_tree else roots


def _mixed_leaves(leaves: Tensor, phones: Tensor) -> dict[int, list[int]]:
    """The leaves whose context states have several centre phones, with those phones."""
    by_leaf: dict[int, list[int]] = {}
    for leaf, phone in torch.stack([leaves, phones], dim=1).unique(dim=0).tolist():
        by_leaf.setdefault(leaf, []).append(phone)
    return {leaf: members for leaf, members in by_leaf.items() if len(members) > 1}


@dataclass(kw_only=True)
class DecisionTrees(TyingMethod):
    """One tree per phone state, or a single tree. Groups of speakers and full covariances come with the statistics.

    Args:
        leaves: emissions in all; unset, it follows the amount of data.
        leaves_factor: scales the number that follows the data.
        min_gain: in log-likelihood, that a split needs.
        min_leaf_frames: that each side of a split needs.
        questions: `default`, `arpabet`, `ipa`, `automatic`, or a file.
        min_count: grow only from triphones seen more often than this.
        test_lexicon: grow only from triphones that this lexicon can form.
        cross_validate: a split must also gain on the triphones that those two leave out.
        smoothing: frames at which a node's covariance is half its parent's.
        single_tree: one tree for all phones and states, which may ask about both.
        split_until: a single tree goes on past `leaves` until `words_differ`, or until its leaves are `pure`.
        merge_from: grow this many leaves, then merge down to `leaves`.
    """

    leaves: int | None = None
    leaves_factor: float = added(1.0)
    min_gain: float = 0.0
    min_leaf_frames: float = 100.0
    questions: str = "default"
    min_count: int = 0
    test_lexicon: str | None = None
    cross_validate: bool = False
    smoothing: float = 0.0
    single_tree: bool = False
    split_until: Literal["enough", "words_differ", "pure"] = "enough"
    merge_from: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.leaves is None or self.leaves > 0, "leaves must be positive.")
        require(
            min(self.min_gain, self.min_leaf_frames, self.min_count, self.smoothing) >= 0,
            "the limits must not be negative.",
        )
        require(
            self.questions in NAMED_QUESTIONS or Path(self.questions).is_file(),
            f'questions is "{self.questions}", which is neither a file nor one of {", ".join(NAMED_QUESTIONS)}.',
        )
        require(self.test_lexicon is None or Path(self.test_lexicon).is_file(), f"{self.test_lexicon} is not a file.")
        require(
            self.min_count or self.test_lexicon or not self.cross_validate,
            "cross_validate needs a min_count, such as 50.",
        )
        require(self.leaves_factor > 0, "leaves_factor must be positive.")
        require(self.leaves is None or self.leaves_factor == 1, "give leaves or leaves_factor, not both.")
        require(self.single_tree or self.split_until == "enough", "split_until applies only with single_tree=true.")
        require(
            self.merge_from is None or self.merge_from > (self.leaves or self.merge_from),
            "merge_from needs fewer leaves to merge to.",
        )
        require(
            self.merge_from is None or self.split_until == "enough", "merging would undo split_until; use only one."
        )

    def _splitter(self, statistics: ContextStatistics, rows: Tensor, states: Tensor) -> Splitter:
        phones = statistics.phones
        window = statistics.window
        moments = statistics.moments[rows, states]
        listed = statistics.counted_over(list(range(2 * window.context_width + 1))) > self.min_count
        if self.test_lexicon:
            listed &= possible(statistics.contexts, read_lexicon(self.test_lexicon), phones)
        folds = torch.stack([listed, ~listed] if self.cross_validate else [listed], dim=1)[rows]
        floor = moments.variance_floor()
        moments = moments.like(moments.values[:, None] * folds[..., None, None])
        classes = phone_classes(self.questions, statistics)
        questions = make_questions(
            classes, phones, window, self.questions in NAMED_QUESTIONS, self.single_tree, rows.device
        )
        attributes = attributes_of(statistics.contexts[rows], states)
        allowed = torch.ones_like(questions.columns, dtype=torch.bool)
        return Splitter(attributes, moments, questions, allowed, floor, self.min_leaf_frames, self.smoothing)

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        require(lexicon or self.split_until != "words_differ", "split_until=words_differ needs the lexicon.")
        phones = statistics.phones
        window = statistics.window
        rows, states = (statistics.moments.occupancy > 0).nonzero(as_tuple=True)
        splitter = self._splitter(statistics, rows, states)
        roots = _roots(phones, self.single_tree, rows.device)
        centre = centres(statistics.contexts)[rows]
        count = int(roots.max()) + 1
        wanted = self.leaves or count + round(self.leaves_factor * usual_size(statistics.frames))
        forest = Forest(roots[centre, states])
        forest.add_leaves(count)
        forest.grow(
            splitter, torch.arange(count, device=rows.device), (self.merge_from or wanted) - count, self.min_gain
        )

        def finish() -> TreeTying:
            asks = rows.new_tensor(forest.asks)
            branches = rows.new_tensor(forest.branches)
            occupancy = sum_by(statistics.moments.occupancy[rows, states], forest.leaf_of, len(asks)).tolist()
            for node in reversed(range(len(asks))):
                if forest.asks[node] != LEAF:
                    occupancy[node] = sum(occupancy[forest.branches[node] : forest.branches[node] + 2])
            emissions = torch.where(asks == LEAF, (asks == LEAF).cumsum(0) - 1, NO_STATE)
            records = (splitter.floor.new_tensor(numbers).float() for numbers in (occupancy, forest.gains))
            return TreeTying(phones, window, *splitter.questions, roots, asks, branches, emissions, *records)

        # Separating phones is required here, so it may use all the data, and ignore the limits on gain and size.
        everything = statistics.moments[rows, states][:, None]
        forced = replace(
            splitter, moments=everything, allowed=splitter.questions.columns == window.context_width, min_occupancy=0.0
        )
        if self.split_until == "pure":
            forest.grow(forced, rows.new_tensor(sorted(_mixed_leaves(forest.leaf_of, centre))), len(rows), -torch.inf)
        while self.split_until == "words_differ" and lexicon:
            guilty = self._confusing_leaves(finish(), lexicon)
            if not forest.grow(forced, guilty, len(guilty), -torch.inf):
                break
        tying = finish()
        if self.merge_from:
            tying = self._merged(tying, splitter, forest.leaf_of, roots[centre, states], wanted)
        if self.split_until == "enough":
            say_if_fewer(tying.num_emissions, self.leaves)
        return Tied(tying, self._mixing(tying, forest.leaf_of, centre, lexicon) if self.single_tree else {})

    @staticmethod
    def _confusing_leaves(tying: TreeTying, lexicon: Lexicon) -> Tensor:
        """The leaves at which words that come out identical have different phones."""
        groups = identical_words(tying, lexicon)
        if not groups:
            return tying.roots.new_zeros(0)
        pairs = [(group[0][1], phones) for group in groups for _, phones in group[1:]]
        first, second = (
            isolated(side, tying.phones, tying.window.context_width, tying.roots.device)
            for side in zip(*pairs, strict=True)
        )
        leaves = tying.leaves(tying.window.apply(first[centres(first) != centres(second)]))
        return leaves[leaves != NO_STATE].unique()

    @staticmethod
    def _merged(tying: TreeTying, splitter: Splitter, leaf_of: Tensor, root_of: Tensor, wanted: int) -> TreeTying:
        """Let the leaves of one tree share emissions, where that loses least likelihood."""
        count = tying.num_emissions
        emission_of = tying.emissions[leaf_of]
        alone = torch.arange(count, device=leaf_of.device) + len(tying.asks)  # for leaves with no data
        pooled = splitter.moments[:, ESTIMATE].pool(emission_of, count)
        families = Families(pooled, alone.scatter(0, emission_of, root_of), "likelihood", splitter.floor)
        families.merge_down(wanted)
        return tying.replace(emissions=torch.where(tying.asks == LEAF, families.labels()[tying.emissions], NO_STATE))

    @staticmethod
    def _mixing(tying: TreeTying, leaf_of: Tensor, centre: Tensor, lexicon: Lexicon | None) -> dict[str, Any]:
        mixed = _mixed_leaves(tying.emissions[leaf_of], centre)
        words = [[word for word, _ in group] for group in identical_words(tying, lexicon)] if lexicon else []
        log.info("%d leaves mix centre phones, which makes %d sets of words identical.", len(mixed), len(words))
        named = {str(leaf): [tying.phones.symbols[phone] for phone in members] for leaf, members in mixed.items()}
        return {"mixed_leaves": named, "identical_words": words}
