"""Composition of the lexicon and the language model into one minimal acceptor of phones and word ends."""

import math
from collections.abc import Sequence

import numpy as np

from ctxam.hmm.compiler import OPENING, word_fragment
from ctxam.hmm.expansion import EPSILON, LABEL_BITS, PhoneAcceptors
from ctxam.hmm.phones import Phones, Position
from ctxam.search.openfst import Transducer, from_fst, to_fst
from ctxam.text.lexicon import Lexicon
from ctxam.text.ngrams import END, LN10, NEVER, START, NGrams

# The labels that are used inside OpenFst. Phones lie below BACKOFF, and word w is FIRST_WORD + w.
BACKOFF = 1 << LABEL_BITS
FIRST_WORD = BACKOFF + 1


def word_of(labels: np.ndarray) -> np.ndarray:
    """Convert the decoding graph's word-end arc `labels` to word numbers. The label EPSILON becomes −1.

    The end of word number w has the label `EPSILON - 1 - w`.
    """
    return EPSILON - 1 - labels


def _transducer(start: int, final_costs: np.ndarray, arcs: Sequence[tuple[int, int, int, int, float]]) -> Transducer:
    table = np.array(arcs).reshape(-1, 5)
    return Transducer._make([start, final_costs, *table[:, :4].astype(np.int64).T, table[:, 4]])


def _language_model(ngrams: NGrams, words: Sequence[str]) -> Transducer:
    """Build the grammar FST (G), with one state for each word sequence that is the history of some n-gram.

    N-grams with words outside `words` are left out.
    """
    labels = {word: FIRST_WORD + number for number, word in enumerate(words)}
    states: dict[tuple[str, ...], int] = {(): 0}
    for grams in ngrams.orders[1:]:
        for gram in grams:
            history = gram[:-1]
            while history not in states:  # a pruned model may lack the n-grams that lead to a history
                states[history] = len(states)
                history = history[:-1]

    def shorten(history: tuple[str, ...]) -> tuple[int, float]:
        """Return the state of the longest suffix of `history` that has a state, and the back-off weight to reach it."""
        weight = 0.0
        while history not in states:
            if len(history) < len(ngrams.orders):
                weight += ngrams.orders[len(history) - 1].get(history, (0.0, 0.0))[1]
            history = history[1:]
        return states[history], weight

    arcs = []
    final_costs = np.full(len(states) + 1, math.inf)
    implied = {
        gram: (ngrams.log10(gram[:-1], gram[-1]), 0.0)
        for gram in states
        if gram and gram not in ngrams.orders[len(gram) - 1]
    }
    for grams in (*ngrams.orders, implied):
        for gram, (probability, _) in grams.items():
            if gram[-1] == END:
                final_costs[states[gram[:-1]]] = -LN10 * probability
            elif (label := labels.get(gram[-1])) and probability > NEVER:
                target, weight = shorten(gram)
                arcs.append((states[gram[:-1]], target, label, label, -LN10 * (probability + weight)))
    for history, state in list(states.items())[1:]:
        target, weight = shorten(history[1:])
        weight += ngrams.orders[len(history) - 1].get(history, (0.0, 0.0))[1]
        if weight > NEVER:
            arcs.append((state, target, BACKOFF, BACKOFF, -LN10 * weight))
    target, weight = shorten((START,))
    arcs.append((len(states), target, BACKOFF, BACKOFF, -LN10 * weight))
    return _transducer(len(states), final_costs, arcs)


def _lexicon(lexicon: Lexicon, words: Sequence[str], phones: Phones, anywhere: bool) -> Transducer:
    """Build the lexicon FST (L), which maps phones to words.

    Each word's label is output on the word's first arc, which keeps the composition small. The same label is also an
    input symbol after the word's last phone, like a disambiguation symbol in Kaldi. These input symbols keep homophones
    apart and survive determinisation, so the decoder knows where each word ends.

    With `anywhere`, which is for phone recognition, each word is a single phone, and that phone may take any of its
    word-position variants, such as word-initial or word-final.
    """
    loop, count = 1, 2
    arcs = [(source, target, max(label, 0), 0, -weight) for source, target, label, weight in OPENING.arcs]
    arcs.append((loop, loop, BACKOFF, BACKOFF, 0.0))
    for marker, word in enumerate(words, FIRST_WORD):
        fragment = word_fragment(lexicon.pronounce(word), phones)
        if anywhere:  # the word is a single phone, which may also take the other word positions
            alone = fragment.arcs[1]
            for position in range(Position.BEGIN, Position.ALONE):
                fragment.arcs.append(alone._replace(label=alone.label - Position.ALONE + position, log_weight=0.0))
        for arc in fragment.arcs:
            source = count + arc.source - 1 if arc.source else loop
            output = 0 if arc.source else marker
            arcs.append((source, count + arc.target - 1, max(arc.label, 0), output, -arc.log_weight))
        count += fragment.end
        arcs.append((count - 1, loop, marker, 0, 0.0))
    return _transducer(0, np.where(np.arange(count) == loop, 0.0, math.inf), arcs)


def phone_graph(
    lexicon: Lexicon, ngrams: NGrams, words: Sequence[str], phones: Phones, anywhere: bool
) -> PhoneAcceptors:
    """Build the acceptor of all sentences over `words`, with their pronunciation, pause and language-model weights."""
    import kaldifst

    left = to_fst(_lexicon(lexicon, words, phones, anywhere))
    right = to_fst(_language_model(ngrams, words))
    kaldifst.arcsort(left, "olabel")
    kaldifst.arcsort(right, "ilabel")
    composed = from_fst(kaldifst.compose(left, right))
    fst = to_fst(composed._replace(outputs=np.zeros_like(composed.outputs)))
    del left, right, composed
    kaldifst.determinize_star(fst, use_log=False)
    kaldifst.minimize_encoded(fst)
    graph = from_fst(fst)
    labels = np.where(graph.inputs >= BACKOFF, EPSILON - (graph.inputs - BACKOFF), graph.inputs)
    finals = np.flatnonzero(graph.final_costs < math.inf)
    end = len(graph.final_costs)
    return PhoneAcceptors(
        np.array([graph.start]),
        np.array([end]),
        np.concatenate([graph.sources, finals]),
        np.concatenate([graph.targets, np.full_like(finals, end)]),
        np.concatenate([labels, np.full_like(finals, EPSILON)]),
        -np.concatenate([graph.costs, graph.final_costs[finals]]),
    )
