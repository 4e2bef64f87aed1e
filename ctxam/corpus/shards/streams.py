"""Streaming the records of one Parquet or tar shard in order. Each record is an audio file and its metadata."""

import lzma
import re
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, Self

from ctxam.corpus.walking import is_audio
from ctxam.runtime.errors import CtxamError, MissingPackageError, require

TAR = re.compile(r".*\.(tar(\.(gz|bz2|xz))?|tgz)", re.IGNORECASE)
PARQUET_ROWS = 32  # rows that are held in memory at once
MOST_TEXT_BYTES = 1 << 24  # non-audio members of a tar file are skipped above this size
Record = dict[str, Any]


class ShardSample(NamedTuple):
    """One record of a Parquet or tar shard (a sample, in WebDataset's terms): an audio file and its metadata."""

    position: tuple[int, int]  # as in `Member.position`
    key: str  # the sample's path in the shard, with no suffix
    suffix: str  # suffix of the sample's audio file
    audio: bytes | None
    fields: Record  # the other Parquet columns, or the bytes of the sample's other tar members by suffix


def is_shard(path: Path) -> bool:
    """Return whether `path` is named as a Parquet file or a tar archive, compressed or not."""
    return path.suffix.lower() == ".parquet" or bool(TAR.fullmatch(path.name))


@contextmanager
def _refusing_damage(path: Path, *errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except CtxamError:
        raise
    except Exception as error:
        if not isinstance(error, (OSError, EOFError, *errors)):
            raise
        cause = str(getattr(error, "strerror", None) or error).partition("\n")[0][:200].rstrip(".")
        raise CtxamError(f"{path}: this shard is damaged or cut short ({cause}). Get a whole copy.") from None


class _StrictInfo(tarfile.TarInfo):
    """A `TarInfo` that raises an error on a damaged or missing header, which `tarfile` takes for the end."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":  # the zeros that end a whole archive
                raise
            raise tarfile.ReadError(error) from None


def _tar_samples(path: Path) -> Iterator[ShardSample]:
    """Yield the records of a tar shard.

    As in WebDataset, consecutive files with the same stem, such as `a.wav` and `a.json`, form one record.
    """
    with (
        _refusing_damage(path, tarfile.TarError, zlib.error, lzma.LZMAError),
        tarfile.open(path, "r:*", tarinfo=_StrictInfo) as archive,
    ):
        entry = None
        while member := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]  # or each header would stay in memory
            name = Path(member.name)
            if not member.isfile() or name.name.startswith("."):
                continue
            key = (name.parent / name.stem).as_posix()
            if entry is None or not f"{key}.".startswith(f"{entry.key}."):
                yield from filter(None, [entry])
                entry = ShardSample((0, 0), key, "", None, {})
            file = archive.extractfile(member)
            assert file
            if is_audio(name) and entry.audio is None:
                entry = entry._replace(
                    position=(member.offset_data, member.size), suffix=name.suffix, audio=file.read()
                )
            elif member.size <= MOST_TEXT_BYTES and not is_audio(name):
                entry.fields[name.as_posix()[len(entry.key) + 1 :].lower()] = file.read()
        yield from filter(None, [entry])
        while archive.fileobj and archive.fileobj.read(1 << 20):  # the checksum is verified only at the end
            pass


def _pyarrow(path: Path) -> ModuleType:
    try:
        import pyarrow.parquet
    except ImportError:
        raise MissingPackageError(
            f"{path}: reading Parquet needs pyarrow. Run `pip install 'ctxam[parquet]'`."
        ) from None
    return pyarrow


def _parquet_samples(path: Path, group: int | None) -> Iterator[ShardSample]:
    arrow = _pyarrow(path)
    with _refusing_damage(path, arrow.ArrowException, UnicodeError), arrow.parquet.ParquetFile(path) as file:
        types = {column.name: column.type for column in file.schema_arrow}
        binary = [name for name, kind in types.items() if "binary" in str(kind)]
        sounds = sorted(binary, key=lambda name: not re.search("audio|wav|flac|speech", name, re.IGNORECASE))
        require(sounds, f"{path}: no column has the bytes of audio files. Save the data set with its audio embedded.")
        columns = [
            sounds[0],
            *(name for name in types if name not in binary and not arrow.types.is_nested(types[name])),
        ]
        for number in range(file.num_row_groups) if group is None else [group]:
            batches = file.iter_batches(PARQUET_ROWS, [number], columns, use_threads=False)
            for place, row in enumerate(row for batch in batches for row in batch.to_pylist()):
                sound = row.pop(sounds[0])
                data, name = (sound.get("bytes"), sound.get("path")) if isinstance(sound, dict) else (sound, None)
                listed = Path(str(name or "").replace("\\", "/"))
                yield ShardSample((number, place), listed.stem, listed.suffix, data, row)


def shard_samples(path: Path, group: int | None = None) -> Iterator[ShardSample]:
    """Yield the records of a shard in order. For Parquet, `group` is the index of the only row group to read."""
    return _parquet_samples(path, group) if path.suffix.lower() == ".parquet" else _tar_samples(path)
