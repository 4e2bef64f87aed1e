"""Reading back the folder of `ctxam train` or `ctxam decode`."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rapidfuzz.distance import Levenshtein

from ctxam.corpus.text import read_lines
from ctxam.corpus.transcripts import read_transcripts
from ctxam.evaluation.errors import Errors, errors_by_utterance, normalise
from ctxam.evaluation.significance import Comparison, compare
from ctxam.runtime.errors import CtxamError, require

SAMPLES = "samples.json"


def _json(path: Path) -> Any:
    text = "\n".join(line for _, line in read_lines(path))
    try:
        return json.loads(text)
    except ValueError:
        raise CtxamError(f"{path}: this is not what ctxam wrote. Delete it, and run the same command again.") from None


@dataclass
class Scored:
    """One set's results."""

    references: dict[str, tuple[str, ...]]
    hypotheses: dict[str, tuple[str, ...]]

    def errors(self) -> list[Errors]:
        return errors_by_utterance(dict(sorted(self.references.items())), self.hypotheses)

    def against(self, other: "Scored") -> Comparison | None:
        """None if the two are not of the same utterances."""
        return compare(self.errors(), other.errors()) if self.references == other.references else None

    def confusions(self) -> dict[str, Counter[tuple[str, str]]]:
        """What was said and what was heard, for each of `replace`, `delete` and `insert`."""
        counts = {kind: Counter[tuple[str, str]]() for kind in ("replace", "delete", "insert")}
        for name, words in self.references.items():
            said, heard = normalise(words), normalise(self.hypotheses.get(name, ()))
            for edit in Levenshtein.editops(said, heard):
                first = "" if edit.tag == "insert" else said[edit.src_pos]
                counts[edit.tag][first, "" if edit.tag == "delete" else heard[edit.dest_pos]] += 1
        return counts


@dataclass
class Run:
    name: str
    metrics: dict[str, Any]
    records: dict[str, dict[str, Any]]  # each stage's
    sets: dict[str, Scored]
    samples: list[dict[str, Any]]
    skipped: list[list[str]]  # ids and reasons

    @classmethod
    def read(cls, folder: Path, name: str) -> "Run":
        unfinished = f"{folder} is not a finished run. Give the out= of `ctxam train` or `ctxam decode`."
        require((folder / "metrics.json").is_file(), unfinished)
        metrics = _json(folder / "metrics.json")
        require(isinstance(metrics, dict) and {"wer", "seconds", "sets"} <= metrics.keys(), unfinished)
        places = {one: folder / one if "stages" in metrics else folder for one in metrics["wer"]}
        records = {stage: folder / "stages" / stage / "stage.json" for stage in metrics.get("stages", ())}
        skipped = read_lines(folder / "skipped.txt") if metrics["skipped"] else ()
        return cls(
            name,
            metrics,
            {stage: _json(path) for stage, path in records.items() if path.is_file()},
            {
                one: Scored(*(read_transcripts(at / file) for file in ("ref.txt", "hyp.txt")))
                for one, at in places.items()
            },
            _json(folder / SAMPLES) if (folder / SAMPLES).is_file() else [],
            [line.split("\t", 1) for _, line in skipped],
        )

    def latest(self, detail: str) -> tuple[str, dict[str, Any]] | None:
        """The last stage whose details have that key, and those details."""
        found = [(stage, one["details"]) for stage, one in self.records.items() if detail in one.get("details", ())]
        return found[-1] if found else None


def read_runs(folders: Sequence[Path]) -> list[Run]:
    """Each is named by as much of the end of its path as tells them all apart."""
    paths = [folder.resolve().parts for folder in folders]
    require(len(set(paths)) == len(paths), "A run is listed twice. Remove one.")
    depth = next(n for n in range(1, max(map(len, paths)) + 1) if len({path[-n:] for path in paths}) == len(paths))
    return [Run.read(folder, Path(*path[-depth:]).as_posix()) for folder, path in zip(folders, paths, strict=True)]
