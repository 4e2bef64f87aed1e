"""Reading a model's files from a zip archive or a folder. Nothing is unpacked, so an archive cannot write to disk."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ctxam.io.kaldi.stream import Stream
from ctxam.runtime.errors import CtxamError, require

MODEL = "final.mdl"
OWN_SETTINGS = "ctxam.json"  # the settings file of a model that ctxam exported
MAX_BYTES = 1 << 30  # This is the size limit of one file. A model of a million Gaussians needs a third of the limit.


class ModelSource(NamedTuple):
    """The files of a Kaldi or MFA model, in a folder or a zip archive. `name` identifies it in messages."""

    name: str
    archive: zipfile.ZipFile | None
    folder: Path | PurePosixPath  # the folder that holds `final.mdl`

    def _size(self, name: str) -> int | None:
        """Return the size in bytes of the file `name`, or None if there is no such file."""
        path = self.folder / name
        if not self.archive:
            return Path(path).stat().st_size if Path(path).is_file() else None
        # zipfile never reads more bytes than the declared size.
        return self.archive.getinfo(str(path)).file_size if str(path) in self.archive.namelist() else None

    def find(self, *names: str) -> str | None:
        """Return the first of the file `names` that exists, or None if none does."""
        return next((name for name in names if self._size(name) is not None), None)

    def read(self, *names: str) -> bytes | None:
        """Return the content of the first of the files `names` that exists, or None if none does."""
        if (name := self.find(*names)) is None:
            return None
        require(
            (self._size(name) or 0) <= MAX_BYTES,
            f"{self.name}: {name} is over {MAX_BYTES >> 30} GiB, which is the limit. Check the model.",
        )
        path = self.folder / name
        return self.archive.read(str(path)) if self.archive else Path(path).read_bytes()

    def text(self, *names: str) -> str:
        """Return the text of the first of the files `names` that exists, or an empty string if none does."""
        return (self.read(*names) or b"").decode("utf-8-sig", errors="replace")

    def stream(self, *names: str) -> Stream | None:
        """Return a parser for the first of the files `names` that exists, or None if none does."""
        data = self.read(*names)
        return None if data is None else Stream(data, f"{self.name}: {self.find(*names)}")


def is_foreign_model(path: Path) -> bool:
    """Return whether `path` looks like a Kaldi or MFA model: a zip file, or a folder with `final.mdl`."""
    return zipfile.is_zipfile(path) if path.is_file() else (path / MODEL).exists()


@contextmanager
def open_source(path: Path) -> Iterator[ModelSource]:
    """Open the model in the folder or zip file `path`, and yield a `ModelSource` of the files beside `final.mdl`."""
    require(path.exists(), f"{path}: there is no such file or folder. Check the path.")
    absent = f"{path} has no {MODEL}. Give an MFA acoustic model, or a Kaldi folder such as exp/tri3."
    if path.is_dir():
        folders = [folder for folder in (path, *sorted(path.iterdir())) if (folder / MODEL).is_file()]
        require(folders and (folders[0] == path or len(folders) == 1), absent)
        yield ModelSource(str(path), None, folders[0])
        return
    try:
        with zipfile.ZipFile(path) as archive:
            models = [member for member in map(PurePosixPath, archive.namelist()) if member.name == MODEL]
            require(models, absent)
            yield ModelSource(str(path), archive, min(models, key=lambda member: len(member.parts)).parent)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise CtxamError(f"{path}: cannot be read as a zip file ({error}). Download it again.") from None
