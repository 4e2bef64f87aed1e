"""Training, aligning and decoding real speech with the Triton kernels, beside the CPU's kernels.

`backend=triton` is named throughout, so a kernel that fails raises an error, and no fallback can pass in its place.
Only the descent of decision trees takes no back end. The step for its kernel checks it.
"""

import json
import os
import platform
import shutil
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import triton

import ctxam
from benchmarks.gpu_check.plan import Figures, Setting
from benchmarks.gpu_check.step import timed
from ctxam.cli.main import main
from ctxam.corpus.audio import probe
from ctxam.corpus.layouts import read_utterances
from ctxam.evaluation.errors import score
from ctxam.runtime.cores import usable_cores
from ctxam.runtime.resources import Resources, pick_device

TRAIN_SECONDS, DEV_SECONDS = 3600, 900
INTERPRETED_UTTERANCES = 2
DIFFERING_WORDS = 6  # %; the two decoders prune differently, and on the CPU a beam of 12.5 in place of 14 changes 3 %
# The same stages with as few passes as reach every kernel, for the interpreter.
SHORT_SAT = (
    *("stages.monophone.iterations=2", "stages.monophone.soft_iterations=1", "stages.monophone.updates=1"),
    *("stages.monophone.states=1", "stages.monophone.silence_states=1"),
    *("stages.triphone.iterations=1", "stages.triphone.updates=1"),
    *("stages.lda_mllt.iterations=1", "stages.lda_mllt.updates=2", "stages.lda_mllt.mllt_updates=1"),
    *("stages.lda_mllt.dimension=10", "stages.lda_mllt.splice=1"),
    *("stages.sat.iterations=2", "stages.sat.updates=1", "stages.sat.fmllr_updates=1"),
    *("stages.sat.speakers.full_frames=50", "stages.sat.speakers.diagonal_frames=20", "stages.sat.speakers.passes=1"),
)
SHORT_CHAIN = (
    "stages.triphone.network.width=16",
    "stages.triphone.chunk=20",
    "stages.triphone.trainer.precision=float32",
)


def sample(utterances: list[ctxam.Utterance], seconds: float) -> list[ctxam.Utterance]:
    """Return up to so many `seconds` of `utterances`, from as few speakers as will do, since SAT adapts to each."""
    ends = np.cumsum([probe(utterance).seconds for utterance in utterances[:1000]])
    return utterances[: int(np.searchsorted(ends, seconds, side="right"))]


def write_folder(utterances: Iterable[ctxam.Utterance], folder: Path) -> None:
    """Copy the audio of `utterances` into a folder for each speaker, with each transcript beside it."""
    for utterance in utterances:
        audio = Path(str(utterance.audio))
        target = folder / utterance.speaker / audio.name
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(audio.read_bytes())
        target.with_suffix(".txt").write_text(f"{utterance.text}\n", encoding="utf-8")


def prepare(setting: Setting, figures: Figures) -> None:
    """Record the versions, and choose the speech. The interpreter trains and tests on the same few utterances."""
    figures["versions"] = f"Python {platform.python_version()}, torch {torch.__version__}, Triton {triton.__version__}"
    figures["device"] = torch.cuda.get_device_name() if setting.on_gpu else "none"
    figures["cores"] = usable_cores()
    train, dev = (read_utterances(setting.speech / name) for name in ("train", "dev"))
    if setting.on_gpu:
        train, dev = sample(train, TRAIN_SECONDS), sample(dev, DEV_SECONDS)
    else:
        train = dev = sorted(train, key=lambda one: os.path.getsize(str(one.audio)))[:INTERPRETED_UTTERANCES]
    for name, utterances in ("train", train), ("dev", dev):
        write_folder(utterances, setting.work / name)
        figures[name] = f"{len(utterances)} utterances, {sum(probe(one).seconds for one in utterances):.0f} s"


