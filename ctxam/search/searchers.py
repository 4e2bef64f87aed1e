"""The one place that picks between the CPU's decoder and a card's."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import torch

from ctxam.hmm.contexts import TRIPHONES
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import Phones
from ctxam.kernels.backend import Backend, Scores
from ctxam.kernels.checked import CheckedBackend
from ctxam.runtime.threads import parallel_map
from ctxam.search.beam_search import BeamSearch, Decoded, Pruning, Span
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Weights
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import as_lexicon

Pieces = tuple[Scores, Sequence[Span]]  # a batch's scores, and the runs of its frames to decode


def _on_device(search: BeamSearch, backend: Backend, device: torch.device) -> Any:
    from ctxam.kernels.gpu.backend import TritonBackend
    from ctxam.search.device_search import DeviceSearch

    assert isinstance(backend, TritonBackend)
    return DeviceSearch(search, backend, device)


def decoder_disagreement(backend: Backend, device: torch.device) -> str | None:
    """Why the decoder of the Triton `backend` cannot be trusted on `device`, if it cannot."""
    words = {f"{a}{b}{c}": [a, b, c] for a in "abcdef" for b in "abcdef" for c in "abcdef"}  # more than one block
    lexicon = as_lexicon(words)
    phones = Phones.of(lexicon.phones, states=1, silence_states=1)
    graph = DecodingGraph.build(lexicon, estimate_ngrams([list(words)], 2), phones, TRIPHONES)
    search = BeamSearch(graph, HMMs.monophones(phones, torch.device("cpu")))
    scores = torch.randn(14, search.num_emissions, generator=torch.Generator().manual_seed(0), device="cpu")
    spans = [(0, 8), (8, 14)]
    weights = Weights(1.0, 0.5)
    pruning = Pruning(beam=100.0, max_active=4000, lattice_beam=3.0)
    try:
        found = _on_device(search, backend, device)(Scores(scores.to(device)), spans, weights, pruning)
        for span, decoded in zip(spans, found, strict=True):
            expected = search(Scores(scores).frames(*span), weights, pruning).lattice
            gap = abs(decoded.lattice.best(weights)[1] - expected.best(weights)[1])
            if not gap < 1e-3 or sorted(decoded.lattice.words) != sorted(expected.words):
                return "its lattices differ from the CPU's"
    except Exception as error:  # a compiler or driver can fail in any way, and the CPU's decoder still works
        return f"{type(error).__name__}: {error}"
    return None


@cache
def _trusted(backend: Backend, device: torch.device) -> bool:
    if problem := decoder_disagreement(backend, device):
        warnings.warn(f"The Triton decoder failed on {device} ({problem}). Searching on the CPU.", stacklevel=2)
    return problem is None


class Searcher:
    """Decodes with `search` on the CPU's threads, or with its copy on a card if the back end is Triton."""

    def __init__(self, search: BeamSearch) -> None:
        self.search = search
        self._copies: dict[torch.device, Any] = {}

    def __call__(
        self,
        batches: Iterable[Pieces],
        backend: CheckedBackend,
        device: torch.device,
        weights: Weights,
        pruning: Pruning,
        tracing: bool = False,
    ) -> Iterator[Decoded]:
        """Each piece of each of `batches`, in order. With `tracing`, the lattices have their `segments`."""
        if backend.name == "triton" and device.type == "cuda" and _trusted(backend.unchecked, device):
            if device not in self._copies:
                self._copies[device] = _on_device(self.search, backend.unchecked, device)
            return (decoded for batch in batches for decoded in self._copies[device](*batch, weights, pruning, tracing))
        pieces = (scores.frames(*span) for scores, spans in batches for span in spans)
        return parallel_map(lambda scores: self.search(backend.for_decoder(scores), weights, pruning, tracing), pieces)
