"""Parsing Kaldi's `final.mdl` and `tree` files."""

from typing import NamedTuple

import numpy as np

from ctxam.io.kaldi.stream import Stream
from ctxam.runtime.errors import CtxamError

MAX_DEPTH = 400
# A Kaldi tree asks about the state's pdf class with this key, and about the context's phones with keys 0 to 2.
PDF_CLASS = -1


class State(NamedTuple):
    """One HMM state of a Kaldi topology, with its pdf class and its outgoing arcs."""

    pdf_class: int
    arcs: list[tuple[int, float]]  # the target state and the initial probability of each arc


class Gmm(NamedTuple):
    """A mixture of K Gaussians with diagonal covariances."""

    weights: np.ndarray  # [K]
    means: np.ndarray  # [K, D]
    variances: np.ndarray


class KaldiModel(NamedTuple):
    """The topologies, transition probabilities and mixtures of a Kaldi `final.mdl`."""

    topologies: dict[int, list[State]]  # by phone, without the final state
    log_transitions: dict[tuple[int, int, int], np.ndarray]  # by phone, state and pdf: one value per arc
    gmms: list[Gmm]


class Split(NamedTuple):
    """A tree node that asks whether the value of `key` is among `values`, as Kaldi's `SplitEventMap` does.

    The key is a position in the phone context, or −1 for the state's pdf class.
    """

    key: int
    values: frozenset[int]
    yes: "EventMap"
    no: "EventMap"


class Table(NamedTuple):
    """A tree node with one child for each value of `key`, as in Kaldi's `TableEventMap`.

    The key is a position in the phone context, or −1 for the state's pdf class.
    """

    key: int
    entries: list["EventMap"]


EventMap = Split | Table | int | None


def _not_gaussian(stream: Stream) -> CtxamError:
    return CtxamError(
        f"{stream.name}: this is a neural network or a chain model. Only Gaussian models can be imported."
    )


def _binary_topologies(stream: Stream) -> dict[int, list[State]]:
    phones, entry_of = stream.integers(), stream.integers()
    if (count := stream.integer()) == -1:
        raise _not_gaussian(stream)
    entries = []
    for _ in range(count):
        entries.append(
            [
                State(stream.integer(), [(stream.integer(), stream.real()) for _ in range(stream.count())])
                for _ in range(stream.count())
            ]
        )
    stream.expect("</Topology>")
    return {phone: entries[entry_of[phone]][:-1] for phone in phones}


def _text_topologies(stream: Stream) -> dict[int, list[State]]:
    topologies: dict[int, list[State]] = {}
    while stream.token() == "<TopologyEntry>":
        stream.expect("<ForPhones>")
        phones = list(map(int, iter(stream.token, "</ForPhones>")))
        states = []
        while stream.token() == "<State>":
            stream.integer()
            if stream.peek() == "<ForwardPdfClass>":
                raise _not_gaussian(stream)
            pdf_class = stream.integer() if stream.peek() == "<PdfClass>" and stream.token() else -1
            states.append(State(pdf_class, []))
            while stream.token() == "<Transition>":
                states[-1].arcs.append((stream.integer(), stream.real()))
        topologies |= dict.fromkeys(phones, states[:-1])
    return topologies


def _gmm(stream: Stream) -> Gmm:
    stream.expect("<DiagGMM>")
    parts = {}
    while (token := stream.token()) != "</DiagGMM>":
        parts[token] = stream.array(1 if token in ("<GCONSTS>", "<WEIGHTS>") else 2)
    with np.errstate(all="ignore"):
        return Gmm(parts["<WEIGHTS>"], parts["<MEANS_INVVARS>"] / parts["<INV_VARS>"], 1 / parts["<INV_VARS>"])


def read_model(stream: Stream) -> KaldiModel:
    """Read a Gaussian model such as `final.mdl`. A neural or chain model raises a `CtxamError`."""
    if stream.peek().startswith("<Nnet"):
        raise _not_gaussian(stream)
    stream.expect("<TransitionModel>", "<Topology>")
    topologies = _binary_topologies(stream) if stream.binary else _text_topologies(stream)
    stream.expect("<Triples>")
    triples = [(stream.integer(), stream.integer(), stream.integer()) for _ in range(stream.count())]
    stream.expect("</Triples>", "<LogProbs>")
    sizes = [len(topologies[phone][state].arcs) for phone, state, _ in triples]
    logs = stream.array(1)[1:]  # transition ids count from 1
    if len(logs) != sum(sizes):
        raise stream.error("the transitions do not fit the topology")
    stream.expect("</LogProbs>", "</TransitionModel>")
    if stream.peek() != "<DIMENSION>":
        raise _not_gaussian(stream) if stream.peek() else stream.error("there are no mixtures")
    stream.expect("<DIMENSION>")
    stream.integer()
    stream.expect("<NUMPDFS>")
    gmms = [_gmm(stream) for _ in range(stream.count())]
    return KaldiModel(topologies, dict(zip(triples, np.split(logs, np.cumsum(sizes)[:-1]), strict=True)), gmms)


def _event_map(stream: Stream, depth: int) -> EventMap:
    if depth > MAX_DEPTH:
        raise stream.error("the tree is too deep")
    kind = stream.token()
    if kind in ("NULL", "CE"):
        return stream.integer() if kind == "CE" else None
    if kind not in ("SE", "TE"):
        raise stream.error("expected a node of a tree")
    key = stream.integer()
    values, count = (frozenset(stream.integers()), 2) if kind == "SE" else (None, stream.count())
    stream.expect("(" if values is None else "{")
    children = [_event_map(stream, depth + 1) for _ in range(count)]
    stream.expect(")" if values is None else "}")
    return Table(key, children) if values is None else Split(key, values, *children)


def read_tree(stream: Stream) -> tuple[int, EventMap]:
    """Read a Kaldi tree, and return the position of the centre phone in the context window, and the root node."""
    stream.expect("ContextDependency")
    width, centre = stream.integer(), stream.integer()
    if not (0 <= centre <= 1 and 1 <= width - centre <= 2):
        raise CtxamError(f"{stream.name}: the contexts have {width} phones. Only up to triphones can be imported.")
    stream.expect("ToPdf")
    return centre, _event_map(stream, 0)
