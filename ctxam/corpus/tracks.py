"""Choosing the audio track of a media file, following its timestamps, and finding its dialogue channel."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ctxam.runtime.progress import warn_once

# FFmpeg's names of the formats with no timestamps, in which time is the count of samples.
UNTIMED = "aac,ac3,aiff,amr,ape,au,caf,dts,eac3,flac,loas,mp3,nistsphere,ogg,w64,wav,wv"
JITTER = 0.04  # seconds by which a packet's time may be off before sound counts as lost or repeated
MOST_PRIMING = 0.15  # seconds; the longest delay of the video that is put down to the audio codec's priming
MOST_JUMP = 10.0  # seconds; in a broadcast stream, a larger jump is a reset of the clock
# Only 5.1 to 7.1 layouts count as surround sound, since fewer channels more often hold separate microphones.
CENTRED_LAYOUT = re.compile(r"(?!6\.1\(front)[5-7]\.1.*")
CENTRE, BASS = 2, 3  # indices of the front centre and low-frequency effects channels in FFmpeg, WAV and FLAC


class Track(NamedTuple):
    """One audio stream of a file."""

    language: str  # empty if the stream has no language tag
    is_default: bool
    layout: str  # FFmpeg's name for the channel layout, such as 5.1(side)

    @property
    def centre(self) -> int | None:
        """The index of the front centre channel if the track is surround sound, and otherwise None."""
        return CENTRE if CENTRED_LAYOUT.fullmatch(self.layout) else None


def chosen_track(path: Path, tracks: Sequence[Track]) -> int:
    """Return the index of the default audio track, or 0 if none is marked. Warn if `path` has several tracks."""
    chosen = next((number for number, track in enumerate(tracks) if track.is_default), 0)
    if len(tracks) > 1:
        names = [f"{number} ({track.language or 'no language'})" for number, track in enumerate(tracks)]
        warn_once(
            f"{path} has the sound tracks {', '.join(names)}. Track {chosen} is read, as a player would choose it. "
            "To use another track, make a copy of the file with only that track: "
            "`ffmpeg -i IN -map 0:v? -map 0:a:NUMBER -c copy OUT`."
        )
    return chosen


def has_clock(formats: str, has_picture: bool) -> bool:
    """Return whether a file's audio should be placed in time by its packet timestamps, and not by counting samples.

    `formats` is FFmpeg's name for the container format, and `has_picture` says whether the file has video.
    """
    return formats not in UNTIMED.split(",") or (formats == "ogg" and has_picture)


def origin_of(start: float, picture: float | None) -> float:
    """Return the timestamp that counts as zero, given the start times of the file and of its video (`picture`).

    A muxer delays the video by the audio codec's priming samples, which are not part of the sound. The video's start is
    therefore the origin if it is less than `MOST_PRIMING` seconds after the file's start.
    """
    return max(picture if picture is not None and picture - start < MOST_PRIMING else start, 0.0)


class Clock:
    """Works out how much silence to insert, or audio to drop, so that decoded audio matches its frames' timestamps.

    This is needed when the audio track starts late, or when its frames have gaps or overlaps between them.

    Args:
        origin: The timestamp, in seconds, that counts as time zero of the recording.
        may_reset: Whether the container's timestamps may jump although no audio is lost, as in MPEG transport streams.
    """

    def __init__(self, origin: float, may_reset: bool) -> None:
        self.origin = origin
        self.may_reset = may_reset

    def missing(self, time: float, decoded: float) -> float:
        """Return the seconds of silence to insert before the audio frame whose timestamp is `time` seconds.

        `decoded` is the duration in seconds of the audio before this frame, including any inserted silence. A negative
        result means that this many seconds must be dropped from the start of the frame.
        """
        gap = time - self.origin - decoded
        if decoded and (gap < -MOST_JUMP or (self.may_reset and (gap > MOST_JUMP or gap < -1))):
            self.origin += gap
            return 0.0
        return gap if abs(gap) > (JITTER if decoded else 0.002) else 0.0
