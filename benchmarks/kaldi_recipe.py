"""Kaldi's own programs, from WAV files to a SAT model, with the schedules of its standard scripts.

conda-forge's `kaldi` has the programs but not the scripts. Their diagnostics, which take time, are left out here.
"""

import math
import subprocess
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ctxam.corpus.utterance import Utterance
from ctxam.text.lexicon import Lexicon

SUFFIXES = "_B", "_E", "_I", "_S"
SCALES = "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"
MONOPHONE_REALIGNING = {*range(1, 11), 12, 14, 16, 18, 20, 23, 26, 29, 32, 35, 38}
REALIGNING = {10, 20, 30}
TRANSFORMING = {2, 4, 6, 12}
# The arcs of each state of a speech phone and of silence.
SPEECH = [{state: 0.75, state + 1: 0.25} for state in range(3)]
SILENCE = [dict.fromkeys(range(4), 0.25), *[dict.fromkeys(range(1, 5), 0.25)] * 3, {4: 0.75, 5: 0.25}]
NORMALISED = "apply-cmvn --utt2spk=ark:utt2spk.JOB scp:cmvn.JOB.scp scp:{}.JOB.scp ark:- |"
DELTAS = f"{NORMALISED} add-deltas ark:- ark:- |"
SPLICED = f"{NORMALISED} splice-feats --left-context=3 --right-context=3 ark:- ark:- |".format("feats")
PROJECTED = f"{SPLICED} transform-feats lda.mat ark:- ark:- |"
ADAPTED = f"{PROJECTED} transform-feats --utt2spk=ark:utt2spk.JOB ark:trans.JOB ark:- ark:- |"


def _topology(phones: Sequence[int], states: list[dict[int, float]]) -> str:
    lines = ["<TopologyEntry> <ForPhones>", *map(str, phones), "</ForPhones>"]
    for state, arcs in enumerate(states):
        lines += [
            f"<State> {state} <PdfClass> {state}",
            *(f"<Transition> {a} {b}" for a, b in arcs.items()),
            "</State>",
        ]
    return "\n".join([*lines, f"<State> {len(states)} </State> </TopologyEntry>"])


