"""What a program written against a release may use. `interface.txt` may gain names, and may never lose one.

A line is an owner and its members. A parameter that can be given by position has its place, as in `scores:0`.
"""

import dataclasses
import inspect
from importlib import import_module

import pytest
import torch
from hydra.utils import get_class
from omegaconf import OmegaConf
from support import ROOT, STORED, go_on, metrics, run_ctxam

import ctxam
from ctxam.cli.schema import SCHEMAS
from ctxam.training import Stage
from ctxam.training.released import moved_keys
from docs.hooks.reference import PACKAGES

NEVER_BUILT_BY_USERS = "CtxamError", "Job", "Lattice", "Scorer", "TrainingData", "CrossEntropy", "FullSum"
ONLY_KEYS_ARE_PUBLIC = "FMLLR", "MaximumPosterior", "MixingUp", "Contexts", "LatticeSearch", "WarmupDecay"
FOREIGN_BASES = torch.nn.Module(), torch.optim.Optimizer, ValueError, tuple


def recorded(*prefixes):
    names = set()
    for owner, *members in map(str.split, (ROOT / "tests/interface.txt").read_text().splitlines()):
        if owner.startswith(prefixes):
            names |= {f"{owner} {member}" for member in members}
            names |= {owner} if owner.startswith("ctxam.") else set()
    return names


def parameters(function):
    listed = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    for place, parameter in enumerate(listed):
        yield parameter.name if parameter.kind == parameter.KEYWORD_ONLY else f"{parameter.name}:{place}"


def members(owner, value):
    """The attributes of a class or an object, and its methods with their parameters."""
    kind = value if isinstance(value, type) else type(value)
    settings = set(inspect.signature(kind).parameters) if dataclasses.is_dataclass(value) and value is kind else set()
    bases = (base for base in FOREIGN_BASES if issubclass(kind, base if isinstance(base, type) else type(base)))
    foreign = {name for base in bases for name in dir(base)} - {"forward", "step"}
    for name in set(dir(value)) - foreign - settings:
        member = getattr(value, name, None)
        if name.startswith("_") or getattr(member, "__name__", "") == "_forward_unimplemented":
            continue
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield f"{owner} .{name}()"
            yield from (f"{owner} .{name}({parameter})" for parameter in parameters(member))
        else:
            yield f"{owner} .{name}"


def example(kind):
    """An object of a stage's class, on which its parts' methods can be looked up; any other class as it is."""
    if not issubclass(kind, Stage) or kind is Stage:
        return kind
    return kind(other="earlier") if kind.__name__ == "Blend" else kind()


def exported_names():
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            owner, value = f"{package.__name__}.{name}", getattr(package, name)
            yield owner
            settings = [] if name in NEVER_BUILT_BY_USERS else list(parameters(value))
            settings += list(moved_keys(value)) if isinstance(value, type) else []
            yield from (f"{owner} {parameter}" for parameter in settings)
            if isinstance(value, type) and name not in ONLY_KEYS_ARE_PUBLIC:
                keys = {f"{owner} .{setting}" for setting in settings}
                yield from set(members(owner, example(value))) - (keys - recorded(owner))


def config_names():
    for command, schema in SCHEMAS.items():
        yield from (f"command:{command} {field.name}" for field in dataclasses.fields(schema))
    for path in ROOT.glob("configs/*/*.yaml"):
        yield f"config:{path.parent.name}= {path.stem}"
        if path.parent.name == "corpus":
            kind = get_class(OmegaConf.load(path)._target_)
            yield from (f"config:corpus={path.stem} {field.name}" for field in dataclasses.fields(kind))


def test_the_exported_names_and_the_keys_are_the_recorded_ones():
    present, promised = {*exported_names(), *config_names()}, recorded("ctxam.", "command:", "config:")
    assert sorted(promised - present) == [], "These were released, so they must keep working."
    assert sorted(present - promised) == [], "If these are meant to be public for good, add them to interface.txt."


@dataclasses.dataclass(kw_only=True)
class Spy(Stage):
    """Keeps what a stage is handed."""

    def step(self, model, job, iteration):
        alignment, batch = job.align(model), next(iter(job.speech.read(model)))
        HANDED.update(
            {
                "job": job,
                "job.speech": job.speech,
                "job.speech.batches": job.speech.batches,
                "job.speech.read()": batch,
                "job.ranks": job.ranks,
                "job.record": job.record,
                "job.corpus": job.corpus,
                "job.corpus.train[]": job.corpus.train[0],
                "job.align()": alignment,
                "job.align().batches[]": alignment.batches[0],
            }
        )
        return model


