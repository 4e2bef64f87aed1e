"""`ctxam view`, which writes an HTML page for checking alignments by ear."""

from pathlib import Path

from omegaconf import DictConfig

from ctxam.io.alignments import VIEWER
from ctxam.report.viewer import write_viewer
from ctxam.runtime.files import html_path


def run(config: DictConfig) -> None:
    """Write an HTML page for listening to the alignments in the folder `alignments=`, and save the page as `out=`."""
    out = html_path(config.out or Path(config.alignments, VIEWER))
    shown, total = write_viewer(Path(config.alignments), out)
    which = "" if shown == total else f", with the {shown} least confident of {total} recordings"
    print(f"The page is in {out}{which}")
