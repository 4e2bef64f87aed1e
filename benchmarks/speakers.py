"""The WER of the SAT model on `dev`, when each speaker's utterances are divided among several made-up speakers."""

import math
from collections import Counter
from dataclasses import replace

import ctxam
from benchmarks.bench import Bench, command
from ctxam.corpus.audio import probe
from ctxam.corpus.layouts import read_utterances

GROUP_SECONDS = 0.001, 30, 60, math.inf  # the first gives each utterance a speaker of its own


def run(bench: Bench) -> None:
    out = bench.work / "sat-tuned"  # `bench.model("sat")` has no tuned decoding weights
    command(*bench.training, "experiment=sat", f"threads={bench.threads}", f"out={out}")
    utterances = read_utterances(bench.corpus / "dev")
    recogniser = ctxam.Recogniser(ctxam.load_model(out / "model"), bench.corpus / "trigram.arpa.gz")
    for limit in GROUP_SECONDS:
        spoken, grouped = Counter[str](), []
        for utterance in utterances:
            group = int(spoken[utterance.speaker] // limit)
            grouped.append(replace(utterance, speaker=f"{utterance.speaker}-{group}"))
            spoken[utterance.speaker] += probe(utterance).seconds
        mean_seconds = spoken.total() / len({utterance.speaker for utterance in grouped})
        rate = ctxam.score(grouped, recogniser.transcribe(grouped)).rate
        print(f"{mean_seconds:.0f} s of speech per speaker: WER {rate:.2f}")
