"""Reading the results in an output folder of `ctxam train` or `ctxam decode`."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctxam.evaluation.errors import Errors, align_sentences, errors_by_utterance, normalise
from ctxam.evaluation.significance import Comparison, compare
from ctxam.io.transcripts import read_transcripts
from ctxam.runtime.errors import CtxamError, require
from ctxam.text.files import read_lines, read_text

SAMPLES = "samples.json"


def _json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except ValueError:
        raise CtxamError(f"{path} is not valid JSON. Delete it, and repeat the command that wrote it.") from None


@dataclass
class DecodedSet:
    """The reference and the recognised words of one data set, by utterance id."""

    references: dict[str, tuple[str, ...]]
    hypotheses: dict[str, tuple[str, ...]]

    def errors(self) -> list[Errors]:
        """Return the word errors of each utterance, in the order of the ids."""
        return errors_by_utterance(dict(sorted(self.references.items())), self.hypotheses)

    def against(self, other: "DecodedSet") -> Comparison | None:
        """Return a paired comparison with the system `other`, or None if the two have different references."""
        return compare(self.errors(), other.errors()) if self.references == other.references else None

    def confusions(self) -> dict[str, Counter[tuple[str, str]]]:
        """Count the (reference, hypothesis) word pairs of each kind of error: `replace`, `delete` and `insert`."""
        counts = {kind: Counter[tuple[str, str]]() for kind in ("replace", "delete", "insert")}
        for name, words in self.references.items():
            for said, recognised in align_sentences(normalise(words), normalise(self.hypotheses.get(name, ()))):
                if said != recognised:
                    kind = "insert" if said is None else "delete" if recognised is None else "replace"
                    counts[kind][said or "", recognised or ""] += 1
        return counts


@dataclass
class Run:
    """The results of one finished run, as a report shows them."""

    name: str
    metrics: dict[str, Any]
    records: dict[str, dict[str, Any]]  # the content of each stage's `stage.json`
    sets: dict[str, DecodedSet]
    samples: list[dict[str, Any]]
    skipped: list[list[str]]  # ids and reasons

    @classmethod
    def read(cls, folder: Path, name: str) -> "Run":
        """Read the run in `folder`, which the report will call `name`."""
        unfinished = f"{folder} is not a finished run. Give the out= of `ctxam train` or `ctxam decode`."
        require((folder / "metrics.json").is_file(), unfinished)
        metrics = _json(folder / "metrics.json")
        require(isinstance(metrics, dict) and {"wer", "seconds", "sets"} <= metrics.keys(), unfinished)
        places = {set_name: folder / set_name if "stages" in metrics else folder for set_name in metrics["wer"]}
        records = {stage: folder / "stages" / stage / "stage.json" for stage in metrics.get("stages", ())}
        skipped = read_lines(folder / "skipped.txt") if metrics["skipped"] else ()
        return cls(
            name,
            metrics,
            {stage: _json(path) for stage, path in records.items() if path.is_file()},
            {
                set_name: DecodedSet(*(read_transcripts(at / file) for file in ("ref.txt", "hyp.txt")))
                for set_name, at in places.items()
            },
            _json(folder / SAMPLES) if (folder / SAMPLES).is_file() else [],
            [line.split("\t", 1) for _, line in skipped],
        )

    def latest(self, detail: str) -> tuple[str, dict[str, Any]] | None:
        """Return the name and the saved report details of the last training stage whose details have the key `detail`.

        The result is None if no stage has that key.
        """
        having = [
            (stage, record["details"]) for stage, record in self.records.items() if detail in record.get("details", ())
        ]
        return having[-1] if having else None


def read_runs(folders: Sequence[Path]) -> list[Run]:
    """Read the runs in `folders`, and name each by the shortest ending of its path that tells all the runs apart."""
    paths = [folder.resolve().parts for folder in folders]
    require(len(set(paths)) == len(paths), "A run is listed twice. Remove one.")
    depth = next(n for n in range(1, max(map(len, paths)) + 1) if len({path[-n:] for path in paths}) == len(paths))
    return [Run.read(folder, Path(*path[-depth:]).as_posix()) for folder, path in zip(folders, paths, strict=True)]
