"""`ctxam report`, which compares runs on one HTML page."""

from pathlib import Path

from omegaconf import DictConfig

from ctxam.report.page import write_report
from ctxam.runtime.errors import require, require_setting


def run(config: DictConfig) -> None:
    """Write an HTML report that compares the run folders in `runs=`, and save the report as `out=`."""
    require(config.runs, "runs= needs a list of folders, such as runs=[RUN,RUN].")
    require_setting(
        Path(config.out).suffix.lower() in (".html", ".htm"), "out", config.out, "a file whose name ends in .html"
    )
    write_report([Path(folder) for folder in config.runs], Path(config.out))
    print(f"The report is in {config.out}")
