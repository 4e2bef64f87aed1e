"""`ctxam report`."""

from pathlib import Path

from omegaconf import DictConfig

from ctxam.report.page import write_report
from ctxam.runtime.errors import require


def run(config: DictConfig) -> None:
    require(config.runs, "runs= needs a list of folders, such as runs=[RUN,RUN].")
    require(Path(config.out).suffix.lower() in (".html", ".htm"), "out= needs a file whose name ends in .html.")
    write_report([Path(folder) for folder in config.runs], Path(config.out))
    print(f"The report is in {config.out}")
