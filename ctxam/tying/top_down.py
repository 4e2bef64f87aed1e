"""Top-down state tying by phonetic decision trees."""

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
from ctxam.runtime.errors import require, require_not_negative, require_positive, unless_none
from ctxam.runtime.progress import log
from ctxam.runtime.settings import added
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import read_lexicon
from ctxam.tying.classes import phone_classes
from ctxam.tying.clusters import Families
from ctxam.tying.growth import ESTIMATE, Forest, Splitter
from ctxam.tying.method import Tied, TyingMethod, warn_if_count_differs
from ctxam.tying.questions import make_questions
from ctxam.tying.statistics import ContextStatistics, default_tied_states
from ctxam.tying.words import identical_words, isolated_word_contexts, possible_triphones

NAMED_QUESTIONS = ("default", "arpabet", "ipa", "automatic")


def _roots(phones: Phones, single_tree: bool, device: torch.device) -> Tensor:
    roots = number_states(torch.tensor(phones.states, device=device), max(phones.states))
    return roots.clamp(max=sum(phones.states[:FIRST_SPEECH])) if single_tree else roots


def _mixed_leaves(leaves: Tensor, phones: Tensor) -> dict[int, list[int]]:
    """Map each leaf that holds states of several centre phones to the list of those phones."""
    by_leaf: dict[int, list[int]] = {}
    for leaf, phone in torch.stack([leaves, phones], dim=1).unique(dim=0).tolist():
        by_leaf.setdefault(leaf, []).append(phone)
    return {leaf: members for leaf, members in by_leaf.items() if len(members) > 1}


