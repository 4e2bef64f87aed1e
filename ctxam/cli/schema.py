"""Each command's keys. Hydra refuses any other key, and any value of the wrong type."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING


@dataclass
class Doctor:
    device: str = "auto"
    backend: str = "auto"
    threads: int | None = None


@dataclass
class Computing(Doctor):
    out: str = MISSING
    seed: int = 0
    deterministic: bool = False
    cache: str | None = None
    store: str | None = None
    commands: bool = False
    allow: list[str] = field(default_factory=list)


@dataclass
class Train(Computing):
    # Objects with a `_target_`, which `objects.build` checks against their own dataclasses.
    corpus: Any = MISSING
    features: Any = MISSING
    stages: dict[str, Any] = field(default_factory=dict)
    init: str | None = None
    evaluate: bool | None = None
    tensorboard: bool = False
    beam: float | None = None
    max_active: int | None = None
    lattice_beam: float | None = None


@dataclass
class Listening(Computing):
    model: str = MISSING
    data: str = MISSING
    threshold: float | None = None
    hierarchy: str | None = None
    beam: float | None = None


@dataclass
class Pronouncing(Computing):
    data: str = MISSING
    model: str | None = None
    language: str | None = None
    lexicon: str | None = None
    words: str | None = None
    encoding: str | None = None
    stress: bool = False
    guess: bool = True
    tiers: list[str] = field(default_factory=list)


@dataclass
class Adapt(Pronouncing):
    corrected: str | None = None


@dataclass
class Align(Pronouncing):
    threshold: float | None = None
    hierarchy: str | None = None
    beam: float | None = None
    adapt: bool | None = None
    refine: bool | None = None
    anchor: bool | None = None
    formats: list[str] = field(default_factory=lambda: ["textgrid", "ctm"])
    clock: str = "utterance"
    states: bool = False
    picture: str | None = None
    min_score: float | None = None
    min_seconds: float | None = None
    max_seconds: float | None = None


@dataclass
class Searching(Listening):
    lm_weight: float | None = None
    word_penalty: float | None = None
    max_active: int | None = None


@dataclass
class Decode(Searching):
    lm: str = MISSING
    nbest: int | None = None
    times: bool = False
    rescore: str | None = None
    lattice_beam: float | None = None
    lexicon: str | None = None
    encoding: str | None = None


@dataclass
class Phones(Searching):
    bigram: str = MISSING
    ref: str | None = None
    fold: str | None = None


@dataclass
class Check(Align):
    out: str = ""


@dataclass
class Score:
    ref: str = MISSING
    hyp: str = MISSING
    other: str | None = None


@dataclass
class Shifts:
    model: str = "english"
    ref: str = MISSING
    hyp: str = MISSING
    out: str = MISSING
    allow: list[str] = field(default_factory=list)


@dataclass
class Import:
    source: str = MISSING
    lexicon: str = MISSING
    encoding: str | None = None
    adapt: bool | None = None
    out: str = MISSING


@dataclass
class Export(Computing):
    model: str = MISSING
    data: str | None = None


@dataclass
class Report:
    runs: list[str] = MISSING
    out: str = MISSING


@dataclass
class View:
    alignments: str = MISSING
    out: str | None = None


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


SCHEMAS = {
    "train": Train,
    "align": Align,
    "adapt": Adapt,
    "decode": Decode,
    "phones": Phones,
    "check": Check,
    "score": Score,
    "report": Report,
    "view": View,
    "tying": Tying,
    "doctor": Doctor,
    "shifts": Shifts,
    "import": Import,
    "export": Export,
}
