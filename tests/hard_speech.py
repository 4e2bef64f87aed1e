"""Synthetic speech on which each method must beat the model before it. The demo is too easy to show that.

The speakers talk fast, so that the phones run into each other, have very different vocal tracts, and are in noise.
"""

import numpy as np
import soundfile

from ctxam.corpus.demo import ENTRIES
from ctxam.corpus.synthesis import PAUSE, RATE, Voice, synthesise
from ctxam.text.kneser_ney import estimate_ngrams

SETS = {"train": (16, 30), "dev": (8, 20)}  # speakers, and utterances of each
TEMPO, TRACT, NOISE = 0.5, 0.2, 0.01


def write_hard_speech(folder):
    random = np.random.default_rng(0)
    for name, (speakers, utterances) in SETS.items():
        for number, scale in enumerate(1 + np.linspace(-TRACT, TRACT, speakers)):
            voice = Voice(random.uniform(100, 220), scale, TEMPO * random.uniform(0.9, 1.1))
            (speaker := folder / name / f"{name}{number}").mkdir(parents=True)
            for take in range(utterances):
                entries = [ENTRIES[choice] for choice in random.integers(len(ENTRIES), size=8)]
                samples, _ = synthesise(
                    [PAUSE, *(phone for entry in entries for phone in entry[1:]), PAUSE], voice, random
                )
                soundfile.write(
                    speaker / f"{speaker.name}-{take}.wav", samples + random.normal(0, NOISE, len(samples)), RATE
                )
                (speaker / f"{speaker.name}-{take}.txt").write_text(" ".join(entry[0] for entry in entries))
    (folder / "lexicon.txt").write_text("".join(" ".join(entry) + "\n" for entry in ENTRIES))
    (folder / "lm.arpa").write_text(str(estimate_ngrams([[entry[0] for entry in ENTRIES]] + [[]] * 9, order=1)))
