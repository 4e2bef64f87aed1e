"""Finding audio files."""

import os
from collections.abc import Iterator
from pathlib import Path

from ctxam.runtime.files import CLIPS, EARLIER, MARKER

SUFFIXES = (".wav", ".flac", ".opus", ".ogg", ".mp3", ".sph", ".aiff", ".aif", ".caf", ".au", ".w64", ".rf64", ".oga")
# Suffixes of the formats that only FFmpeg reads.
FFMPEG_AUDIO = ".m4a", ".m4b", ".aac", ".wma", ".amr", ".ac3", ".ape", ".wv", ".mka", ".mp2", ".spx", ".weba", ".3gp"
VIDEO = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".flv", ".mpg", ".mpeg", ".mts", ".ogv")
CONTAINERS = FFMPEG_AUDIO + VIDEO


def walk(folder: Path) -> Iterator[Path]:
    """Yield every file below `folder` in sorted order, except hidden files such as `._*`.

    Symbolic links are followed, but not into a folder that has been visited. In an output folder of ctxam's, the audio
    clips and the saved results of earlier runs are skipped too.
    """
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(parent))
        unwanted = ("__MACOSX", EARLIER, CLIPS) if MARKER in folders else ("__MACOSX",)
        visible = (name for name in folders if not name.startswith(".") and name not in unwanted)
        folders[:] = sorted(name for name in visible if os.path.realpath(os.path.join(parent, name)) not in seen)
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def is_audio(path: Path) -> bool:
    """Return whether the suffix of `path` is that of a supported audio or video format."""
    return path.suffix.lower() in SUFFIXES + CONTAINERS
