"""`ctxam view`."""

from pathlib import Path

from omegaconf import DictConfig

from ctxam.io.alignments import VIEWER
from ctxam.report.viewer import write_viewer
from ctxam.runtime.errors import require


def run(config: DictConfig) -> None:
    out = Path(config.out or Path(config.alignments, VIEWER))
    require(out.suffix.lower() in (".html", ".htm"), "out= needs a file whose name ends in .html.")
    shown, total = write_viewer(Path(config.alignments), out)
    which = "" if shown == total else f", with the {shown} least confident of {total} recordings"
    print(f"The page is in {out}{which}")
