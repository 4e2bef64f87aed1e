"""A quarter of the set and all of it, each joined into one recording, beside aligning each utterance alone."""

from pathlib import Path

import numpy as np
import soundfile

from benchmarks.bench import Bench, Cost, command
from ctxam.corpus.audio import probe, read_audio
from ctxam.corpus.labels import Label
from ctxam.corpus.layouts import read_utterances
from ctxam.io.ctm import read_ctm


def _align(bench: Bench, data: Path) -> tuple[dict[str, list[Label]], Cost]:
    with bench.scratch() as out:
        cost = command(
            "align", f"model={bench.model()}", f"data={data}", "guess=false", f"threads={bench.threads}", f"out={out}"
        )
        return read_ctm(Path(out, "words.ctm")), cost


def run(bench: Bench) -> None:
    utterances, (alone, _) = read_utterances(bench.corpus / "test"), _align(bench, bench.corpus / "test")
    for part in utterances[: len(utterances) // 4], utterances:
        with bench.scratch() as folder:
            expected = []
            with soundfile.SoundFile(Path(folder, "long.wav"), "w", probe(part[0]).rate, 1) as file:
                for utterance in part:
                    expected += [file.frames / file.samplerate + word.start for word in alone[utterance.id]]
                    file.write(read_audio(utterance)[0])
                minutes = file.frames / file.samplerate / 60
            Path(folder, "long.txt").write_text(
                " ".join(word for utterance in part for word in utterance.words), "utf-8"
            )
            found, cost = _align(bench, Path(folder))
        gaps = np.abs(np.subtract([word.start for word in found["long"]], expected))
        print(f"{minutes:.0f} minutes: {cost.core_seconds:.0f} core-s, {cost.gibibytes:.2f} GiB; ", end="")
        print(f"{np.mean(gaps <= 0.05):.1%} of the words within 50 ms, the worst {gaps.max():.2f} s off")
