"""Reading the duration, sample rate and identity of each utterance's audio before features are extracted."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ctxam.corpus.failures import Failure, FailureKind
from ctxam.corpus.utterance import Audio, Utterance
from ctxam.features.extractor import Extractor
from ctxam.features.identity import content_checksums
from ctxam.runtime.errors import CtxamError
from ctxam.runtime.files import digest, file_signature
from ctxam.runtime.progress import track
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.threads import parallel_map

FILE_FIELDS = 3  # the number of values that `file_signature` returns


class Recording(NamedTuple):
    """An utterance with its duration, its sample rate and the signatures that identify its audio in caches."""

    utterance: Utterance
    seconds: float
    rate: int
    total: float  # the duration of the whole audio file, in seconds
    signature: tuple[Any, ...]  # identifies the audio's content, and the part of the audio that the utterance covers
    released_signature: tuple[Any, ...]  # the signature in ctxam 0.1 and 0.2: a file's path, size and date


class Survey(NamedTuple):
    """The recordings whose audio headers could be read, and a `Failure` for each of the other utterances."""

    recordings: list[Recording]  # sorted by speaker
    failures: list[Failure]


def _released_signature(utterance: Utterance, source: Audio) -> tuple[Any, ...]:
    part = (
        utterance.start,
        utterance.end,
        utterance.channel,
        utterance.speed,
        utterance.features and utterance.features[1],
    )
    if utterance.member:
        return utterance.member.checksum, *part
    if isinstance(source, str | Path):
        return *file_signature(Path(source)), *part
    samples = source.detach().float().cpu().numpy() if isinstance(source, Tensor) else source
    return digest(samples.tobytes(), samples.shape, str(source.dtype)), utterance.sample_rate, *part


def _probe_recording(extractor: Extractor, utterance: Utterance) -> Recording | Failure:
    if utterance.problem:
        return Failure.of_listing(utterance)
    try:
        header = extractor.probe(utterance)
    except CtxamError as error:
        return Failure(utterance.id, FailureKind.AUDIO, str(error))
    signature = _released_signature(utterance, extractor.source(utterance))
    return Recording(utterance, *header, signature, signature)


def _with_content_signatures(
    recordings: list[Recording], extractor: Extractor, store: Path, ranks: Ranks
) -> list[Recording]:
    sources = [extractor.source(recording.utterance) for recording in recordings]
    files = [
        Path(source) if isinstance(source, str | Path) and not recording.utterance.member else None
        for source, recording in zip(sources, recordings, strict=True)
    ]
    checksums = content_checksums(list(dict.fromkeys(filter(None, files))), store, ranks)
    return [
        recording._replace(signature=(checksums[file], *recording.signature[FILE_FIELDS:])) if file else recording
        for recording, file in zip(recordings, files, strict=True)
    ]


def survey(utterances: Sequence[Utterance], extractor: Extractor, ranks: Ranks, store: Path | None = None) -> Survey:
    """Read the audio headers of `utterances`. The ranks share the work, and each gets the whole result.

    `store` is the folder in which features are cached. If it is given, a checksum of each audio file is also computed,
    which identifies the file in that cache. Without a store no features are cached, so no checksums are computed.
    """
    share = [utterances[index] for index in ranks.share([1] * len(utterances))]
    looks = parallel_map(partial(_probe_recording, extractor), share)
    # Every rank has the utterances already, so only the headers and signatures are sent between ranks.
    found = [
        look if isinstance(look, Failure) else look[1:] for look in track(looks, "Reading audio headers", len(share))
    ]
    results = [
        look if isinstance(look, Failure) else Recording(utterance, *look)
        for utterance, look in zip(utterances, ranks.join(found), strict=True)
    ]
    recordings = [result for result in results if isinstance(result, Recording)]
    recordings.sort(key=lambda recording: recording.utterance.speaker)
    recordings = _with_content_signatures(recordings, extractor, store, ranks) if store else recordings
    return Survey(recordings, [result for result in results if isinstance(result, Failure)])
