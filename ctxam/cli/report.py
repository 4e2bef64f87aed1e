"""`ctxam report`, which compares runs on one HTML page."""

from pathlib import Path

from omegaconf import DictConfig

from ctxam.report.page import write_report
from ctxam.runtime.errors import require
from ctxam.runtime.files import html_path


def run(config: DictConfig) -> None:
    """Write an HTML report that compares the run folders in `runs=`, and save the report as `out=`."""
    require(config.runs, "runs= needs a list of folders, such as runs=[RUN,RUN].")
    write_report([Path(folder) for folder in config.runs], html_path(config.out))
    print(f"The report is in {config.out}")