HANDED = {}


def reachable_objects(run, tmp_path, monkeypatch):
    """Objects that exported names hand out, by the expression that gives them."""
    monkeypatch.setattr(torch.nn, "Spy", Spy, raising=False)
    go_on(run, tmp_path, "stages.triphone._target_=torch.nn.Spy", "evaluate=false")
    model, combination = ctxam.load_model(STORED / "1-adapted"), ctxam.load_model(STORED / "1-landmarks").scorer
    word = ctxam.load_model(run / "model").align(min((run / "corpus/test").rglob("*.wav")), "see")[0]
    gmm = ctxam.GaussianMixtures.single(torch.zeros(1, 1), torch.ones(1, 1))
    parts = "front_end", "lexicon", "hmms", "weights", "adaptation"
    return HANDED | {
        "model": model,
        **{f"model.{part}": getattr(model, part) for part in parts},
        "model.hmms.tying": model.hmms.tying,
        "model.align()[]": word,
        "model.align()[].phones[]": word.phones[0],
        "GaussianMixtures()": gmm,
        "GaussianMixtures().accumulate()": gmm.accumulate(torch.zeros(1, 1), torch.ones(1, 1)),
        "BackOffCombination()": combination,
        "BackOffTerms()": combination.terms,
        "TranscriptGraphs()": ctxam.TranscriptGraphs({"a": "x"}),
        "HMMLoss()": ctxam.HMMLoss(),
        "MCELoss()": ctxam.MCELoss(),
        "MLP()": ctxam.MLP(1, 1),
        "TDNN()": ctxam.TDNN(1, 1),
    }


def test_the_objects_that_are_handed_out_keep_their_members(run, tmp_path, monkeypatch):
    objects = reachable_objects(run, tmp_path, monkeypatch)
    present = {name for owner, value in objects.items() for name in members(f"object:{owner}", value)}
    assert sorted(recorded("object:") - present) == []


def key_paths(value, prefix=""):
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from key_paths(inner, f"{prefix}{key}.")


def outputs(command, run, out):
    """The files that a command writes with every option on, and the keys of its `metrics.json`."""
    speaker = min((run / "corpus/test").glob("?test*"))
    take, model = min(speaker.glob("*.wav")), f"model={run / 'model'}"
    truth = run / "corpus/test/truth.ctm"
    arguments = {
        "align": [model, f"data={take}", "states=true", f"picture={take.stem}"],
        "decode": [model, f"data={take}", f"lm={run / 'corpus/lm.arpa'}", "nbest=2", "times=true"],
        "phones": [model, f"data={take}", f"bigram={truth}", f"ref={truth}"],
        "tying": [model],
    }
    if command == "train":
        out = run
    else:
        run_ctxam(command, *arguments[command], f"out={out}")
    files = (path.relative_to(out) for path in out.rglob("*") if path.is_file())
    names = [path.as_posix() for path in files if path.parts[0] not in ("corpus", "features", ".ctxam")]
    yield from (f"files:{command} {name}".replace(take.stem, "NAME") for name in names)
    if (out / "metrics.json").exists():
        yield from (f"metrics:{command} {key}".replace(take.stem, "NAME") for key in key_paths(metrics(out)))


@pytest.mark.parametrize("command", ["train", "align", "decode", "phones", "tying"])
def test_each_command_writes_the_recorded_files_and_metrics(command, run, tmp_path):
    assert set(outputs(command, run, tmp_path)) == recorded(f"files:{command}", f"metrics:{command}")


def test_mixture_statistics_keep_the_old_names_of_their_sums():
    gmm = ctxam.GaussianMixtures.single(torch.zeros(1, 1), torch.ones(1, 1))
    statistics = gmm.accumulate(torch.full((1, 1), 3.0), torch.ones(1, 1))
    assert (statistics.shifts.item(), statistics.spreads.item()) == (3, 9)
    pickled = object.__new__(type(statistics))
    pickled.__setstate__({"counts": statistics.counts, "shifts": statistics.shifts, "spreads": statistics.spreads})
    assert [sums.item() for sums in (pickled + statistics).tensors()] == [2, 6, 18]
    built = type(statistics)(counts=statistics.counts, shifts=statistics.spreads, spreads=statistics.shifts)
    assert [sums.item() for sums in built.tensors()] == [1, 9, 3]
    assert [sums.item() for sums in dataclasses.replace(built, shifts=torch.zeros(1, 1)).tensors()] == [1, 0, 3]
    with pytest.raises(TypeError, match="second_order"):
        type(statistics)(statistics.counts, statistics.shifts)
