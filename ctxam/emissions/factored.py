"""The factored hybrid (Raissi et al., 2020), in which no state is tied.

Let l and r be the left and right phones, and c the centre class: the centre phone, its HMM state and whether the phone
ends a word. For a frame x, `p(l, c, r | x) = p(l | x) · p(c | l, x) · p(r | c, x)`, and each factor is divided by its
own prior. The paper also conditions the last factor on l, which would need a softmax for each of ten thousand pairs
(l, c) at every frame. Here, with L phones and C centre classes, each frame has a table [L, C] of scores for (l, c) and
a table [C, L] of scores for (c, r). The score of (l, c, r) is the sum of one entry from each table.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ctxam.emissions.encoder import Encoder
from ctxam.emissions.hybrid import IGNORED, PRIOR_FRAMES, FrameScorer
from ctxam.emissions.scorer import Scorer
from ctxam.hmm.contexts import Window, centres, pack, unpack
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import BOUNDARY, FIRST_SPEECH, Phones, Position
from ctxam.hmm.tying import NO_STATE, ListTying, number_states, phone_patterns
from ctxam.kernels.backend import Scores
from ctxam.kernels.terms import Terms
from ctxam.runtime.errors import require
from ctxam.runtime.stored import Stored

WINDOW = Window(1, 1, position=True)
MAX_PAIRS = 1 << 17
FRAMES_AT_ONCE = 64  # Frames are scored in chunks small enough for their hidden units to stay in the CPU's cache.
GPU_FRAMES_AT_ONCE = 4096


def centre_classes(phones: Phones) -> int:
    """Return the number of centre classes, C, which is two for each monophone state: word-final and not word-final."""
    return 2 * sum(phones.states)


class _Head(nn.Module):
    """A softmax layer whose input is a slice of the encoder's output plus the embedding of a conditioning label."""

    def __init__(self, given: int, width: int, classes: int) -> None:
        super().__init__()
        self.embeddings = nn.Embedding(given, width)
        self.output = nn.Linear(width, classes)

    def forward(self, frames: Tensor, given: Tensor | None = None) -> Tensor:
        """Map `frames` [..., width] to log posteriors [..., classes], conditioned on the labels `given` [...].

        If `given` is None, the posteriors are computed for every possible conditioning label, and have the shape
        [..., labels, classes].
        """
        hidden = frames[..., None, :] + self.embeddings.weight if given is None else frames + self.embeddings(given)
        return self.output(hidden.relu_()).log_softmax(-1)


