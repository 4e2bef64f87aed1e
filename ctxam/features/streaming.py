"""Reading audio from shards, which are tar or Parquet files of many recordings, in the order in which it is stored.

Each shard is read by the rank that read its list of contents.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ctxam.corpus.shards.members import changed_shard
from ctxam.corpus.shards.streams import shard_samples
from ctxam.features.recordings import Recording


def _order(recording: Recording) -> tuple[str, tuple[int, int]]:
    member = recording.utterance.member
    return str(recording.utterance.audio), member.position if member else (0, 0)


def own_members(recordings: Sequence[Recording], rank: int, ranks: int) -> list[int]:
    """Return the indices of the `recordings` in the shards (tar or Parquet files) that the process `rank` reads.

    `ranks` is the number of processes. The indices are in the order in which the recordings are stored in the shards.
    """
    members = ((index, recording.utterance.member) for index, recording in enumerate(recordings))
    own = (index for index, member in members if member and member.rank % ranks == rank)
    return sorted(own, key=lambda index: _order(recordings[index]))


def with_audio(recordings: Sequence[Recording]) -> Iterator[Recording]:
    """Yield each of `recordings` with the bytes of its audio attached, which are read from its tar or Parquet file.

    The recordings must be in the order in which those files store them.
    """
    by_shard: dict[Path, list[Recording]] = defaultdict(list)
    for recording in recordings:
        by_shard[Path(_order(recording)[0])].append(recording)
    for shard, own in by_shard.items():
        entries, entry = shard_samples(shard), None
        for recording in own:
            member = recording.utterance.member
            assert member
            while entry is None or not entry.audio or entry.position < member.position:
                if (entry := next(entries, None)) is None:
                    raise changed_shard(shard)
            yield recording._replace(utterance=replace(recording.utterance, member=member._replace(data=entry.audio)))
