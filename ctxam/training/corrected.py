"""State alignments that keep given phone boundaries, such as the boundaries in hand-corrected TextGrids.

The search chooses only the boundaries between the HMM states within each phone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.labels import Label
from ctxam.corpus.utterance import Utterance
from ctxam.emissions.frames import frame_edges
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.hmm.alignment import BatchAlignment, StateAlignment
from ctxam.hmm.contexts import context_width_of
from ctxam.hmm.phones import GARBAGE, SILENCE, Phones, Position, positions
from ctxam.inference.scoring import BatchScores, backend_for, model_for
from ctxam.io.timed_labels import TimedLabels, plain_phone
from ctxam.kernels.compiled import compiled
from ctxam.model.model import Model
from ctxam.runtime.errors import some_of
from ctxam.runtime.progress import warn_once
from ctxam.text.lexicon import SPECIAL, PhoneMap
from ctxam.text.phone_mapping import phone_map

SHORTEST_PAUSE = 0.02  # in seconds; a shorter gap between two labels is a labelling error, not a pause


class _Segment(NamedTuple):
    """One labelled interval or pause of a hand-corrected utterance, with its start in seconds and its phone ids.

    A label that is not one of the model's phones may map to several phones. `positions` gives each phone's position in
    its word.
    """

    start: float
    phones: list[int]
    positions: list[Position]


def phones_of_labels(labels: set[str], model: Model) -> dict[str, tuple[str, ...]]:
    """Map each of `labels` to the model's phones, leaving out labels that have no match.

    The labels are phone names from an annotation. A label may differ from its phone in letter case, in a stress mark
    and in a word-position suffix.
    """
    names = model.hmms.phones.names
    known: PhoneMap = {name: (name,) for name in names}
    known |= {label: (name,) for label, name in SPECIAL.items()}
    known |= model.lexicon.phone_map
    loosely = {plain_phone(name): (name,) for name in reversed(names)}
    if any(map(str.isupper, names)):
        known |= {label: loosely[plain_phone(label)] for label in labels - set(known) if plain_phone(label) in loosely}
    known |= phone_map(labels - set(known), names)
    return {label: known[label] for label in labels if label in known}


def _segments(timed: TimedLabels, said: Mapping[str, tuple[str, ...]], phones: Phones) -> list[_Segment]:
    word_ends = [word.end for word in timed.words]
    by_word: dict[int, list[Label]] = {}
    for label in timed.phones:
        if said.get(label.phone) != ():
            by_word.setdefault(int(np.searchsorted(word_ends, (label.start + label.end) / 2)), []).append(label)
    segments = []
    end = -np.inf
    for labels in by_word.values():
        names = [said.get(label.phone, (phones.symbols[GARBAGE],)) for label in labels]
        count = sum(map(len, names))
        coming = iter(positions(count) if timed.words else [Position.INSIDE] * count)
        for label, own in zip(labels, names, strict=True):
            if label.start >= end + SHORTEST_PAUSE:
                segments.append(_Segment(end, [SILENCE], [Position.NONE]))
            places = [next(coming) for _ in own]
            segments.append(_Segment(label.start, list(map(phones.placed, own, places)), places))
            end = max(end, label.end)
    return [*segments, _Segment(end, [SILENCE], [Position.NONE])]


@compiled
def _best_states(scores: np.ndarray, frames: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Find by Viterbi search the HMM state of each frame, numbered from 0 within the frame's labelled segment.

    Segment s has `frames[s]` frames and `states[s]` states, which the path visits from left to right. `scores` is the
    concatenation of the segments' flattened log-likelihood matrices, each of shape [frames[s], states[s]]. If a segment
    has fewer frames than states, its frames are spread evenly over its states.
    """
    path = np.zeros(frames.sum(), np.int64)
    cell = first = 0
    for segment in range(len(frames)):
        length, count = frames[segment], states[segment]
        best = scores[cell : cell + length * count].copy().reshape(length, count)
        if length >= count:
            best[0, 1:] = -np.inf
            for frame in range(1, length):
                for state in range(count):
                    best[frame, state] += max(best[frame - 1, state], best[frame - 1, max(state - 1, 0)])
        state = count - 1
        for frame in range(length - 1, -1, -1):
            path[first + frame] = state if length >= count else (2 * frame + 1) * count // (2 * length)
            if frame and state and best[frame - 1, state - 1] > best[frame - 1, state]:
                state -= 1
        cell += length * count
        first += length
    return path


class _Layout(NamedTuple):
    """The S labelled segments of a batch's hand-corrected utterances, which have C phones and N frames in all."""

    contexts: np.ndarray  # [C, 2·width + 2]: each phone with its neighbours and its position in the word
    sizes: np.ndarray  # [S]: the number of phones in each segment
    lengths: np.ndarray  # [S]: the number of frames in each segment
    frames: np.ndarray  # [N]: the index of each frame in the batch

    @classmethod
    def of(cls, segments: Sequence[_Segment], edges: np.ndarray, first_frame: int, width: int) -> "_Layout":
        starts = np.maximum.accumulate([segment.start for segment in segments])
        owners = np.searchsorted(starts, (edges[1:] + edges[:-1]) / 2, "right") - 1
        present, lengths = np.unique(owners, return_counts=True)
        said = np.array([phone for number in present for phone in segments[number].phones])
        places = [position for number in present for position in segments[number].positions]
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(said, width, constant_values=SILENCE), 2 * width + 1)
        sizes = np.array([len(segments[number].phones) for number in present])
        return cls(np.column_stack([windows, places]), sizes, lengths, first_frame + np.arange(len(owners)))


