"""Checksums of the user's own code, so that a result is not reused after that code has been edited.

For a class or a function in a module, the code is that module's file and every file of the user's that it imports,
without comments, docstrings and layout. A script or a notebook also has code that is unrelated to the class, so for
those it is the compiled functions, and the global values that they name.
"""

import ast
import importlib.util
import inspect
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from ctxam.runtime.files import digest

FRAMEWORKS = {"ctxam", "torch", *sys.stdlib_module_names}  # upgrading these must void no checkpoint
LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
Checksums = dict[str, str]  # by the name of a module, or of a script's class, function or value


@cache
def _installed_from_source() -> set[str]:
    """Return the top-level packages that pip installed from a folder or a repository, and not from an index."""
    files = (file for one in metadata.distributions() if one.read_text("direct_url.json") for file in one.files or ())
    return {file.parts[0].removesuffix(".py") for file in files}


def _file_of(module: str) -> Path | None:
    """Find the source file of `module` without importing anything."""
    if loaded := getattr(sys.modules.get(module), "__file__", None):
        return Path(loaded) if loaded.endswith(".py") else None
    top, *parts = module.split(".")
    with suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(top):
            places = (Path(folder, *parts) for folder in spec.submodule_search_locations or ())
            files = [file for place in places for file in (place / "__init__.py", Path(f"{place}.py"))]
            files += [Path(spec.origin)] if spec.origin and not parts else []
            return next((file for file in files if file.suffix == ".py" and file.is_file()), None)
    return None


def _is_own(module: str) -> bool:
    top = module.partition(".")[0]
    file = None if top in FRAMEWORKS or top == "__main__" else _file_of(module)
    return file is not None and (LIBRARY_FOLDERS.isdisjoint(file.parts) or top in _installed_from_source())


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    """Yield every name that may be a module which `tree` imports, inside its functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (source, *(f"{source}.{alias.name}" for alias in node.names))


def _without_docstrings(tree: ast.AST) -> str:
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [one for one in body if not (isinstance(one, ast.Expr) and isinstance(one.value, ast.Constant))]
    return ast.unparse(tree)


def _add_module(module: str, found: Checksums) -> None:
    waiting = [module]
    while waiting:
        if (module := waiting.pop()) in found or not (file := _file_of(module)):
            continue
        try:
            tree = ast.parse(file.read_bytes())
        except (OSError, SyntaxError, ValueError):  # such a file cannot be among those that run
            continue
        found[module] = digest(_without_docstrings(tree))
        waiting += filter(_is_own, _imports(tree, module if file.stem == "__init__" else module.rpartition(".")[0]))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    yield from (inner for one in code.co_consts if isinstance(one, CodeType) for inner in _codes(one))


def _shown(value: Any, found: Checksums) -> str:
    """Describe a value that a script's code uses, in the same words in every process."""
    if isinstance(value, ModuleType):
        if _is_own(value.__name__):
            _add_module(value.__name__, found)
        return value.__name__
    if isinstance(value, type | FunctionType):
        _add(value, found)
        return value.__qualname__
    if isinstance(value, list | tuple | set | frozenset | dict):
        parts = [_shown(part, found) for part in (value.items() if isinstance(value, dict) else value)]
        return str(sorted(parts) if isinstance(value, set | frozenset) else parts)
    return type(value).__qualname__ if " at 0x" in repr(value) else repr(value)


def _function(function: FunctionType, found: Checksums) -> str:
    parts: list[Any] = [function.__defaults__, function.__kwdefaults__]
    with suppress(ValueError):  # a cell may still be empty
        parts += [cell.cell_contents for cell in function.__closure__ or ()]
    for code in _codes(function.__code__):
        constants = [one for one in code.co_consts if not isinstance(one, CodeType)]
        parts += [code.co_code, code.co_names, constants]
        parts += [function.__globals__[name] for name in code.co_names if name in function.__globals__]
    return digest(_shown(parts, found))


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    for name, member in vars(kind).items():
        member = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
        member = member.func if isinstance(member, cached_property) else member
        if isinstance(member, FunctionType):
            # The methods that @dataclass generates have only the fields, which count as settings.
            if inspect.unwrap(member).__code__.co_qualname.startswith(kind.__qualname__):
                yield name, member
        elif not (name.startswith("__") or name == "_abc_impl"):
            yield name, member


def _add(value: Any, found: Checksums) -> None:
    for one in value.__mro__ if isinstance(value, type) else [inspect.unwrap(value)]:
        module = getattr(one, "__module__", None) or "builtins"
        if module.partition(".")[0] in FRAMEWORKS:
            continue
        if module != "__main__" and _file_of(module):
            _add_module(module, found)
        elif isinstance(one, type | FunctionType) and one.__qualname__ not in found:
            found[one.__qualname__] = ""  # the code may name itself
            described = _shown(list(_members(one)), found) if isinstance(one, type) else _function(one, found)
            found[one.__qualname__] = digest(described)


def own_code(definitions: Iterable[Any]) -> Checksums:
    """Return checksums of the code behind `definitions`, which are classes and functions.

    The result is empty for those of ctxam, torch and the standard library.
    """
    found: Checksums = {}
    for definition in definitions:
        _add(definition, found)
    return dict(sorted(found.items()))
