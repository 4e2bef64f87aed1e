"""Assigning each speaker of a multi-channel recording to a channel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctxam.corpus.audio import SILENT_CHANNEL, channel_count, read_audio
from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError

SAMPLED, SAMPLED_SECONDS = 20, 5.0  # the most utterances measured per speaker, and the seconds read from each
CLEAR_DECIBELS = 6.0


def channels_of(speakers: Sequence[Sequence[Utterance]]) -> list[int | None]:
    """Return the index of each speaker's audio channel in one recording.

    `speakers` has each speaker's utterances, in the order of the speakers' tiers in the transcript file. The first
    speaker gets the first channel and so on, as in the Montreal Forced Aligner, unless the signal levels clearly show
    another order. The result is None for every speaker unless there are several speakers, there are as many channels as
    speakers, and no channel is silent.
    """
    count = len(speakers)
    try:
        if count < 2 or not all(speakers) or channel_count(speakers[0][0]) != count:
            return [None] * count
        powers = np.array([[_power(utterances, channel) for channel in range(count)] for utterances in speakers])
    except CtxamError:  # bad audio is reported later, when it is read
        return [None] * count
    if powers.max(0).min() <= SILENT_CHANNEL**2 * powers.max():
        return [None] * count
    decibels = 10 * np.log10(powers + 1e-20)
    loudest = (decibels - decibels.mean(0)).argmax(1)
    clear = decibels[range(count), loudest].mean() > decibels.diagonal().mean() + CLEAR_DECIBELS
    return loudest.tolist() if clear and len(set(loudest)) == count else list(range(count))


def _power(utterances: Sequence[Utterance], channel: int) -> float:
    some = utterances[:: len(utterances) // SAMPLED + 1]
    samples = np.concatenate([read_audio(replace(one, channel=channel), 0.0, SAMPLED_SECONDS)[0] for one in some])
    return float((samples**2).sum() / max(len(samples), 1))
