"""Back-off score combination, which scores a context by a weighted sum of the log scores of several models.

These models are called terms. One term models the full context, and the others model broader contexts, down to the
monophone.
"""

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
from ctxam.runtime.errors import require, require_setting
from ctxam.runtime.restoring import Restorable
from ctxam.runtime.settings import stable_repr
from ctxam.runtime.stored import Stored
from ctxam.tying.moments import Gaussians
from ctxam.tying.shapes import WINDOWS, Form, Rule, rightward_lean, rules_of
from ctxam.tying.statistics import FEW_FRAMES, ContextStatistics

NO_TERM = -1
SIDES = -1, 0, 1  # whether a state is before, at or after the middle of its phone
NO_WEIGHT = 1e-9
STATE_BITS = 5
POSITION_SHIFT = 4 * PHONE_BITS + STATE_BITS
RULE_SHIFT = POSITION_SHIFT + POSITION_BITS


def states_of(contexts: Tensor, phones: Phones) -> Tensor:
    """List the N HMM states of `contexts` [C, 2·width + 2], shape [N, 2·width + 3].

    Each row holds a state's context, followed by the state's index within its phone. A context is the centre phone with
    `width` neighbours on each side, and then the position in the word.
    """
    sizes = contexts.new_tensor(phones.states)[centres(contexts)]
    rows, places = (torch.arange(max(phones.states), device=sizes.device) < sizes[:, None]).nonzero(as_tuple=True)
    return torch.cat([contexts[rows], places[:, None]], dim=1)


def _biased_to_one_side(logits: Tensor, rules: Sequence[Rule], centre: int, log_odds: float) -> Tensor:
    """Bias the `logits` of the back-off `rules` towards the broader rules that keep more right context.

    The children of a rule are the broader rules to which it passes weight. A child that keeps more right context gains
    `log_odds` over a child that keeps more left context. Negative `log_odds` favour the left. `centre` is the centre
    phone's index in the window.
    """
    leaning = logits.clone()
    for number, rule in enumerate(rules):
        if rule.children:
            leans = logits.new_tensor([rightward_lean(rules[child].shape, centre) for child in rule.children])
            children = (log_odds * (leans - leans.mean()).sign() / 2).log_softmax(0)
            leaning[number, 1 : 1 + len(leans)] = children + math.log(len(leans))  # keeps the children's total weight
    return leaning


