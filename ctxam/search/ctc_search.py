"""Viterbi beam search over CTC scores, which gives a word lattice.

A hypothesis is a language-model history, the letters of the word so far, and the token of the last frame. Hypotheses
that agree in all three are recombined. A word ends when the hypothesis emits a token that begins the next word. The
finished word then becomes a link (arc) of the lattice. The lattice's nodes are distinguished by frame and history.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import compiled, inlined, not_inlined
from ctxam.search.ctc_network import CTCNetwork
from ctxam.search.lattice import Lattice, LinkSegments, Weights
from ctxam.search.paths import links_within
from ctxam.text.ngram_table import NO_WORD, extended_key, log10_probability
from ctxam.text.ngrams import LN10, NEVER

OFF_TREE = NO_TOKEN = NO_TRACE = -1
HYPOTHESIS = np.dtype(
    [
        ("key", np.uint64),  # hypotheses with the same key are recombined
        ("slot", np.int64),  # the hypothesis's slot in the hash table
        ("total", np.float64),  # the total score, with the LM look-ahead of the word so far
        ("acoustic", np.float64),  # the acoustic score since the lattice node
        ("node", np.int64),  # the lattice node where the word began
        ("tree", np.int64),  # the node in the prefix tree, or OFF_TREE
        ("letters", np.uint64),  # a hash of the word so far
        ("length", np.int64),  # the number of letters in the word so far
        ("token", np.int64),  # the token of the last frame
        ("trace", np.int64),  # the record of the latest run of one token within the word
        ("is_new_run", np.int64),  # whether `token` began at the last frame, and has no trace yet
    ]
)
NODE = np.dtype([("frame", np.int64), ("key", np.uint64), ("score", np.float64)])  # `key` hashes the LM history
LINK = np.dtype(
    [*((name, np.int64) for name in ("source", "target", "word", "trace")), ("acoustic", float), ("language", float)]
)
TRACE = np.dtype([("token", np.int64), ("start", np.int64), ("earlier", np.int64)])
NODES, LINKS, TRACES, WORD_STARTS, CANDIDATES = range(5)


class Settings(NamedTuple):
    """The weights and pruning limits of one CTC search."""

    scale: float  # the factor on the acoustic scores, which is 1 / lm_weight
    word_penalty: float
    letter_penalty: float  # for each letter of a word outside the vocabulary
    beam: float
    max_active: int


class _Workspace(NamedTuple):
    """The preallocated arrays of one CTC search.

    `counts` holds how many elements of `nodes`, `links`, `traces`, `word_starts` and `candidates` are in use.
    """

    nodes: np.ndarray
    histories: np.ndarray  # [nodes, order]: the words before each node, and room for the next word
    links: np.ndarray
    traces: np.ndarray
    active: np.ndarray  # the hypotheses of the last frame
    word_starts: np.ndarray  # hypotheses whose word has just ended
    candidates: np.ndarray  # the hypotheses of this frame, before pruning
    slots: np.ndarray  # [2, a power of two]: the hash tables of `word_starts` and of `candidates`
    counts: np.ndarray


@not_inlined
def _find(hypotheses: Any, slots: Any, count: int, key: Any) -> int:
    """Look up `key` in the hash table `slots`, and return the index of its hypothesis in `hypotheses`.

    Only the first `count` hypotheses are in use. If none has the key, a new hypothesis with the score −inf is started
    at index `count`.
    """
    slot = np.int64(key >> np.uint64(24)) & (len(slots) - 1)
    # A slot is in use only if its hypothesis points back at it, so the table never needs clearing.
    while slots[slot] < count and hypotheses[slots[slot]].slot == slot:
        if hypotheses[slots[slot]].key == key:
            return slots[slot]
        slot = (slot + 1) & (len(slots) - 1)
    slots[slot] = count
    hypotheses[count].key, hypotheses[count].slot, hypotheses[count].total = key, slot, -math.inf
    return count


@not_inlined
def _word_score(network: Any, gram: Any, number: int) -> float:
    """Return the language model's natural-log probability of the word `number` after the history `gram[:-1]`.

    The last element of `gram` is overwritten with the word.
    """
    if number == NO_WORD:
        return network.floor
    gram[-1] = number
    return LN10 * max(log10_probability(network.entries, gram), NEVER)


@inlined
def _child(network: Any, tree: Any, symbol: Any) -> Any:
    low, high = network.arc_offsets[tree], network.arc_offsets[tree + 1]
    while low < high:
        middle = (low + high) >> 1
        if network.arc_symbols[middle] == symbol:
            return network.arc_targets[middle]
        low, high = (middle + 1, high) if network.arc_symbols[middle] < symbol else (low, middle)
    return OFF_TREE


@not_inlined
def _extend(network: Any, settings: Any, space: Any, old: Any, token: int, score: float, cutoff: float) -> float:
    """Extend the hypothesis `old` by one frame of `token`, and recombine it into `space.candidates`.

    `score` is the token's log probability. Returns the extended hypothesis's total score, or −inf if that score does
    not exceed `cutoff`, in which case the hypothesis is dropped.
    """
    tree, letters, length = old.tree, old.letters, old.length
    if token != old.token:
        for place in range(network.symbol_offsets[token], network.symbol_offsets[token + 1]):
            tree = OFF_TREE if tree == OFF_TREE else _child(network, tree, network.symbols[place])
            letters = extended_key(letters, network.symbols[place])
            length += 1
    node = space.nodes[old.node]
    total = node.score + (old.acoustic + score) * settings.scale
    if length:
        known = -math.inf if tree == OFF_TREE else network.look_ahead[tree]
        total += max(known, network.unknown - settings.letter_penalty * length) - settings.word_penalty
    if not total > cutoff:
        return -math.inf
    count = space.counts[CANDIDATES]
    place = _find(
        space.candidates, space.slots[1], count, extended_key(extended_key(node.key, length) ^ letters, token)
    )
    space.counts[CANDIDATES] += place == count
    new = space.candidates[place]
    if total > new.total:
        new.total, new.acoustic, new.node = total, old.acoustic + score, old.node
        new.tree, new.letters, new.length = tree, letters, length
        new.token, new.trace, new.is_new_run = token, old.trace, token != old.token
    return total


@not_inlined
def _add_link(space: Any, old: Any, target: int, word: int, language: float) -> None:
    link = space.links[space.counts[LINKS]]
    link.source, link.target, link.word, link.trace = old.node, target, word, old.trace
    link.acoustic, link.language = old.acoustic, language
    space.counts[LINKS] += 1


@not_inlined
def _end_words(network: Any, settings: Any, space: Any, old: Any, time: int, is_last: bool) -> None:
    """End the current word of the hypothesis `old` at the frame `time`, with a lattice link for each homophone.

    If `is_last`, the links lead to the lattice's final node. Otherwise each link leads to the node for its
    language-model history, and a hypothesis that starts the next word is put in `space.word_starts`.
    """
    first, end = (
        (0, 0) if old.tree == OFF_TREE else (network.word_offsets[old.tree], network.word_offsets[old.tree + 1])
    )
    is_unknown = first == end and network.unknown > -math.inf
    before = space.histories[old.node]
    for place in range(first, end + is_unknown):
        count, fresh = space.counts[WORD_STARTS], space.counts[NODES]
        word = len(network.numbers) - 1 if is_unknown else network.words[place]
        language = _word_score(network, before, network.numbers[word])
        language -= settings.letter_penalty * old.length if is_unknown else 0.0
        after = space.histories[fresh]
        history = np.uint64(0)
        for back in range(len(after) - 1):
            after[back] = before[back + 1] if back + 2 < len(after) else network.numbers[word]
            history = extended_key(history, after[back])
        if is_last:
            _add_link(space, old, fresh, word, language + _word_score(network, after, network.end))
            continue
        token = old.token if network.may_begin[old.token] else network.blank  # the token only matters if it can repeat
        start = space.word_starts[_find(space.word_starts, space.slots[0], count, extended_key(history, token))]
        if start.total == -math.inf:
            start.acoustic, start.node, start.tree, start.letters, start.length = 0.0, fresh, 0, 0, 0
            start.token, start.trace = token, NO_TRACE
            space.nodes[fresh].frame, space.nodes[fresh].key = time, history
            space.counts[NODES] += 1
            space.counts[WORD_STARTS] += 1
        score = space.nodes[old.node].score + old.acoustic * settings.scale + language - settings.word_penalty
        space.nodes[start.node].score = start.total = max(start.total, score)
        _add_link(space, old, start.node, word, language)


@not_inlined
def _advance(network: Any, settings: Any, space: Any, active: int, time: int, tokens: Any, scores: Any) -> float:
    """Extend the active hypotheses by the frame with index `time`, and return the best total score.

    `active` is the number of hypotheses in `space.active`, and their extensions are put in `space.candidates`. `tokens`
    [K] are the blank followed by the frame's best other tokens, and `scores` [K] are their log probabilities.
    """
    space.counts[WORD_STARTS] = space.counts[CANDIDATES] = 0
    beginning = -math.inf  # the best score of a token that can begin a word
    for rank in range(1, len(tokens)):
        if network.may_begin[tokens[rank]]:
            beginning = max(beginning, scores[rank] * settings.scale)
    bonus = max(0.0, -settings.word_penalty)  # the most that a token can add to a total, beside its own score
    best = -math.inf
    for hypotheses, is_start in (space.active, False), (space.word_starts, True):
        for old in hypotheses[: space.counts[WORD_STARTS] if is_start else active]:
            for rank in range(is_start, len(tokens)):
                token, cutoff = tokens[rank], best - settings.beam
                if rank and old.total + scores[rank] * settings.scale + bonus <= cutoff:
                    break
                is_new_word = network.may_begin[token] and token != old.token
                if is_new_word if is_start else network.may_continue[token] or token == old.token or not old.length:
                    best = max(best, _extend(network, settings, space, old, token, scores[rank], cutoff))
            if old.length and old.total + beginning + bonus > best - settings.beam:
                _end_words(network, settings, space, old, time, False)
    return best


@not_inlined
def _prune(settings: Any, space: Any, best: float, time: int) -> int:
    """Prune `space.candidates` by the beam and `max_active` into `space.active`, and return how many are kept.

    `best` is the best candidate's score. For each kept hypothesis whose token begins at the frame `time`, the token and
    that frame are added to `space.traces`, from which the token alignment is read later.
    """
    candidates = space.candidates[: space.counts[CANDIDATES]]
    low, high = best - settings.beam, best
    if len(candidates) > settings.max_active:  # bisect for the cutoff that leaves about `max_active`
        for _ in range(12):
            middle = (low + high) / 2
            above = 0
            for candidate in candidates:
                above += candidate.total >= middle
            low, high = (middle, high) if above > settings.max_active else (low, middle)
    active = 0
    # The best hypothesis comes first, which gives the next frame a tight cutoff at once.
    for lowest, highest in (best, math.inf), (high, best), (low, high):
        for place in range(len(candidates)):
            if lowest <= candidates[place].total < highest and active < settings.max_active:
                space.active[active] = candidates[place]
                kept = space.active[active]
                active += 1
                if kept.is_new_run:
                    trace = space.traces[space.counts[TRACES]]
                    trace.token, trace.start, trace.earlier = kept.token, time, kept.trace
                    kept.trace = space.counts[TRACES]
                    space.counts[TRACES] += 1
    return active


@compiled
def _search(
    network: CTCNetwork,
    settings: Settings,
    space: _Workspace,
    tokens: np.ndarray,
    scores: np.ndarray,
    first: int,
    active: int,
) -> Any:
    """Search from frame `first` until the utterance ends or the records in `space` are full.

    Args:
        network: The prefix tree and the language model.
        settings: The weights and pruning limits.
        space: The search's memory, which receives the lattice nodes, links and traces.
        tokens: The blank and then the best other tokens of each frame, shape [T, K].
        scores: The log probabilities of `tokens`, shape [T, K].
        first: The frame at which to start or resume.
        active: Number of active hypotheses before that frame.

    Returns:
        The frame at which to resume, which is T + 1 if the search is complete, and the number of active hypotheses.
    """
    room = len(space.word_starts) + 1
    for time in range(first, len(tokens) + 1):
        if max(space.counts[NODES], space.counts[LINKS]) + room > len(space.links):
            return time, active
        if space.counts[TRACES] + room > len(space.traces):
            return time, active
        if time < len(tokens):
            active = _prune(
                settings, space, _advance(network, settings, space, active, time, tokens[time], scores[time]), time
            )
    for old in space.active[:active]:
        if old.length:
            _end_words(network, settings, space, old, len(tokens), True)
        else:
            _add_link(space, old, space.counts[NODES], -1, _word_score(network, space.histories[old.node], network.end))
    return len(tokens) + 1, active


@compiled
def _runs(traces: np.ndarray, lasts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """List the token alignment of each of L lattice links, as runs of frames with one token, the latest first.

    Args:
        traces: The search's `TRACE` records, each with a run's token, its first frame and the index of the run before.
        lasts: The index in `traces` of each link's last run, shape [L].
        ends: The frame at which each link ends, shape [L].

    Returns:
        One row for each of R runs, with the link's index, the token, the first frame and the frame after the last,
        shape [R, 4].
    """
    runs = [0][:0]
    for link in range(len(lasts)):
        trace, end = lasts[link], ends[link]
        while trace != NO_TRACE:
            runs.extend([link, traces[trace].token, traces[trace].start, end])
            trace, end = traces[trace].earlier, traces[trace].start
    return np.array(runs).reshape(-1, 4)


def _doubled(records: np.ndarray) -> np.ndarray:
    return np.concatenate([records, np.empty_like(records)])


def _empty_space(network: CTCNetwork, settings: Settings, tokens: int) -> _Workspace:
    """Allocate the memory for a CTC search. `tokens` is the number of tokens that it considers in each frame.

    The memory starts with one active hypothesis, which is at the start of a sentence.
    """
    starts = settings.max_active * network.most_homophones
    candidates = (settings.max_active + starts) * tokens
    records = 8 * (starts + 1)
    space = _Workspace(
        nodes=np.zeros(records, NODE),
        histories=np.full((records, max(network.order, 1)), NO_WORD, np.int32),
        links=np.empty(records, LINK),
        traces=np.empty(records, TRACE),
        active=np.zeros(settings.max_active, HYPOTHESIS),
        word_starts=np.empty(starts, HYPOTHESIS),
        candidates=np.empty(candidates, HYPOTHESIS),
        slots=np.zeros((2, 2 << candidates.bit_length()), np.int64),
        counts=np.array([1, 0, 0, 0, 0]),
    )
    space.histories[0, -2:-1] = network.start
    space.active["token"], space.active["trace"] = NO_TOKEN, NO_TRACE
    return space


def search_ctc(
    network: CTCNetwork, settings: Settings, tokens: np.ndarray, scores: np.ndarray, lattice_beam: float
) -> tuple[Lattice, bool]:
    """Run the CTC beam search on one utterance, and prune the resulting lattice to `lattice_beam`.

    Each row of `tokens` [T, K] holds the blank followed by that frame's best other tokens, and `scores` [T, K] are
    their log probabilities.

    Returns:
        The lattice, whose `segments` hold the token alignment of each link, and whether any path ended with a whole
        word. If none did, the best path's unfinished last word is left out.
    """
    space = _empty_space(network, settings, tokens.shape[1])
    time, active = _search(network, settings, space, tokens, scores, 0, 1)
    while time <= len(tokens):
        space = space._replace(**{name: _doubled(getattr(space, name)) for name in _Workspace._fields[:4]})
        time, active = _search(network, settings, space, tokens, scores, time, active)
    final = space.counts[NODES]
    links = space.links[: space.counts[LINKS]]
    is_complete = bool((links["target"] == final).any())
    if not active:
        return Lattice.of([]), False
    if not is_complete:
        best = space.active[space.active["total"][:active].argmax()]
        links = np.append(links, np.array((best["node"], final, -1, best["trace"], best["acoustic"], 0.0), LINK))
    links = links[links["target"].argsort(kind="stable")]
    columns = (np.ascontiguousarray(links[name]) for name in ("source", "target", "word", "acoustic", "language"))
    whole = Lattice._make([*columns, np.append(space.nodes["frame"][:final], len(tokens)), None])
    kept = links_within(*whole[:2], whole.scores(Weights(1 / settings.scale, settings.word_penalty)), lattice_beam)
    sources, targets, words, acoustic, language = (column[kept] for column in whole[:5])
    nodes = np.unique(np.append(targets, 0))
    runs = _runs(space.traces, links["trace"][kept], whole.frames[targets])[::-1]
    segments = LinkSegments._make([*runs.T, np.zeros(len(runs))])
    ends = np.searchsorted(nodes, sources), np.searchsorted(nodes, targets)
    return Lattice(*ends, words, acoustic, language, whole.frames[nodes], segments), is_complete
