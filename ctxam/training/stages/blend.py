"""The stage that combines the scores of two systems which make different errors."""

from dataclasses import dataclass, replace

import torch
from torch import nn

from ctxam.emissions.blend import BlendedScorer
from ctxam.hmm.tying import phone_contexts
from ctxam.runtime.errors import require, require_setting
from ctxam.training.stage import Stage
from ctxam.training.state import State


def _alike(first: nn.Module, second: nn.Module) -> bool:
    mine = first.state_dict()
    theirs = second.state_dict()
    return mine.keys() == theirs.keys() and all(torch.equal(mine[name], theirs[name]) for name in mine)


@dataclass(kw_only=True)
class Blend(Stage):
    """This stage combines the previous model with an earlier stage's model, by a weighted sum of their log scores.

    Each model's scores are first divided by its own language-model weight. The two models must have the same features
    and tied states, as a network and the Gaussian system that it started from do. The stage reads no speech.

    Args:
        other: The name of the earlier stage whose model is blended with the previous model.
        weight: The weight of the `other` stage's model, above 0 and below 1. The previous model gets the rest.
    """

    other: str
    weight: float = 0.4

    def __post_init__(self) -> None:
        super().__post_init__()
        require_setting(0 < self.weight < 1, "weight", self.weight, "above 0 and below 1")
        self.require_no_data()

    @property
    def needs_stages(self) -> list[str]:
        """This property lists the names of the earlier stages whose models this stage reads.

        The only one is the stage that `other` names.
        """
        return [self.other]

    def iterate(self, state: State) -> State:
        """Load the other stage's model, and blend its scorer with the current model's.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with the blended model.

        Raises:
            CtxamError: If the models differ in features or tied states, or if either is a back-off score combination,
                as the `Combine` stage trains.
        """
        model, data = state.model, state.data
        other = data.result_of(self.other)
        same = other.front_end.extractor == model.front_end.extractor and _alike(other.front_end, model.front_end)
        same &= _alike(other.hmms.tying, model.hmms.tying) and bool(other.adaptation) == bool(model.adaptation)
        contexts = phone_contexts(model.hmms.phones, model.hmms.tying.window, model.device)
        require(
            same and all(system.expand_contexts(contexts) is system for system in (model, other)),
            f"Stage {self.other} has other features or tied states than the previous model, or one of the two models "
            "is a back-off combination. Blend a network with the Gaussian system that it started from.",
        )
        weights = [1 - self.weight, self.weight * model.weights.lm_weight / other.weights.lm_weight]
        return replace(state, model=model.with_scorer(model.hmms, BlendedScorer([model.scorer, other.scorer], weights)))
