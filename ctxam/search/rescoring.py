"""Lattice rescoring with another n-gram language model, by pruned composition."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import inlined, kernel
from ctxam.search.beam_search import Decoded
from ctxam.search.lattice import Lattice, Weights
from ctxam.text.ngram_table import NO_WORD, NGramTable, extended_key, log10_probability
from ctxam.text.ngrams import END, LN10, NEVER, START
from ctxam.text.words import fold

HISTORIES = 32  # the most language-model histories that are kept apart at one node
BEAM = 10.0  # a history is dropped if it is this far behind the best history at its node


class _Model(NamedTuple):
    entries: np.ndarray
    numbers: np.ndarray  # the table's number for each word of the graph, then for the start, the end and no word
    gram: np.ndarray  # [order]: scratch

    @classmethod
    def of(cls, table: NGramTable, words: Sequence[str]) -> "_Model":
        folded = {fold(word): number for word, number in table.numbers.items()}
        unknown = folded.get("<unk>", NO_WORD)
        numbers = [table.numbers.get(word, folded.get(fold(word), unknown)) for word in words]
        marks = [table.numbers.get(START, NO_WORD), table.numbers[END], NO_WORD]
        return cls(table.entries, np.array(numbers + marks, np.int32), np.empty(table.order, np.int32))


class _States(NamedTuple):
    """The nodes of the rescored lattice. Each pairs a node of the original lattice with a language-model history."""

    offsets: np.ndarray  # [old nodes + 1]
    histories: np.ndarray  # [S, longest]
    scores: np.ndarray  # the score of the best path to each node


class _Links(NamedTuple):
    sources: np.ndarray
    targets: np.ndarray
    old: np.ndarray  # the original link that each link copies
    changes: np.ndarray  # the change in the link's language score
    keys: np.ndarray  # a hash of the history after the link
    scores: np.ndarray  # the score of the best path up to the end of the link


@inlined
def _log_probability(model: Any, history: Any, word: Any) -> Any:
    gram = model.gram
    for back in range(1, len(gram)):
        gram[-1 - back] = model.numbers[history[-back]]
    gram[-1] = model.numbers[word]
    return LN10 * max(log10_probability(model.entries, gram), NEVER)


@inlined
def _advance(before: Any, word: Any, after: Any) -> Any:
    """Append `word` to the language-model history `before`, write the result to `after`, and return its hash.

    The oldest word is dropped. A negative `word` means no word, and leaves the history unchanged.
    """
    key = np.uint64(0)
    for place in range(len(before)):
        after[place] = before[place] if word < 0 else before[place + 1] if place + 1 < len(before) else word
        key = extended_key(key, after[place])
    return key


@kernel
def _compose(
    lattice: tuple[np.ndarray, ...],
    scores: np.ndarray,
    old: _Model,
    new: _Model,
    states: _States,
    links: _Links,
    history: np.ndarray,
) -> int:
    """Split each lattice node by language-model history, and compute the change in each link's language score.

    Args:
        lattice: The sources, targets and words of the original links, each of shape [L].
        scores: The combined score of each original link, shape [L].
        old: The language model whose scores are removed.
        new: The language model whose scores are added.
        states: Receives the new nodes. The start node must be filled in already.
        links: Receives the new links. A link that was pruned has the target −1.
        history: Scratch memory for one history.

    Returns:
        The number of links that were written.
    """
    sources, targets, words = lattice
    end_word = len(new.numbers) - 2
    count = link = 0
    for node in range(1, targets[-1] + 1):
        last = node == targets[-1]
        first = count
        while link < len(targets) and targets[link] == node:
            word = words[link]
            for source in range(states.offsets[sources[link]], states.offsets[sources[link] + 1]):
                before = states.histories[source]
                key = _advance(before, word, history)
                change = 0.0
                if word >= 0:
                    change += _log_probability(new, before, word) - _log_probability(old, before, word)
                if last:
                    change += _log_probability(new, history, end_word) - _log_probability(old, history, end_word)
                links.sources[count] = source
                links.targets[count] = -1
                links.old[count] = link
                links.changes[count] = change
                links.keys[count] = np.uint64(0) if last else key
                links.scores[count] = states.scores[source] + scores[link] + change
                count += 1
            link += 1
        # The best link with no target yet starts a new node, and all links with the same history join it.
        state = states.offsets[node]
        while state - states.offsets[node] < HISTORIES:
            best = -1
            for made in range(first, count):
                if links.targets[made] < 0 and (best < 0 or links.scores[made] > links.scores[best]):
                    best = made
            if best < 0:
                break
            states.scores[state] = links.scores[best]
            if states.scores[state] < states.scores[states.offsets[node]] - BEAM:
                break
            _advance(states.histories[links.sources[best]], words[links.old[best]], states.histories[state])
            for made in range(first, count):
                if links.keys[made] == links.keys[best]:
                    links.targets[made] = state
            state += 1
        states.offsets[node + 1] = state
    return count


class LanguageRescorer:
    """Replaces the scores of the language model `old` by those of `new`, in lattices over `words`.

    The pronunciation and pause weights are kept. A word that `new` lacks is scored as `<unk>`, or as almost impossible
    if `new` has no `<unk>`. Several threads may call the rescorer at once.
    """

    def __init__(self, words: Sequence[str], old: NGramTable, new: NGramTable) -> None:
        self._models = _Model.of(old, words), _Model.of(new, words)
        self._start = [NO_WORD] * (max(old.order, new.order) - 2) + [len(words)]

    def rescore(self, decoded: Decoded, weights: Weights) -> Decoded:
        """Return `decoded` with its lattice rescored. `weights` give the path scores by which paths are pruned."""
        lattice = self(decoded.lattice, weights)
        return decoded._replace(lattice=lattice, searched=lattice)

    def __call__(self, lattice: Lattice, weights: Weights) -> Lattice:
        """Return the rescored `lattice`, in which each node is split into one node per language-model history.

        Only the best histories at each node are kept, according to their path scores under `weights`.
        """
        if len(lattice.words) == 0:
            return lattice
        nodes = len(lattice.frames)
        room = nodes * HISTORIES
        histories = np.empty((room, len(self._start)), np.int32)
        states = _States(np.ones(nodes + 1, np.int64), histories, np.empty(room))
        states.offsets[0] = 0
        states.histories[0] = self._start
        states.scores[0] = 0.0
        kinds = np.int64, np.int64, np.int64, float, np.uint64, float
        links = _Links._make(np.empty(len(lattice.words) * HISTORIES, kind) for kind in kinds)
        old_model, new_model = (model._replace(gram=model.gram.copy()) for model in self._models)
        columns = tuple(np.ascontiguousarray(column, np.int64) for column in lattice[:3])
        count = _compose(columns, lattice.scores(weights), old_model, new_model, states, links, histories[0].copy())
        kept = np.flatnonzero(links.targets[:count] >= 0)
        kept = kept[np.argsort(links.targets[kept], kind="stable")]
        old = links.old[kept]
        return Lattice(
            sources=links.sources[kept],
            targets=links.targets[kept],
            words=lattice.words[old],
            acoustic=lattice.acoustic[old],
            language=lattice.language[old] + links.changes[kept],
            frames=np.repeat(lattice.frames, np.diff(states.offsets)),
            segments=lattice.segments.of_links(old),
        )
