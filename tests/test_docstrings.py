"""Every public name has a docstring with more than a summary line."""

import dataclasses
import inspect
from functools import cached_property
from importlib import import_module

from docs.hooks.reference import PACKAGES


def public_names():
    """Each exported name, and each method or property that an exported class has from ctxam, with its docstring."""
    for package in map(import_module, PACKAGES):
        for value in (getattr(package, name) for name in package.__all__):
            yield f"{value.__module__}:{value.__qualname__}", value.__doc__
            for kind in (base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("ctxam.")):
                if kind.__module__.endswith(".released"):  # those members are aliases, which the reference leaves out
                    continue
                fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else ()
                for name, member in vars(kind).items():
                    is_code = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
                    is_code = is_code or isinstance(member, property | cached_property)
                    if is_code and name not in fields and (name == "__call__" or not name.startswith("_")):
                        yield f"{kind.__module__}:{kind.__qualname__}.{name}", inspect.getdoc(getattr(kind, name))


def too_short():
    return sorted({name for name, text in public_names() if "\n\n" not in (text or "").strip()})


def test_no_public_name_has_a_one_line_docstring():
    assert len(dict(public_names())) > 200
    assert too_short() == []
