"""Running kernels on tiny random problems, so that numba compiles and caches them."""

import gc
from collections.abc import Iterable
from typing import Any, cast

import numba
import numpy as np
import torch

from ctxam.kernels.backend import Scores
from ctxam.kernels.cpu.backend import NumbaBackend
from ctxam.kernels.cpu.lazy import ScoreCache
from ctxam.kernels.selfcheck import CHECKS, SMALL, Problem
from ctxam.search import tokens
from ctxam.search.beam_search import Pruning
from ctxam.search.lattice import Weights
from ctxam.search.lookahead import LookAhead, PhoneLoop
from ctxam.search.network import ARC, Network
from ctxam.search.searchers import tiny_search


def _compile_token_passing() -> None:
    """Compile the decoder's largest kernel, which does token passing, from dummy arguments and without running it.

    Running the kernel would need a decoding network, and building that network would first compile ten other kernels.
    """
    indices, floats = np.zeros(1, np.int64), np.zeros((1, 1), np.float32)
    network = Network(indices.astype(np.int32), np.zeros(1, ARC), indices.astype(np.int8), floats[0], 0)
    loop = PhoneLoop(indices, indices.astype(np.uint32), indices, indices, indices[None], indices, indices, 1)
    look_ahead = LookAhead(*[floats] * len(LookAhead._fields))._replace(tops=floats[0], shifts=floats[0])
    settings = tokens.Settings._make([*map(np.float32, range(4)), 1, False])
    arguments = (
        network,
        tokens.Workspace.make(1, 1, 1, 1),
        loop,
        look_ahead,
        ScoreCache.of(Scores(torch.zeros(1, 1))),
        settings,
    )
    cast(Any, tokens.search).compile(tuple(map(numba.typeof, arguments)))


def _decode() -> None:
    search = tiny_search()
    search(Scores(torch.zeros(8, search.num_emissions)), Weights(1.0, 0.5), Pruning(100.0, 4000, 3.0))


DECODER_KERNELS = {"token passing": _compile_token_passing, "decoder": _decode}


def rehearse(names: Iterable[str]) -> None:
    """Make numba compile and cache the CPU kernels that `names` select.

    Each name is a key of `DECODER_KERNELS`, or of `CHECKS`, the table of the kernels' self-checks.
    """
    gc.disable()  # garbage collection would only slow this short-lived process, in which numba creates many objects
    torch.set_num_threads(1)
    for name in names:
        if name in DECODER_KERNELS:
            DECODER_KERNELS[name]()
        else:
            CHECKS[name](Problem(SMALL, torch.device("cpu")))(NumbaBackend())
