"""What the tests of output folders share: a very small training run, snapshots, and a kill at a chosen moment."""

import os
import shutil
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from unittest import mock

from ctxam.model.storage import TENSORS

SHORT = "stages.monophone.iterations=2", "stages.monophone.soft_iterations=1", "stages.monophone.updates=1"
SHORT += "stages.triphone.iterations=2", "stages.triphone.updates=1", "max_active=100"


def copy_corpus(run, folder):
    """Six utterances of the demo to train on, and two each for development and test."""
    files = sorted((run / "corpus/test/ftest00").iterdir())
    for name, chosen in ("train/ann", files[:12]), ("dev", files[12:16]), ("test", files[16:20]):
        (folder / name).mkdir(parents=True)
        for path in chosen:
            shutil.copy(path, folder / name)
    shutil.copy(run / "corpus/lexicon.txt", folder)
    return folder


def training(corpus, out, *overrides):
    parts = (f"corpus.{name}={corpus / name}" for name in ("train", "dev", "test"))
    return (
        "train",
        "corpus=custom",
        *parts,
        f"corpus.lexicon={corpus / 'lexicon.txt'}",
        *SHORT,
        *overrides,
        f"out={out}",
    )


def snapshot(folder):
    """Every file's bytes and date, but for the locks and the checksums of audio, which are only caches."""
    files = (path for path in folder.rglob("*") if path.is_file() and "checksums" not in path.parts)
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files if path.name != "lock"}


def tensors(model):
    return (model / TENSORS).read_bytes()


class Killed(BaseException):
    pass


@contextmanager
def killed_at(moment):
    """Let so many renames and deletions happen, and no later one: not even those of the clean-up that follows.

    Yields a list, which is empty if the block ended before that moment.
    """
    changes, kills = count(), []

    def guarded(change):
        def call(path, *arguments, **named):
            if not str(path).endswith("lock") and next(changes) >= moment:
                kills.append(path)
                raise Killed
            return change(path, *arguments, **named)

        return call

    with ExitStack() as stack, suppress(Killed):
        for name in "rename", "replace", "unlink", "rmdir", "truncate":
            stack.enter_context(mock.patch.object(os, name, guarded(getattr(os, name))))
        yield kills
