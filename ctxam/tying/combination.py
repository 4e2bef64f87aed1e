"""Back-off score combination: each context's score is a weighted sum of the log scores of broader views of it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast, get_args

import torch
from torch import Tensor, nn

from ctxam.emissions.frames import score_padded, takes_lengths
from ctxam.emissions.scorer import Scorer, StateSegments
from ctxam.hmm.contexts import centres, context_width_of, pack, unpack
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import FIRST_SPEECH, PHONE_BITS, POSITION_BITS, Phones
from ctxam.hmm.tying import ANY, NO_STATE, ListTying, phone_contexts, phone_patterns
from ctxam.kernels.backend import Backend, Scores
from ctxam.kernels.ragged import max_by, offsets_of, sum_by, take_rows
from ctxam.kernels.terms import Terms
from ctxam.runtime.errors import require
from ctxam.runtime.restoring import Restorable
from ctxam.runtime.settings import stable_repr
from ctxam.runtime.stored import Stored
from ctxam.tying.moments import Gaussians
from ctxam.tying.shapes import WINDOWS, Form, Rule, lean, rules_of
from ctxam.tying.statistics import FEW_FRAMES, ContextStatistics

NO_TERM = -1
SIDES = -1, 0, 1  # of a state in its phone
NO_WEIGHT = 1e-9
STATE_BITS = 5
POSITION_SHIFT = 4 * PHONE_BITS + STATE_BITS
RULE_SHIFT = POSITION_SHIFT + POSITION_BITS


def states_of(contexts: Tensor, phones: Phones) -> Tensor:
    """Each state of `contexts` [C, 2·width + 2], as its context followed by its place in the phone."""
    sizes = contexts.new_tensor(phones.states)[centres(contexts)]
    rows, places = (torch.arange(max(phones.states), device=sizes.device) < sizes[:, None]).nonzero(as_tuple=True)
    return torch.cat([contexts[rows], places[:, None]], dim=1)


def _leaning(logits: Tensor, rules: Sequence[Rule], centre: int, log_odds: float) -> Tensor:
    """`logits` with these `log_odds` for a child that knows more of the right than of the left, against its mirror."""
    leaning = logits.clone()
    for number, rule in enumerate(rules):
        if rule.children:
            leans = logits.new_tensor([lean(rules[child].shape, centre) for child in rule.children])
            children = (log_odds * (leans - leans.mean()).sign() / 2).log_softmax(0)
            leaning[number, 1 : 1 + len(leans)] = children + math.log(len(leans))  # their sum is as before
    return leaning


class BackOffTerms(Restorable, Stored):
    """The M terms that have a base score, and the shares in which contexts divide their weight among them.

    Args:
        phones: the phone set.
        form: which broader views a context shares its weight with.
        classes: [sets, phones], each phone's broad classes.
        keys: [M], rising. They name each term's rule, state and phones.
        logits: [rules, 1 + most children], which weigh a rule's own term against its children; or three such tables,
            for a phone's early, middle and late states.
        position: whether all terms but the phone's own also know its place in the word.
    """

    classes: Tensor
    keys: Tensor

    def __init__(
        self, phones: Phones, form: Form, classes: Tensor, keys: Tensor, logits: Tensor, position: bool
    ) -> None:
        super().__init__()
        require(form in get_args(Form), f"form must be one of {', '.join(get_args(Form))}.")
        require(classes.dim() == 2 and classes.shape[1] == len(phones), "Each phone needs a class in each set.")
        require(len(classes) or form == "dropping", f"The {form} form needs a set of classes.")
        self.phones = phones
        self.form = form
        self.rules = rules_of(form, len(classes))
        self.position = position
        self.window = replace(WINDOWS[form], position=position)
        shape = len(self.rules.rules), 1 + len(self.rules.rules[0].children)
        require(logits.shape in (shape, (len(SIDES), *shape)), "logits do not fit.")
        self.register_buffer("classes", classes)
        self.register_buffer("keys", keys)
        self.logits = nn.Parameter(logits.detach(), requires_grad=False)

    @classmethod
    def of(
        cls,
        statistics: ContextStatistics,
        form: Form,
        classes: Tensor,
        min_count: float = 20,
        own_weight: float = 0.5,
        own_side: float = 0.5,
    ) -> "BackOffTerms":
        """A term that has children needs over `min_count` occurrences, and then keeps `own_weight`; others need any.

        Of what a state passes on, `own_side` goes to the view that keeps the neighbour on that state's side.
        """
        require(0.5 <= own_side <= 1, "own_side must be from 0.5 to 1.")
        require(0 < own_weight < 1, "own_weight must be between 0 and 1.")
        window = WINDOWS.get(form)
        position = statistics.window.position
        require(replace(statistics.window, position=False) == window, f"The {form} form needs statistics of {window}.")
        rules = rules_of(form, len(classes)).rules
        device = classes.device
        logits = torch.zeros(len(rules), 1 + len(rules[0].children), device=device)
        logits[:, 0] = logits.new_tensor(
            [math.log(own_weight / (1 - own_weight) * max(len(rule.children), 1)) for rule in rules]
        )
        if own_side > 0.5:
            odds = math.log(own_side / max(1 - own_side, NO_WEIGHT**2))
            logits = torch.stack([_leaning(logits, rules, WINDOWS[form].left, side * odds) for side in SIDES])
        blank = cls(statistics.phones, form, classes, classes.new_zeros(0), logits, position)
        rows, places = (statistics.moments.occupancy > 0).nonzero(as_tuple=True)
        states = torch.cat([statistics.contexts[rows], places[:, None]], dim=1)
        keys = blank.keys_of(states).masked_fill(~blank._reachable()[blank.sides(states)], NO_TERM)
        seen = statistics.occurrences[rows].minimum(statistics.moments.occupancy[rows, places])
        keys, cells = keys.unique(return_inverse=True)
        counts = sum_by(seen.repeat_interleave(len(rules)), cells.flatten(), len(keys))
        shares = keys.new_tensor([rule.shares for rule in rules]).bool()[(keys >> RULE_SHIFT).clamp(min=0)]
        kept = keys[(keys != NO_TERM) & (~shares | (counts > min_count + 1e-6))]
        return blank.replace(keys=torch.cat([kept, blank.keys_of(blank.phone_states())[:, -1]]).unique())

    def _identity(self) -> dict[str, str]:
        return {"phones": stable_repr(self.phones), "forms": self.form, "positions": str(self.position)}

    def sides(self, states: Tensor) -> Tensor:
        """Which table of logits each of `states` [N, 2·width + 3] takes: [N]."""
        sizes = states.new_tensor(self.phones.states)[centres(states[:, :-1])]
        return ((2 * states[:, -1] + 1 - sizes).sign() + 1) * (self.logits.dim() == 3)

    def _reachable(self) -> Tensor:
        """Whether each rule's term can get any weight, by table of logits: [3, rules]."""
        count = len(self.rules.rules)
        alone = torch.eye(count, dtype=torch.bool, device=self.logits.device)
        sides = torch.arange(len(SIDES), device=alone.device).repeat_interleave(count)
        weights = sum(self(alone.repeat(len(SIDES), 1), width, sides) for width in (1, self.window.context_width))
        return cast(Tensor, weights).view(len(SIDES), count, count).diagonal(dim1=1, dim2=2) > NO_WEIGHT

    def phone_states(self) -> Tensor:
        """Each phone's states, with no neighbours."""
        return states_of(phone_contexts(self.phones, self.window, self.keys.device), self.phones)

    def keys_of(self, states: Tensor) -> Tensor:
        """What each rule sees of `states` [N, 2·width + 3]: [N, rules], NO_TERM where a rule does not apply."""
        contexts = states[:, :-1]
        window = self.window
        unknown = window.context_width - context_width_of(contexts)
        phones = nn.functional.pad(contexts[:, :-1], (unknown, unknown))[:, window.context_width - window.left :]
        itself = torch.arange(len(self.phones), device=states.device)[None]
        views = torch.cat([itself, self.classes, 0 * itself])
        keys = []
        for number, rule in enumerate(self.rules.rules):
            key = states[:, -1] + (number << RULE_SHIFT)
            if self.position and rule.children:
                key = key + (contexts[:, -1] << POSITION_SHIFT)
            for place, level in enumerate(rule.shape):
                key = key + (views[level][phones[:, place]] << STATE_BITS + place * PHONE_BITS)
            keys.append(key.masked_fill(centres(contexts) < FIRST_SPEECH, NO_TERM) if rule.children else key)
        return torch.stack(keys, dim=1)

    def lookup(self, states: Tensor) -> Tensor:
        """The term of each rule that covers each of `states` [N, 2·width + 3]: [N, rules], or NO_TERM."""
        keys = self.keys_of(states)
        nearest = torch.searchsorted(self.keys, keys).clamp(max=len(self.keys) - 1)
        return nearest.masked_fill(self.keys[nearest] != keys, NO_TERM)

    def forward(self, present: Tensor, reach: int, sides: Tensor | None = None) -> Tensor:
        """The weights [N, rules] of the terms marked `present` [N, rules], for contexts of `reach` phones a side.

        `sides` [N] are those of their states. Unset, they are middle states.
        """
        first = 0 if reach >= self.window.context_width else self.rules.narrow
        sides = present.new_ones(len(present), dtype=torch.int64) if sides is None else sides
        tables = self.logits.expand(len(SIDES), -1, -1)[sides]
        flows = [self.logits.new_full((len(present),), number == first) for number in range(present.shape[1])]
        for number, rule in enumerate(self.rules.rules[:-1]):
            logits = tables[:, number, : 1 + len(rule.children)]
            flow = flows[number]
            flows[number] = flow * present[:, number] * (logits.softmax(1)[:, 0] if rule.shares else 1)
            rest = flow - flows[number]
            for child, share in zip(rule.children, logits[:, 1:].softmax(1).T, strict=True):
                flows[child] = flows[child] + rest * share
        return torch.stack(flows, dim=1)

    def gaussians(self, statistics: ContextStatistics) -> Gaussians:
        """A mean and a variance [M, D] for each term, from all the frames that it covers and a few of their phones'."""
        plain = statistics.moments.plain()
        monophones = ListTying.monophones(self.phones, self.keys.device)
        means, variances = statistics.gaussians(monophones)
        unit = torch.cat([torch.ones_like(means[:, :1]), means, variances + means**2], dim=1)[:, None]
        rows, places = (plain.occupancy > 0).nonzero(as_tuple=True)
        state_moments = plain.values[rows, places]
        phones = unit[monophones(statistics.contexts)[rows, places]]
        sums, broader = state_moments.new_zeros(2, 1 + len(self.keys), *state_moments.shape[1:])  # row 0 takes NO_TERM
        for terms in self.lookup(torch.cat([statistics.contexts[rows], places[:, None]], dim=1)).T:
            sums.index_add_(0, terms + 1, state_moments)
            broader.index_add_(0, terms + 1, phones * state_moments[..., :1])
        broader[1 + self.lookup(self.phone_states())[:, -1]] = unit
        mean, variance = plain.like((sums + FEW_FRAMES * broader / broader[..., :1])[1:]).fit(plain.variance_floor())
        return Gaussians(mean[:, 0], variance[:, 0])


