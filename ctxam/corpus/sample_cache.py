"""A cache of decoded audio, for work that reads the same file twice.

Decoding an Opus or MP3 file takes longer than aligning it, so the file should be decoded only once.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ctxam.corpus.utterance import Utterance

MOST_BYTES = 1 << 29  # over two hours at 16 kHz
Samples = tuple[np.ndarray, int]


@dataclass(eq=False)
class _SampleCache:
    samples: dict[tuple[object, ...], Samples] = field(default_factory=dict)
    size: int = 0


_active_caches: list[_SampleCache] = []  # a global list, since thread-pool workers would not see a context variable


@contextmanager
def caching_samples() -> Iterator[None]:
    """Cache decoded audio for the duration of a `with` block, up to a total of `MOST_BYTES` bytes.

    An utterance's samples are cached only when the whole utterance is read, and only if its file is not a WAV file.
    """
    _active_caches.append(kept := _SampleCache())
    try:
        yield
    finally:
        _active_caches.remove(kept)


def _key(utterance: Utterance) -> tuple[object, ...] | None:
    if not isinstance(utterance.audio, Path) or utterance.audio.suffix.lower() == ".wav":
        return None
    return utterance.audio, utterance.whole, utterance.start, utterance.end, utterance.channel


def cached_samples(utterance: Utterance) -> Samples | None:
    """Return the samples of `utterance` and their rate from the `caching_samples` cache, or None if not cached."""
    return next((kept.samples.get(key) for kept in _active_caches[-1:] if (key := _key(utterance))), None)


def cache_samples(utterance: Utterance, samples: np.ndarray, rate: int) -> None:
    """Cache a copy of the utterance's `samples`, if a `caching_samples` block is active and the cache has room."""
    for kept in _active_caches[-1:]:
        if (key := _key(utterance)) and kept.size + samples.nbytes <= MOST_BYTES:
            kept.samples[key] = samples.copy(), rate
            kept.size += samples.nbytes
