"""Writing utterances as each kind of shard, shuffled as real shards are."""

import gzip
import io
import json
import random
import tarfile

import pyarrow as pa
import pyarrow.parquet as pq
import soundfile


def write_tar(path, members):
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
        for name, data in members:
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))


def _parquet(folder, number, utterances):
    rows = [
        {"audio": {"bytes": one.audio.read_bytes(), "path": one.audio.name}, "id": one.id}
        | {"text": one.text, "speaker_id": one.speaker, "scores": [1.0]}
        for one in utterances
    ]
    pq.write_table(pa.Table.from_pylist(rows), folder / f"train-{number:05}.parquet", row_group_size=7)


def _webdataset(folder, number, utterances):
    members = [
        member
        for one in utterances
        for member in (
            (f"{one.id}.json", json.dumps({"speaker": one.speaker}).encode()),
            (f"{one.id}{one.audio.suffix}", one.audio.read_bytes()),
            (f"{one.id}.txt", one.text.encode()),
        )
    ]
    write_tar(folder / f"shard-{number:03}.tar{'.gz' * (number == 1)}", members)


def _shar(folder, number, utterances):
    with gzip.open(folder / f"cuts.{number:06}.jsonl.gz", "wt") as file:
        for one in utterances:
            times = {"start": 0, "duration": soundfile.info(one.audio).duration, "channel": 0}
            supervision = {"id": one.id, "text": one.text, "speaker": one.speaker, **times}
            print(json.dumps({"id": f"{one.id}-0", **times, "supervisions": [supervision]}), file=file)
    members = [
        member
        for one in utterances
        for member in ((f"{one.id}-0{one.audio.suffix}", one.audio.read_bytes()), (f"{one.id}-0.json", b"{}"))
    ]
    write_tar(folder / f"recording.{number:06}.tar", members)


KINDS = {"parquet": _parquet, "webdataset": _webdataset, "shar": _shar}


def write_shards(kind, folder, utterances, count=3):
    folder.mkdir(parents=True)
    shuffled = random.Random(0).sample(utterances, len(utterances))
    for number in range(count):
        KINDS[kind](folder, number, shuffled[number::count])
    return folder
