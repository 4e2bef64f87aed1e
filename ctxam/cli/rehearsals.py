"""Running kernels on tiny random problems, so that numba compiles and caches them."""

import gc
from collections.abc import Iterable

import torch

from ctxam.kernels.backend import Scores
from ctxam.kernels.cpu.backend import NumbaBackend
from ctxam.kernels.selfcheck import CHECKS, SMALL, Problem
from ctxam.search.beam_search import Pruning
from ctxam.search.lattice import Weights
from ctxam.search.searchers import tiny_search


def rehearse(names: Iterable[str]) -> None:
    """Run the CPU's kernels for each of `names`, which is `decoder` or one of the self-checks."""
    gc.disable()  # the process is short, and numba makes a great many objects
    torch.set_num_threads(1)
    for name in names:
        if name == "decoder":
            search = tiny_search()
            search(Scores(torch.zeros(8, search.num_emissions)), Weights(1.0, 0.5), Pruning(100.0, 4000, 3.0))
        else:
            CHECKS[name](Problem(SMALL, torch.device("cpu")))(NumbaBackend())
