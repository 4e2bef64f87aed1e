"""Listing the utterances in shards. In a distributed job, each rank opens only its own share of the shards."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctxam.corpus.audio import probe
from ctxam.corpus.layouts.folder import with_times
from ctxam.corpus.layouts.tables import column_name, field
from ctxam.corpus.shards.streams import Record, ShardSample, shard_samples
from ctxam.corpus.utterance import Member, Utterance, identifier
from ctxam.runtime.errors import CtxamError, MissingPackageError, require
from ctxam.runtime.files import digest
from ctxam.runtime.progress import track
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.threads import parallel_map
from ctxam.text.files import clean, read_lines

SHAR_AUDIO = re.compile(r"recording\.(\d+)\.tar")
TEXT_SUFFIXES = "txt", "lab", "normalized.txt"
ShardListing = dict[Path, list[Utterance]]
_current_listing: ContextVar[ShardListing | None] = ContextVar("listed", default=None)


def cuts_beside(shard: Path) -> Path | None:
    """Return the path of the cuts manifest that goes with a Lhotse Shar audio `shard`, or None if there is none."""
    match = SHAR_AUDIO.fullmatch(shard.name)
    names = (f"cuts.{match[1]}.jsonl{ending}" for ending in (".gz", "")) if match else ()
    return next((path for path in map(shard.with_name, names) if path.is_file()), None)


def _utterance_of_sample(shard: Path, entry: ShardSample, name: str, rank: int) -> Utterance:
    """Return an utterance that spans the whole audio file of `entry`, one record of a shard.

    The sample rate and the duration of the audio are stored in the utterance's `member`.
    """
    utterance = Utterance(identifier(clean(name)), shard, recording=name, place=f'sample "{name}"')
    if not entry.audio:
        return replace(utterance, problem=f"{utterance.where}: there is no audio in it. Write the shard again.")
    member = Member(entry.position, entry.suffix, digest(entry.audio), rank)
    try:
        _, rate, seconds = probe(replace(utterance, member=member._replace(data=entry.audio)))
    except CtxamError as error:
        return replace(utterance, problem=str(error))
    return replace(utterance, member=member._replace(rate=rate, seconds=seconds))


def _record(entry: ShardSample) -> Record:
    """Return the metadata of `entry`, one record of a shard, as a dictionary keyed by normalised column names.

    In a tar shard, the metadata comes from the JSON and text files that accompany the audio file.
    """
    record: Record = {}
    for name, value in entry.fields.items():
        if not isinstance(value, bytes):
            record[column_name(name)] = value
        elif name.endswith("json"):
            record = {column_name(key): part for key, part in json.loads(value).items()} | record
        elif name in TEXT_SUFFIXES:
            record["text"] = value.decode("utf-8-sig")
        elif field({name: ""}, "text") == "" or field({name: ""}, "speaker") == "":
            record[name] = value.decode("utf-8-sig")
    return record


def _utterances_of_samples(shard: Path, rank: int) -> Iterator[Utterance]:
    for number, entry in enumerate(shard_samples(shard), 1):
        if not (entry.suffix or entry.audio or shard.suffix.lower() == ".parquet"):
            continue  # this file in the archive is not a speech sample
        problem = ""
        try:
            record = _record(entry)
        except (ValueError, AttributeError, RecursionError):
            record, problem = {}, "its text is not UTF-8, or its JSON is not an object. Write the shard again."
        folder, _, stem = entry.key.rpartition("/")
        whole = _utterance_of_sample(
            shard, entry, field(record, "id") or entry.key or f"{shard.stem}-{number:06}", rank
        )
        # Any times in the record refer to the original recording, so the whole audio is used.
        speaker = field(record, "speaker") or (folder if stem else "") or whole.id
        problem = whole.problem or (problem and f"{whole.where}: {problem}")
        yield replace(whole, speaker=speaker, text=field(record, "text"), problem=problem)


def _utterances_of_cut(whole: Utterance, cut: Any) -> Iterator[Utterance]:
    """Yield one utterance per supervision of a Lhotse Shar `cut`.

    `whole` is the utterance that spans the cut's audio in the shard. A supervision's times count from the start of that
    audio.
    """
    channels = cut.get("recording", {}).get("channel_ids") or []
    for supervision in cut["supervisions"] or [{"id": cut["id"]}]:
        text, own = supervision.get("text"), supervision.get("channel")
        utterance = replace(
            whole,
            id=identifier(clean(str(supervision["id"]))),
            speaker=str(supervision.get("speaker") or whole.id),
            text=None if text is None else clean(text),
            channel=channels.index(own) if len(channels) > 1 and own in channels else None,
        )
        start, seconds = supervision.get("start", 0), supervision.get("duration", cut["duration"])
        is_whole = start == 0 and abs(seconds - cut["duration"]) < 1e-3
        yield utterance if is_whole or whole.problem else with_times(utterance, start, None, seconds)


def _utterances_of_cuts(shard: Path, path: Path, rank: int) -> Iterator[Utterance]:
    wholes = {entry.key: _utterance_of_sample(shard, entry, entry.key, rank) for entry in shard_samples(shard)}
    for number, line in read_lines(path):
        try:
            cut = json.loads(line)
            require(cut["id"] in wholes, f'{shard}: this shard lacks the cut "{cut["id"]}". Get a whole copy.')
            yield from _utterances_of_cut(wholes[cut["id"]], cut)
        except CtxamError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise CtxamError(f"{path}:{number}: this is not a Lhotse cut. Write the shard again with Lhotse.") from None


def _utterances(shard: Path, rank: int) -> list[Utterance]:
    """Return the utterances of a shard, or for a damaged shard a placeholder with the error message in `problem`."""
    try:
        cuts = cuts_beside(shard)
        return list(_utterances_of_cuts(shard, cuts, rank) if cuts else _utterances_of_samples(shard, rank))
    except MissingPackageError:
        raise
    except CtxamError as error:
        return [Utterance(identifier(shard.name), shard, problem=str(error))]


def _list_shards(shards: Sequence[Path], ranks: Ranks) -> ShardListing:
    own = [shards[index] for index in ranks.share([1] * len(shards))]
    lists = track(parallel_map(lambda shard: _utterances(shard, ranks.rank), own, queue=1), "Listing shards", len(own))
    return dict(zip(shards, ranks.join(list(lists)), strict=True))


@contextmanager
def sharing_shard_listings(sets: Iterable[Sequence[Path]], ranks: Ranks) -> Iterator[None]:
    """List the utterances in each of the `sets` of shards, dividing the shards among the `ranks`.

    Every rank must enter the block. Within it, `utterances_in` returns these listings without opening the shards.
    """
    token = _current_listing.set(
        {shard: found for shards in sets for shard, found in _list_shards(shards, ranks).items()}
    )
    try:
        yield
    finally:
        _current_listing.reset(token)


def utterances_in(shards: Sequence[Path]) -> ShardListing:
    """Return the utterances of each of `shards`."""
    known = _current_listing.get() or {}
    found = known | _list_shards([shard for shard in shards if shard not in known], Ranks())
    return {shard: found[shard] for shard in shards}
