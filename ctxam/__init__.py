"""Context-dependent acoustic models in PyTorch.

The names below, with the `__all__` of `ctxam.features`, `ctxam.tying`, `ctxam.training` and
`ctxam.training.stages`, are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctxam.emissions.mixtures import GaussianMixtures
    from ctxam.emissions.networks import MLP, TDNN
    from ctxam.emissions.scorer import Scorer
    from ctxam.emissions.updates import MaximumLikelihood
    from ctxam.hmm.functional import HMMLoss, forward_backward, viterbi
    from ctxam.hmm.transcript_graphs import TranscriptGraphs
    from ctxam.kernels.graphs import Graphs
    from ctxam.model.acoustic import AcousticModel
    from ctxam.model.storage import load_model, save_model
    from ctxam.runtime.errors import CtxamError
    from ctxam.training.losses import MCELoss
    from ctxam.training.optimisers import Quickprop

__all__ = [
    "MLP",
    "TDNN",
    "AcousticModel",
    "CtxamError",
    "GaussianMixtures",
    "Graphs",
    "HMMLoss",
    "MCELoss",
    "MaximumLikelihood",
    "Quickprop",
    "Scorer",
    "TranscriptGraphs",
    "forward_backward",
    "load_model",
    "save_model",
    "viterbi",
]

# Imported on first use, so that `ctxam --help` does not wait for torch.
_HOMES = {
    "AcousticModel": "model.acoustic",
    "CtxamError": "runtime.errors",
    "GaussianMixtures": "emissions.mixtures",
    "Graphs": "kernels.graphs",
    "HMMLoss": "hmm.functional",
    "MaximumLikelihood": "emissions.updates",
    "MCELoss": "training.losses",
    "Quickprop": "training.optimisers",
    "MLP": "emissions.networks",
    "TDNN": "emissions.networks",
    "Scorer": "emissions.scorer",
    "TranscriptGraphs": "hmm.transcript_graphs",
    "forward_backward": "hmm.functional",
    "load_model": "model.storage",
    "save_model": "model.storage",
    "viterbi": "hmm.functional",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ctxam' has no attribute '{name}'")
    return getattr(import_module(f"ctxam.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
