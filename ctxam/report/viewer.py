"""A self-contained HTML page for checking alignments by ear."""

import json
import math
from base64 import b64encode
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.audio import read_audio
from ctxam.corpus.utterance import Member, Utterance
from ctxam.features.levels import gain_for, loud_level
from ctxam.features.resampling import resampled
from ctxam.io.alignments import INDEX
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import write_text

SIGNATURE = "<!doctype html><!-- ctxam view -->"
RATE = 12_000  # Hz. One µ-law byte per sample makes 58 MB of page per hour, with no codec delay to shift a boundary.
BLOCK_SECONDS = 20  # the page decodes only the blocks in view
MOST_HOURS = 2.0  # the most audio on a page, except that the first recording is always included


def _read_index(path: Path) -> list[dict[str, Any]]:
    """Read the aligned recordings from the `alignments.jsonl` file at `path`, and return them worst first.

    Recordings with a doubtful alignment come before the others. Each of the two groups is sorted by the confidence of a
    recording's least confident word.
    """
    require(path.is_file(), f"{path} is missing. Set alignments= to the output folder of `ctxam align`.")
    try:
        with path.open(encoding="utf-8") as file:
            recordings = [_compact(json.loads(line)) for line in file]
        return sorted(
            recordings,
            key=lambda recording: (not recording["doubts"], min(word["confidence"] for word in recording["words"])),
        )
    except (ValueError, LookupError, TypeError):
        raise CtxamError(f"{path} is damaged or has been edited. Run `ctxam align` again.") from None


def _compact(recording: dict[str, Any]) -> dict[str, Any]:
    words = [
        {key: word[key] for key in ("text", "start", "end", "confidence", "speaker")}
        | {"phones": [[phone["text"], phone["start"], phone["end"]] for phone in word["phones"]]}
        for word in recording["words"]
    ]
    described = {"name": recording["name"], "audio": recording["audio"], "seconds": float(recording["seconds"])}
    if member := recording.get("member"):
        described["member"] = Member(tuple(member[0]), *member[1:3])
    return described | {"doubts": list(recording.get("doubts", ())), "words": words}


def mu_law(samples: Tensor) -> Tensor:
    """Encode `samples` [N] as bytes [N] by the µ-law with µ = 255. Samples beyond ±1 are clipped."""
    compressed = samples.sign() * torch.log1p(255 * samples.abs().clamp(max=1)) / math.log(256)
    return (127.5 * (compressed + 1) + 0.5).byte()


def _blocks(number: int, recording: dict[str, Any]) -> Iterator[str]:
    utterance = Utterance(recording["name"], recording["audio"], member=recording.get("member"))
    # Very quiet speech is amplified, since it would be lost in eight-bit samples.
    speech = next((word["start"] for word in recording["words"] if word["start"] is not None), 0.0)
    gain = gain_for(loud_level(*read_audio(utterance, speech, BLOCK_SECONDS)))
    for block, start in enumerate(np.arange(0, recording["seconds"], BLOCK_SECONDS).tolist()):
        samples, rate = read_audio(utterance, start, BLOCK_SECONDS)
        if len(samples):
            levels = mu_law(resampled(gain * torch.from_numpy(samples), rate, RATE))
            text = b64encode(levels.numpy().tobytes()).decode()
            yield f'<script type="text/plain" id="audio-{number}-{block}">{text}</script>\n'


def write_viewer(folder: Path, path: Path) -> tuple[int, int]:
    """Write to `path` an HTML page that plays the audio and shows the alignments in `folder`.

    Returns:
        The number of recordings on the page, and the number of aligned recordings in `folder`.
    """
    if path.exists():
        with path.open("rb") as file:
            ours = file.read(len(SIGNATURE)) == SIGNATURE.encode()
        require(ours, f"{path} is not a page that ctxam wrote. Move it, or choose another out=.")
    recordings = _read_index(folder / INDEX)
    require(recordings, f"{folder} has no aligned recording. See its skipped.txt.")
    shown = recordings[
        : max(1, int(np.searchsorted(np.cumsum([recording["seconds"] for recording in recordings]), 3600 * MOST_HOURS)))
    ]
    listed = [{key: value for key, value in recording.items() if key not in ("audio", "member")} for recording in shown]
    data = json.dumps({"rate": RATE, "blockSeconds": BLOCK_SECONDS, "recordings": listed}).replace("<", "\\u003c")
    page, script = ((files("ctxam.report") / name).read_text(encoding="utf-8") for name in ("viewer.html", "viewer.js"))

    def parts() -> Iterator[str]:
        yield f'{SIGNATURE}\n{page}<script type="application/json" id="data">{data}</script>\n'
        for number, recording in enumerate(shown):
            yield from _blocks(number, recording)
        yield f"<script>\n{script}</script>\n</html>\n"

    write_text(path, parts())
    return len(shown), len(recordings)