def _concatenated_ranges(sizes: np.ndarray) -> np.ndarray:
    """Return the concatenation of `arange(n)` for each n in `sizes`."""
    return np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)


def _score_rows(batch: Batch, offsets: Tensor) -> np.ndarray:
    """Return, for each feature frame of `batch`, the index of the row of acoustic scores that covers the frame.

    The scores may have a lower frame rate than the features. `offsets` gives each utterance's first row of scores,
    followed by the total number of rows.
    """
    steps = map(np.diff, map(frame_edges, batch.offsets.diff().tolist(), offsets.diff().tolist()))
    return np.arange(int(offsets[-1])).repeat(np.concatenate(list(steps)))


def _with_layout(
    aligned: BatchAlignment, layout: _Layout, model: Model, features: FeatureSet, batch: Batch
) -> BatchAlignment:
    """Return a batch's alignment `aligned` with its hand-corrected utterances realigned to their labelled phones.

    `layout` lists the phones and the frames of the corrected segments. The alignment of other frames is unchanged.
    """
    device, width = aligned.frames.device, aligned.states_per_phone
    contexts = torch.from_numpy(layout.contexts).to(device)
    model = model.expand_contexts(contexts)
    of_phone = np.array(model.hmms.phones.states)[layout.contexts[:, context_width_of(contexts)]]
    origins = np.repeat(np.arange(len(of_phone)) * width, of_phone) + _concatenated_ranges(of_phone)
    states = np.add.reduceat(of_phone, layout.sizes.cumsum() - layout.sizes)
    first_states, choices = (np.repeat(part, layout.lengths) for part in (states.cumsum() - states, states))
    scores, offsets = BatchScores.of(model, batch)
    rows = torch.from_numpy(_score_rows(batch, offsets)[layout.frames].repeat(choices)).to(device)
    tried = torch.from_numpy(origins[first_states.repeat(choices) + _concatenated_ranges(choices)]).to(device)
    emissions = model.hmms.tying(contexts).flatten()[tried]
    grids = backend_for(model, features.resources).evaluate_entries(scores, rows, emissions).double().cpu().numpy()
    path = torch.from_numpy(origins[first_states + _best_states(grids, layout.lengths, states)]).to(device)

    frames = torch.from_numpy(layout.frames).to(device)
    kept = aligned.only(~torch.isin(aligned.frames, frames))
    # The original alignment's transition counts are kept, because a path fitted to the labels has no skip transitions.
    counts = kept.transition_counts
    joined = BatchAlignment(
        contexts=torch.cat([kept.contexts, contexts]),
        frames=torch.cat([kept.frames, frames]),
        origins=torch.cat([kept.origins, path + len(kept.contexts) * width]),
        weights=torch.cat([kept.weights, kept.weights.new_ones(len(frames))]),
        transition_counts=torch.cat([counts, counts.new_zeros(len(contexts), *counts.shape[1:])]),
        begins=torch.cat([kept.begins, (path // width).diff(prepend=path.new_full((1,), -1)) != 0]),
    )
    return joined.only(joined.frames.argsort(stable=True))


def _original(utterance: Utterance) -> str:
    return utterance.whole if utterance.speed == 1 else utterance.whole.rpartition("@")[0]


@torch.no_grad()
def with_corrections(
    alignment: StateAlignment, model: Model, features: FeatureSet, corrected: Mapping[str, TimedLabels]
) -> StateAlignment:
    """Return `alignment` with the hand-corrected utterances realigned to keep their labelled phone boundaries.

    `corrected` maps the id of each such utterance to its word and phone labels, with their times.
    """
    labels = {label.phone for timed in corrected.values() for label in timed.phones}
    said = phones_of_labels(labels, model)
    if strangers := sorted(labels - set(said)):
        warn_once(
            f"The model has no phones for the hand-corrected labels {some_of(strangers)}, so those labels are treated "
            "as the garbage phone."
        )
    model = model_for(model, features)
    batches = []
    for aligned, batch, indices in zip(
        alignment.batches, features.batches(model.front_end), features.parts, strict=True
    ):
        layouts = [
            _Layout.of(
                _segments(corrected[_original(utterance)], said, model.hmms.phones),
                features.store.edges(index) * utterance.speed,
                first_frame,
                context_width_of(aligned.contexts),
            )
            for utterance, index, first_frame in zip(batch.utterances, indices, batch.offsets.tolist(), strict=False)
            if _original(utterance) in corrected
        ]
        if layouts:
            layout = _Layout(*map(np.concatenate, zip(*layouts, strict=True)))
            aligned = _with_layout(aligned, layout, model, features, batch)
        batches.append(aligned)
    return replace(alignment, batches=batches)
