"""Each command's keys. Hydra refuses any other key, and any value of the wrong type."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING


@dataclass
class Computing:
    out: str = MISSING
    device: str = "auto"
    backend: str = "auto"
    threads: int | None = None
    seed: int = 0
    cache: str | None = None
    allow: list[str] = field(default_factory=list)


@dataclass
class Train(Computing):
    # Objects with a `_target_`, which `objects.build` checks against their own dataclasses.
    corpus: Any = MISSING
    features: Any = MISSING
    stages: dict[str, Any] = field(default_factory=dict)
    init: str | None = None
    evaluate: bool = True
    store: str | None = None
    tensorboard: bool = False
    beam: float | None = None
    max_active: int | None = None
    lattice_beam: float | None = None


@dataclass
class Align(Computing):
    model: str = MISSING
    data: str = MISSING
    lexicon: str | None = None
    beam: float | None = None


@dataclass
class Decode(Align):
    lm: str = MISSING
    lm_weight: float | None = None
    word_penalty: float | None = None
    max_active: int | None = None


@dataclass
class Score:
    ref: str = MISSING
    hyp: str = MISSING


@dataclass
class Tying:
    model: str = MISSING
    phone: str | None = None
    context: str | None = None
    position: str | None = None
    rank: list[str] | None = None
    state: int | None = None
    out: str | None = None
    allow: list[str] = field(default_factory=list)


SCHEMAS = {"train": Train, "align": Align, "decode": Decode, "score": Score, "tying": Tying}
