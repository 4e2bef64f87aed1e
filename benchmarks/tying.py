"""Tying from the training set's statistics, and agglomerating from a model's stored counts."""

from functools import partial

from benchmarks.bench import Bench, timed
from ctxam import load_model
from ctxam.corpus.corpora import Corpus
from ctxam.training.job import Job, Record
from ctxam.training.sets import Sets
from ctxam.training.stages import CompleteLinkStage, GeneralisedStage, TreeStage, TwoStepStage

SIZE = 2000
METHODS = {
    "tree": TreeStage(leaves=SIZE),
    "tree, cross-validated": TreeStage(leaves=SIZE, min_count=50, cross_validate=True),
    "tree, merged from 3,000": TreeStage(leaves=SIZE, merge_from=3000),
    "single tree, until words differ": TreeStage(leaves=SIZE, single_tree=True, split_until="words_differ"),
    "tree, two groups, smoothed": TreeStage(leaves=SIZE, coupled_groups=True, smoothing=500),
    "tree, full covariance, smoothed": TreeStage(leaves=SIZE, full_covariance=True, smoothing=500),
    "two steps": TwoStepStage(clusters=SIZE),
    "generalised triphones": GeneralisedStage(clusters=SIZE),
    "complete link, Bhattacharyya": CompleteLinkStage(clusters=SIZE, distance="bhattacharyya"),
}


def run(bench: Bench) -> None:
    model = load_model(bench.model())
    speech = bench.features(model, "train")
    groups = {speaker: "ab"[number % 2] for number, speaker in enumerate(speech.store.speakers)}  # any two will do
    sets = Sets(Corpus([], model.lexicon, groups=groups), speech.resources, bench.work)
    job = Job(sets, speech, bench.work, Record(""))
    alignment = job.align(model)
    for name, method in METHODS.items():
        tie = partial(method.tie, method.statistics(model, model.hmms.phones, alignment, job), model.lexicon)
        print(f"{name}: {bench.medians(partial(timed, tie))[0]:.1f} s")
    model = load_model(bench.model("agglomeration"))
    for threshold, hierarchy in (0, None), (10, None), (100, None), (200, "arpabet"):
        seconds = bench.seconds(partial(model.agglomerate, threshold, hierarchy))
        print(f"agglomerating at threshold {threshold}, with {hierarchy or 'no'} classes: {seconds:.1f} s")
