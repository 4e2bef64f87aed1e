"""Compiling the largest numba kernels in helper processes during a first run, while this process starts up.

Numba compiles one function at a time in a process. The helpers only fill numba's cache, so this process still compiles
any kernel that they have not started.
"""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ctxam.runtime.cores import usable_cores

PACKAGE = Path(__file__).parents[1]
ALIGNING = "Viterbi with scoring", "scoring", "component posteriors"


class Plan(NamedTuple):
    """The kernels to compile ahead of time for one command."""

    module: str  # the file that defines the command's largest kernel
    kernel: str  # the name of the largest kernel; if numba has cached it, no helper process starts
    # Each group lists the kernels that one helper process passes to `rehearsals.rehearse`, in the order that the
    # command needs them.
    groups: list[tuple[str, ...]]


PLANS = {
    "align": Plan("kernels/cpu/trellis.py", "run_forward", [ALIGNING]),
    "adapt": Plan("kernels/cpu/trellis.py", "run_forward", [(*ALIGNING, "statistics", "transforms")]),
    "train": Plan(
        "kernels/cpu/trellis.py", "run_forward", [("forward-backward", "statistics", *ALIGNING), ("decoder",)]
    ),
    "decode": Plan("search/tokens.py", "search", [("token passing",), (*ALIGNING, "transforms")]),
}


def is_cached(module: str, kernel: str) -> bool:
    """Return whether numba's disk cache holds the compiled function `kernel` of the source file `module`.

    `module` is a path relative to the ctxam package. Every cache folder that numba might use is searched, and the
    result is True even if the cached code was compiled for another CPU.
    """
    source = PACKAGE / module
    index = f"{source.stem}.{kernel}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    places = [(Path(chosen), "*") if chosen else (source.parent, "__pycache__")]
    if not os.access(places[0][0], os.W_OK) and places[0][0].exists():  # numba then turns to the user's cache folder
        usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
        places.append((Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual)), "numba/*"))
    return any(any(folder.glob(f"{part}/{index}")) for folder, part in places)


def kernels_per_helper(command: str, arguments: Sequence[str]) -> list[list[str]]:
    """Divide the numba kernels of a ctxam `command` among helper processes that compile them in the background.

    The result has one list of kernel names per helper process. It is empty if the kernels are cached, if no core is
    spare, if `arguments` include `threads=1`, or if this process is not the first rank on its machine.
    """
    is_first_rank = all(os.environ.get(name, "0") == "0" for name in ("LOCAL_RANK", "SLURM_LOCALID"))
    if command not in PLANS or not is_first_rank or "threads=1" in arguments:
        return []
    module, kernel, groups = PLANS[command]
    count = 0 if is_cached(module, kernel) else min(len(groups), usable_cores() - 1)
    return [[name for group in groups[first::count] for name in group] for first in range(count)]


@contextmanager
def compiling_ahead(command: str, arguments: Sequence[str]) -> Iterator[None]:
    """Within the block, compile the kernels of `command` on spare cores, unless they are already cached."""
    with ExitStack() as stack:
        with suppress(OSError):  # if a helper cannot start, this process compiles the kernels itself
            for names in kernels_per_helper(command, arguments):
                # The helper gets this process's `sys.path`, since `python -c` would put the working folder first.
                path = [str(folder) for folder in sys.path]
                code = f"import sys; sys.path[:] = {path}; import ctxam.cli.rehearsals as r; r.rehearse({names})"
                silent = subprocess.DEVNULL
                process = subprocess.Popen([sys.executable, "-c", code], stdin=silent, stdout=silent, stderr=silent)
                stack.callback(process.wait)
                stack.callback(process.kill)
        yield
