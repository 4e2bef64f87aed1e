"""The test set as one recording, after five minutes of other speech. Its transcript loses a tenth of its sentences,
and gains a tenth from the training set. The reference is the same recording with its true transcript."""

import json
import random
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.bench import Bench, Cost, command
from ctxam.corpus.audio import probe, read_audio
from ctxam.corpus.layouts import read_utterances

LEAD_SECONDS = 300
SHARE = 0.1


def _align(bench: Bench, folder: Path, sentences: list[str], *overrides: str) -> tuple[list[dict], Cost]:
    (folder / "long.txt").write_text("\n".join(sentences), encoding="utf-8")
    keys = f"data={folder / 'long.wav'}", "formats=[json]", f"threads={bench.threads}", f"out={folder / 'out'}"
    cost = command("align", *keys, *overrides)
    return json.loads((folder / "out/long.json").read_text(encoding="utf-8"))["words"], cost


def run(bench: Bench) -> None:
    speech, others = (read_utterances(bench.corpus / name) for name in ("test", "train"))
    lead = read_utterances(bench.corpus / "dev")
    lead = lead[: np.searchsorted(np.cumsum([probe(one).seconds for one in lead]), LEAD_SECONDS)]
    chance = random.Random(0)
    sentences, sources = [], []  # and for each of their words, its place in the true transcript, or −1
    place = sum(len(one.words) for one in lead)
    for utterance in speech:
        if chance.random() < SHARE:
            sentences.append(chance.choice(others).text)
            sources += [-1] * len(sentences[-1].split())
        if chance.random() >= SHARE:
            sentences.append(utterance.text)
            sources += range(place, place + len(utterance.words))
        place += len(utterance.words)
    with bench.scratch() as name:
        folder = Path(name)
        with soundfile.SoundFile(folder / "long.wav", "w", probe(speech[0]).rate, 1) as file:
            for utterance in lead + speech:
                file.write(read_audio(utterance)[0])
        clean, _ = _align(bench, folder, [one.text for one in lead + speech], "anchor=false")
        found, cost = _align(bench, folder, sentences)
    pairs = list(zip(found, sources, strict=True))
    near = [
        word["start"] is not None and max(abs(word[edge] - clean[source][edge]) for edge in ("start", "end")) <= 0.05
        for word, source in pairs
        if source >= 0
    ]
    lost = sum(word["start"] is None for word, source in pairs if source >= 0)
    marked = [word["start"] is None for word, source in pairs if source < 0]
    print(f"{cost.core_seconds:.0f} core-s, {cost.gibibytes:.2f} GiB")
    print(f"Of {len(near)} spoken words, {np.mean(near):.1%} have both ends within 50 ms, and {lost} have no times")
    print(f"Of {len(marked)} unspoken words, {np.mean(marked):.1%} are marked")
