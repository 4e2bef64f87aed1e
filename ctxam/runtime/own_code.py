"""Checksums of the user's own code, so that a result is not reused after that code has been edited.

For a class or function in a module, the checksums cover the module's file and every file of the user's that it imports,
ignoring comments, docstrings and layout. A script or a notebook also holds unrelated code, so there the checksums cover
only the bytecode of the definition and the global values that it names.
"""

import ast
import dis
import importlib.util
import inspect
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib import metadata
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from ctxam.runtime.files import digest
from ctxam.runtime.progress import warn_once

# The code of these packages is not checksummed, so that upgrading them keeps checkpoints valid.
FRAMEWORKS = {"ctxam", "torch", "numpy", *sys.stdlib_module_names}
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
    """Yield each dotted name that the syntax `tree` may import as a module, including imports inside functions."""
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


class _Snapshot(NamedTuple):
    """The checksum and the imports of a module's file, as they were when the file was first read."""

    spec: ModuleSpec | None  # the module's spec at that time; reloading the module makes a new spec
    checksum: str
    imports: list[str]


_snapshots: dict[tuple[str, Path], _Snapshot] = {}


def _snapshot(module: str, file: Path) -> _Snapshot:
    """Return the checksum and the imports of the version of `module` that this process runs.

    If `file` has been edited since it was imported and first checksummed, the earlier values are returned with a
    warning.
    """
    spec = getattr(sys.modules.get(module), "__spec__", None)
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # The file is being edited, or is never imported.
        tree = ast.parse("")
    imports = list(_imports(tree, module if file.stem == "__init__" else module.rpartition(".")[0]))
    now = _Snapshot(spec, digest(_without_docstrings(tree)), imports)
    first = _snapshots.get((module, file))
    if spec and first and first.checksum != now.checksum:
        if first.spec is spec:
            warn_once(f"{file} has been edited since it was imported. This process still runs the earlier version.")
            return first
        # The module may have been imported before or after the edit, so its checksum must match neither version.
        if first.spec is None:
            warn_once(f"{file} was edited while this process ran, so the next run will not reuse this run's results.")
            first = _snapshots[module, file] = now._replace(checksum=digest(first.checksum, now.checksum))
            return first
    _snapshots[module, file] = now
    return now


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in (one for one in code.co_consts if isinstance(one, CodeType)):
        yield from _instructions(inner)


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    for name, member in vars(kind).items():
        member = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
        member = member.func if isinstance(member, cached_property) else member
        if isinstance(member, FunctionType):
            # The methods that @dataclass generates depend only on the fields, which are hashed as settings.
            if not inspect.unwrap(member).__code__.co_qualname.startswith("__create_fn__"):
                yield name, member
        elif not (name.startswith("__") or name == "_abc_impl"):
            yield name, member


def _package(value: Any) -> str:
    return (getattr(value, "__module__", None) or "builtins").partition(".")[0]


def array_checksum(array: Tensor | np.ndarray) -> str:
    """Return a checksum of the values of a tensor or an array."""
    values = array.detach().cpu().double().numpy() if isinstance(array, Tensor) else array
    return digest(values.shape, values.tolist() if values.dtype.hasobject else values.tobytes())


class _Collector:
    """A walker that gathers the `checksums` of classes and functions, and of all the user's code that they use."""

    def __init__(self) -> None:
        self.checksums: Checksums = {}
        # Visited values are recorded by id, since code and objects may refer to themselves.
        self._seen: dict[int, Any] = {}

    def _is_new(self, value: Any) -> bool:
        is_new, self._seen[id(value)] = id(value) not in self._seen, value
        return is_new

    def add_module(self, module: str) -> None:
        waiting = [module]
        while waiting:
            if (module := waiting.pop()) not in self.checksums and (file := _file_of(module)):
                _, self.checksums[module], imports = _snapshot(module, file)
                waiting += filter(_is_own, imports)

    def add(self, definition: Any) -> None:
        for one in definition.__mro__ if isinstance(definition, type) else [definition, inspect.unwrap(definition)]:
            if _package(one) in FRAMEWORKS or not isinstance(one, type | FunctionType) or not self._is_new(one):
                continue
            if one.__module__ != "__main__" and _file_of(one.__module__):
                self.add_module(one.__module__)
            else:
                parts = self._shown(list(_members(one)) if isinstance(one, type) else self._parts(one))
                # All lambdas share a name, so checksums under the same name are chained.
                self.checksums[one.__qualname__] = digest(self.checksums.get(one.__qualname__), parts)

    def _parts(self, function: FunctionType) -> list[Any]:
        """Return the items to checksum for a function that is defined in a script or a notebook.

        The items are its bytecode instructions, its default arguments, and the global and closure values that it reads.
        """
        parts: list[Any] = [function.__defaults__, function.__kwdefaults__]
        with suppress(ValueError):  # A closure cell may still be empty.
            parts += [cell.cell_contents for cell in function.__closure__ or ()]
        source = ""
        for step in _instructions(function.__code__):
            parts += [step.opname, None if isinstance(step.argval, CodeType) else step.argval]
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                parts.append(function.__globals__.get(step.argval))
            elif step.opname in ("IMPORT_NAME", "IMPORT_FROM"):
                source = step.argval if step.opname == "IMPORT_NAME" else source
                for module in filter(_is_own, {source, f"{source}.{step.argval}"}):
                    self.add_module(module)
        return parts

    def _shown(self, value: Any) -> str:
        """Return text to hash for a `value` that a user's script or notebook uses. It is the same in every run."""
        if isinstance(value, str | bytes | int | float | None):
            return repr(value)
        if isinstance(value, ModuleType):
            if _is_own(value.__name__):
                self.add_module(value.__name__)
            return value.__name__
        if isinstance(value, type | FunctionType) or "__wrapped__" in getattr(value, "__dict__", ()):
            self.add(value)
            return value.__qualname__
        if isinstance(value, Tensor | np.ndarray):
            return array_checksum(value)
        if isinstance(value, partial):
            return self._shown([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self._shown([value.__func__, value.__self__])
        if isinstance(value, tuple | set | frozenset):
            parts = list(map(self._shown, value))
            return str(parts if isinstance(value, tuple) else sorted(parts))
        if not self._is_new(value):
            return type(value).__qualname__
        if isinstance(value, list | dict):
            return self._shown(tuple(value.items() if isinstance(value, dict) else value))
        if isinstance(value, nn.Module):
            return self._shown([repr(value), list(map(type, value.modules())), dict(value.state_dict())])
        if hasattr(value, "__dict__") and (_package(type(value)) == "__main__" or _is_own(type(value).__module__)):
            return self._shown([type(value), vars(value)])
        return type(value).__qualname__ if " at 0x" in repr(value) else repr(value)


def own_code(definitions: Iterable[Any]) -> Checksums:
    """Return checksums of the code behind `definitions`, which are classes and functions.

    Definitions from ctxam, torch, NumPy and the standard library add no checksum.
    """
    collector = _Collector()
    for definition in definitions:
        collector.add(definition)
    return dict(sorted(collector.checksums.items()))
