"""Back-off score combination as the output layer of any encoder."""

import math
import os
import warnings
from collections.abc import Iterator
from itertools import islice, product
from numbers import Integral

import torch
from torch import Tensor, nn

from ctxam.hmm.transcript_graphs import TranscriptGraphs
from ctxam.hmm.transcripts import Transcripts, unpadded_rows
from ctxam.hmm.tying import NO_STATE, Tying, every_context
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import require, require_type
from ctxam.runtime.restoring import Restorable
from ctxam.tying.broad_classes import classes_without_data
from ctxam.tying.combination import NO_TERM

LEFT, CENTRE, RIGHT, STATE, LEFT_CLASS, CENTRE_CLASS, RIGHT_CLASS = range(7)  # the attributes of a state in context
COUNTED_AT_ONCE = 1000  # the number of transcripts whose graphs are built together


def _term_attributes(tying: Tying) -> list[list[int]]:
    """List, for each kind of back-off term, the context attributes (`LEFT`, `CENTRE` and so on) that it depends on.

    A kind is one way of backing off, such as dropping the left neighbour. The last kind depends only on the centre
    phone and the state index, so it is the monophone state.
    """
    sides: list[list[list[int]]] = [
        [[phone], [broad], []] if is_seen else [[]]
        for is_seen, phone, broad in ((tying.window.left, LEFT, LEFT_CLASS), (tying.window.right, RIGHT, RIGHT_CLASS))
    ]
    neighbours = [[*side[0], CENTRE_CLASS, STATE] for side in sides if side[0]]
    return [*neighbours, *([*left, CENTRE, *right, STATE] for left, right in product(*sides))]


def _shared_attributes(tying: Tying, classes: Tensor) -> Tensor:
    """Return the context attributes that all the states tied to each emission have in common, shape [E, 7].

    The columns are the left, centre and right phones, the state index, and the broad `classes` of the three phones. An
    attribute is −1 if the emission's states differ in it.
    """
    lowest = classes.new_full((tying.num_emissions, 7), torch.iinfo(torch.int64).max)
    highest = torch.full_like(lowest, -1)
    for contexts in every_context(tying):
        if tying.window.cross_word:  # A neighbour of a cross-word context is never the word-boundary symbol.
            contexts = contexts[(contexts[:, :3] > 0).sum(1) == 1 + tying.window.left + tying.window.right]
        table = tying(contexts).cpu()
        rows, places = (table != NO_STATE).nonzero(as_tuple=True)
        phones = tying.window.apply(contexts).cpu()[rows, :3]
        attributes = torch.cat([phones, places[:, None], classes[phones]], dim=1)
        emissions = table[rows, places, None].expand_as(attributes)
        lowest.scatter_reduce_(0, emissions, attributes, "amin")
        highest.scatter_reduce_(0, emissions, attributes, "amax")
    return lowest.masked_fill(lowest != highest, -1)


def _term_table(tying: Tying, classes: Tensor) -> Tensor:
    """Return the indices of the terms that are summed into each emission's score, shape [E, kinds of term].

    Column 0 is the emission's own term, and the back-off terms follow with the broadest last. An entry is `NO_TERM` if
    the emission has no term of that kind.
    """
    attributes = _shared_attributes(tying, classes)
    columns = [torch.arange(tying.num_emissions, device="cpu")]
    count = tying.num_emissions
    for view in _term_attributes(tying):
        _, groups, sizes = attributes[:, view].unique(dim=0, return_inverse=True, return_counts=True)
        # A back-off term that only one emission used would duplicate that emission's own term.
        is_shared = (attributes[:, view] >= 0).all(1) & (sizes[groups] > 1)
        if is_shared.any():
            terms, numbers = groups[is_shared].unique(return_inverse=True)
            columns.append(torch.full_like(groups, NO_TERM).masked_scatter(is_shared, count + numbers))
            count += len(terms)
    return torch.stack(columns, dim=1)


def _batches(transcripts: Transcripts) -> Iterator[list]:
    rows = iter(unpadded_rows(transcripts, None))
    while batch := list(islice(rows, COUNTED_AT_ONCE)):
        yield batch


def _without_rare_terms(terms: Tensor, graphs: TranscriptGraphs, transcripts: Transcripts, min_count: int) -> Tensor:
    counts = torch.zeros_like(terms[:, 0])
    for batch in _batches(transcripts):
        counts += graphs(batch).emissions.cpu().bincount(minlength=len(counts))
    require(counts.any(), "transcripts is empty. Give all the transcripts of the training set, or None.")
    of_terms = sum_by(counts.repeat_interleave(terms.shape[1]), terms.flatten() + 1, int(terms.max()) + 2)[terms + 1]
    places = torch.arange(terms.shape[1], device="cpu")
    is_broadest = places == (places * (terms != NO_TERM)).amax(1, keepdim=True)
    return terms.masked_fill((of_terms < min_count) & ~is_broadest, NO_TERM)


