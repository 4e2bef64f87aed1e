"""The rules of back-off score combination, which say which broader contexts contribute to a context's score.

A form, such as `triphone`, is a named set of these rules.
"""

from typing import Literal, NamedTuple

from ctxam.hmm.contexts import Window

Form = Literal["diphone", "triphone", "dropping", "four"]
# A shape has one entry for each phone of the context window. PHONE keeps the phone, DROPPED ignores it, and a number n
# from 1 replaces the phone by its broad class in the nth set of classes.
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
    """A back-off rule, which generalises a context by dropping some phones or replacing them with broad classes.

    The rule's `children` are the broader rules to which it passes weight in the combined score.
    """

    shape: Shape
    children: tuple[int, ...]  # the indices of the broader rules, which come later in the list
    # If true, the broader rules always get part of the weight. If false, they get it only when this rule has no term.
    shares: bool


class Rules(NamedTuple):
    """The back-off rules of one form of score combination, ordered from the full context to the monophone.

    Each rule comes before the broader rules to which it passes weight.
    """

    rules: list[Rule]
    narrow: int  # the rule to start from where only one phone on each side is known
    broad: frozenset[int]  # the rules that serve only contexts with no data


def _with(shape: Shape, places: tuple[int, ...], level: int) -> Shape:
    return tuple(level if place in places else present for place, present in enumerate(shape))


def rightward_lean(shape: Shape, centre: int) -> int:
    """Return the amount of right context minus the amount of left context that the back-off `shape` keeps.

    A shape says of each phone of a context whether it is kept, replaced by its broad class, or dropped. `centre` is the
    centre phone's index. A neighbour counts 2 if it is kept as a phone, and 1 if as a broad class.
    """
    known = [0 if level == DROPPED else 2 if level == PHONE else 1 for level in shape]
    return sum(known[centre + 1 :]) - sum(known[:centre])


def _dropping_one(shape: Shape, centre: int) -> list[Shape]:
    """Return the broader context shapes that result from dropping the leftmost or the rightmost neighbour of `shape`.

    A shape says of each phone of a context whether it is kept, replaced by its broad class, or dropped. A neighbour
    that is known only by its broad class is dropped in preference to one that is known as a phone. When no neighbour
    remains, the centre is kept as a phone and not as a class, so that the result is the monophone.
    """
    seen = [place for place, level in enumerate(shape) if level != DROPPED]
    ends = [place for place in dict.fromkeys((seen[0], seen[-1])) if place != centre]
    shorter = [_with(shape, (place,), DROPPED) for place in [end for end in ends if shape[end] != PHONE] or ends]
    return [_with(dropped, (centre,), PHONE) if len(seen) == 2 else dropped for dropped in shorter]


def _terms(shape: Shape, form: Form, sets: int) -> list[Shape]:
    """Return the broader context shapes whose models are always combined with the model of `shape`, if there are any.

    A shape says of each phone of a context whether it is kept, replaced by its broad class, or dropped. `sets` is the
    number of sets of broad classes, such as manner and place.
    """
    phones = [place for place, level in enumerate(shape) if level == PHONE]
    if form == "dropping":
        return _dropping_one(shape, WINDOWS[form].left)
    if len(phones) < 2:
        return []
    groups = BROADENED[form] if len(phones) > 2 else [(place,) for place in reversed(phones)]
    levels = [max(shape)] if max(shape) > PHONE else list(range(1, sets + 1))
    return [_with(shape, places, level) for level in levels for places in groups]


def rules_of(form: Form, sets: int) -> Rules:
    """Build the back-off rules of a `form` of score combination that uses `sets` sets of broad phone classes."""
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
