"""The forms of back-off score combination, as rules that pass a context's weight on to broader contexts."""

from typing import Literal, NamedTuple

from ctxam.hmm.contexts import Window

Form = Literal["diphone", "triphone", "dropping", "four"]
# For each phone of the window: PHONE keeps it, DROPPED drops it, and 1, 2 and so on take its class in that set.
Shape = tuple[int, ...]
PHONE = 0
DROPPED = -1
WINDOWS = {
    "diphone": Window(1, 0, position=False),
    "triphone": Window(1, 1, position=False),
    "dropping": Window(1, 1, position=False),
    "four": Window(2, 1, position=False),
}
# For each back-off term of the full context, the places in the window whose phones are replaced by their classes.
BROADENED: dict[str, list[tuple[int, ...]]] = {"triphone": [(2,), (0,)], "four": [(2, 3), (0, 1), (0, 3)]}


class Rule(NamedTuple):
    """One way of generalising a context, and the broader rules to which it passes weight."""

    shape: Shape
    children: tuple[int, ...]  # the indices of the broader rules, which come later in the list
    shares: bool  # if true, the children always get part of the weight; if false, only when this rule has no term


class Rules(NamedTuple):
    """The rules of one form, parents before children. The first is the full context, and the last the monophone."""

    rules: list[Rule]
    narrow: int  # the rule to start from where only one phone on each side is known
    broad: frozenset[int]  # the rules that serve only contexts with no data


def _with(shape: Shape, places: tuple[int, ...], level: int) -> Shape:
    return tuple(level if place in places else present for place, present in enumerate(shape))


def lean(shape: Shape, centre: int) -> int:
    """Return how much more context `shape` keeps after `centre` than before it. A phone counts 2, and a class 1."""
    known = [0 if level == DROPPED else 2 if level == PHONE else 1 for level in shape]
    return sum(known[centre + 1 :]) - sum(known[:centre])


def _dropping_one(shape: Shape, centre: int) -> list[Shape]:
    """Return the shapes that result from dropping one outermost neighbour of `shape`.

    A class is dropped in preference to a phone. When no neighbour is left, the centre becomes a phone again.
    """
    seen = [place for place, level in enumerate(shape) if level != DROPPED]
    ends = [place for place in dict.fromkeys((seen[0], seen[-1])) if place != centre]
    shorter = [_with(shape, (place,), DROPPED) for place in [end for end in ends if shape[end] != PHONE] or ends]
    return [_with(dropped, (centre,), PHONE) if len(seen) == 2 else dropped for dropped in shorter]


def _terms(shape: Shape, form: Form, sets: int) -> list[Shape]:
    """Return the broader shapes whose terms always share in the score of `shape`. The list may be empty."""
    phones = [place for place, level in enumerate(shape) if level == PHONE]
    if form == "dropping":
        return _dropping_one(shape, WINDOWS[form].left)
    if len(phones) < 2:
        return []
    groups = BROADENED[form] if len(phones) > 2 else [(place,) for place in reversed(phones)]
    levels = [max(shape)] if max(shape) > PHONE else list(range(1, sets + 1))
    return [_with(shape, places, level) for level in levels for places in groups]


def rules_of(form: Form, sets: int) -> Rules:
    """Return the rules of `form`, for `sets` sets of broad classes."""
    window = WINDOWS[form]
    full = (PHONE,) * (window.left + 1 + window.right)
    narrow = _with(full, (0, 3), DROPPED) if form == "four" else full
    children: dict[Shape, list[Shape]] = {}
    waiting = [full, narrow]
    scoring = {full, narrow}
    while waiting:
        if (shape := waiting.pop()) not in children:
            scoring.update(terms := _terms(shape, form, sets))
            children[shape] = terms or _dropping_one(shape, window.left)
            waiting += children[shape]
    order = sorted(children, key=lambda shape: (shape.count(DROPPED), -shape.count(PHONE), shape))
    rules = [Rule(view, tuple(map(order.index, children[view])), bool(_terms(view, form, sets))) for view in order]
    broad = frozenset(number for number, shape in enumerate(order[:-1]) if shape not in scoring)
    return Rules(rules, order.index(narrow), broad)
