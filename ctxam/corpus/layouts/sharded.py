"""Reading Parquet or tar shards, given as a folder, a single file or a pattern such as `data/train-*.parquet`."""

import glob
import re
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from ctxam.corpus.shards.listing import SHAR_AUDIO, sharing_shard_listings, utterances_in
from ctxam.corpus.shards.streams import is_shard
from ctxam.corpus.utterance import Utterance
from ctxam.corpus.walking import is_audio, walk
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.runtime.ranks import Ranks

NUMBERS = re.compile(r"\{(\d{1,9})\.\.(\d{1,9})\}")  # WebDataset's way to name a range of shards
SPLIT = re.compile(r"(?<![a-z])(train|test|validation|valid|dev)(?![a-z])")
LISTS = "wav.scp", "feats.scp"
MOST_SHARDS = 1_000_000


def _expand_shard_range(pattern: str) -> Iterator[str]:
    if not (match := NUMBERS.search(pattern)):
        yield pattern
        return
    require(
        int(match[2]) - int(match[1]) < MOST_SHARDS,
        f"{pattern}: this names over {MOST_SHARDS:,} shards. Give a smaller range.",
    )
    for number in range(int(match[1]), int(match[2]) + 1):
        yield f"{pattern[: match.start()]}{number:0{len(match[1])}}{pattern[match.end() :]}"


def shards_among(files: Iterable[Path]) -> list[Path]:
    """Return the shards among a folder's `files`, or none if it also has audio files, `wav.scp` or `feats.scp`.

    An archive that lies beside audio files is taken to be the download from which they were unpacked.
    """
    shards = []
    for file in files:
        if is_audio(file) or file.name in LISTS:
            return []
        if is_shard(file):
            shards.append(file)
    # Lhotse Shar has tar files of features and of other fields too.
    return [shard for shard in shards if SHAR_AUDIO.fullmatch(shard.name)] or shards


def shards_at(path: Path) -> list[Path]:
    """Return the Parquet or tar shards at a file, folder or pattern `path`, or an empty list for any other data."""
    if path.exists():
        return shards_among(walk(path) if path.is_dir() else [path])
    names = (
        name for one in _expand_shard_range(str(path)) for name in (sorted(glob.glob(one)) if "*" in one else [one])
    )
    shards = shards_among(map(Path, names))
    return shards if any(shard.exists() for shard in shards) else []


def listing_shards(paths: Iterable[str | None], ranks: Ranks) -> AbstractContextManager[None]:
    """Return a context manager that lists the utterances in the shards at `paths`, dividing the work among `ranks`.

    Every rank of the distributed job must enter the context. Within it, rank 0 can read the utterance lists without
    opening the shards.
    """
    wanted = [Path(path) for path in paths if path and ranks.size > 1]
    return sharing_shard_listings(ranks.from_first(lambda: list(map(shards_at, wanted))), ranks)


def read(path: Path, shards: list[Path]) -> list[Utterance]:
    """Return the utterances in the `shards` that were found at `path`.

    A folder that holds several data splits, such as train and test, raises a `CtxamError`.
    """
    if path.is_dir():
        splits = {match[1]: shard for shard in shards if (match := SPLIT.search(str(shard.relative_to(path)).lower()))}
        example = next(iter(splits.values()), shards[0])
        require(
            len(splits) < 2,
            f"{path} has the splits {', '.join(sorted(splits))}. Give one of them, by its folder or by a pattern such "
            f"as '{example.with_name(re.sub(r'[0-9][-0-9of]*', '*', example.name, count=1))}'.",
        )
    listed = utterances_in(shards)
    for shard, utterances in listed.items():
        if not utterances:
            log.warning("%s has no audio in it.", shard)
        elif not utterances[0].place:
            log.warning("This shard is skipped: %s", utterances[0].problem)
    return [utterance for utterances in listed.values() for utterance in utterances]