class KaldiRecipe:
    """Works in `folder`, in so many `jobs`. JOB in a command stands for each job's number."""

    def __init__(self, folder: Path, jobs: int) -> None:
        self.folder = folder
        self.jobs = range(jobs)
        self.silence = "1:2:3:4:5:6:7:8:9:10"

    def _write(self, name: str, lines: Sequence[str]) -> None:
        (self.folder / name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")

    def _run(self, *commands: str) -> None:
        def one(command: str) -> None:
            done = subprocess.run(["bash", "-o", "pipefail", "-c", command], cwd=self.folder, capture_output=True)
            if done.returncode:
                raise SystemExit(f"{command}\n{done.stderr.decode(errors='replace')[-2000:]}")

        for command in commands:
            with ThreadPoolExecutor() as pool:
                list(pool.map(one, {command.replace("JOB", str(job)) for job in self.jobs}))

    def prepare(self, utterances: Sequence[Utterance], lexicon: Lexicon) -> None:
        """The language and the data, which are not timed. Phones carry their position in the word."""
        sets = [[name + suffix for suffix in ("", *SUFFIXES)] for name in ("SIL", "SPN")]
        sets += [[name + suffix for suffix in SUFFIXES] for name in lexicon.phones]
        phones = {name: number for number, name in enumerate((name for names in sets for name in names), 1)}
        rows = [" ".join(str(phones[name]) for name in names) for names in sets]
        self._write("sets.int", rows)
        self._write("roots.int", [f"shared split {row}" for row in rows])
        self._write("extra.int", [" ".join(str(phones[n]) for n in phones if n.endswith(end)) for end in SUFFIXES])
        entries = _topology(range(11, len(phones) + 1), SPEECH), _topology(range(1, 11), SILENCE)
        self._write("topo", ["<Topology>", *entries, "</Topology>"])

        words = {word: number for number, word in enumerate(lexicon, 2)}
        pronunciations = [(1, ("SPN",)), *((words[word], variant.phones) for word, variant in lexicon.entries())]
        half = math.log(2)
        arcs = [f"0 1 0 0 {half}", f"0 2 0 0 {half}", "2 1 1 0", "1"]
        states = 3
        for word, names in pronunciations:
            ends = ["_S"] if len(names) == 1 else ["_B", *["_I"] * (len(names) - 2), "_E"]
            source = 1
            for name, end in zip(names[:-1], ends, strict=False):
                arcs.append(f"{source} {states} {phones[name + end]} {word * (source == 1)}")
                source, states = states, states + 1
            arcs += [f"{source} {to} {phones[names[-1] + ends[-1]]} {word * (source == 1)} {half}" for to in (1, 2)]
        self._write("L.txt", arcs)
        self._run("fstcompile L.txt | fstarcsort --sort_type=olabel > L.fst")

        speakers = sorted({one.speaker for one in utterances})
        shortest = {one.id for one in sorted(utterances, key=lambda one: len(one.words))[: len(utterances) // 3]}
        for job in self.jobs:
            own = sorted(
                (one for one in utterances if one.speaker in speakers[job :: len(self.jobs)]), key=lambda one: one.id
            )
            self._write(f"wav.{job}.scp", [f"{one.id} {one.audio}" for one in own])
            self._write(f"utt2spk.{job}", [f"{one.id} {one.speaker}" for one in own])
            self._write(
                f"spk2utt.{job}",
                [
                    " ".join([name, *(one.id for one in own if one.speaker == name)])
                    for name in speakers[job :: len(self.jobs)]
                ],
            )
            texts = [
                " ".join([one.id, *(str(words.get(lexicon.headword(word), 1)) for word in one.words)]) for one in own
            ]
            self._write(f"feats.text.{job}", texts)
            self._write(f"short.text.{job}", [text for text in texts if text.split()[0] in shortest])

    def _graphs(self, part: str = "feats") -> None:
        self._run(f"compile-train-graphs tree mdl L.fst ark:{part}.text.JOB 'ark:|gzip -c > fsts.JOB.gz'")

    def _align(self, features: str, beam: int = 10) -> None:
        inputs = f"mdl 'ark:gunzip -c fsts.JOB.gz|' 'ark,s,cs:{features}'"
        self._run(f"gmm-align-compiled {SCALES} --beam={beam} --retry-beam={4 * beam} {inputs} ark:ali.JOB")

    def _update(self, features: str, gaussians: int) -> None:
        self._run(
            f"gmm-acc-stats-ali mdl 'ark,s,cs:{features}' ark,s,cs:ali.JOB JOB.acc",
            f"gmm-est --mix-up={gaussians} --power=0.25 mdl 'gmm-sum-accs - *.acc|' new.mdl && mv new.mdl mdl",
        )

    def _posteriors(self) -> str:
        return f"ali-to-post ark:ali.JOB ark:- | weight-silence-post 0.0 {self.silence} mdl ark:- ark:- |"

    def _monophones(self) -> None:
        features = DELTAS.format("short")
        first = f"ark,s,cs:{features} subset-feats --n=10 ark:- ark:- |".replace("JOB", "0")
        self._run(
            "awk 'NR == FNR {kept[$1]; next} $1 in kept' short.text.JOB feats.JOB.scp > short.JOB.scp",
            f"gmm-init-mono --shared-phones=sets.int '--train-feats={first}' topo 39 mdl tree",
        )
        self._graphs("short")
        self._run(f"align-equal-compiled 'ark:gunzip -c fsts.JOB.gz|' 'ark,s,cs:{features}' ark:ali.JOB")
        for iteration in range(40):
            if iteration in MONOPHONE_REALIGNING:
                self._align(features, 6 if iteration == 1 else 10)
            self._update(features, 127 + (1000 - 127) * min(iteration, 30) // 30)
        self._graphs()
        self._align(DELTAS.format("feats"))

    def _triphones(self, features: str, leaves: int, gaussians: int, transform: Callable[[], None] | None) -> None:
        self._run(
            f"acc-tree-stats --ci-phones={self.silence} mdl 'ark,s,cs:{features}' ark:ali.JOB JOB.treeacc",
            "sum-tree-stats treeacc *.treeacc && cluster-phones treeacc sets.int questions.int",
            "cat extra.int >> questions.int && compile-questions topo questions.int questions.qst",
            f"build-tree --max-leaves={leaves} --cluster-thresh=-1 treeacc roots.int questions.qst topo tree",
            "gmm-init-model tree treeacc topo new.mdl",
            "convert-ali mdl new.mdl tree ark:ali.JOB ark:converted.JOB && mv converted.JOB ali.JOB",
            "mv new.mdl mdl",
        )
        self._graphs()
        for iteration in range(1, 35):
            if iteration in REALIGNING:
                self._align(features)
            if transform and iteration in TRANSFORMING:
                transform()
            self._update(features, leaves + (gaussians - leaves) * min(iteration - 1, 25) // 25)

    def _mllt(self) -> None:
        self._run(
            f"{self._posteriors()} gmm-acc-mllt --rand-prune=4 mdl 'ark,s,cs:{PROJECTED}' ark:- JOB.macc",
            "est-mllt mllt.mat *.macc && gmm-transform-means mllt.mat mdl mdl",
            "compose-transforms mllt.mat lda.mat lda.mat",
        )

    def _fmllr(self, first: bool = False) -> None:
        estimate = f"{self._posteriors()} gmm-est-fmllr --spk2utt=ark:spk2utt.JOB mdl"
        if first:
            return self._run(f"{estimate} 'ark,s,cs:{PROJECTED}' ark:- ark:trans.JOB")
        self._run(
            f"{estimate} 'ark,s,cs:{ADAPTED}' ark:- ark:step.JOB",
            "compose-transforms --b-is-affine=true ark:step.JOB ark:trans.JOB ark:both.JOB && mv both.JOB trans.JOB",
        )

    def train(self, leaves: int, gaussians: int) -> dict[str, float]:
        """The seconds from the audio to the `triphone` model, and to the `sat` model."""
        started = time.perf_counter()
        self._run(
            "compute-mfcc-feats --use-energy=false scp:wav.JOB.scp ark:- "
            "| copy-feats --compress=true ark:- ark,scp:feats.JOB.ark,feats.JOB.scp",
            "compute-cmvn-stats --spk2utt=ark:spk2utt.JOB scp:feats.JOB.scp ark,scp:cmvn.JOB.ark,cmvn.JOB.scp",
        )
        self._monophones()
        self._triphones(DELTAS.format("feats"), leaves, gaussians, None)
        seconds = {"triphone": time.perf_counter() - started}
        self._align(DELTAS.format("feats"))
        self._run(
            f"{self._posteriors()} acc-lda --rand-prune=4 mdl 'ark,s,cs:{SPLICED}' ark,s,cs:- JOB.ldaacc",
            "est-lda --dim=40 lda.mat *.ldaacc",
        )
        self._triphones(PROJECTED, leaves, gaussians, self._mllt)
        self._align(PROJECTED)
        self._fmllr(first=True)
        self._triphones(ADAPTED, leaves, gaussians, self._fmllr)
        self._run(
            "ali-to-post ark:ali.JOB ark:- "
            f"| gmm-acc-stats-twofeats mdl 'ark,s,cs:{ADAPTED}' 'ark,s,cs:{PROJECTED}' ark,s,cs:- JOB.acc",
            "gmm-est --remove-low-count-gaussians=false mdl 'gmm-sum-accs - *.acc|' final.alimdl",
        )
        return seconds | {"sat": time.perf_counter() - started}
