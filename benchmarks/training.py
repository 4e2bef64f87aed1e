"""From WAV files to triphones and to a SAT model, beside Kaldi's own programs and viter. Each runs once.

Kaldi is given the numbers of states and Gaussians that ctxam chose. viter stops at its first SAT model.
"""

import json
from functools import partial
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.kaldi_recipe import KaldiRecipe
from benchmarks.peers import as_dictionary, as_wav, present, seconds
from ctxam.corpus.layouts import read_utterances
from ctxam.text.lexicon_files import read_lexicon

CTXAM = (
    "ctxam train experiment={experiment} corpus=custom corpus.train={train} corpus.lexicon={words} corpus.guess=false "
    "evaluate=false device=cpu threads={threads} out={work}/{experiment}"
)
VITER = "viter train {train} --dict {words} -o {work}/viter --sat-rounds 1 --no-pron-probs --cpu"


def run(bench: Bench) -> None:
    lexicon = read_lexicon(bench.corpus / "lexicon.txt")
    with bench.scratch() as folder:
        work = Path(folder)
        train = as_wav(read_utterances(bench.corpus / "train")[:: bench.every], work / "train")
        command = partial(seconds, bench, work=work, train=train, words=as_dictionary(lexicon, work / "words.dict"))
        command("ctxam train experiment=sat evaluate=false device=cpu out={work}/demo")  # compiles the kernels
        own = {experiment: command(CTXAM, experiment=experiment) for experiment in ("triphone", "sat")}

        def show(peer: str, times: dict[str, float]) -> None:
            for name, time in times.items():
                print(f"{name}: {peer} {time:.0f} s, ctxam {own[name]:.1f} s, {time / own[name]:.1f} times as fast")

        print(f"On one in {bench.every} utterances, ctxam takes {own['triphone']:.1f} s and {own['sat']:.1f} s")
        if present("gmm-est"):
            sizes = json.loads((work / "sat" / "metrics.json").read_text())["stages"]["sat"]
            kaldi = KaldiRecipe(work, bench.threads)
            kaldi.prepare(read_utterances(train), lexicon)
            show("Kaldi", kaldi.train(sizes["emissions"], sizes["gaussians"]))
        if present("viter"):
            show("viter", {"sat": command(VITER)})
