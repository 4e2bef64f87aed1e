"""The forms of back-off score combination: which broader views of a context each view passes its weight to."""

from typing import Literal, NamedTuple

from ctxam.hmm.contexts import Window

Form = Literal["diphone", "triphone", "dropping", "four"]
# How each phone of the window is seen: as itself, not at all, or as its class in set 1, 2 and so on.
Shape = tuple[int, ...]
PHONE = 0
DROPPED = -1
WINDOWS = {
    "diphone": Window(1, 0, position=False),
    "triphone": Window(1, 1, position=False),
    "dropping": Window(1, 1, position=False),
    "four": Window(2, 1, position=False),
}
# The phones that the full context gives up to their classes, in each of its terms.
BROADENED: dict[str, list[tuple[int, ...]]] = {"triphone": [(2,), (0,)], "four": [(2, 3), (0, 1), (0, 3)]}


class Rule(NamedTuple):
    shape: Shape
    children: tuple[int, ...]  # later rules
    shares: bool  # the children always take part of the weight; otherwise only if this has no data


class Rules(NamedTuple):
    """Parents come before their children. The first rule is the full context, and the last the centre phone alone."""

    rules: list[Rule]
    narrow: int  # the rule to start from where only one phone on each side is known
    broad: frozenset[int]  # those that serve only contexts with no data


def _with(shape: Shape, places: tuple[int, ...], level: int) -> Shape:
    return tuple(level if place in places else present for place, present in enumerate(shape))


def lean(shape: Shape, centre: int) -> int:
    """How much more `shape` knows of the phones after the `centre` than of those before it."""
    known = [0 if level == DROPPED else 2 if level == PHONE else 1 for level in shape]
    return sum(known[centre + 1 :]) - sum(known[:centre])


def _dropping_one(shape: Shape, centre: int) -> list[Shape]:
    """Without an outermost neighbour, and a class rather than a phone. With none left, the centre is a phone again."""
    seen = [place for place, level in enumerate(shape) if level != DROPPED]
    ends = [place for place in dict.fromkeys((seen[0], seen[-1])) if place != centre]
    shorter = [_with(shape, (place,), DROPPED) for place in [end for end in ends if shape[end] != PHONE] or ends]
    return [_with(dropped, (centre,), PHONE) if len(seen) == 2 else dropped for dropped in shorter]


def _terms(shape: Shape, form: Form, sets: int) -> list[Shape]:
    """The terms that share in the score of `shape`, if any."""
    phones = [place for place, level in enumerate(shape) if level == PHONE]
    if form == "dropping":
        return _dropping_one(shape, WINDOWS[form].left)
    if len(phones) < 2:
        return []
    groups = BROADENED[form] if len(phones) > 2 else [(place,) for place in reversed(phones)]
    levels = [max(shape)] if max(shape) > PHONE else list(range(1, sets + 1))
    return [_with(shape, places, level) for level in levels for places in groups]


def rules_of(form: Form, sets: int) -> Rules:
    """The rules of `form` with that many sets of classes."""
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
