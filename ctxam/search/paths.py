"""Path algorithms for lattices.

A lattice is given as the `sources`, `targets`, `words` and `scores` of its L links, each of shape [L]. The links are
sorted by target, and paths lead from node 0 to the last node. A negative word means that the link ends no word.
"""

import math

import numpy as np

from ctxam.kernels.compiled import compiled
from ctxam.text.ngram_table import MIX


@compiled
def best_path(sources: np.ndarray, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the indices of the links on the best path, in order from the first node."""
    best = np.full(targets[-1] + 1, -math.inf)
    taken = np.zeros(targets[-1] + 1, np.int64)
    best[0] = 0.0
    for link in range(len(sources)):
        if best[sources[link]] + scores[link] > best[targets[link]]:
            best[targets[link]] = best[sources[link]] + scores[link]
            taken[targets[link]] = link
    path = [taken[-1]]
    while sources[path[-1]]:
        path.append(taken[sources[path[-1]]])
    return np.array(path)[::-1]


@compiled
def _nbest_paths(
    sources: np.ndarray, targets: np.ndarray, words: np.ndarray, scores: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the best path of each of the `count` best distinct word sequences.

    Returns the link indices of all the paths in one array, with each path's links from last to first, and the offset in
    that array at which each path ends.

    Each node keeps only its `count` best word sequences, since no other sequence can win later. Word sequences are
    identified by a 64-bit hash.
    """
    shape = targets[-1] + 1, count
    best = np.full(shape, -math.inf)
    names = np.zeros(shape, np.uint64)
    steps = np.zeros(shape, np.int64)
    best[0, 0] = 0.0
    for link in range(len(sources)):
        source = sources[link]
        target = targets[link]
        for rank in range(count):
            score = best[source, rank] + scores[link]
            name = names[source, rank]
            if score <= best[target, -1]:
                break
            if words[link] >= 0:
                name = ((name ^ name >> np.uint64(29)) + np.uint64(words[link] + 1)) * MIX
            place = 0
            while place < count - 1 and names[target, place] != name and best[target, place] > -math.inf:
                place += 1
            if score > best[target, place]:
                while place and best[target, place - 1] < score:
                    best[target, place] = best[target, place - 1]
                    names[target, place] = names[target, place - 1]
                    steps[target, place] = steps[target, place - 1]
                    place -= 1
                best[target, place] = score
                names[target, place] = name
                steps[target, place] = link * count + rank
    links = [0][:0]
    ends = [0][:0]
    for rank in range((best[-1] > -math.inf).sum()):
        node = targets[-1]
        while node:
            link, rank = divmod(steps[node, rank], count)
            links.append(link)
            node = sources[link]
        ends.append(len(links))
    return np.array(links), np.array(ends)


def nbest_paths(
    sources: np.ndarray, targets: np.ndarray, words: np.ndarray, scores: np.ndarray, count: int
) -> list[np.ndarray]:
    """Return the link indices of the best path of each of the `count` best word sequences, the best first."""
    if len(sources) == 0:
        return []
    links, ends = _nbest_paths(sources, targets, words.astype(np.int64), scores, count)
    return [path[::-1] for path in np.split(links, ends)[:-1]]


@compiled
def link_posteriors(sources: np.ndarray, targets: np.ndarray, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """Run forward-backward, and return the log of the summed weight of all paths and each link's posterior [L]."""
    forward = np.full(targets[-1] + 1, -math.inf)
    through = np.zeros(targets[-1] + 1)
    forward[0] = 0.0
    through[-1] = 1.0
    posteriors = np.empty(len(sources))
    for link in range(len(sources)):
        forward[targets[link]] = np.logaddexp(forward[targets[link]], forward[sources[link]] + scores[link])
    for link in range(len(sources) - 1, -1, -1):
        share = math.exp(forward[sources[link]] + scores[link] - forward[targets[link]])
        posteriors[link] = share * through[targets[link]]
        through[sources[link]] += posteriors[link]
    return forward[-1], posteriors


@compiled
def _words_reached(sources: np.ndarray, targets: np.ndarray, words: np.ndarray, sentence: np.ndarray) -> np.ndarray:
    """Return a table of which prefixes of `sentence` lead to which lattice nodes, shape [nodes, len(sentence) + 1].

    Element [n, k] is true if some path from node 0 to node n has exactly the first k words of `sentence`.
    """
    reached = np.zeros((targets[-1] + 1, len(sentence) + 1), np.bool_)
    reached[0, 0] = True
    for link in range(len(sources)):
        for said in range(len(sentence) + 1):
            if not reached[sources[link], said]:
                continue
            if words[link] < 0:
                reached[targets[link], said] = True
            elif said < len(sentence) and words[link] == sentence[said]:
                reached[targets[link], said + 1] = True
    return reached


def has_sentence(sources: np.ndarray, targets: np.ndarray, words: np.ndarray, sentence: np.ndarray) -> bool:
    """Return whether any path, whatever its score, has exactly the words of `sentence`."""
    return bool(_words_reached(sources, targets, words, sentence)[-1, -1])


@compiled
def links_within(sources: np.ndarray, targets: np.ndarray, scores: np.ndarray, beam: float) -> np.ndarray:
    """Mark the links that are on a path whose score is at most `beam` below the best path's.

    Each marked link lies on a path of marked links from the first node to the last.
    """
    forward = np.full(targets[-1] + 1, -math.inf)
    behind = np.full(targets[-1] + 1, math.inf)  # how far the best path through each node is behind the best
    forward[0] = behind[-1] = 0.0
    for link in range(len(sources)):
        forward[targets[link]] = max(forward[targets[link]], forward[sources[link]] + scores[link])
    kept = np.zeros(len(sources), np.bool_)
    for link in range(len(sources) - 1, -1, -1):
        gap = behind[targets[link]] + (forward[targets[link]] - (forward[sources[link]] + scores[link]))
        if gap <= beam:
            kept[link] = True
            behind[sources[link]] = min(behind[sources[link]], gap)
    return kept


@compiled
def _sentence_links(sources: np.ndarray, targets: np.ndarray, words: np.ndarray, sentence: np.ndarray) -> np.ndarray:
    """List the lattice links on the paths that have exactly the words of `sentence`, shape [R, 3].

    Each node is split by how many words of the sentence precede it. A row holds a link's new source node, its new
    target node, and its index in the original lattice.
    """
    reached = _words_reached(sources, targets, words, sentence)
    width = len(sentence) + 1
    finishing = np.zeros_like(reached)
    finishing[-1, -1] = True
    rows = [0][:0]
    for link in range(len(sources) - 1, -1, -1):
        step = int(words[link] >= 0)
        for said in range(width - step):
            is_next = not step or words[link] == sentence[said]
            if is_next and reached[sources[link], said] and finishing[targets[link], said + step]:
                finishing[sources[link], said] = True
                rows.extend([sources[link] * width + said, targets[link] * width + said + step, link])
    return np.array(rows).reshape(-1, 3)


def sentence_paths(
    sources: np.ndarray, targets: np.ndarray, words: np.ndarray, sentence: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Restrict a lattice to the paths that have exactly the words of `sentence`.

    Returns the source node and the target node of each new link, and the link's index in the original lattice.
    """
    rows = _sentence_links(sources, targets, words, sentence) if len(sources) else np.zeros((0, 3), np.int64)
    rows = rows[rows[:, 1].argsort(kind="stable")]
    nodes = np.unique(rows[:, :2])
    return np.searchsorted(nodes, rows[:, 0]), np.searchsorted(nodes, rows[:, 1]), rows[:, 2]
