"""`ctxam view`, which writes an HTML page for checking alignments by ear."""

from pathlib import Path

from omegaconf import DictConfig

from ctxam.io.alignments import VIEWER
from ctxam.report.viewer import write_viewer
from ctxam.runtime.errors import require_setting


def run(config: DictConfig) -> None:
    """Write an HTML page for listening to the alignments in the folder `alignments=`, and save the page as `out=`."""
    out = Path(config.out or Path(config.alignments, VIEWER))
    require_setting(out.suffix.lower() in (".html", ".htm"), "out", str(out), "a file whose name ends in .html")
    shown, total = write_viewer(Path(config.alignments), out)
    which = "" if shown == total else f", with the {shown} least confident of {total} recordings"
    print(f"The page is in {out}{which}")
