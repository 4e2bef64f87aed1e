"""Measurement of the time differences between the boundaries of two alignments."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ctxam.corpus.labels import Label
from ctxam.io.timed_labels import TimedLabels, plain_phone
from ctxam.kernels.compiled import compiled
from ctxam.text.words import fold, strip_punctuation

LIMITS = 10, 25, 50  # ms
PAUSE = "pause"
BAND_SECONDS = 3.0  # labels further apart in time are never paired, so matching takes linear time
CLASSES = {
    "vowel": "aa ae ah ao aw ay eh er ey ih iy ow oy uh uw",
    "stop": "p t k b d g ch jh",
    "fricative": "f th s sh v dh z zh hh",
    "nasal": "m n ng",
    "glide": "l r w y",
}
CLASS_OF = {phone: name for name, phones in CLASSES.items() for phone in phones.split()} | {PAUSE: PAUSE}


class Boundary(NamedTuple):
    """One word or phone boundary of a hypothesis, with its error relative to the reference."""

    kind: str  # word start, word end, phone start or phone end
    left: str  # `left` and `right` are the hypothesis's labels on either side of the boundary
    right: str
    error: float  # in seconds; positive if the hypothesis is late
    # `before` and `after` are the durations in seconds of the hypothesis's phones beside a phone boundary.
    before: float | None = None
    after: float | None = None
    moved: float = 0.0  # the seconds by which refinement moved the boundary, if known


class Summary(NamedTuple):
    """The number of boundaries, with their mean absolute error and mean signed error (bias) in milliseconds."""

    boundaries: int
    mean: float
    bias: float
    within: list[float]  # the percentage of boundaries within each of LIMITS

    @classmethod
    def of(cls, errors: Sequence[float]) -> "Summary":
        """Summarise signed `errors`, which are in seconds."""
        signed = 1000 * np.array(errors)
        sizes = np.abs(signed)
        return cls(len(sizes), sizes.mean(), signed.mean(), [100 * (sizes <= limit + 1e-6).mean() for limit in LIMITS])


@compiled
def _cheapest_pairing(
    labels: np.ndarray,
    times: np.ndarray,
    others: np.ndarray,
    other_times: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
) -> list[tuple[int, int]]:
    """Align `labels` with `others` by banded edit distance, and return the index pairs that match or substitute.

    Pairing two labels has a small extra cost for the difference between their start times, which are in `times` and
    `other_times`. The band allows `labels[:i]` to be aligned with `others[:j]` only if `lows[i] <= j <= highs[i]`.
    """
    starts = np.zeros(len(lows) + 1, np.int64)
    starts[1:] = np.cumsum(highs - lows + 1)
    costs = np.full(starts[-1], np.inf)
    moves = np.zeros(starts[-1], np.int8)
    costs[0] = 0.0
    for row in range(len(lows)):
        for column in range(lows[row], highs[row] + 1):
            cell = starts[row] + column - lows[row]
            for move in range(3):  # a pair, a deletion, an insertion
                above = row - (move < 2)
                before = column - (move != 1)
                if above >= 0 and lows[above] <= before <= highs[above]:
                    cost = (
                        1.0
                        if move
                        else (labels[above] != others[before]) + abs(times[above] - other_times[before]) / 100
                    )
                    if costs[starts[above] + before - lows[above]] + cost < costs[cell]:
                        costs[cell] = costs[starts[above] + before - lows[above]] + cost
                        moves[cell] = move
    pairs = []
    row, column = len(labels), len(others)
    while row or column:
        move = moves[starts[row] + column - lows[row]]
        row -= move < 2
        column -= move != 1
        if move == 0:
            pairs.append((row, column))
    return pairs[::-1]


def paired(reference: Sequence[Label], found: Sequence[Label], names: Sequence[str]) -> list[tuple[int, int]]:
    """Return the index pairs of the labels in `reference` and `found` that match or substitute each other.

    `names` has the normalised names of the labels in `reference`, followed by the names of the labels in `found`.
    """
    numbers = np.unique(names, return_inverse=True)[1]
    ours, theirs = numbers[: len(reference)], numbers[len(reference) :]
    if np.array_equal(ours, theirs):
        return list(enumerate(range(len(found))))
    if not (reference and found):
        return []
    times, other_times = (np.array([label.start for label in labels]) for labels in (reference, found))
    lows = np.append(0, np.searchsorted(other_times, times - BAND_SECONDS))
    highs = np.append(np.searchsorted(other_times, times + BAND_SECONDS), len(found))
    return _cheapest_pairing(ours, times, theirs, other_times, lows, highs)


def _neighbour(labels: Sequence[Label], place: int, step: int) -> str:
    if not 0 <= place + step < len(labels):
        return PAUSE
    first, second = sorted([labels[place], labels[place + step]])
    return labels[place + step].phone if second.start - first.end < 0.002 else PAUSE


def boundaries(
    reference: TimedLabels, found: TimedLabels, unrefined: Sequence[Label] | None = None
) -> Iterator[Boundary]:
    """Yield the boundaries of the alignment `found` that have a counterpart in `reference`, with their errors.

    The comparable boundaries are both ends of each word that the two alignments share, the start of each matched or
    substituted phone, and the end of such a phone if a pause follows it in both alignments. `unrefined` has the phones
    of `found` before boundary refinement.
    """
    names = [fold(strip_punctuation(word.phone)) for word in (*reference.words, *found.words)]
    for ours, theirs in paired(reference.words, found.words, names):
        if names[ours] == names[len(reference.words) + theirs]:
            true, word = reference.words[ours], found.words[theirs]
            yield Boundary("word start", _neighbour(found.words, theirs, -1), word.phone, word.start - true.start)
            yield Boundary("word end", word.phone, _neighbour(found.words, theirs, 1), word.end - true.end)
    names = [plain_phone(phone.phone) for phone in (*reference.phones, *found.phones)]
    for ours, theirs in paired(reference.phones, found.phones, names):
        true, phone = reference.phones[ours], found.phones[theirs]
        plain = (unrefined or found.phones)[theirs]
        left, seconds = _neighbour(found.phones, theirs, -1), phone.end - phone.start
        before = None if left == PAUSE else phone.start - found.phones[theirs - 1].start
        yield Boundary(
            "phone start", left, phone.phone, phone.start - true.start, before, seconds, phone.start - plain.start
        )
        if _neighbour(found.phones, theirs, 1) == _neighbour(reference.phones, ours, 1) == PAUSE:
            yield Boundary("phone end", phone.phone, PAUSE, phone.end - true.end, seconds, None, phone.end - plain.end)


def _groups(boundary: Boundary) -> list[tuple[int, str]]:
    """Return the sort key and the title of each row of the boundary-error report that includes `boundary`."""
    if boundary.kind.startswith("word"):
        beside = "beside a pause" if PAUSE in (boundary.left, boundary.right) else "beside a word"
        return [(0, "words"), (1, f"  {boundary.kind.split()[1]}s {beside}")]
    left, right = (CLASS_OF.get(plain_phone(label), "other") for label in (boundary.left, boundary.right))
    return [*[(2, "phones")] * (boundary.kind == "phone start"), (3, f"  {left} to {right}")]


def summaries(references: Mapping[str, TimedLabels], hypotheses: Mapping[str, TimedLabels]) -> dict[str, Summary]:
    """Summarise the boundary errors of the recordings that are in both mappings, grouped by kind of boundary.

    The keys are the row titles of the boundary-error report, in order. The title `words` is followed by a title for
    each kind of word boundary, such as `starts beside a pause`. The title `phones` is followed by titles such as `vowel
    to stop`. The titles of these kinds are indented by two spaces.
    """
    errors = defaultdict(list)
    for name in references.keys() & hypotheses.keys():
        for boundary in boundaries(references[name], hypotheses[name]):
            for group in _groups(boundary):
                errors[group].append(boundary.error)
    return {title: Summary.of(errors[place, title]) for place, title in sorted(errors)}
