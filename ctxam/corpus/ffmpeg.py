"""Decoding audio with FFmpeg, through PyAV if it is installed and otherwise through the `ffmpeg` program.

A playlist could refer to other files or to network hosts, so both decoders may open only the input file.
"""

import os
import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from itertools import chain, groupby
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ctxam.corpus.tracks import JITTER, Clock, Track, chosen_track, has_clock, origin_of
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.progress import warn_once

# The demuxers that the ffmpeg program may use. None of them opens any file but its input.
DEMUXERS = (
    "aac,ac3,aiff,amr,amrnb,amrwb,ape,asf,au,avi,caf,dsf,dss,dts,dv,eac3,flac,flv,g722,gsm,ircam,loas,matroska,mlp,mov,"
    "mp3,mpc,mpc8,mpeg,mpegts,mxf,nistsphere,nut,ogg,oma,qcp,rm,shn,sox,tak,truehd,tta,voc,w64,wav,wtv,wv,xwma"
)
AU_HEADER = struct.Struct(">4xI8xII")  # where the samples begin, their rate, and the number of channels
BLOCK_SAMPLES = 1 << 18
NO_SOUND = "there is no sound track. Give a file that has one."
BROADCAST = "mpegts", "mpeg"
JOINABLE = "mp3", "aac"  # such files are often concatenated, which leaves metadata tags mid-stream
AUDIO_STREAM = re.compile(r"^ +Stream #0:\d+(?:\[\w+\])?(?:\((\w+)\))?(?:\[\w+\])?: Audio: (.*)", re.MULTILINE)


class Block(NamedTuple):
    """A block of consecutive decoded samples, with their sample rate in Hz."""

    samples: np.ndarray  # [N, channels], float32
    rate: int
    centre: int | None = None  # the index of the front centre channel, in surround sound


def too_long_message(max_hours: float) -> str:
    """Return the error message, without the file's name, for audio that is longer than `max_hours`."""
    return f"the audio is over {max_hours:g} hours long. Cut it into shorter files."


def unreadable_message(cause: object) -> str:
    """Return the error message, without the file's name, for audio that a decoder refused because of `cause`."""
    return f"cannot be read as audio ({str(cause).rstrip('.')}). Convert it to WAV or FLAC."


def _warn_of_skipped(path: Path) -> None:
    warn_once(
        f"{path}: some data in the file cannot be decoded as audio and is skipped. This is usual where files were "
        "joined end to end."
    )


def _frames(av: ModuleType, container: Any, stream: Any, path: Path) -> Iterator[Any]:
    for packet in container.demux(stream):
        try:
            yield from packet.decode()
        except av.InvalidDataError:
            if container.format.name not in JOINABLE:
                raise
            _warn_of_skipped(path)


def _in_first_format(av: ModuleType, frames: Iterator[Any]) -> Iterator[tuple[float | None, np.ndarray, int]]:
    """Yield the timestamp, samples [N, channels] and sample rate of each of PyAV's decoded audio `frames`.

    All frames are converted to the first frame's sample rate and channel layout.
    """
    first = None
    for _, run in groupby(frames, lambda frame: (frame.sample_rate, frame.layout.name, frame.format.name)):
        resampler = None
        for frame in chain(run, [None]):  # None flushes the resampler
            first = first or frame
            assert first
            resampler = resampler or av.AudioResampler("flt", first.layout, first.sample_rate)
            for part in resampler.resample(frame):
                yield part.time, part.to_ndarray().reshape(-1, first.layout.nb_channels), first.sample_rate


def _blocks_as_played(av: ModuleType, container: Any, path: Path) -> Iterator[Block]:
    """Yield the samples of the default audio track in blocks, timed as a media player would play them.

    A gap between the timestamps of consecutive frames is filled with silence. Where a frame overlaps the previous one
    in time, the overlapping samples are dropped.
    """
    streams = container.streams.audio
    tracks = [
        Track(one.language or "", bool(one.disposition & av.stream.Disposition.default), one.layout.name)
        for one in streams
    ]
    chosen = chosen_track(path, tracks)
    is_timed = has_clock(container.format.name, bool(container.streams.video))
    pictures = (float(one.start_time * one.time_base) for one in container.streams.video if one.start_time is not None)
    origin = origin_of((container.start_time or 0) / av.time_base, min(pictures, default=None))
    clock = Clock(origin, container.format.name in (*BROADCAST, "ogg"))
    count = 0
    for time, samples, rate in _in_first_format(av, _frames(av, container, streams[chosen], path)):
        missing = round(rate * clock.missing(time, count / rate)) if is_timed and time is not None else 0
        for first in range(0, missing, BLOCK_SAMPLES):
            silence = np.zeros((min(BLOCK_SAMPLES, missing - first), samples.shape[1]), np.float32)
            yield Block(silence, rate, tracks[chosen].centre)
        samples = samples[max(-missing, 0) :]
        count += max(missing, 0) + len(samples)
        yield Block(samples, rate, tracks[chosen].centre)


