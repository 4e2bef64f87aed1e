"""Detecting audio files whose length differs from what their headers say, which libsndfile does not report."""

import os
import re
from pathlib import Path
from typing import BinaryIO

import soundfile

STREAMED = 0x7FFF0000  # a header's data size from this value up is a placeholder, written by a program using a pipe
MP3_HEADER_BYTES = 1 << 18  # bytes searched for an MP3 header, with room for a cover picture
TAG_BYTES = 4096  # bytes of metadata that may follow the end of a WAV file
UNKNOWN_FRAMES = 1 << 62
MP3_SLACK_BYTES = 1024  # bytes allowed for a metadata tag at the end of an MP3 file
OGG_PAGE_BYTES = 1 << 16  # an upper bound on the size of an Ogg page


def is_cut_short(file: soundfile.SoundFile) -> bool:
    """Return whether a WAV or AIFF file is truncated, which libsndfile logs but does not treat as an error."""
    sizes = re.search(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE)
    return bool(sizes and 1.01 * int(sizes[2]) < int(sizes[1]) < STREAMED)


def states_length(file: soundfile.SoundFile) -> bool:
    """Return whether the header of `file` gives the number of its samples."""
    return 0 < file.frames < UNKNOWN_FRAMES


def has_wrong_length(file: soundfile.SoundFile) -> bool:
    """Return whether the header of `file` omits or understates the length of the audio.

    Some MP3 files omit the length, and a WAV file whose writing was not finished may understate it.
    """
    if not states_length(file):
        return True
    if file.format not in ("MP3", "WAV", "WAVEX"):
        return False
    with open(file.name, "rb") as raw:
        if file.format == "MP3":
            return not re.search(b"Xing|Info", raw.read(MP3_HEADER_BYTES))
        header = raw.read(8)
        raw.seek(8 + int.from_bytes(header[4:], "little"))
        rest = raw.read(TAG_BYTES)
    return header.startswith(b"RIFF") and len(rest) == TAG_BYTES and not re.match(b"\0?(ID3|id3|LIST|APE)", rest)


def _outgrows_its_xing_header(file: BinaryIO, start: bytes, size: int) -> bool:
    # An ID3v2 tag gives its size in four bytes of seven bits each.
    tag = 10 + sum(byte << 7 * place for place, byte in enumerate(start[9:5:-1])) if start[:3] == b"ID3" else 0
    file.seek(tag)
    # The pattern matches only Xing headers whose flags announce both a frame count and a byte count.
    stated = re.search(b"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})", file.read(TAG_BYTES), re.DOTALL)
    return bool(stated and size > tag + int.from_bytes(stated[1], "big") + MP3_SLACK_BYTES)


def _ends_in_another_stream(file: BinaryIO, start: bytes, size: int) -> bool:
    file.seek(max(size - OGG_PAGE_BYTES, 0))
    pages = re.findall(b"OggS\0([\0-\x07]).{8}(.{4})", file.read(), re.DOTALL)  # each page's flags and serial number
    return any(serial != start[14:18] for _, serial in pages) or sum(flags[0] & 4 > 0 for flags, _ in pages) > 1


def is_joined(path: Path) -> bool:
    """Return whether `path` is a concatenation of MP3 or Ogg files, of which libsndfile reads only the first."""
    with path.open("rb") as file:
        start, size = file.read(18), os.fstat(file.fileno()).st_size
        if start.startswith(b"OggS"):
            return _ends_in_another_stream(file, start, size)
        return start.startswith((b"ID3", b"\xff")) and _outgrows_its_xing_header(file, start, size)
