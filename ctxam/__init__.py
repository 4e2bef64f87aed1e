"""Context-dependent acoustic models in PyTorch.

The names below, with the `__all__` of `ctxam.features`, `ctxam.functional`, `ctxam.tying`, `ctxam.training` and
`ctxam.training.stages`, are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctxam.corpus.utterance import Utterance
    from ctxam.decoders.ctc import CTCDecoder
    from ctxam.decoders.hmm import Decoder
    from ctxam.decoders.lattice import Lattice
    from ctxam.emissions.mixtures import GaussianMixtures
    from ctxam.emissions.networks import MLP, TDNN
    from ctxam.emissions.scorer import Scorer
    from ctxam.emissions.updates import MaximumLikelihood
    from ctxam.evaluation.scoring import score
    from ctxam.experiment.training import train
    from ctxam.hmm.ctc_graphs import CTCGraphs
    from ctxam.hmm.functional import HMMLoss, forward_backward, viterbi
    from ctxam.hmm.lattice_free import LFMMILoss
    from ctxam.hmm.transcript_graphs import TranscriptGraphs
    from ctxam.inference.acoustic_model import AcousticModel, load_model
    from ctxam.inference.aligner import Aligner
    from ctxam.inference.recogniser import Recogniser
    from ctxam.kernels.graphs import Graphs
    from ctxam.losses.mce import MCELoss
    from ctxam.losses.sequence import SequenceLoss
    from ctxam.model.storage import save_model
    from ctxam.runtime.errors import CtxamError
    from ctxam.text.tokens import Normaliser
    from ctxam.training.optimisers import Muon, Quickprop
    from ctxam.tying.clustering import ContextClustering
    from ctxam.tying.head import BackOffHead

__all__ = [
    "MLP",
    "TDNN",
    "AcousticModel",
    "Aligner",
    "BackOffHead",
    "CTCDecoder",
    "CTCGraphs",
    "ContextClustering",
    "CtxamError",
    "Decoder",
    "GaussianMixtures",
    "Graphs",
    "HMMLoss",
    "LFMMILoss",
    "Lattice",
    "MCELoss",
    "MaximumLikelihood",
    "Muon",
    "Normaliser",
    "Quickprop",
    "Recogniser",
    "Scorer",
    "SequenceLoss",
    "TranscriptGraphs",
    "Utterance",
    "forward_backward",
    "load_model",
    "save_model",
    "score",
    "train",
    "viterbi",
]

# The module of each public name. It is imported on first use, so that `ctxam --help` does not wait for torch.
_HOMES = {
    "BackOffHead": "tying.head",
    "ContextClustering": "tying.clustering",
    "CTCDecoder": "decoders.ctc",
    "CTCGraphs": "hmm.ctc_graphs",
    "Lattice": "decoders.lattice",
    "SequenceLoss": "losses.sequence",
    "Aligner": "inference.aligner",
    "Decoder": "decoders.hmm",
    "score": "evaluation.scoring",
    "train": "experiment.training",
    "Recogniser": "inference.recogniser",
    "Utterance": "corpus.utterance",
    "Normaliser": "text.tokens",
    "AcousticModel": "inference.acoustic_model",
    "CtxamError": "runtime.errors",
    "GaussianMixtures": "emissions.mixtures",
    "Graphs": "kernels.graphs",
    "HMMLoss": "hmm.functional",
    "MaximumLikelihood": "emissions.updates",
    "LFMMILoss": "hmm.lattice_free",
    "Muon": "training.optimisers",
    "MCELoss": "losses.mce",
    "Quickprop": "training.optimisers",
    "MLP": "emissions.networks",
    "TDNN": "emissions.networks",
    "Scorer": "emissions.scorer",
    "TranscriptGraphs": "hmm.transcript_graphs",
    "forward_backward": "hmm.functional",
    "load_model": "inference.acoustic_model",
    "save_model": "model.storage",
    "viterbi": "hmm.functional",
}


def __getattr__(name: str) -> Any:
    if name in ("features", "functional", "tying", "training"):
        return import_module(f"ctxam.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ctxam' has no attribute '{name}'")
    return getattr(import_module(f"ctxam.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