@dataclass(kw_only=True)
class DecisionTrees(TyingMethod):
    """Tie states with phonetic decision trees: one tree for each state of each phone, or a single tree for all.

    Each split takes the question that most raises the log-likelihood of the data under one Gaussian per node. If the
    statistics are divided into groups of speakers, each node has one Gaussian for each group. If the statistics have
    full covariances, so do the Gaussians.

    Args:
        leaves: The total number of tied states. By default, the number of trees plus a number that suits the amount of
            data: 100 for ten minutes of speech, and 2,000 for five hours.
        leaves_factor: A multiplier for the number of leaves that is chosen by default from the amount of data. It
            cannot be combined with `leaves`.
        min_gain: A split must raise the log-likelihood by more than this amount.
        min_leaf_frames: Each side of a split must have at least this many frames.
        questions: The source of the phone classes that the trees ask about: `arpabet`, `ipa`, `automatic` (found in the
            data), or the path of a file. `default` is `automatic`, together with `arpabet` for ARPAbet phones.
        min_count: Only triphones that occur more than this many times are used to grow the trees.
        test_lexicon: The path of a lexicon. If it is set, only the triphones that its words can form are used to grow
            the trees.
        cross_validate: Whether a split must also raise the log-likelihood of the triphones that `min_count` and
            `test_lexicon` leave out.
        smoothing: The number of frames at which a node's covariance is an equal mix of its own and its parent's. Nodes
            with fewer frames take more from the parent. Zero turns smoothing off.
        single_tree: Whether to grow one tree for all speech phones and states, which may also ask about the centre
            phone and the state.
        split_until: With `single_tree`, the condition on which the tree stops growing. `enough` stops when there are
            `leaves` tied states. `words_differ` goes on until words with different pronunciations have different
            emissions, and `pure` until no leaf mixes centre phones.
        merge_from: If it is set, this many leaves are grown, and leaves of the same tree are then merged until `leaves`
            tied states remain.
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
        require_positive(leaves_factor=self.leaves_factor, **unless_none(leaves=self.leaves))
        require_not_negative(
            min_gain=self.min_gain,
            min_leaf_frames=self.min_leaf_frames,
            min_count=self.min_count,
            smoothing=self.smoothing,
        )
        require(
            self.questions in NAMED_QUESTIONS or Path(self.questions).is_file(),
            f'questions is "{self.questions}", which is neither a file nor one of {", ".join(NAMED_QUESTIONS)}.',
        )
        require(
            self.test_lexicon is None or Path(self.test_lexicon).is_file(),
            f"test_lexicon must be the path of a lexicon, but {self.test_lexicon} is not a file.",
        )
        require(
            self.min_count or self.test_lexicon or not self.cross_validate,
            "cross_validate needs a min_count, such as 50, or a test_lexicon, to choose the held-out triphones.",
        )
        require(self.leaves is None or self.leaves_factor == 1, "give leaves or leaves_factor, not both.")
        require(self.single_tree or self.split_until == "enough", "split_until applies only with single_tree=true.")
        require(
            self.merge_from is None or self.merge_from > (self.leaves or self.merge_from),
            f"merge_from is {self.merge_from}, so leaves must be set to a smaller number, but it is {self.leaves}.",
        )
        require(
            self.merge_from is None or self.split_until == "enough",
            f"merge_from would undo the splits of split_until={self.split_until}. Remove one of the two keys.",
        )

    def _splitter(self, statistics: ContextStatistics, rows: Tensor, states: Tensor) -> Splitter:
        phones = statistics.phones
        window = statistics.window
        moments = statistics.moments[rows, states]
        listed = statistics.counted_over(list(range(2 * window.context_width + 1))) > self.min_count
        if self.test_lexicon:
            listed &= possible_triphones(statistics.contexts, read_lexicon(self.test_lexicon), phones)
        folds = torch.stack([listed, ~listed] if self.cross_validate else [listed], dim=1)[rows]
        floor = moments.variance_floor()
        moments = moments.with_values(moments.values[:, None] * folds[..., None, None])
        classes = phone_classes(self.questions, statistics)
        questions = make_questions(
            classes, phones, window, self.questions in NAMED_QUESTIONS, self.single_tree, rows.device
        )
        attributes = attributes_of(statistics.contexts[rows], states)
        allowed = torch.ones_like(questions.columns, dtype=torch.bool)
        return Splitter(attributes, moments, questions, allowed, floor, self.min_leaf_frames, self.smoothing)

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Grow the trees, and give each leaf an emission.

        Args:
            statistics: Single-Gaussian statistics of each HMM state in each context that was seen.
            lexicon: The pronunciations. A single tree uses them to find words that are pronounced differently but get
                the same sequence of emissions.

        Returns:
            The tying and its diagnostics. For a single tree, `findings` has `mixed_leaves`, the leaves that have
            several centre phones, and `identical_words`, the groups of words that get the same emissions. Otherwise
            `findings` is empty.

        Raises:
            CtxamError: If `split_until` is `words_differ` and there is no lexicon, or the questions do not suit the
                phone set.
        """
        require(
            lexicon or self.split_until != "words_differ",
            "split_until=words_differ needs the lexicon. Pass it to the tie method.",
        )
        phones = statistics.phones
        window = statistics.window
        rows, states = (statistics.moments.occupancy > 0).nonzero(as_tuple=True)
        splitter = self._splitter(statistics, rows, states)
        roots = _roots(phones, self.single_tree, rows.device)
        centre = centres(statistics.contexts)[rows]
        count = int(roots.max()) + 1
        wanted = self.leaves or count + round(self.leaves_factor * default_tied_states(statistics.frames))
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

        # The splits that `split_until` forces between centre phones use all the data, and ignore the limits on gain and
        # leaf size.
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
            warn_if_count_differs(tying.num_emissions, self.leaves)
        return Tied(tying, self._mixing(tying, forest.leaf_of, centre, lexicon) if self.single_tree else {})

    @staticmethod
    def _confusing_leaves(tying: TreeTying, lexicon: Lexicon) -> Tensor:
        """Return the leaves that make words indistinguishable by giving different phones the same emission."""
        groups = identical_words(tying, lexicon)
        if not groups:
            return tying.roots.new_zeros(0)
        pairs = [(group[0][1], phones) for group in groups for _, phones in group[1:]]
        first, second = (
            isolated_word_contexts(side, tying.phones, tying.window.context_width, tying.roots.device)
            for side in zip(*pairs, strict=True)
        )
        leaves = tying.leaves(tying.window.apply(first[centres(first) != centres(second)]))
        return leaves[leaves != NO_STATE].unique()

    @staticmethod
    def _merged(tying: TreeTying, splitter: Splitter, leaf_of: Tensor, root_of: Tensor, wanted: int) -> TreeTying:
        """Merge leaves of the same tree, losing the least likelihood each time, until `wanted` emissions remain."""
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
        log.info(
            "%d leaves hold states of several centre phones, so %d sets of words have identical emissions.",
            len(mixed),
            len(words),
        )
        named = {str(leaf): [tying.phones.symbols[phone] for phone in members] for leaf, members in mixed.items()}
        return {"mixed_leaves": named, "identical_words": words}
