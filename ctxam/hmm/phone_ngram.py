"""The phone n-gram of lattice-free MMI: an unsmoothed trigram, extended by the most useful 4-gram histories.

The n-gram is a deterministic automaton. Its labels are phones, combined with their word positions if the tying depends
on positions.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from safetensors.numpy import load, save

from ctxam.hmm.compiler import PhoneGraphs
from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import SILENCE, Position
from ctxam.hmm.tying import Tying
from ctxam.kernels.compiled import compiled
from ctxam.kernels.denominator import Denominator
from ctxam.kernels.graphs import Graphs
from ctxam.runtime.errors import require
from ctxam.runtime.files import digest

EDGE = 0  # the label before an utterance, and after it
BITS = 14
MASK = (1 << BITS) - 1
UNSEEN = math.log(1e-6)  # the numerator's log weight for an unseen n-gram, so that every transcript has a path
MAX_CELLS = 1 << 26


class FourGramCounts(NamedTuple):
    """Counts of phone 4-grams. Each 4-gram is packed into one of the sorted integer `keys`."""

    keys: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, sequences: Iterable[np.ndarray]) -> "FourGramCounts":
        """Count the 4-grams in the label sequences of some utterances."""
        keys = [np.zeros(0, np.int64)]
        for labels in sequences:
            padded = np.concatenate([[EDGE] * 3, labels, [EDGE]]).astype(np.int64)
            keys.append((padded[:-3] << 3 * BITS) | (padded[1:-2] << 2 * BITS) | (padded[2:-1] << BITS) | padded[3:])
        return cls(*np.unique(np.concatenate(keys), return_counts=True))

    def merged(self, other: "FourGramCounts") -> "FourGramCounts":
        """Return the sum of these counts and `other`."""
        keys, places = np.unique(np.concatenate([self.keys, other.keys]), return_inverse=True)
        return FourGramCounts(keys, np.bincount(places, np.concatenate([self.counts, other.counts])))


def _totals(keys: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return, for each element of `keys`, the sum of `counts` over all the elements that have the same key."""
    places = np.unique(keys, return_inverse=True)[1]
    return np.bincount(places, counts)[places]


