"""The process of one step: `python -m benchmarks.gpu_check.step NAME FIGURES.json SPEECH WORK ON_GPU`."""

import json
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import torch

from benchmarks.gpu_check.plan import ROOT, STEPS, Setting, Skipped

T = TypeVar("T")


class SavedFigures(dict[str, Any]):
    """Writes itself to `path` at each change, so that a crash or a time limit loses nothing that was measured."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        path.write_text("{}")

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, float(f"{value:.4g}") if isinstance(value, float) else value)
        self.path.write_text(json.dumps(self))


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """Return the result of `work` and its seconds, with those of whatever it queued on the GPU."""
    wait = torch.cuda.synchronize if torch.cuda.is_available() else lambda: None
    wait()
    started = time.perf_counter()
    result = work()
    wait()
    return result, time.perf_counter() - started


def main() -> None:
    name, path, speech, work, on_gpu = sys.argv[1:]
    setting, figures = Setting(Path(speech), Path(work), on_gpu == "True"), SavedFigures(Path(path))
    if not setting.on_gpu:
        torch.set_num_threads(1)
        sys.path.append(str(ROOT / "tests"))
        import_module("interpreter").mend_interpreter()
    elif not torch.cuda.is_available():
        sys.exit("torch finds no GPU. Check the driver, or add --cpu.")
    module, function = STEPS[name].function.split(".")
    try:
        getattr(import_module(f"benchmarks.gpu_check.{module}"), function)(setting, figures)
    except Skipped as reason:
        figures["skipped"] = str(reason)


if __name__ == "__main__":
    main()
