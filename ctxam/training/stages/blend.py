"""Joining two systems that err in different places."""

from dataclasses import dataclass, replace

import torch
from torch import nn

from ctxam.emissions.blend import BlendedScorer
from ctxam.hmm.tying import phone_contexts
from ctxam.runtime.errors import require
from ctxam.training.stage import Stage
from ctxam.training.state import State


def _alike(first: nn.Module, second: nn.Module) -> bool:
    mine = first.state_dict()
    theirs = second.state_dict()
    return mine.keys() == theirs.keys() and all(torch.equal(mine[name], theirs[name]) for name in mine)


@dataclass(kw_only=True)
class Blend(Stage):
    """Adds the log scores of an earlier stage's model to the last one's, each in the units of its own LM weight.

    Args:
        other: that stage's name.
        weight: its share.
    """

    other: str
    weight: float = 0.4

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.weight < 1, "weight must be between 0 and 1.")
        self.require_no_data()

    @property
    def needs_stages(self) -> list[str]:
        return [self.other]

    def iterate(self, state: State) -> State:
        model, data = state.model, state.data
        other = data.result_of(self.other)
        same = other.front_end.extractor == model.front_end.extractor and _alike(other.front_end, model.front_end)
        same &= _alike(other.hmms.tying, model.hmms.tying) and bool(other.adaptation) == bool(model.adaptation)
        contexts = phone_contexts(model.hmms.phones, model.hmms.tying.window, model.device)
        require(
            same and all(system.expand_contexts(contexts) is system for system in (model, other)),
            f"Stage {self.other} has other features or tied states than the last one, or one of the two is a back-off "
            "combination. Blend a network with the Gaussian system that it started from.",
        )
        weights = [1 - self.weight, self.weight * model.weights.lm_weight / other.weights.lm_weight]
        return replace(state, model=model.with_scorer(model.hmms, BlendedScorer([model.scorer, other.scorer], weights)))
