"""Fine-tuning a trained network: keeping its weights, or warning the user why they are dropped."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ctxam.emissions.chain import ChainScorer
from ctxam.emissions.encoder import Encoder
from ctxam.emissions.factored import FactoredScorer
from ctxam.emissions.hybrid import NetworkScorer
from ctxam.emissions.networks import TDNN
from ctxam.emissions.scorer import Scorer
from ctxam.features.extractor import Extractor
from ctxam.features.front_end import FrontEnd
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import some_of
from ctxam.runtime.progress import log
from ctxam.training.state import State

# This table gives the name of the stage that trains each class of network scorer.
NETWORK_SCORERS = {ChainScorer: "chain", FactoredScorer: "factored", NetworkScorer: "network"}
DEFAULT_NETWORK = partial(TDNN)
vars(DEFAULT_NETWORK)["is_default"] = True  # a stage with the default network can fine-tune any trained network


def report_dropped(scorer: Scorer, cause: str) -> None:
    """Warn that a stage discards the weights of `scorer` instead of fine-tuning them, if `scorer` is a network.

    `cause` is the reason, as a clause that follows "because" in the warning.
    """
    if stage := NETWORK_SCORERS.get(type(scorer)):
        log.warning(
            "The trained network is used only to align the speech, and its weights are dropped, because %s. To "
            "fine-tune it instead, use a `%s` stage with the same features and network settings.",
            *(cause, stage),
        )


def _are_alike(one: FrontEnd, other: FrontEnd) -> bool:
    return one.extractor == other.extractor and torch.equal(one.matrix.cpu(), other.matrix.cpu())


def has_features(state: State, extractor: Extractor | None, deltas: int) -> bool:
    """Return whether the model in `state` already uses the features that a training stage asks for.

    The result is true if `extractor` is None. Otherwise the model must have no speaker adaptation, and its front end
    must equal `extractor` followed by `deltas` orders of time derivatives.
    """
    if extractor is None:
        return True
    wanted = FrontEnd.deltas(state.data.sets.store("train", extractor, state.data.speeds).extractor, deltas)
    return _are_alike(wanted, state.model.front_end) and not state.model.adaptation


def have_same_features(model: AcousticModel, other: AcousticModel) -> bool:
    """Return whether two models have the same front end, and either both or neither use speaker adaptation."""
    return _are_alike(model.front_end, other.front_end) and bool(model.adaptation) == bool(other.adaptation)


def _misfits(new: Mapping[str, Tensor], old: Mapping[str, Tensor]) -> list[str]:
    return [name for name in {**new, **old} if name not in new or name not in old or new[name].shape != old[name].shape]


def continued_encoder(scorer: Any, network: partial) -> Encoder | None:
    """Return a copy of the trained encoder of `scorer` to fine-tune, with the settings of a stage's `network`.

    A setting that `network` leaves out keeps its trained value. The function logs a warning and returns None if
    `network` names a different class from the trained encoder's, or if its settings change the shape of any weight. A
    stage's default network matches any class.
    """
    trained: Encoder = scorer.encoder
    if network.func is not trained.kind and not hasattr(network, "is_default"):
        report_dropped(scorer, f"it is a {trained.kind.__name__}, and the stage trains a {network.func.__name__}")
        return None
    copy = trained.replace(settings=trained.settings | network.keywords, weights=None)
    if misfits := _misfits(copy.state_dict(), trained.state_dict()):
        report_dropped(scorer, f"the stage's network has other sizes for {some_of(misfits, 3)}")
        return None
    copy.load_state_dict(trained.state_dict())
    log.info("Fine-tuning the trained network, which keeps its state tying and its input normalisation.")
    return copy.eval()