class FactoredNetwork(nn.Module, Stored):
    """An encoder with the three softmax outputs of a factored hybrid.

    The encoder's outputs are the left phone's logits, followed by the hidden units of the centre head and of the right
    head, whose sizes are `widths`. `heads` is a state dict to load into those two heads.
    """

    def __init__(
        self, encoder: Encoder, phones: Phones, widths: list[int], heads: dict[str, Tensor] | None = None
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.phones = phones
        self.widths = widths
        neighbours, classes = self.shape
        require(
            neighbours * classes <= MAX_PAIRS,
            f"{neighbours - FIRST_SPEECH} phones are too many to score without tying. Use experiment=hybrid.",
        )
        with torch.device("cpu"):
            self.heads = nn.ModuleList([_Head(neighbours, widths[0], classes), _Head(classes, widths[1], neighbours)])
        self.heads.to(encoder.mean.device)
        if heads is not None:
            self.heads.load_state_dict(heads)

    def arguments(self) -> dict[str, Any]:
        """Return the constructor arguments that rebuild this network, including its weights."""
        return {
            "encoder": self.encoder,
            "phones": self.phones,
            "widths": self.widths,
            "heads": dict(self.heads.state_dict()),
        }

    @property
    def shape(self) -> tuple[int, int]:
        """The number of phones, L, and the number of centre classes, C."""
        return len(self.phones), centre_classes(self.phones)

    def factors(self, outputs: Tensor, left: Tensor | None = None, centre: Tensor | None = None) -> list[Tensor]:
        """Return log p(l), log p(c | l) and log p(r | c) for left phone l, centre class c and right phone r.

        `outputs` are the encoder's outputs. The second and third factors are conditioned on the labels `left` and
        `centre`. If a label is None, the factor gets an extra axis over all values of that label.
        """
        of_left, of_centre, of_right = outputs.split([len(self.phones), *self.widths], dim=-1)
        return [of_left.log_softmax(-1), self.heads[0](of_centre, left), self.heads[1](of_right, centre)]

    def split(self, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Split frame `labels` into the left phone l, the centre class c and the right phone r.

        With L phones and C centre classes, a label is (l · C + c) · L + r.
        """
        neighbours, classes = self.shape
        return labels // neighbours // classes, labels // neighbours % classes, labels % neighbours

    def forward(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """Return the log posteriors [B, T] of `labels` [B, T], from the encoder's `outputs` [B, T, ·]."""
        parts = self.split(labels.clamp(min=0))
        factors = self.factors(outputs, *parts[:2])
        chosen = [factor.gather(2, part[..., None])[..., 0] for factor, part in zip(factors, parts, strict=True)]
        return torch.stack(chosen).sum(0).masked_fill(labels == IGNORED, 0)


class FactoredScorer(FrameScorer):
    """The scorer of a factored hybrid, in which each emission is one HMM state in one triphone context.

    A centre class is an HMM state of the centre phone, together with whether that phone ends a word. `expand_contexts`
    makes a scorer with emissions for all the contexts that a graph has.

    Args:
        posteriors: The network that gives the posteriors of the left phone, the centre class and the right phone.
        log_priors: The log priors of the left phone, of the centre class given the left phone, and of the right phone
            given the centre class, concatenated. The shape is [L + 2·L·C], for L phones and C centre classes.
        prior_scales: The scale of each of those three priors.
        states: The label of each emission, which encodes its left phone, centre class and right phone, shape [E].
    """

    log_priors: Tensor
    states: Tensor

    def __init__(
        self, posteriors: FactoredNetwork, log_priors: Tensor, prior_scales: list[float], states: Tensor
    ) -> None:
        super().__init__()
        self.posteriors: FactoredNetwork = posteriors
        self.prior_scales = prior_scales
        self.register_buffer("log_priors", log_priors)
        self.register_buffer("states", states)
        self.training = False

    @classmethod
    def untrained(cls, posteriors: FactoredNetwork, prior_scales: list[float], monophones: HMMs) -> tuple[HMMs, Scorer]:
        """Return the HMMs and the scorer with which the training of the network `posteriors` starts.

        The returned HMMs have emissions only for the monophones, until `expand_contexts` adds other contexts, and the
        scorer's priors are not yet set. The transition probabilities come from the HMMs `monophones`, where they must
        depend only on the phone and the state.
        """
        neighbours, classes = posteriors.shape
        states = monophones.log_transitions.new_zeros(0, dtype=torch.int64)
        scorer = cls(
            posteriors.eval(), posteriors.encoder.mean.new_zeros(neighbours * (1 + 2 * classes)), prior_scales, states
        )
        return scorer.expand_contexts(monophones, states.view(0, 4))

    @property
    def encoder(self) -> Encoder:
        """The encoder network, without the softmax heads for the centre class and the right phone."""
        return self.posteriors.encoder

    @property
    def num_emissions(self) -> int:
        """The number of emissions, with one for each triple of left phone, centre class and right phone in use.

        A scorer from `expand_contexts` has only the triples of the contexts that it was expanded for.
        """
        return len(self.states)

    @property
    def num_labels(self) -> int:
        """The number of possible frame labels, which is left phones × centre classes × right phones."""
        neighbours, classes = self.posteriors.shape
        return neighbours * classes * neighbours

    @property
    def exported_width(self) -> int:
        """The number of values that `export` gives for each frame, which is 2·L·C for L phones and C centre classes."""
        return 2 * math.prod(self.posteriors.shape)

    def labels(self, hmms: HMMs, contexts: Tensor) -> Tensor:
        """Return the network's target label for each HMM state of N triphones, shape [N, K] for up to K states a phone.

        Each row of `contexts` [N, 4] holds the left, centre and right phones and the centre phone's position in its
        word. A label encodes the left phone, the centre class and the right phone. It is `NO_STATE` beyond a phone's
        last state.
        """
        phones = self.posteriors.phones
        neighbours, classes = self.posteriors.shape
        left, centre, right, position = WINDOW.apply(contexts).T[..., None]
        states = number_states(contexts.new_tensor(phones.states), max(phones.states))[centre[:, 0]]
        ends_word = (position == Position.END) | (position == Position.ALONE)
        return ((left * classes + 2 * states + ends_word) * neighbours + right).masked_fill(
            states == NO_STATE, NO_STATE
        )

    def expand_contexts(self, hmms: HMMs, contexts: Tensor) -> tuple[HMMs, Scorer]:
        """Return HMMs and a scorer with an emission for each state of `contexts` and of each monophone."""
        phones = self.posteriors.phones
        listed = unpack(pack(WINDOW.apply(contexts)).unique(), 1)
        patterns = torch.cat([listed[centres(listed) >= FIRST_SPEECH], phone_patterns(phones, WINDOW, contexts.device)])
        table = self.labels(hmms, patterns.clamp(min=0))
        states, table[table != NO_STATE] = table[table != NO_STATE].unique(return_inverse=True)
        return hmms.replace(tying=ListTying(phones, WINDOW, patterns, table)), self.replace(states=states)

    def set_priors(self, counts: Tensor) -> None:
        """Estimate the smoothed priors p(left), p(centre | left) and p(right | centre) from the frame `counts`.

        `counts` [L · C · L] has the number of frames of each label, for L phones and C centre classes.
        """
        neighbours, classes = self.posteriors.shape
        counts = counts.view(neighbours, classes, neighbours)

        def conditional(pairs: Tensor) -> Tensor:
            broad = (pairs.sum(0) + 1) / (pairs.sum() + pairs.shape[1])
            return (pairs + PRIOR_FRAMES * pairs.shape[1] * broad).log().log_softmax(1).flatten()

        left = (counts.sum((1, 2)) + PRIOR_FRAMES).log().log_softmax(0)
        self.log_priors.copy_(torch.cat([left, conditional(counts.sum(2)), conditional(counts.sum(0))]))

    def _tables(self, outputs: Tensor) -> Tensor:
        """Compute the scores of all (left, centre) pairs and then all (centre, right) pairs, for N frames of `outputs`.

        A score is a log posterior minus the scaled log prior. The shape is [N, 2·L·C], for L phones and C centre
        classes.
        """
        neighbours, classes = self.posteriors.shape
        priors = self.log_priors.split([neighbours, neighbours * classes, neighbours * classes])
        left_prior, centre_prior, right_prior = (
            scale * prior for scale, prior in zip(self.prior_scales, priors, strict=True)
        )
        left, centre, right = self.posteriors.factors(outputs)
        lefts = centre + (left - left_prior)[..., None] - centre_prior.view(neighbours, classes)
        rights = right - right_prior.view(classes, neighbours)
        # The decoder's look-ahead scores speech phones whose neighbours are unknown. Such a phone gets its best score
        # over all neighbours.
        speech = 2 * sum(self.posteriors.phones.states[:FIRST_SPEECH])
        lefts[:, BOUNDARY, speech:] = lefts[:, 1:, speech:].detach().amax(1)
        rights[:, speech:, BOUNDARY] = rights[:, speech:, 1:].detach().amax(2)
        return torch.cat([lefts.flatten(1), rights.flatten(1)], dim=1)

    def _terms(self) -> Terms:
        neighbours, classes = self.posteriors.shape
        bases = torch.stack(
            [self.states // neighbours, neighbours * classes + self.states % (neighbours * classes)], dim=1
        )
        return Terms(
            2 * torch.arange(len(bases) + 1, device=bases.device),
            bases.flatten(),
            self.log_priors.new_ones(bases.numel()),
        )

    def _outputs(self, features: Tensor, offsets: Tensor) -> Tensor:
        return torch.cat([self.encoder(frames[None])[0][0] for frames in features.split(offsets.diff().tolist())])

    def forward(self, features: Tensor) -> Tensor:
        """Map `features` [B, T, D] to scores [B, T, E]."""
        outputs, _ = self.encoder(features)
        return self._terms().combine(self._tables(outputs.flatten(0, 1))).unflatten(0, outputs.shape[:2])

    @torch.no_grad()
    def export(self, features: Tensor, offsets: Tensor) -> Scores:
        """Score the concatenated utterances `features` [N, D] for the alignment and decoding kernels.

        The result holds the scores of all (left, centre) and (centre, right) pairs at each frame, and lists the two
        pairs whose scores sum to each emission's score.
        """
        outputs = self._outputs(features, offsets)
        values = outputs.new_empty(len(outputs), self.exported_width)
        step = GPU_FRAMES_AT_ONCE if outputs.is_cuda else FRAMES_AT_ONCE
        for part, out in zip(outputs.split(step), values.split(step), strict=True):
            out.copy_(self._tables(part))
        return Scores(values, terms=self._terms())

    def hits(self, features: Tensor, offsets: Tensor, labels: Tensor) -> Tensor:
        """Return whether the network predicts the centre class of each frame's true label in `labels`, shape [N].

        The prediction is the most likely centre class given the true left phone.
        """
        left, centre, _ = self.posteriors.split(labels.clamp(min=0))
        _, centres, _ = self.posteriors.factors(self._outputs(features, offsets), left, centre)
        return (centres.argmax(1) == centre) & (labels != IGNORED)