def _longer_histories(keys: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """Select up to `most` histories of three phones to become 4-gram states.

    The selected histories are those that raise the log-likelihood of the 4-gram `counts` most, compared with a trigram.
    """
    trigrams = keys & ((1 << 3 * BITS) - 1)
    ratios = counts / _totals(keys >> BITS, counts) * _totals(trigrams >> BITS, counts) / _totals(trigrams, counts)
    histories, places = np.unique(keys >> BITS, return_inverse=True)
    gains = np.bincount(places, counts * np.log(ratios)) * (histories >> 2 * BITS != EDGE)
    best = np.argsort(-gains, kind="stable")[:most]
    return histories[best[gains[best] > 1e-9]]


@compiled
def _walk(following: np.ndarray, labels: np.ndarray) -> np.ndarray:
    states = np.zeros(len(labels) + 1, np.int64)
    for place in range(len(labels)):
        states[place + 1] = following[states[place], labels[place]]
    return states


@compiled
def _compose(
    state_offsets: np.ndarray, starts: np.ndarray, arc_offsets: np.ndarray, targets: np.ndarray, labels: np.ndarray,
    following: np.ndarray,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    """Compose phone graphs with the n-gram, visiting each pair of a phone and an n-gram state breadth first."""
    heads = np.full(len(labels), -1, np.int64)  # the head of each phone's linked list of visited pairs
    phones = [0][:0]
    histories: list[Any] = [0][:0]
    chain = [0][:0]
    opening = [0][:0]
    new_targets = [0][:0]
    graph_offsets = [0]
    new_offsets = [0]
    for graph in range(len(state_offsets) - 1):
        for phone in range(state_offsets[graph], state_offsets[graph + 1]):
            if starts[phone]:
                heads[phone] = len(phones)
                opening.append(len(phones))
                phones.append(phone)
                histories.append(np.int64(following[0, labels[phone]]))
                chain.append(-1)
        while len(new_offsets) <= len(phones):
            current = len(new_offsets) - 1
            for arc in range(arc_offsets[phones[current]], arc_offsets[phones[current] + 1]):
                history = np.int64(following[histories[current], labels[targets[arc]]])
                reached = heads[targets[arc]]
                while reached >= 0 and histories[reached] != history:
                    reached = chain[reached]
                if reached < 0:
                    reached = len(phones)
                    phones.append(targets[arc])
                    histories.append(history)
                    chain.append(heads[targets[arc]])
                    heads[targets[arc]] = reached
                new_targets.append(reached)
            new_offsets.append(len(new_targets))
        graph_offsets.append(len(phones))
    return (
        np.array(graph_offsets),
        np.array(phones),
        np.array(histories),
        np.array(opening),
        np.array(new_offsets),
        np.array(new_targets),
    )


def ngram_labels(phones: np.ndarray, positions: np.ndarray, tying: Tying) -> np.ndarray:
    """Return the phone n-gram's labels for `phones`.

    The labels include the phones' `positions` in their words only if `tying` depends on word position.
    """
    window = tying.window
    return phones * len(Position) + positions * (window.position or not window.cross_word)


class PhoneNgram(NamedTuple):
    """A phone n-gram as a deterministic automaton with H states and L labels. State 0 is the start."""

    histories: np.ndarray  # [H]: the packed label history of each state
    following: np.ndarray  # [H, L]: the next state
    probabilities: np.ndarray  # [H, L]: the probability of each label; column EDGE is for ending
    average: np.ndarray  # [H]: each state's share of the training phones

    @classmethod
    def estimate(cls, fourgrams: FourGramCounts, phones: int, longer: int) -> "PhoneNgram":
        """Estimate the phone n-gram from the counts `fourgrams`.

        `phones` is the size of the phone set, and `longer` is the largest number of 4-gram states to add to the
        trigram.
        """
        keys, counts = fourgrams
        require(
            len(keys), "There are no phones to estimate the denominator's phone n-gram from. Check the transcripts."
        )
        long = _longer_histories(keys, counts, longer)
        before = np.where(np.isin(keys >> BITS, long), keys >> BITS, (keys >> BITS) & ((1 << 2 * BITS) - 1))
        histories, sources = np.unique(before, return_inverse=True)
        labels = np.arange(phones * len(Position))
        require(
            len(histories) * len(labels) <= MAX_CELLS,
            f"The denominator would have {len(histories):,} states over {phones} phones, too many for memory. "
            "Use fewer phones, a smaller `histories` (the number of 4-gram states), or a tying that does not depend on "
            "a phone's position in its word.",
        )
        table = np.zeros((len(histories), len(labels)))
        np.add.at(table, (sources, keys & MASK), counts)
        visits = table.sum(1)
        # An unseen label leads to the longest known history, or else to any history that ends in that label.
        following = np.zeros(table.shape, np.int32)
        order = visits.argsort(kind="stable")
        following[:, histories[order] & MASK] = order
        for length in 2, 3:
            wanted = ((histories[:, None] << BITS) | labels) & ((1 << length * BITS) - 1)
            places = np.searchsorted(histories, wanted).clip(max=len(histories) - 1)
            following = np.where(histories[places] == wanted, places, following).astype(np.int32)
        return cls(histories, following, table / visits[:, None], visits * (histories > 0) / visits[1:].sum())

    @property
    def checksum(self) -> str:
        """A checksum by which the loss recognises numerator graphs that were built with this n-gram."""
        return digest(self.histories.tobytes(), self.average.tobytes())

    def to_bytes(self) -> bytes:
        """Serialise the n-gram in the safetensors format."""
        return save(self._asdict())

    @classmethod
    def from_bytes(cls, data: bytes) -> "PhoneNgram":
        """Deserialise a phone n-gram from the bytes of `to_bytes`.

        The n-gram is validated, since the kernels do not check its state indices.
        """
        ngram = cls(**load(data))
        states, following = len(ngram.histories), ngram.following
        fitting = following.ndim == 2 and following.shape == ngram.probabilities.shape
        fitting = fitting and len(following) == len(ngram.average) == states > 0
        require(
            fitting and 0 <= following.min() <= following.max() < states,
            "The phone n-gram is damaged. Load another copy of the state dict.",
        )
        return ngram

    def log_weights(self, states: np.ndarray, labels: np.ndarray | int) -> np.ndarray:
        """Return the log-probability of each of `labels`, given the corresponding n-gram state in `states`.

        A label with probability zero gets the finite log weight `UNSEEN`, so that every transcript has a path.
        """
        probabilities = self.probabilities[states, labels]
        return np.log(probabilities, out=np.full_like(probabilities, UNSEEN), where=probabilities > 0)

    def walk(self, labels: np.ndarray) -> np.ndarray:
        """Return the states [P + 1] that the automaton visits as it reads `labels` [P] from the start."""
        return _walk(self.following, labels)

    def denominator(self, tying: Tying) -> Denominator:
        """Build the LF-MMI denominator graph on the CPU, for a `tying` of two-state left biphones."""
        left, _ = np.divmod((self.histories >> BITS) & MASK, len(Position))
        centre, position = np.divmod(self.histories & MASK, len(Position))
        contexts = np.stack([np.maximum(left, SILENCE), np.maximum(centre, SILENCE), 0 * left, position], axis=1)
        emissions = tying(torch.from_numpy(contexts).to(next(tying.buffers()).device)).cpu()
        sources, labels = np.nonzero(self.probabilities[:, 1:])
        labels += 1
        arcs = sources, self.following[sources, labels].astype(np.int64), self.probabilities[sources, labels]
        origins, targets, weights, average, final = map(
            torch.from_numpy, (*arcs, self.average, self.probabilities[:, EDGE].copy())
        )
        return Denominator.of(origins, targets, weights, emissions, tying.num_emissions, average, final)

    def weighted(self, units: PhoneGraphs, tying: Tying) -> PhoneGraphs:
        """Compose the phone graphs `units`, which must be on the CPU, with this n-gram.

        The n-gram's log-probabilities replace the graphs' own weights.
        """
        graphs = units.graphs
        of_contexts = ngram_labels(centres(units.contexts).numpy(), units.contexts[:, -1].numpy(), tying)
        labels = of_contexts[graphs.emissions.numpy()]
        state_offsets, arc_offsets, targets = (
            graphs.state_offsets.numpy(),
            graphs.arc_offsets.numpy(),
            graphs.targets.numpy(),
        )
        state_offsets, phones, histories, opening, arc_offsets, targets = _compose(
            state_offsets, graphs.log_initial.isfinite().numpy(), arc_offsets, targets, labels, self.following
        )
        log_initial = np.full(len(phones), -np.inf)
        log_initial[opening] = self.log_weights(0 * opening, labels[phones[opening]])
        log_final = np.where(graphs.log_final.isfinite().numpy()[phones], self.log_weights(histories, EDGE), -np.inf)
        log_weights = self.log_weights(np.repeat(histories, np.diff(arc_offsets)), labels[phones[targets]])
        columns = (
            state_offsets,
            graphs.emissions.numpy()[phones],
            log_initial,
            log_final,
            arc_offsets,
            targets,
            log_weights,
        )
        return PhoneGraphs(Graphs(*map(torch.from_numpy, columns)), units.contexts)