class BackOffHead(Restorable):
    """An output layer in which each context's score is the weighted sum of its own term and its back-off terms.

    A term is a linear function of the encoder's output. A back-off term is shared by all the contexts that look alike
    once a neighbour is replaced by its broad class or dropped, or once the centre phone is replaced by its class. So no
    two contexts need be tied, and a rare context still gets a trained score (Chang and Glass, Interspeech 2009).

    The weights of an emission's terms sum to one, and there is one learned logit for each kind of term. A kind is one
    way of backing off, such as dropping the left neighbour. The terms are summed into one weight matrix first, so a
    frame costs as much as in `nn.Linear(inputs, graphs.num_emissions)`.

    Args:
        inputs: The size of the encoder's output.
        graphs: Graphs with context, such as `TranscriptGraphs(lexicon, context="biphone")`, the `graphs` of an
            `LFMMILoss`, or graphs that are tied by a decision tree. A tied emission gets only the back-off terms that
            all its contexts share.
        classes: The phones' broad classes: `manner` or `place`, of ARPAbet or IPA phones, or a file of questions. The
            default is `manner` for ARPAbet, and one class for all the speech phones of any other set.
        transcripts: The transcripts of the training set. If they are given, rare terms are left out, and the weight of
            those terms goes to the remaining terms.
        min_count: With `transcripts`, how often a term must occur in the transcripts' graphs to be kept. The default is
            5. Each emission keeps its broadest term, however rare that term is.

    Attributes:
        weight: The terms' weight vectors, shape [M, inputs].
        bias: The terms' biases, shape [M].
        logits: The logit of each kind of term. The first kind is an emission's own term.
        terms: For each emission, the row in `weight` of its term of each kind, or −1 if it has no such term, shape
            [E, kinds].

    Examples:
        >>> graphs = ctxam.TranscriptGraphs({"hi": "HH AY", "you": "Y UW"}, states=1, context="biphone")
        >>> ctxam.BackOffHead(inputs=16, graphs=graphs)(torch.zeros(2, 50, 16)).shape
        torch.Size([2, 50, 26])
    """

    terms: Tensor

    def __init__(
        self,
        inputs: int,
        graphs: TranscriptGraphs,
        *,
        classes: str | os.PathLike = "default",
        transcripts: Transcripts | None = None,
        min_count: int | None = None,
    ) -> None:
        super().__init__()
        require(isinstance(inputs, Integral) and inputs > 0, f"inputs must be a positive whole number, not {inputs!r}.")
        require_type("graphs", graphs, TranscriptGraphs, "a ctxam.TranscriptGraphs, such as the graphs of an LFMMILoss")
        require_type("classes", classes, str | os.PathLike, "manner, place, or the path of a file")
        require(
            min_count is None or transcripts is not None,
            "min_count needs transcripts in which to count the terms. Give transcripts, or remove min_count.",
        )
        tying = graphs.hmms.tying
        require(tying.window.context_width == 1, "BackOffHead takes graphs with at most one neighbour on each side.")
        self._classes, self._of_tying = os.fspath(classes), tying._identity()
        terms = _term_table(tying, torch.tensor(classes_without_data(self._classes, tying.phones), device="cpu"))
        count = int(terms.max()) + 1
        if terms.shape[1] == 1:
            warnings.warn(
                "These graphs have no contexts to back off from, so this BackOffHead is a plain linear layer. "
                'Build the graphs with context="biphone".',
                stacklevel=2,
            )
        if transcripts is not None:
            terms = _without_rare_terms(terms, graphs, transcripts, 5 if min_count is None else min_count)
        bound = inputs**-0.5  # The weights are initialised as in nn.Linear.
        self.weight = nn.Parameter(torch.empty(count, inputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(count))
        self.logits = nn.Parameter(torch.zeros(terms.shape[1]))
        self.register_buffer("terms", terms.to(self.weight.device))

    @property
    def num_emissions(self) -> int:
        """The number of scores for each frame, E.

        It equals `num_emissions` of the graphs that the head was built for.
        """
        return len(self.terms)

    def _identity(self) -> dict[str, str]:
        return self._of_tying

    def extra_repr(self) -> str:
        """Describe the head's sizes when the module is printed.

        Returns:
            The numbers of inputs, emissions and terms, as one line of text.
        """
        return f"inputs={self.weight.shape[1]}, emissions={self.num_emissions}, terms={len(self.weight)}"

    def shares(self) -> Tensor:
        """Compute the weight with which each emission uses each of its terms.

        Returns:
            The softmax of `logits` over the terms that each emission has, shape [E, kinds]. Each row sums to one, and
            is zero where `terms` is −1.
        """
        return self.logits.masked_fill(self.terms == NO_TERM, -math.inf).softmax(1).to(self.weight.dtype)

    def combined(self) -> tuple[Tensor, Tensor]:
        """Sum the terms into the linear layer that gives the same scores.

        Returns:
            The layer's weight, shape [E, inputs], and its bias, shape [E]. Both are differentiable.
        """
        with torch.autocast(self.weight.device.type, enabled=False):
            terms, shares = self.terms.clamp(min=0), self.shares()
            weight = nn.functional.embedding_bag(terms, self.weight, mode="sum", per_sample_weights=shares)
            return weight, (self.bias[terms] * shares).sum(1)

    def forward(self, hidden: Tensor) -> Tensor:
        """Score every emission from the encoder's output.

        Args:
            hidden: The encoder's output, shape [..., inputs].

        Returns:
            Unnormalised scores, shape [..., E]. For `HMMLoss`, take their log-softmax.

        Raises:
            CtxamError: If `hidden` is not a tensor whose last axis has the size `inputs`.
        """
        inputs = self.weight.shape[1]
        require_type("hidden", hidden, Tensor, f"a tensor [B, T, {inputs}]")
        require(hidden.shape[-1:] == (inputs,), f"BackOffHead takes [B, T, {inputs}], not {list(hidden.shape)}.")
        return nn.functional.linear(hidden, *self.combined())