class BackOffTerms(Restorable, Stored):
    """The M terms of a back-off score combination, and the weights with which each context combines them.

    A term models one HMM state in a context that may be partial: some phones are replaced by their broad classes, or
    dropped. A rule says which phones are replaced or dropped. To find a context's weights, a weight of one is given to
    the rule that keeps the full context. Each rule keeps some or all of its weight for its own term, and passes the
    rest to its children, which are broader rules. A rule whose term has too little data passes on all its weight. Use
    `BackOffTerms.of` to choose the terms from statistics.

    Args:
        phones: The phone set.
        form: The name of the set of rules. The forms `diphone` (one left neighbour), `triphone` and `four` (two left
            neighbours and one right) back off by replacing phones with their broad classes before they drop any
            neighbour. `dropping` starts from triphones, and only drops neighbours.
        classes: Each phone's broad class in each set of classes, such as manner and place, shape [sets, phones].
        keys: One integer for each term, in increasing order, shape [M]. It encodes the term's rule, state and phones.
        logits: The logits that weigh each rule's own term against its children, shape
            [rules, 1 + the largest number of children]. With a leading axis of size 3, a phone's early, middle and late
            states each have their own table of logits.
        position: Whether every term but the monophone's also depends on the phone's position in its word.

    Raises:
        CtxamError: If the form is unknown, or `classes` or `logits` does not have the shape that the form needs.
    """

    classes: Tensor
    keys: Tensor

    def __init__(
        self, phones: Phones, form: Form, classes: Tensor, keys: Tensor, logits: Tensor, position: bool
    ) -> None:
        super().__init__()
        require_setting(form in get_args(Form), "form", form, f"one of {', '.join(get_args(Form))}")
        require(
            classes.dim() == 2 and classes.shape[1] == len(phones),
            f"classes must be [sets, {len(phones)}], with each phone's class in each set, not {list(classes.shape)}.",
        )
        require(len(classes) or form == "dropping", f"The {form} form needs at least one set of broad phone classes.")
        self.phones = phones
        self.form = form
        self.rules = rules_of(form, len(classes))
        self.position = position
        self.window = replace(WINDOWS[form], position=position)
        shape = len(self.rules.rules), 1 + len(self.rules.rules[0].children)
        require(
            logits.shape in (shape, (len(SIDES), *shape)),
            f"logits must be {list(shape)} or {[len(SIDES), *shape]} for the {form} form, not {list(logits.shape)}.",
        )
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
        """Choose the terms that have enough data, and set their initial weights.

        Args:
            statistics: The statistics of the contexts that were seen, gathered with the context window that `form`
                uses.
            form: The set of back-off rules: `diphone`, `triphone`, `dropping` or `four`. See `BackOffTerms`.
            classes: Each phone's broad class in each set of classes, such as manner and place, shape [sets, phones].
                See `broad_classes`.
            min_count: A term that passes part of its weight to broader terms must occur more than this many times. Any
                other term needs to occur only once. The monophone terms always exist.
            own_weight: The share of its weight that a term keeps when it passes the rest to broader terms, above 0 and
                below 1.
            own_side: How much of the weight that a term passes to broader terms goes to those that keep the state's
                nearer neighbour, as a share from 0.5 to 1. The nearer neighbour is the left one for a phone's early
                states, and the right one for its late states.

        Raises:
            CtxamError: If `form` is unknown, if `own_weight` or `own_side` is out of range, or if the statistics were
                gathered with another window.
        """
        require_setting(0.5 <= own_side <= 1, "own_side", own_side, "from 0.5 to 1")
        require_setting(0 < own_weight < 1, "own_weight", own_weight, "above 0 and below 1")
        require_setting(form in WINDOWS, "form", form, f"one of {', '.join(WINDOWS)}")
        window = WINDOWS[form]
        position = statistics.window.position
        require(
            replace(statistics.window, position=False) == window,
            f"The {form} form needs statistics gathered with {window}.",
        )
        rules = rules_of(form, len(classes)).rules
        device = classes.device
        logits = torch.zeros(len(rules), 1 + len(rules[0].children), device=device)
        logits[:, 0] = logits.new_tensor(
            [math.log(own_weight / (1 - own_weight) * max(len(rule.children), 1)) for rule in rules]
        )
        if own_side > 0.5:
            odds = math.log(own_side / max(1 - own_side, NO_WEIGHT**2))
            logits = torch.stack(
                [_biased_to_one_side(logits, rules, WINDOWS[form].left, side * odds) for side in SIDES]
            )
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
        """Find whether each state is early, middle or late in its phone, which selects its table in `logits`.

        Args:
            states: Each state's context followed by its index in the phone, shape [N, 2·width + 3].

        Returns:
            0 for an early state, 1 for a middle state and 2 for a late state, shape [N]. All are 0 if `logits` is a
            single table.
        """
        sizes = states.new_tensor(self.phones.states)[centres(states[:, :-1])]
        return ((2 * states[:, -1] + 1 - sizes).sign() + 1) * (self.logits.dim() == 3)

    def _reachable(self) -> Tensor:
        """Return whether each back-off rule can get weight in a phone's early, middle and late states: [3, rules]."""
        count = len(self.rules.rules)
        alone = torch.eye(count, dtype=torch.bool, device=self.logits.device)
        sides = torch.arange(len(SIDES), device=alone.device).repeat_interleave(count)
        weights = sum(self(alone.repeat(len(SIDES), 1), width, sides) for width in (1, self.window.context_width))
        return cast(Tensor, weights).view(len(SIDES), count, count).diagonal(dim1=1, dim2=2) > NO_WEIGHT

    def phone_states(self) -> Tensor:
        """List the states of every phone, with no neighbours.

        Returns:
            Each monophone state's context followed by its index in the phone, shape [N, 2·width + 3].
        """
        return states_of(phone_contexts(self.phones, self.window, self.keys.device), self.phones)

    def keys_of(self, states: Tensor) -> Tensor:
        """Compute the key of the term that each back-off rule gives to each state, whether or not that term exists.

        A key is an integer that encodes a term's rule, state and phones.

        Args:
            states: Each state's context followed by its index in the phone, shape [N, 2·width + 3].

        Returns:
            The keys, shape [N, rules]. A key is −1 where the rule does not apply: silence and garbage have only the
            monophone rule.
        """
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
        """Find the term that covers each state under each rule.

        Args:
            states: Each state's context followed by its index in the phone, shape [N, 2·width + 3].

        Returns:
            The indices of the terms in `keys`, shape [N, rules], with −1 where there is no such term.
        """
        keys = self.keys_of(states)
        nearest = torch.searchsorted(self.keys, keys).clamp(max=len(self.keys) - 1)
        return nearest.masked_fill(self.keys[nearest] != keys, NO_TERM)

    def forward(self, present: Tensor, reach: int, sides: Tensor | None = None) -> Tensor:
        """Compute the weight of each rule's term, for N states.

        Args:
            present: Whether each rule has a term for each state, shape [N, rules].
            reach: The number of neighbouring phones that the states' contexts give on each side.
            sides: Whether each state is early (0), middle (1) or late (2) in its phone, as the method `sides` returns
                it, shape [N]. By default, all are middle states.

        Returns:
            The weights, shape [N, rules]. Each row sums to one.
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
        """Estimate one diagonal Gaussian for each term, from all the frames that the term covers.

        Each estimate is smoothed towards the Gaussians of the monophone states that the term's frames belong to, which
        together count as ten extra frames.

        Args:
            statistics: The statistics of the contexts that were seen.

        Returns:
            The means and the variances, each of shape [M, D].
        """
        diagonal = statistics.moments.diagonal_over_groups()
        monophones = ListTying.monophones(self.phones, self.keys.device)
        means, variances = statistics.gaussians(monophones)
        unit = torch.cat([torch.ones_like(means[:, :1]), means, variances + means**2], dim=1)[:, None]
        rows, places = (diagonal.occupancy > 0).nonzero(as_tuple=True)
        state_moments = diagonal.values[rows, places]
        phones = unit[monophones(statistics.contexts)[rows, places]]
        # Row 0 collects the states that have no term under a rule, and is discarded.
        sums, broader = state_moments.new_zeros(2, 1 + len(self.keys), *state_moments.shape[1:])
        for terms in self.lookup(torch.cat([statistics.contexts[rows], places[:, None]], dim=1)).T:
            sums.index_add_(0, terms + 1, state_moments)
            broader.index_add_(0, terms + 1, phones * state_moments[..., :1])
        broader[1 + self.lookup(self.phone_states())[:, -1]] = unit
        mean, variance = diagonal.with_values((sums + FEW_FRAMES * broader / broader[..., :1])[1:]).fit(
            diagonal.variance_floor()
        )
        return Gaussians(mean[:, 0], variance[:, 0])


class BackOffCombination(Scorer, Restorable):
    """A scorer in which each emission's score is a weighted sum of the log scores of its context's terms.

    A term is a model of an HMM state in the full context or in a broader one (see `BackOffTerms`). This class is the
    scorer of the `backoff` experiments. For the output layer of an encoder, use `BackOffHead`. Use `for_contexts` to
    build a scorer together with its tying.

    Args:
        base: A scorer with one emission for each term.
        terms: The terms and their weights.
        states: Each emission's context followed by its state's index in the phone, shape [E, 2·width + 3].

    Raises:
        CtxamError: If `base` does not have one emission for each term, or a state has no monophone term.
    """

    states: Tensor
    offsets: Tensor
    bases: Tensor
    kinds: Tensor
    cells: Tensor
    _sides: Tensor

    def __init__(self, base: Scorer, terms: BackOffTerms, states: Tensor) -> None:
        super().__init__()
        require(
            base.num_emissions == len(terms.keys),
            f"The base scorer needs an emission for each of the {len(terms.keys)} terms, but has {base.num_emissions}.",
        )
        self.base = base
        self.terms = terms
        self.register_buffer("states", states)
        shares = terms.lookup(states)
        require(
            (shares[:, -1] != NO_TERM).all(),
            "The terms lack the monophone term of one of the given states. "
            "Build the terms with BackOffTerms.of, which adds every monophone term.",
        )
        # An emission's weights depend only on which of its terms exist, and on whether its state is early, middle or
        # late in the phone. There are few such combinations, so the weights are computed once for each.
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
        """Build the tying and the scorer for a list of contexts.

        States that have the same terms share an emission. A context that is not listed gets its monophone's score.

        Args:
            base: A scorer with one emission for each term.
            terms: The terms and their weights.
            contexts: The contexts to score, shape [C, 2·width + 2].

        Returns:
            The tying, and a scorer for its emissions.
        """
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
        """List each emission's terms and their weights.

        Returns:
            A sparse matrix with one row for each emission and one column for each term. Each row sums to one.
        """
        return Terms(self.offsets, self.bases, self._weights().flatten()[self.cells])

    @property
    def num_emissions(self) -> int:
        """The number of emissions, E.

        There is one for each row of `states`, so the number depends on the contexts that the scorer was built for.
        """
        return len(self.states)

    @property
    def lazy(self) -> bool:
        """Whether the alignment and decoding kernels compute scores as they need them, instead of `export` doing so.

        A combination is lazy if its base scorer is lazy.
        """
        return self.base.lazy

    @property
    def context_width(self) -> int:
        """The number of neighbouring phones on either side that the terms can depend on.

        It is 2 if the terms have `form="four"`, which uses two left neighbours, and 1 otherwise.
        """
        return self.terms.window.context_width

    def sizes(self) -> dict[str, int]:
        """Report the size of the scorer, for a run's summary.

        Returns:
            The combination's own numbers of `emissions` and `parameters`, and any other counts, such as `gaussians`, of
            the scorer `base` whose scores are combined.
        """
        return self.base.sizes() | super().sizes()

    def phone_transitions(self, monophones: HMMs, tying: ListTying) -> HMMs:
        """Build HMMs for this scorer, in which every state has the transitions of its monophone state.

        Args:
            monophones: The HMMs to take the transitions from.
            tying: The tying that `for_contexts` returned with this scorer.

        Returns:
            HMMs with that tying.
        """
        context_width = monophones.graph_context.width
        alone = nn.functional.pad(centres(self.states[:, :-1])[:, None], (context_width, context_width + 1))
        return HMMs(
            tying, monophones.log_transitions[monophones.transition_rows(alone).gather(1, self.states[:, -1:])[:, 0]]
        )

    def expand_contexts(self, hmms: HMMs, contexts: Tensor) -> tuple[HMMs, Scorer]:
        """Build HMMs and a scorer for other contexts, such as all the contexts of a decoding graph.

        Args:
            hmms: The HMMs whose monophone transitions are kept.
            contexts: The contexts to score, shape [C, 2·width + 2].

        Returns:
            The new HMMs, and a scorer that shares this scorer's base and terms.
        """
        tying, scorer = self.for_contexts(self.base, self.terms, contexts)
        return scorer.phone_transitions(hmms, tying), scorer

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Any:
        """Score every emission at every frame.

        Args:
            features: The feature frames, shape [B, T, D].
            lengths: The number of valid frames in each utterance, shape [B]. By default, all T.

        Returns:
            The log scores, shape [B, T', E]. T' is T unless the base scorer subsamples. If `lengths` is given and the
            number of valid output frames of each utterance is known, the result is a pair of the scores and those
            numbers, shape [B].
        """
        if lengths is None and not takes_lengths(self.base):
            return self.rows().combine(self.base(features))
        frames = torch.as_tensor([features.shape[1]] * len(features) if lengths is None else lengths)
        scores, own_lengths = score_padded(self.base, features, frames.to(features.device))
        scores = self.rows().combine(scores)
        return scores if lengths is None or own_lengths is None else (scores, own_lengths)

    @torch.no_grad()
    def export(self, features: Tensor, offsets: Tensor) -> Scores:
        """Prepare the scores of concatenated utterances for the alignment and decoding kernels.

        Args:
            features: The frames of B utterances, concatenated, shape [N, D].
            offsets: The first frame of each utterance, followed by N, shape [B + 1].

        Returns:
            What the base scorer exports, together with the weights by which the kernels combine its scores.

        Raises:
            CtxamError: If the base scorer is itself a combination of terms.
        """
        scores = self.base.export(features, offsets)
        require(
            scores.terms is None, "The base scorer of a BackOffCombination cannot itself be a combination of terms."
        )
        return scores._replace(terms=self.rows())

    def score_segments(self, features: Tensor, offsets: Tensor, segments: StateSegments, backend: Backend) -> Tensor:
        """Sum the combined log scores over each segment of frames.

        Args:
            features: The frames of B utterances, concatenated, shape [N, D].
            offsets: The first frame of each utterance, followed by N, shape [B + 1].
            segments: The emission, the first frame and the exclusive end frame of each of U segments.
            backend: The kernels that the base scorer uses.

        Returns:
            The sums, shape [U]. They are differentiable with respect to the base scorer, and to the terms' logits if
            those require a gradient, which by default they do not.
        """
        terms, owners = take_rows(self.offsets, segments.emissions)
        parts = StateSegments(self.bases[terms], segments.starts[owners], segments.ends[owners])
        weighted = self.base.score_segments(features, offsets, parts, backend) * self.rows().weights[terms]
        return sum_by(weighted, owners, len(segments.emissions))

    @torch.no_grad()
    def step_sizes(self, occupancy: Tensor, prior_frames: float) -> dict[str, Tensor]:
        """Give the scale of a gradient step for the base scorer's parameters and for the terms' logits.

        Args:
            occupancy: The number of frames of each emission, shape [E]. It is divided among the terms by their weights.
            prior_frames: A number of frames that is added to each parameter's occupancy. The scales fall as the
                occupancy grows, so this number limits the steps of parameters that have little data.

        Returns:
            The scales, by parameter name.
        """
        shares = occupancy.repeat_interleave(self.offsets.diff()) * self.rows().weights
        sizes = self.base.step_sizes(sum_by(shares, self.bases, self.base.num_emissions), prior_frames)
        of_logits = {"terms.logits": (occupancy.sum() + prior_frames).rsqrt().to(self.terms.logits)}
        return of_logits | {f"base.{name}": size for name, size in sizes.items()}