class BackOffCombination(Scorer, Restorable):
    """Each emission's score is a weighted sum of the scores of its context's terms.

    This is the scorer of the `backoff` experiments. For the output layer of an encoder, use `BackOffHead`.

    Args:
        base: a scorer with one emission for each term.
        terms: the terms and their weights.
        states: [E, 2·width + 3], each emission's context and its place in the phone.
    """

    states: Tensor
    offsets: Tensor
    bases: Tensor
    kinds: Tensor
    cells: Tensor
    _sides: Tensor

    def __init__(self, base: Scorer, terms: BackOffTerms, states: Tensor) -> None:
        super().__init__()
        require(base.num_emissions == len(terms.keys), "The base needs one emission for each term.")
        self.base = base
        self.terms = terms
        self.register_buffer("states", states)
        shares = terms.lookup(states)
        require((shares[:, -1] != NO_TERM).all(), "Each state needs its phone's term.")
        # Weights depend only on the side and on which terms are present, and there are few such kinds of row.
        bits = 1 << torch.arange(shares.shape[1], device=shares.device)
        present = ((shares != NO_TERM) * bits).sum(1)
        kinds, kind_of = (present * len(SIDES) + terms.sides(states)).unique(return_inverse=True)
        self.register_buffer("kinds", ((kinds[:, None] // len(SIDES)) & bits) > 0)
        self.register_buffer("_sides", kinds % len(SIDES), persistent=False)
        used = (self._weights() > NO_WEIGHT)[kind_of]
        rows, rules = used.nonzero(as_tuple=True)
        self.register_buffer("offsets", offsets_of(used.sum(1)))
        self.register_buffer("bases", shares[used])
        self.register_buffer("cells", kind_of[rows] * len(bits) + rules)

    @classmethod
    def for_contexts(
        cls, base: Scorer, terms: BackOffTerms, contexts: Tensor
    ) -> tuple[ListTying, "BackOffCombination"]:
        """A table for `contexts` [C, 2·width + 2], and its scorer. Any other context gets its phone's score."""
        context_width = min(context_width_of(contexts), terms.window.context_width)
        window = terms.window if context_width == terms.window.context_width else replace(terms.window, left=1, right=0)
        listed = unpack(pack(window.apply(contexts)).unique(), context_width)
        if not window.position:
            listed[:, -1] = ANY
        patterns = torch.cat([listed, phone_patterns(terms.phones, window, contexts.device)])
        states = states_of(patterns.clamp(min=0), terms.phones)
        shares = terms.lookup(states)
        # States with the same terms share an emission, which lets the decoder share their paths too.
        keys = torch.zeros_like(shares[:, 0])
        for column in shares.T:
            keys = (keys * (len(terms.keys) + 1) + column + 1).unique(return_inverse=True)[1]
        first = max_by(torch.arange(len(keys), device=keys.device), keys, int(keys.max()) + 1)
        sizes = patterns.new_tensor(terms.phones.states)[centres(patterns), None]
        real = torch.arange(max(terms.phones.states), device=keys.device) < sizes
        table = keys.new_full(real.shape, NO_STATE).masked_scatter(real, keys)
        return ListTying(terms.phones, window, patterns, table), cls(base, terms, states[first])

    def _refresh(self) -> None:
        kind_of = self.cells[self.offsets[:-1]] // self.kinds.shape[1]
        self._sides[kind_of] = self.terms.sides(self.states)

    def _weights(self) -> Tensor:
        return self.terms(self.kinds, context_width_of(self.states[:, :-1]), self._sides)

    def rows(self) -> Terms:
        """Each emission's terms and their weights, which sum to one."""
        return Terms(self.offsets, self.bases, self._weights().flatten()[self.cells])

    @property
    def num_emissions(self) -> int:
        return len(self.states)

    @property
    def lazy(self) -> bool:
        return self.base.lazy

    @property
    def context_width(self) -> int:
        return self.terms.window.context_width

    def sizes(self) -> dict[str, int]:
        return self.base.sizes() | super().sizes()

    def phone_transitions(self, monophones: HMMs, tying: ListTying) -> HMMs:
        """HMMs for this scorer's `tying`, in which each state has the transitions of its phone with no neighbours."""
        context_width = monophones.graph_context.width
        alone = nn.functional.pad(centres(self.states[:, :-1])[:, None], (context_width, context_width + 1))
        return HMMs(
            tying, monophones.log_transitions[monophones.transition_rows(alone).gather(1, self.states[:, -1:])[:, 0]]
        )

    def expand_contexts(self, hmms: HMMs, contexts: Tensor) -> tuple[HMMs, Scorer]:
        tying, scorer = self.for_contexts(self.base, self.terms, contexts)
        return scorer.phone_transitions(hmms, tying), scorer

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Any:
        """Map `features` [B, T, D] to scores [B, T', E]. Given `lengths` [B], return the scores and their lengths."""
        if lengths is None and not takes_lengths(self.base):
            return self.rows().combine(self.base(features))
        frames = torch.as_tensor([features.shape[1]] * len(features) if lengths is None else lengths)
        scores, own_lengths = score_padded(self.base, features, frames.to(features.device))
        scores = self.rows().combine(scores)
        return scores if lengths is None or own_lengths is None else (scores, own_lengths)

    @torch.no_grad()
    def export(self, features: Tensor, offsets: Tensor) -> Scores:
        scores = self.base.export(features, offsets)
        require(scores.terms is None, "A combination cannot be the base of another.")
        return scores._replace(terms=self.rows())

    def score_segments(self, features: Tensor, offsets: Tensor, segments: StateSegments, backend: Backend) -> Tensor:
        terms, owners = take_rows(self.offsets, segments.emissions)
        parts = StateSegments(self.bases[terms], segments.starts[owners], segments.ends[owners])
        weighted = self.base.score_segments(features, offsets, parts, backend) * self.rows().weights[terms]
        return sum_by(weighted, owners, len(segments.emissions))

    @torch.no_grad()
    def step_sizes(self, occupancy: Tensor, prior_frames: float) -> dict[str, Tensor]:
        shares = occupancy.repeat_interleave(self.offsets.diff()) * self.rows().weights
        sizes = self.base.step_sizes(sum_by(shares, self.bases, self.base.num_emissions), prior_frames)
        of_logits = {"terms.logits": (occupancy.sum() + prior_frames).rsqrt().to(self.terms.logits)}
        return of_logits | {f"base.{name}": size for name, size in sizes.items()}
