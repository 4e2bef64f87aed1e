"""The factored hybrid (Raissi et al., 2020), in which no state is tied.

With c the centre phone, its state and whether it ends a word, `p(l, c, r | x) = p(l | x) · p(c | l, x) · p(r | c, x)`.
Each factor is divided by its own prior. The source also gives the last factor l, which would need a softmax for each
of ten thousand pairs at every frame. Here a context's score is a sum of two entries of tables [L, C] and [C, L].
"""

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
FRAMES_AT_ONCE = 64  # whose hidden units stay in the cache
GPU_FRAMES_AT_ONCE = 4096


def centre_classes(phones: Phones) -> int:
    return 2 * sum(phones.states)


class _Head(nn.Module):
    """A softmax over the frame's part of the encoder's output and an embedding of an earlier label."""

    def __init__(self, given: int, width: int, classes: int) -> None:
        super().__init__()
        self.embeddings = nn.Embedding(given, width)
        self.output = nn.Linear(width, classes)

    def forward(self, frames: Tensor, given: Tensor | None = None) -> Tensor:
        """`frames` [..., width] -> [..., classes] with the labels `given` [...], or [..., given, classes] with all."""
        hidden = frames[..., None, :] + self.embeddings.weight if given is None else frames + self.embeddings(given)
        return self.output(hidden.relu_()).log_softmax(-1)


class FactoredNetwork(nn.Module, Stored):
    """Three heads on an `encoder`, whose outputs are the left phone's logits and the other heads' hidden units."""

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
        return {
            "encoder": self.encoder,
            "phones": self.phones,
            "widths": self.widths,
            "heads": dict(self.heads.state_dict()),
        }

    @property
    def shape(self) -> tuple[int, int]:
        """L and C."""
        return len(self.phones), centre_classes(self.phones)

    def factors(self, outputs: Tensor, left: Tensor | None = None, centre: Tensor | None = None) -> list[Tensor]:
        """The three log posteriors from the encoder's `outputs`: given those earlier labels, or else given each."""
        of_left, of_centre, of_right = outputs.split([len(self.phones), *self.widths], dim=-1)
        return [of_left.log_softmax(-1), self.heads[0](of_centre, left), self.heads[1](of_right, centre)]

    def split(self, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A label is (l · C + c) · L + r."""
        neighbours, classes = self.shape
        return labels // neighbours // classes, labels // neighbours % classes, labels % neighbours

    def forward(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """Return the log posteriors [B, T] of `labels` [B, T], from the encoder's `outputs` [B, T, ·]."""
        parts = self.split(labels.clamp(min=0))
        factors = self.factors(outputs, *parts[:2])
        chosen = [factor.gather(2, part[..., None])[..., 0] for factor, part in zip(factors, parts, strict=True)]
        return torch.stack(chosen).sum(0).masked_fill(labels == IGNORED, 0)


class FactoredScorer(FrameScorer):
    """Each of its emissions is one state in one context, and `expand_contexts` lists as many as a graph has.

    Args:
        posteriors: the network.
        log_priors: [L + 2·L·C], of l, of c given l, and of r given c.
        prior_scales: of those three.
        states: [E], each emission's label.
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
        """With a table that has only the phones. `monophones` have their transitions by state."""
        neighbours, classes = posteriors.shape
        states = monophones.log_transitions.new_zeros(0, dtype=torch.int64)
        scorer = cls(
            posteriors.eval(), posteriors.encoder.mean.new_zeros(neighbours * (1 + 2 * classes)), prior_scales, states
        )
        return scorer.expand_contexts(monophones, states.view(0, 4))

    @property
    def encoder(self) -> Encoder:
        return self.posteriors.encoder

    @property
    def num_emissions(self) -> int:
        return len(self.states)

    @property
    def num_labels(self) -> int:
        neighbours, classes = self.posteriors.shape
        return neighbours * classes * neighbours

    @property
    def exported_width(self) -> int:
        return len(self.log_priors)

    def labels(self, hmms: HMMs, contexts: Tensor) -> Tensor:
        phones = self.posteriors.phones
        neighbours, classes = self.posteriors.shape
        left, centre, right, position = WINDOW.apply(contexts).T[..., None]
        states = number_states(contexts.new_tensor(phones.states), max(phones.states))[centre[:, 0]]
        ends_word = (position == Position.END) | (position == Position.ALONE)
        return ((left * classes + 2 * states + ends_word) * neighbours + right).masked_fill(
            states == NO_STATE, NO_STATE
        )

    def expand_contexts(self, hmms: HMMs, contexts: Tensor) -> tuple[HMMs, Scorer]:
        phones = self.posteriors.phones
        listed = unpack(pack(WINDOW.apply(contexts)).unique(), 1)
        patterns = torch.cat([listed[centres(listed) >= FIRST_SPEECH], phone_patterns(phones, WINDOW, contexts.device)])
        table = self.labels(hmms, patterns.clamp(min=0))
        states, table[table != NO_STATE] = table[table != NO_STATE].unique(return_inverse=True)
        return hmms.replace(tying=ListTying(phones, WINDOW, patterns, table)), self.replace(states=states)

    def set_priors(self, counts: Tensor) -> None:
        neighbours, classes = self.posteriors.shape
        counts = counts.view(neighbours, classes, neighbours)

        def conditional(pairs: Tensor) -> Tensor:
            broad = (pairs.sum(0) + 1) / (pairs.sum() + pairs.shape[1])
            return (pairs + PRIOR_FRAMES * pairs.shape[1] * broad).log().log_softmax(1).flatten()

        left = (counts.sum((1, 2)) + PRIOR_FRAMES).log().log_softmax(0)
        self.log_priors.copy_(torch.cat([left, conditional(counts.sum(2)), conditional(counts.sum(0))]))

    def _tables(self, outputs: Tensor) -> Tensor:
        """The encoder's `outputs` [N, ·] -> [N, 2·L·C]: the scores of the pairs (l, c), and then of (c, r)."""
        neighbours, classes = self.posteriors.shape
        priors = self.log_priors.split([neighbours, neighbours * classes, neighbours * classes])
        left_prior, centre_prior, right_prior = (
            scale * prior for scale, prior in zip(self.prior_scales, priors, strict=True)
        )
        left, centre, right = self.posteriors.factors(outputs)
        lefts = centre + (left - left_prior)[..., None] - centre_prior.view(neighbours, classes)
        rights = right - right_prior.view(classes, neighbours)
        # A speech phone with no neighbours, as the decoder's look-ahead asks for, takes its best ones.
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
        """[B, T, D] -> [B, T, E]."""
        outputs, _ = self.encoder(features)
        return self._terms().combine(self._tables(outputs.flatten(0, 1))).unflatten(0, outputs.shape[:2])

    @torch.no_grad()
    def export(self, features: Tensor, offsets: Tensor) -> Scores:
        outputs = self._outputs(features, offsets)
        values = outputs.new_empty(len(outputs), len(self.log_priors) - len(self.posteriors.phones))
        step = GPU_FRAMES_AT_ONCE if outputs.is_cuda else FRAMES_AT_ONCE
        for part, out in zip(outputs.split(step), values.split(step), strict=True):
            out.copy_(self._tables(part))
        return Scores(values, terms=self._terms())

    def hits(self, features: Tensor, offsets: Tensor, labels: Tensor) -> Tensor:
        """Where the likeliest centre, given the true left phone, is the true one."""
        left, centre, _ = self.posteriors.split(labels.clamp(min=0))
        _, centres, _ = self.posteriors.factors(self._outputs(features, offsets), left, centre)
        return (centres.argmax(1) == centre) & (labels != IGNORED)
