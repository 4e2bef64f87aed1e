"""The choice between the CPU's decoder and the GPU's decoder for each batch."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from operator import call
from typing import Any

import torch

from ctxam.hmm.contexts import TRIPHONES
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import Phones
from ctxam.kernels.backend import Backend, Scores
from ctxam.kernels.checked import CheckedBackend
from ctxam.runtime.errors import one_line, require
from ctxam.runtime.threads import map_behind, parallel_map
from ctxam.search.beam_search import BeamSearch, Decoded, Pruning, Span
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Weights
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon_files import as_lexicon

ScoredSpans = tuple[Scores, Sequence[Span]]  # a batch's scores, and the spans of its frames (pieces) to decode
# An estimate of how many times longer one program of a GPU takes over a frame than one core of a CPU. A GPU gains only
# by searching many utterances at once. `scripts/gpu_check` times one utterance on both.
GPU_SLOWDOWN = 3


def _on_device(search: BeamSearch, backend: Backend, device: torch.device) -> Any:
    from ctxam.kernels.gpu.backend import TritonBackend
    from ctxam.search.device_search import DeviceSearch

    assert isinstance(backend, TritonBackend)
    return DeviceSearch(search, backend, device)


def tiny_search() -> BeamSearch:
    """Return a CPU decoder with a vocabulary of a few hundred made-up words.

    It serves to check the GPU's decoder against the CPU's, and to trigger the compilation of the decoders' kernels.
    """
    words = {f"{a}{b}{c}": [a, b, c] for a in "abcdef" for b in "abcdef" for c in "abcdef"}  # spans several GPU blocks
    lexicon = as_lexicon(words)
    phones = Phones.of(lexicon.phones, states=1, silence_states=1)
    graph = DecodingGraph.build(lexicon, estimate_ngrams([list(words)], 2), phones, TRIPHONES)
    return BeamSearch(graph, HMMs.monophones(phones, torch.device("cpu")))


def decoder_disagreement(backend: Backend, device: torch.device) -> str | None:
    """Compare the Triton decoder on `device` with the CPU decoder on a tiny problem.

    Returns None if their lattices agree, and otherwise a short description of the difference or of the error raised.
    """
    search = tiny_search()
    scores = torch.randn(14, search.num_emissions, generator=torch.Generator().manual_seed(0), device="cpu")
    spans = [(0, 8), (8, 14)]
    weights = Weights(1.0, 0.5)
    pruning = Pruning(beam=100.0, max_active=4000, lattice_beam=3.0)
    try:
        found = _on_device(search, backend, device)(Scores(scores.to(device)), spans, weights, pruning)
        for span, decoded in zip(spans, map(call, found), strict=True):
            expected = search(Scores(scores).frames(*span), weights, pruning).lattice
            gap = abs(decoded.lattice.best(weights)[1] - expected.best(weights)[1])
            if not gap < 1e-3 or sorted(decoded.lattice.words) != sorted(expected.words):
                return "its lattices differ from the CPU's"
    except Exception as error:  # a compiler or driver can fail in any way, and the CPU's decoder still works
        return one_line(error)
    return None


@cache
def _trusted(backend: Any, device: torch.device) -> bool:
    """Return whether the Triton decoder agrees with the CPU decoder. The check runs once for each GPU.

    A failure gives a warning, or raises `CtxamError` if the user asked for the Triton back end by name.
    """
    if problem := device.type == "cuda" and decoder_disagreement(backend, device):
        failure = f"The Triton decoder failed on {device} ({problem})."
        require(not backend.launch.required, f"{failure} Use backend=auto to decode on the CPU instead.")
        warnings.warn(f"{failure} Decoding runs on the CPU instead.", stacklevel=2)
    return not problem


def _suits_gpu(spans: Sequence[Span], backend: Any) -> bool:
    """Return whether a GPU would finish the longest of `spans` before the CPU's threads would finish all of them."""
    # The two decoders prune slightly differently, so a deterministic run's choice must not depend on its batches or its
    # number of threads.
    if backend.launch.required or torch.are_deterministic_algorithms_enabled():
        return True
    lengths = [end - start for start, end in spans]
    return sum(lengths) > GPU_SLOWDOWN * torch.get_num_threads() * max(lengths, default=0)


class Searcher:
    """A decoder that runs on the CPU's threads or on a GPU.

    `search` is the CPU decoder. If the back end is Triton, its network is copied to the GPU for the batches that are
    expected to decode faster there.
    """

    def __init__(self, search: BeamSearch) -> None:
        self.search = search
        self._copies: dict[torch.device, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copies": {}}  # a copy may run on another GPU, or on none

    def _on_cpu(self, batch: ScoredSpans, backend: Backend, *settings: Any) -> Iterator[Callable[[], Decoded]]:
        """Return one function for each span of frames in `batch`, which decodes that span on the CPU when called."""

        def decode(span: Span) -> Decoded:
            return self.search(backend.for_decoder(batch[0].frames(*span)), *settings)

        return (partial(decode, span) for span in batch[1])

    def _on_either(
        self, batch: ScoredSpans, backend: CheckedBackend, device: torch.device, *settings: Any
    ) -> Iterable[Callable[[], Decoded]]:
        """Decode `batch` on the GPU if that is expected to be faster, and otherwise leave the search to the CPU.

        Returns one function for each span of frames. The function gives the span's result, by building the lattice from
        the GPU's records or by running the whole search on the CPU.
        """
        from ctxam.kernels.gpu.launcher import KernelUnavailable

        if _suits_gpu(batch[1], backend.unchecked) and _trusted(backend.unchecked, device):
            if device not in self._copies:
                self._copies[device] = _on_device(self.search, backend.unchecked, device)
            with suppress(KernelUnavailable):  # the launcher has warned
                return self._copies[device](*batch, *settings)
        return self._on_cpu(batch, backend, *settings)

    def __call__(
        self,
        batches: Iterable[ScoredSpans],
        backend: CheckedBackend,
        device: torch.device,
        weights: Weights,
        pruning: Pruning,
        tracing: bool = False,
    ) -> Iterator[Decoded]:
        """Decode each span of frames in each of `batches`, and yield the results in order.

        With `tracing`, the lattices' `segments` hold the state alignment of each link.
        """
        settings = weights, pruning, tracing
        if backend.name == "triton":
            return map_behind(call, (self._on_either(batch, backend, device, *settings) for batch in batches))
        return parallel_map(call, (piece for batch in batches for piece in self._on_cpu(batch, backend, *settings)))
