"""Training losses for hybrid networks. Each loss is a module, called as `criterion(outputs, lengths, targets)`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctxam.hmm.functional import forward_backward
from ctxam.kernels.graphs import Graphs

FIXED_PRIOR = 0.1  # the weight of the stored priors when they are interpolated with the minibatch's priors


class CrossEntropy(nn.Module):
    """This criterion is the frame-level cross-entropy with the labels of a forced alignment.

    It is the default `criterion` of the `Network` stage. A custom criterion must have the same `forward` signature.
    """

    def forward(self, outputs: Tensor, lengths: Tensor, targets: Tensor) -> Tensor:
        """Compute the mean cross-entropy of a minibatch.

        Args:
            outputs: The network's log posteriors, shape [B, T, E].
            lengths: The number of valid frames in each sequence, shape [B]. This criterion does not use them.
            targets: The emission of each frame, shape [B, T]. A frame that has no label, or lies past the end of its
                sequence, has the target -100.

        Returns:
            The scalar mean over all B × T frames, in which a frame with the target -100 counts as zero.
        """
        return nn.functional.nll_loss(outputs.flatten(0, 1), targets.flatten(), reduction="none").mean()


class GraphTargets(NamedTuple):
    """The targets of the `FullSum` criterion: each utterance's HMM graph, the priors and the search settings."""

    graphs: Graphs
    log_priors: Tensor  # [E]: the stored log prior of each emission
    prior_scale: float
    beam: float
    backend: str


class FullSum(nn.Module):
    """This criterion is the negative log-likelihood of all paths through each utterance's HMM graph.

    A stage gives this criterion and its subclasses whole utterances, never chunks.
    """

    def forward(self, outputs: Tensor, lengths: Tensor, targets: GraphTargets) -> Tensor:
        """Compute the full-sum loss of a minibatch by the forward-backward algorithm.

        Args:
            outputs: The network's log posteriors, shape [B, T, E].
            lengths: The number of valid frames in each utterance, shape [B].
            targets: The utterances' HMM `graphs`, the emissions' `log_priors` [E] and their weight `prior_scale`, and
                the `beam` and `backend` of the forward-backward algorithm.

        Returns:
            The utterances' summed loss divided by their total number of frames, as a scalar. An utterance with no path
            through its graph has a loss of zero.
        """
        # With a fixed prior, the network would gain by always predicting the rarest emission. So the prior is mostly
        # the network's own mean posterior over the minibatch.
        posteriors = outputs[torch.arange(outputs.shape[1], device=outputs.device) < lengths[:, None]].exp().mean(0)
        scores = outputs - targets.prior_scale * posteriors.lerp(targets.log_priors.exp(), FIXED_PRIOR).log()
        totals = forward_backward(scores, targets.graphs, lengths, beam=targets.beam, backend=targets.backend)
        return -totals.masked_fill(totals == -math.inf, 0).sum() / lengths.sum()
