"""ctxam, viter and the Montreal Forced Aligner, each trained by its default recipe on the same speech.

They are scored on `timit-sample`, which lies beside the corpus. The peers train for about half an hour on each hour of
speech, so all models are kept in the work folder.
"""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench
from benchmarks.peers import as_dictionary, as_wav, present, seconds
from ctxam.corpus.audio import probe
from ctxam.corpus.layouts import read_utterances
from ctxam.evaluation.boundaries import summaries
from ctxam.io.timed_labels import read_timed
from ctxam.text.lexicon_files import read_lexicon

SHORT_SECONDS = 480
TRAIN = {
    "ctxam": "ctxam train experiment=aligner corpus=custom corpus.train={train} corpus.lexicon={words} evaluate=false "
    "stages.monophone.built_in=false threads={threads} out={work}/ctxam",
    "viter": "viter train {train} --dict {words} -o {work}/viter --cpu",
    "mfa": "mfa train {train} {words} {work}/mfa.zip -j {threads} --clean --quiet",
}
ALIGN = {
    "ctxam": "ctxam align model={work}/ctxam/model data={data} threads={threads} out={out}",
    "viter": "viter align {data} {work}/viter -o {out} --dict {words} --cpu",
    "mfa": "mfa align {data} {words} {work}/mfa.zip {out} -j {threads} --clean --quiet",
}
IMPORTED = "ctxam align model={work}/mfa.zip lexicon={words} data={data} threads={threads} out={out}"
MODELS = {"ctxam": "ctxam/metrics.json", "viter": "viter", "mfa": "mfa.zip"}


def run(bench: Bench) -> None:
    sample, work = bench.timit_sample, bench.work / f"aligners-{bench.every}"
    lexicon = read_lexicon(sample / "lexicon.dict") | read_lexicon(bench.corpus / "lexicon.txt")
    train = as_wav(read_utterances(bench.corpus / "train")[:: bench.every], work / "train")
    command = partial(
        seconds, bench, work=work, train=train, words=as_dictionary(lexicon.unstressed(), work / "words.dict")
    )
    aligners = {name: template for name, template in ALIGN.items() if present(name)}
    for name in aligners:
        if not (work / MODELS[name]).exists():
            print(f"{name} trains in {command(TRAIN[name]):.0f} s")
    aligners |= {"ctxam with mfa's model": IMPORTED} if "mfa" in aligners else {}

    print("Mean error in ms, and the percent within 10 and 25 ms")
    labelled = as_wav(read_utterances(sample), work / "timit")
    for name, template in aligners.items():
        with bench.scratch() as out:
            command(template, data=labelled, out=out)
            rows = summaries(read_timed(sample), read_timed(Path(out)))
        errors = (
            f"{kind} {rows[kind].mean:.1f}, {rows[kind].within[0]:.1f}, {rows[kind].within[1]:.1f}"
            for kind in ("words", "phones")
        )
        print(f"{name}: {'; '.join(errors)}")

    def aligning(template: str, data: Path) -> float:
        with bench.scratch() as out:
            return command(template, data=data, out=out)

    test = read_utterances(bench.corpus / "test")
    short = test[: np.searchsorted(np.cumsum([probe(one).seconds for one in test]), SHORT_SECONDS)]
    for title, utterances in ("eight minutes", short), ("the test set", test):
        data = as_wav(utterances, work / f"test-{len(utterances)}")
        times = bench.medians(*(partial(aligning, template, data) for template in aligners.values()))
        print(
            f"Aligning {title}:", ", ".join(f"{name} {time:.1f} s" for name, time in zip(aligners, times, strict=True))
        )
