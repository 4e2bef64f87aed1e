"""Train the built-in English model: python recipes/english/build.py LIBRISPEECH WORK [OVERRIDE ...]

Each utterance of `train` and `dev` gets one degraded copy. All of a speaker's copies share a made-up room, noise or
telephone line, so that they are normalised as a new speaker. The model ends up in WORK/run/model.

This script needs torchaudio, which ctxam does not depend on. Install the build that matches your torch.
"""

import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import soundfile
import torch
from torchaudio.functional import fftconvolve, highpass_biquad, resample

from ctxam.corpus.audio import read_audio
from ctxam.corpus.layouts import read_utterances

GAUSSIANS = 16_000  # which keeps the folder under 8 MB


def noisy(samples, rate, room, chance):
    """Noise from white to brown, 8 to 25 dB below the speech."""
    slope, decibels = room.uniform(0, 1), room.uniform(8, 25)
    size = 1 << len(samples).bit_length()
    spectrum = np.fft.rfft(chance.standard_normal(size)) / np.maximum(np.fft.rfftfreq(size, 1 / rate), 60) ** slope
    noise = torch.from_numpy(np.fft.irfft(spectrum)[: len(samples)]).float()
    return samples + noise * samples.std() / noise.std() * 10 ** (-decibels / 20), rate


def reverberant(samples, rate, room, chance):
    """The direct sound, undelayed, and a tail that falls by 60 dB in 0.2 to 0.6 s."""
    seconds, decibels = room.uniform(0.2, 0.6), room.uniform(0, 10)
    times = np.arange(int(seconds * rate)) / rate
    response = room.standard_normal(len(times)) * 1000 ** (-times / seconds) * (times > 0.003)
    response *= 10 ** (-decibels / 20) / np.linalg.norm(response)
    response[0] = 1
    return fftconvolve(samples, torch.from_numpy(response).float())[: len(samples)], rate


def telephone(samples, rate, room, chance):
    """At 8 kHz, with a little noise, and on most lines nothing below 300 Hz."""
    narrow = resample(samples, rate, 8000, lowpass_filter_width=32, rolloff=room.uniform(0.85, 0.98))
    narrow = highpass_biquad(narrow, 8000, room.choice([60, 300, 300]))
    return narrow + 0.005 * narrow.std() * torch.from_numpy(chance.standard_normal(len(narrow))).float(), 8000


corpus, work = map(Path, sys.argv[1:3])
for name in "train", "dev":
    rows = ["id\taudio\tspeaker\ttext"]
    (work / name).mkdir(parents=True, exist_ok=True)
    for utterance in read_utterances(corpus / name):
        seed = zlib.crc32(utterance.id.encode())
        degrade = (noisy, reverberant, telephone)[seed % 3]
        copy = work / name / f"{utterance.id}-{degrade.__name__}.wav"
        if not copy.exists():
            samples, rate = read_audio(utterance)
            room = np.random.default_rng(zlib.crc32(utterance.speaker.encode()))
            samples, rate = degrade(torch.from_numpy(samples), rate, room, np.random.default_rng(seed))
            soundfile.write(copy, (samples / samples.abs().max().clamp(min=1)).numpy(), rate)
        rows.append(f"{utterance.id}\t{utterance.audio.absolute()}\t{utterance.speaker}\t{utterance.text}")
        rows.append(f"{copy.stem}\t{copy.absolute()}\t{utterance.speaker}-{degrade.__name__}\t{utterance.text}")
    (work / f"{name}.tsv").write_text("\n".join(rows) + "\n", encoding="utf-8")

overrides = [f"corpus.{name}={work / f'{name}.tsv'}" for name in ("train", "dev")]
overrides += [f"corpus.lexicon={corpus / 'lexicon.txt'}", "corpus.guess=false", "features.rate=16000"]
overrides += [f"stages.triphone.schedule.gaussians={GAUSSIANS}", "evaluate=false", f"out={work / 'run'}", *sys.argv[3:]]
sys.exit(subprocess.call([sys.executable, "-m", "ctxam", "train", "experiment=aligner", "corpus=custom", *overrides]))
