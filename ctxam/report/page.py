"""Rendering the HTML report. The template escapes every value, and the page runs no script and loads nothing."""

import math
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jinja2 import Environment, StrictUndefined, UndefinedError

from ctxam.report.runs import Run, read_runs
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import write_text

SIGNATURE = "<!doctype html>\n<!-- written by ctxam -->"


class Curve(NamedTuple):
    """The points and axis ticks of a plot, as fractions of its width and height from the bottom left."""

    points: list[tuple[float, float]]
    ticks: list[tuple[float, str]]


def curve(values: Sequence[float], logarithmic: bool = False) -> Curve:
    """Lay out `values` at even horizontal steps, against a vertical axis that ends at round numbers."""
    heights = np.log10(np.maximum(values, 1)) if logarithmic else np.array(values)
    span = float(np.ptp(heights)) or 1.0
    unit = 10 ** math.floor(math.log10(span / 4))
    step = 1 if logarithmic else next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= span / 4)
    low = math.floor(heights.min() / step)
    count = max(math.ceil(heights.max() / step) - low, 1)
    ticks = [(n / count, (low + n) * step) for n in range(count + 1)]
    points = zip(np.linspace(0, 1, len(values)).tolist(), ((heights / step - low) / count).tolist(), strict=True)
    return Curve([*points], [(place, f"{10**at:,}" if logarithmic else f"{at:g}") for place, at in ticks])


def write_report(folders: Sequence[Path], path: Path, names: Sequence[str] | None = None) -> None:
    """Write to `path` an HTML report on the runs in `folders`, which are compared with the first run.

    By default, the runs are named after their paths.
    """
    if path.exists():
        ours = path.is_file() and path.read_bytes().startswith(SIGNATURE.encode())
        require(ours, f"{path} is not a report that ctxam wrote. Move it, or choose another out=.")
    templates = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    page = templates.from_string((files("ctxam.report") / "page.html").read_text(encoding="utf-8"))
    try:
        runs = list(map(Run.read, folders, names)) if names else read_runs(folders)
        text = page.render(runs=runs, sets=list({name: 0 for run in runs for name in run.sets}), curve=curve)
    except (LookupError, TypeError, UndefinedError) as error:
        places = " or ".join(map(str, folders))
        raise CtxamError(f"A JSON file of {places} is not as ctxam wrote it ({error}). Restore it.") from None
    write_text(path, f"{SIGNATURE}\n{text}\n")