def _train(setting: Setting, name: str, on_triton: bool, *overrides: str) -> float:
    """Run `ctxam train` into the work folder `name`, and return its seconds."""
    shutil.rmtree(setting.work / name, ignore_errors=True)  # or a run with --work would resume, and launch no kernel
    # The CPU's runs share the machine with the kernels' checks.
    threads = max(1, usable_cores() // (1 if on_triton else 2)) if setting.on_gpu else 1
    where = (f"device={setting.device}", "backend=triton") if on_triton else ("device=cpu",)
    corpus = [f"corpus.{part}={setting.work / part}" for part in ("train", "dev")]
    corpus += ["corpus=custom", f"corpus.lexicon={setting.speech / 'lexicon.txt'}"]
    arguments = *corpus, *where, f"threads={threads}", "evaluate=false", f"out={setting.work / name}", *overrides
    with mock.patch.object(sys, "argv", ["ctxam", "train", *arguments]):
        return timed(main)[1]


def _stored(setting: Setting, path: str) -> dict[str, Any]:
    assert (setting.work / path).exists(), f"{path} is missing, so the step that makes it has not passed."
    return json.loads((setting.work / path).read_text())


def _near(figures: Figures, name: str, found: float, expected: float, share: float) -> None:
    figures[name], figures[f"{name} on the CPU"] = found, expected
    assert abs(found - expected) <= share * abs(expected), f"The {name} is over {share:.1%} from the CPU's."


def sat_on_cpu(setting: Setting, figures: Figures) -> None:
    figures["seconds"] = _train(setting, "sat-cpu", False, "experiment=sat", *SHORT_SAT * (not setting.on_gpu))


def sat(setting: Setting, figures: Figures) -> None:
    """On an hour, the CPU's beam loses some paths and rounding grows other trees, so the two are only near."""
    figures["seconds"] = _train(setting, "sat", True, "experiment=sat", *SHORT_SAT * (not setting.on_gpu))
    found = _stored(setting, "sat/metrics.json")
    figures["seconds by stage"] = {name: stage["seconds"] for name, stage in found["stages"].items()}
    expected = _stored(setting, "sat-cpu/metrics.json")
    _near(
        figures, "log-likelihood", found["log_likelihood"], expected["log_likelihood"], 0.01 if setting.on_gpu else 1e-3
    )


def _chain(setting: Setting, name: str, on_triton: bool, figures: Figures) -> None:
    """Train one epoch from the CPU's SAT model. The chain stage takes the place of the default experiment's second."""
    _stored(setting, "sat-cpu/metrics.json")
    stage = "stage@stages.triphone=chain", "stages.triphone.iterations=1", *SHORT_CHAIN * (not setting.on_gpu)
    figures["seconds"] = _train(setting, name, on_triton, f"init={setting.work / 'sat-cpu/model'}", *stage)


def chain_on_cpu(setting: Setting, figures: Figures) -> None:
    _chain(setting, "chain-cpu", False, figures)


def chain(setting: Setting, figures: Figures) -> None:
    """A GPU draws other dropout masks and computes in bfloat16, so its losses are only near the CPU's."""
    _chain(setting, "chain", True, figures)
    found, expected = (
        _stored(setting, f"{run}/stages/triphone/stage.json")["curves"] for run in ("chain", "chain-cpu")
    )
    for name in "loss", "dev_loss":
        _near(figures, name.replace("_", " "), found[name][-1], expected[name][-1], 0.1 if setting.on_gpu else 1e-3)


def loaded(setting: Setting, run: str, on_triton: bool) -> tuple[ctxam.AcousticModel, Resources]:
    """Return the model of that `run` with the resources that run it on the Triton kernels, or else on the CPU's."""
    _stored(setting, f"{run}/metrics.json")
    resources = Resources(pick_device(setting.device), "triton") if on_triton else Resources()
    return ctxam.load_model(setting.work / run / "model").to(resources.device), resources


def _align(setting: Setting, utterances: list[ctxam.Utterance], figures: Figures) -> None:
    starts = []
    for on_triton in False, True:
        model, resources = loaded(setting, "sat-cpu", on_triton)
        results, seconds = timed(partial(ctxam.Aligner(model, resources=resources).align, utterances))
        figures["aligning, seconds" if on_triton else "aligning, seconds on the CPU"] = seconds
        starts.append(
            {(row, place): word.start for row, one in enumerate(results) for place, word in enumerate(one.words)}
        )
    expected, found = starts
    same = float(np.mean([abs(found.get(word, np.inf) - start) < 0.005 for word, start in expected.items()]))
    figures["share of words that start at the CPU's time"] = same
    assert same >= 0.98, "Too many words start at another time than on the CPU."


def _decode(setting: Setting, utterances: list[ctxam.Utterance], figures: Figures) -> None:
    lm = setting.speech / "trigram.arpa.gz"
    if not setting.on_gpu:  # the interpreter needs a small graph, and a model that has heard the words
        from ctxam.text.kneser_ney import estimate_ngrams

        lm = setting.work / "lm.arpa"
        lm.write_text(str(estimate_ngrams([[word.lower() for word in one.words] for one in utterances], 2)))
        utterances = utterances[:1]
    references, words = {one.id: list(one.words) for one in utterances}, {}
    runs = {"on the CPU": ("sat-cpu", False), "with Triton": ("sat-cpu", True)}
    if setting.on_gpu:
        runs["of the model that Triton trained"] = "sat", True
    for name, (run, on_triton) in runs.items():
        model, resources = loaded(setting, run, on_triton)
        recogniser = ctxam.Recogniser(model, lm, resources=resources)
        if setting.on_gpu and run == "sat-cpu":  # the first run compiles
            one = [timed(partial(recogniser.transcribe, utterances[:1]))[1] for _ in range(2)]
            figures[f"one utterance {name}, seconds"] = one[1]
        results, figures[f"decoding {name}, seconds"] = timed(partial(recogniser.transcribe, utterances))
        words[name] = {utterance.id: result.words for utterance, result in zip(utterances, results, strict=True)}
        figures[f"WER {name}"] = score(references, words[name]).rate
    differing = figures["words that differ from the CPU's, %"] = score(words["on the CPU"], words["with Triton"]).rate
    assert any(words["on the CPU"].values()) and differing <= DIFFERING_WORDS, (
        "The two decoders' words differ too much."
    )
    worst = max(figures[f"WER {name}"] for name in runs)
    assert worst <= 1.15 * figures["WER on the CPU"], "A WER is over 15 % above the CPU's."


def align_and_decode(setting: Setting, figures: Figures) -> None:
    utterances = read_utterances(setting.work / "dev")
    _align(setting, utterances, figures)
    _decode(setting, utterances, figures)
