"""Decoding a file's first audio stream with FFmpeg: through PyAV if it is installed, and else by the `ffmpeg` program.

A playlist could name other files or hosts, so neither way may open anything but the file itself.
"""

import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ctxam.runtime.errors import CtxamError, require

# The demuxers that the program may use. Each reads only the one file.
DEMUXERS = (
    "aac,ac3,aiff,amr,amrnb,amrwb,ape,asf,au,avi,caf,dsf,dss,dts,dv,eac3,flac,flv,g722,gsm,ircam,loas,matroska,mlp,mov,"
    "mp3,mpc,mpc8,mpeg,mpegts,mxf,nistsphere,nut,ogg,oma,qcp,rm,shn,sox,tak,truehd,tta,voc,w64,wav,wtv,wv,xwma"
)
AU_HEADER = struct.Struct(">4xI8xII")  # where the samples begin, their rate, and the number of channels
BLOCK_SAMPLES = 1 << 18
NO_SOUND = "there is no sound track. Give a file that has one."


class Block(NamedTuple):
    samples: np.ndarray  # [N, channels], float32
    rate: int


def too_long(max_hours: float) -> str:
    return f"over {max_hours:g} hours long. Cut it."


def _unreadable(cause: object) -> CtxamError:
    return CtxamError(f"cannot be read as audio ({cause}). Convert it to WAV or FLAC.")


def _by_library(av: ModuleType, path: Path, max_hours: float) -> Iterator[Block]:
    options = {"protocol_whitelist": "none", "ignore_length": "1"}
    try:
        with path.open("rb") as file, av.open(file, "r", options=options) as container:
            require(container.streams.audio, NO_SOUND)
            require((container.duration or 0) <= max_hours * 3600 * av.time_base, too_long(max_hours))
            resampler = av.AudioResampler("flt")
            for frame in container.decode(audio=0):
                for part in resampler.resample(frame):
                    yield Block(part.to_ndarray().reshape(-1, frame.layout.nb_channels), frame.sample_rate)
    except CtxamError:
        raise
    except (av.FFmpegError, OSError, ValueError) as error:
        raise _unreadable(getattr(error, "strerror", None) or error) from None


def _arguments(path: Path) -> list[str]:
    with path.open("rb") as file:
        is_wav = file.read(12).endswith(b"WAVE")
    return [
        *(
            "-nostdin",
            "-v",
            "error",
            "-max_error_rate",
            "0",
            "-protocol_whitelist",
            "file",
            "-format_whitelist",
            DEMUXERS,
        ),
        *(("-ignore_length", "1") if is_wav else ()),  # any other demuxer would refuse this option
        *("-i", f"file:{path.absolute()}", "-map", "0:a:0", "-c:a", "pcm_f32be", "-f", "au", "pipe:1"),
    ]


def _by_program(program: str, path: Path) -> Iterator[Block]:
    with tempfile.TemporaryFile() as messages:
        try:
            process = subprocess.Popen([program, *_arguments(path)], stdout=subprocess.PIPE, stderr=messages)
        except OSError as error:
            raise _unreadable(f"{error.filename}: {error.strerror}") from None
        with process:  # leaving early closes the pipe, which ends the program
            assert process.stdout
            if len(header := process.stdout.read(AU_HEADER.size)) == AU_HEADER.size:
                start, rate, channels = AU_HEADER.unpack(header)
                process.stdout.read(start - AU_HEADER.size)
                while data := process.stdout.read(4 * channels * BLOCK_SAMPLES):
                    count = len(data) // (4 * channels) * channels
                    yield Block(np.frombuffer(data, ">f4", count).reshape(-1, channels), rate)
        if process.returncode:
            messages.seek(0)
            said = messages.read(4096).decode(errors="replace").strip()
            require("matches no streams" not in said, NO_SOUND)
            cause = re.sub(r"^\[.*?\] *", "", said.partition("\n")[0]).rstrip(".")
            raise _unreadable(f"ffmpeg: {cause or f'status {process.returncode}'}")


def decode(path: Path, max_hours: float) -> Iterator[Block]:
    """Yield the samples of `path` in order. A `CtxamError` gives the cause and the way out, but not the file's name."""
    try:
        import av
    except ImportError:
        if program := shutil.which("ffmpeg"):
            return _by_program(program, path)
        raise CtxamError(
            "libsndfile cannot read this file, and FFmpeg is absent. Run `pip install av`, or put the `ffmpeg` program "
            "on the PATH."
        ) from None
    return _by_library(av, path, max_hours)
