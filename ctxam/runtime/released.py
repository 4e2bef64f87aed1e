"""Released names that ctxam itself no longer uses. Programs may still call them, and override them in subclasses.

`job.speech`, which stands for several classes at once, is in `training/released.py`.
"""

import inspect
from collections.abc import Mapping
from functools import wraps
from operator import attrgetter
from typing import Any, TypeVar, cast

C = TypeVar("C", bound=type)

# By class: each released name and today's, which may be a path into one of the object's parts.
RENAMED = {
    "BackOffTerms": {"forward": "forward"},
    "BatchAlignment": {"moves": "transition_counts"},
    "Discriminative": {"pruning": "search.pruning", "dev_pruning": "search.dev_pruning", "loss": "loss"},
    "Lexicon": {"spelling": "headword"},
    "Model": {
        "adapter": "adaptation_model",
        "covering": "expand_contexts",
        "reach": "context_width",
        "twin": "trained_adaptation",
    },
    "Network": {"window": "contexts.window"},
    "Ranks": {"add": "all_reduce"},
    "Reestimate": {"update": "trainer.update"},
    "Scorer": {"covering": "expand_contexts", "reach": "context_width", "score_stays": "score_segments"},
    "StateAlignment": {"moves": "transition_counts", "failures": "failure_messages"},
    "TiedStage": {"window": "contexts.window"},
    "Window": {"reach": "context_width"},
}
# Today's name of each renamed parameter of those methods, and the released one.
PARAMETERS = {"context_width": "reach", "lattices": "found", "segments": "stays"}


def _with_released_parameters(member: Any) -> Any:
    if not inspect.isfunction(member):
        return member
    signature = inspect.signature(member)
    todays = {PARAMETERS[name]: name for name in signature.parameters if name in PARAMETERS}
    if not todays:
        return member

    @wraps(member)
    def alias(*arguments: Any, **keywords: Any) -> Any:
        return member(*arguments, **{todays.get(name, name): value for name, value in keywords.items()})

    released = [value.replace(name=PARAMETERS.get(name, name)) for name, value in signature.parameters.items()]
    vars(alias)["__signature__"] = signature.replace(parameters=released)
    return alias


def _pair_up(kind: type, names: Mapping[str, str]) -> None:
    """Whichever name of a pair `kind` defines, the other means the same. Each class has both, so `super()` works."""
    for released, todays in names.items():
        if todays in vars(kind):
            setattr(kind, released, _with_released_parameters(vars(kind)[todays]))
        elif released in vars(kind) and todays.isidentifier():
            setattr(kind, todays, vars(kind)[released])
        elif not hasattr(kind, released):
            setattr(kind, released, property(attrgetter(todays)))


def keeps_released_names(kind: C) -> C:
    """Give a class and all its subclasses the released names that `RENAMED` lists for it."""
    names = RENAMED[kind.__name__]

    def init_subclass(subclass: type, **keywords: Any) -> None:
        cast(Any, super(kind, subclass)).__init_subclass__(**keywords)
        _pair_up(subclass, names)

    _pair_up(kind, names)
    kind.__init_subclass__ = classmethod(init_subclass)  # type: ignore[assignment, method-assign]
    return kind