def _decode_with_pyav(av: ModuleType, path: Path, max_hours: float) -> Iterator[Block]:
    options = {"protocol_whitelist": "none", "ignore_length": "1"}
    try:
        with path.open("rb") as file, av.open(file, "r", options=options, metadata_errors="replace") as container:
            require(container.streams.audio, NO_SOUND)
            require((container.duration or 0) <= max_hours * 3600 * av.time_base, too_long_message(max_hours))
            yield from _blocks_as_played(av, container, path)
    except CtxamError:
        raise
    except (av.FFmpegError, OSError, ValueError) as error:
        raise CtxamError(unreadable_message(getattr(error, "strerror", None) or error)) from None


def _input_arguments(path: Path) -> list[str]:
    with path.open("rb") as file:
        is_wav = file.read(12).endswith(b"WAVE")
    return [
        *("-nostdin", "-protocol_whitelist", "file", "-format_whitelist", DEMUXERS),
        *(("-ignore_length", "1") if is_wav else ()),  # any other demuxer would refuse this option
        *("-i", f"file:{path.absolute()}"),
    ]


class _MediaInfo(NamedTuple):
    """What the ffmpeg program reports for a file: its container format, audio tracks and the offset of time zero."""

    formats: str
    tracks: list[Track]
    origin: float | None  # seconds from the file's start to time zero, or None if the file has no timestamps

    @classmethod
    def of(cls, program: str, path: Path) -> "_MediaInfo":
        # The framecrc output for the first video frame includes that frame's timestamp.
        first_picture = "-copyts", "-map", "0:V:0?", "-c", "copy", "-frames:v", "1", "-an", "-f", "framecrc", "pipe:1"
        done = subprocess.run([program, *_input_arguments(path), *first_picture], capture_output=True)
        said = done.stderr.decode(errors="replace").partition("\nOutput #0")[0]
        tracks = [
            Track(language, "(default)" in details, details.partition(" Hz, ")[2].partition(",")[0])
            for language, details in AUDIO_STREAM.findall(said)
        ]
        named, start = re.search(r"^Input #0, (\S+), from", said, re.MULTILINE), re.search(r", start: ([-.\d]+)", said)
        timed = re.search(rb"^#tb 0: (\d+)/(\d+)$.*?^0, *-?\d+, *(-?\d+),", done.stdout, re.MULTILINE | re.DOTALL)
        picture = int(timed[3]) * int(timed[1]) / int(timed[2]) if timed else None
        formats = named[1] if named else ""
        origin = origin_of(float(start[1]) if start else 0.0, picture)
        return cls(formats, tracks, origin - float(start[1]) if start and has_clock(formats, bool(timed)) else None)


def _decode_with_program(program: str, path: Path) -> Iterator[Block]:
    with tempfile.TemporaryFile() as messages:
        try:
            formats, tracks, origin = _MediaInfo.of(program, path)
            chosen = chosen_track(path, tracks)
            on_clock = "-af", f"asetpts=PTS-({origin or 0:.6f})/TB,aresample=async=1:first_pts=0:min_hard_comp={JITTER}"
            arguments = [
                *("-v", "error", "-max_error_rate", "0.5" if formats in JOINABLE else "0", *_input_arguments(path)),
                *(() if origin is None else on_clock),
                *("-map", f"0:a:{chosen}", "-c:a", "pcm_f32be", "-f", "au", "pipe:1"),
                # In a transport stream, ffmpeg starts its clock at the earliest mapped stream.
                *(
                    ("-map", "0:V?", "-map", "0:a", "-c", "copy", "-f", "null", os.devnull)
                    if formats in BROADCAST
                    else ()
                ),
            ]
            process = subprocess.Popen([program, *arguments], stdout=subprocess.PIPE, stderr=messages)
        except OSError as error:
            raise CtxamError(unreadable_message(f"{error.filename}: {error.strerror}")) from None
        centre = tracks[chosen].centre if tracks else None
        with process:  # leaving this block early closes the pipe, which ends the ffmpeg process
            assert process.stdout
            if len(header := process.stdout.read(AU_HEADER.size)) == AU_HEADER.size:
                start, rate, channels = AU_HEADER.unpack(header)
                process.stdout.read(start - AU_HEADER.size)
                while data := process.stdout.read(4 * channels * BLOCK_SAMPLES):
                    count = len(data) // (4 * channels) * channels
                    yield Block(np.frombuffer(data, ">f4", count).reshape(-1, channels), rate, centre)
        messages.seek(0)
        said = messages.read(4096).decode(errors="replace").strip()
        if process.returncode:
            require("matches no streams" not in said, NO_SOUND)
            cause = re.sub(r"^\[.*?\] *", "", said.partition("\n")[0]).rstrip(".")
            raise CtxamError(unreadable_message(f"ffmpeg: {cause or f'status {process.returncode}'}"))
        if formats in JOINABLE and "Invalid data" in said:
            _warn_of_skipped(path)


def decode(path: Path, max_hours: float) -> Iterator[Block]:
    """Yield the samples of the default audio track of `path`, with silence in any gaps between its timestamps.

    A `CtxamError` from this function gives the cause and the remedy. The caller adds the file's name.
    """
    try:
        import av
    except ImportError:
        if program := shutil.which("ffmpeg"):
            return _decode_with_program(program, path)
        raise CtxamError(
            "libsndfile cannot read this file, and FFmpeg is absent. Run `pip install av`, or put the `ffmpeg` program "
            "on the PATH."
        ) from None
    return _decode_with_pyav(av, path, max_hours)
