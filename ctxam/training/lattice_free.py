"""The targets of lattice-free MMI: numerator graphs for chunks of aligned speech, or for whole utterances."""

import warnings

import numpy as np
import torch
from torch import Tensor, nn

from ctxam.features.feature_set import FeatureSet
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import centres
from ctxam.hmm.lattice_free import LFMMILoss
from ctxam.hmm.timelines import Numerators, Timeline
from ctxam.hmm.transcripts import Tokenised
from ctxam.text.tokens import DEFAULT_NORMALISER


def timelines_of(features: FeatureSet, alignment: StateAlignment) -> dict[str, Timeline]:
    """Return the aligned phones and their start times for each utterance that has a best path, by utterance id."""
    timelines = {}
    for number, aligned in enumerate(alignment.batches):
        begun = aligned.only(aligned.begins)
        contexts = aligned.contexts[begun.origins // aligned.states_per_phone]
        phones, positions, frames = torch.stack([centres(contexts), contexts[:, -1], begun.frames]).cpu().numpy()
        offsets = np.cumsum([0, *features.store.lengths[features.parts[number]]])
        cuts = np.searchsorted(frames, offsets)
        for row, (index, utterance) in enumerate(zip(features.parts[number], features.utterances(number), strict=True)):
            if (own := slice(cuts[row], cuts[row + 1])).stop > own.start:
                edges = features.store.edges(index)
                timelines[utterance.id] = Timeline(
                    phones[own], positions[own], edges[frames[own] - offsets[row]] - edges[0]
                )
    return timelines


class TwoHeadLoss(nn.Module):
    """A training criterion that splits a network's outputs into its two heads, and passes them to `LFMMILoss`.

    The first head gives the lattice-free MMI scores. The optional second head is for cross-entropy regularisation.
    """

    def __init__(self, loss: LFMMILoss) -> None:
        super().__init__()
        self.loss = loss

    def forward(self, outputs: Tensor, lengths: Tensor, targets: Numerators) -> Tensor:
        """Return the lattice-free MMI loss of the network's `outputs`, given the numerator graphs `targets`.

        `outputs` has shape [B, T, E] for E emissions, or [B, T, 2·E] if a cross-entropy head gives the last E.
        """
        scores, *second = outputs.split(self.loss.num_emissions, dim=2)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* utterances have no path")  # the warning would recur in each epoch
            return self.loss(scores, lengths, targets, *second)

    def numerators(self, features: FeatureSet, number: int) -> Numerators:
        """Return the numerator graphs of the whole utterances of batch `number`."""
        texts = (utterance.text or "" for utterance in features.utterances(number))
        return self.loss.numerators(
            Tokenised(DEFAULT_NORMALISER.tokens(text, self.loss.graphs.lexicon) for text in texts)
        )
