"""The criteria of hybrid networks. Each is a module that is called as `criterion(outputs, lengths, targets)`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctxam.hmm.functional import forward_backward
from ctxam.kernels.graphs import Graphs

FIXED_PRIOR = 0.1  # the weight of the stored priors beside the minibatch's own


class CrossEntropy(nn.Module):
    """Frame-level cross-entropy with the labels of a forced alignment."""

    def forward(self, outputs: Tensor, lengths: Tensor, targets: Tensor) -> Tensor:
        """Return the mean loss of log posteriors `outputs` [B, T, E] against the emissions `targets` [B, T].

        A frame that has no label, or lies past its sequence's `lengths` [B], has the target -100.
        """
        return nn.functional.nll_loss(outputs.flatten(0, 1), targets.flatten(), reduction="none").mean()


class Transcribed(NamedTuple):
    """The targets of the full sum."""

    graphs: Graphs
    log_priors: Tensor  # [E]
    prior_scale: float
    beam: float
    backend: str


class FullSum(nn.Module):
    """The negative log-likelihood of all paths through each utterance's graph. It and its subclasses get no chunks."""

    def forward(self, outputs: Tensor, lengths: Tensor, targets: Transcribed) -> Tensor:
        """Return the loss per frame of log posteriors `outputs` [B, T, E] with `lengths` [B], on `targets.graphs`."""
        # Against a fixed prior, the network would gain by always naming the rarest emission. So it is mostly its own.
        posteriors = outputs[torch.arange(outputs.shape[1], device=outputs.device) < lengths[:, None]].exp().mean(0)
        scores = outputs - targets.prior_scale * posteriors.lerp(targets.log_priors.exp(), FIXED_PRIOR).log()
        totals = forward_backward(scores, targets.graphs, lengths, beam=targets.beam, backend=targets.backend)
        return -totals.masked_fill(totals == -math.inf, 0).sum() / lengths.sum()
