"""What a program written against a release may use. `interface.txt` may gain names, and may never lose one."""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

from hydra.utils import get_class
from omegaconf import OmegaConf
from support import ROOT

from ctxam.cli.schema import SCHEMAS

PACKAGES = "ctxam", "ctxam.features", "ctxam.tying", "ctxam.training", "ctxam.training.stages"


def names():
    """Each name with its parameters. One that can be given by position has its place."""
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            yield f"{package.__name__}.{name}"
            value = getattr(package, name)
            if name not in ("CtxamError", "Job", "Scorer"):  # users never build these
                for place, one in enumerate(inspect.signature(value).parameters.values()):
                    yield f"{package.__name__}.{name} {one.name}{f':{place}' * (one.kind != one.KEYWORD_ONLY)}"
    for command, schema in SCHEMAS.items():
        yield from (f"{command} {field.name}" for field in dataclasses.fields(schema))
    for path in ROOT.glob("configs/*/*.yaml"):
        yield f"{path.parent.name}= {path.stem}"
        if path.parent.name == "corpus":
            kind = get_class(OmegaConf.load(path)._target_)
            yield from (f"corpus={path.stem} {field.name}" for field in dataclasses.fields(kind))


def test_the_public_interface_is_the_recorded_one():
    recorded = set()
    for owner, *members in map(str.split, Path(__file__).with_name("interface.txt").read_text().splitlines()):
        recorded |= {f"{owner} {member}" for member in members} | ({owner} if owner.startswith("ctxam.") else set())
    present = set(names())
    assert sorted(recorded - present) == [], "These were released, so they must keep working."
    assert sorted(present - recorded) == [], "If these are meant to be public for good, add them to interface.txt."
