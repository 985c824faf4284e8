"""Fingerprint a user's function, so that an archive is never resumed with a changed one.

The fingerprint covers the function's code and every value that the code can reach by name: its
defaults, closure, `partial` arguments or object, and the global variables that it uses. The user's
helper functions, classes and modules are followed in turn. An installed library counts by its name
and version. Nothing enters that differs between processes, such as an address or the order of a
set, nor do comments, docstrings and line numbers.
"""

import copyreg
import dis
import hashlib
import inspect
import io
import itertools
import logging
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from types import (
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

ITSELF = "itself"  # the part that is not a global variable
UNREADABLE = "unreadable"  # as a part's digest
UNSET = "unset"
PLAIN = (type(None), type(...), bool, int, float, complex, str, range, itertools.count)
# What these hold cannot change a forecast, or is the same in no two processes.
IGNORED = (
    logging.Logger,
    logging.Handler,
    type(os.environ),
    type(threading.Lock()),
    type(threading.RLock()),
    GetSetDescriptorType,
    MemberDescriptorType,
)
# Code that uses one of these may reach variables whose names it does not spell out.
ANY_ATTRIBUTE = {"getattr", "vars", "__dict__", "globals", "eval"}
ANY_GLOBAL = {"globals", "eval"}
ENVIRONMENT_READERS = {"environ", "getenv"}
IMPORTERS = ("import_module", "__import__")

# By a part's name and the digest that a run left it with, its digest before that run.
_before_runs: dict[tuple[str, str], str] = {}


def fingerprint(function: Callable[..., object]) -> dict[str, str]:
    """Digest the function `ITSELF`, and each global variable that it uses, as `module.name`.

    An environment variable that it reads by name is `$NAME`. A part that holds something which
    cannot be read, such as a connection, is `UNREADABLE`.
    """
    parts = sorted(_Walk(function).parts.items())
    digests = {name: _before_runs.get((name, digest), digest) for name, digest in parts}
    return {name: digest for name, digest in digests.items() if digest != UNSET}


@contextmanager
def ignoring_own_changes(function: Callable[..., object]) -> Iterator[None]:
    """Keep what the function changes during the body out of its later fingerprints.

    A count of its calls, a cache or a refitted estimator is not a change of method, and a new
    process would not see it. What the user changes between two runs still shows.
    """
    before = fingerprint(function)
    try:
        yield
    finally:
        for name, digest in _Walk(function).parts.items():
            if digest not in (earlier := before.get(name, UNSET), UNREADABLE):
                _before_runs[name, digest] = earlier


def global_variables(function: Callable[..., object]) -> list[tuple[str, str]]:
    """List the module and name of each global variable that the function uses."""
    parts = (part.rpartition(".") for part in _Walk(function).parts)
    return [(module, name) for module, _, name in parts if module]


def source_digest(function: Callable[..., object]) -> str | None:
    """Digest a function's source text, which is all that release 0.1 kept of it.

    It is None unless that text settles the result, as when the function uses only libraries.
    """
    if not isinstance(function, FunctionType):
        return None
    walk = _Walk(function)
    held = function.__defaults__, function.__kwdefaults__, function.__closure__, vars(function)
    used = (
        function.__globals__.get(part.rpartition(".")[2]) for part in walk.parts.keys() - {ITSELF}
    )
    if any(held) or walk.modules or not all(map(walk.is_library_code, used)):
        return None
    with suppress(OSError):
        return hashlib.sha256(inspect.getsource(function).encode()).hexdigest()[:16]
    return None


class _Walk:
    """Digests all that a function can reach, into `parts`."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.own_package = _package_of(function)
        self.parts: dict[str, str] = {}
        self.waiting: dict[str, object] = {ITSELF: function}
        self.modules: dict[str, dict[str, Any]] = {}  # the namespaces of the user's own
        self.names: set[str] = set()  # that the user's code spells out
        self.seen: dict[int, tuple[object, bytes]] = {}  # it holds each value, to keep its ID
        while self.waiting:
            name = min(self.waiting)
            value, self.parts[name], self.seen = self.waiting.pop(name), UNREADABLE, {}
            with suppress(Exception):  # whatever the user's objects raise
                self.parts[name] = self.digest(value).hex()[:16]
            if not self.waiting:
                self._add_module_attributes()

    def _add_global(self, namespace: dict[str, Any], name: str) -> None:
        label = f"{namespace.get('__name__')}.{name}"
        if name in namespace and label not in self.parts:
            self.waiting[label] = namespace[name]

    def _add_module_attributes(self) -> None:
        """Add the variables that the code may reach as `module.name`."""
        takes_all = bool(self.names & ANY_ATTRIBUTE)
        for namespace in self.modules.values():
            for name in list(namespace):
                if (takes_all or name in self.names) and not name.startswith("__"):
                    self._add_global(namespace, name)

    def digest(self, value: object) -> bytes:
        if type(value) in PLAIN:
            return hashlib.sha256(repr(value).encode(errors="backslashreplace")).digest()
        if type(value) in (bytes, bytearray):
            return hashlib.sha256(b"\0" + value).digest()  # type: ignore[operator]
        if id(value) not in self.seen:
            self.seen[id(value)] = value, b"a cycle"
            digests = map(self.digest, (type(value).__name__, *self._contents(value)))
            self.seen[id(value)] = value, hashlib.sha256(b"".join(digests)).digest()
        return self.seen[id(value)][1]

    def _contents(self, value: Any) -> list[Any]:
        """List what makes a value what it is."""
        kind = type(value)
        if kind in (tuple, list):
            return list(value)
        if kind in (dict, MappingProxyType):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return [kind, *sorted(map(self.digest, value))]
        if kind in (np.ndarray, np.memmap):
            return _array_contents(value)
        if isinstance(value, IGNORED) or (isinstance(value, io.IOBase) and value.writable()):
            return [value.getvalue()] if isinstance(value, io.BytesIO) else []
        if isinstance(value, ModuleType):
            if self._is_library(value.__name__):
                return [value.__name__, _version(value.__name__)]
            self.modules[value.__name__] = vars(value)
            return [value.__name__]
        if name := self._name_in_library(value):
            return name
        if isinstance(value, type):
            return self._class_contents(value)
        if kind is FunctionType:
            return self._function_contents(value)
        if kind is CodeType:
            return _code_contents(value)
        if kind is CellType:
            with suppress(ValueError):  # it is empty
                return [value.cell_contents]
            return []
        if kind is MethodType:
            return [value.__func__, value.__self__]
        if kind is property:
            return [value.fget]
        if kind is threading.local:
            return [vars(value)]
        if hasattr(value, "__wrapped__") and self._is_library(kind.__module__):
            return [value.__wrapped__]  # as of `staticmethod`, `cache` or a compiler
        reduce = copyreg.dispatch_table.get(kind)
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)  # what pickle would keep
        if isinstance(reduced, str):
            return [reduced]
        return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]

    def _is_library(self, module: str) -> bool:
        package = module.partition(".")[0]
        return package != self.own_package and _is_installed(package)

    def is_library_code(self, value: object) -> bool:
        if isinstance(value, ModuleType):
            return self._is_library(value.__name__)
        return callable(value) and self._name_in_library(value) is not None

    def _name_in_library(self, value: object) -> list[str] | None:
        """Name a library's function, class or object, such as `scipy.stats.norm`, and version."""
        module = getattr(value, "__module__", None) or type(value).__module__
        if not self._is_library(module):
            return None
        if isinstance(value, type) and module != "builtins":  # where `exec` also puts classes
            return [module, value.__qualname__, _version(module)]
        variables = dict(getattr(sys.modules.get(module), "__dict__", {}))
        names = [name for name, other in variables.items() if other is value and name != "_"]
        return [module, min(names), _version(module)] if names else None

    def _class_contents(self, kind: type) -> list[Any]:
        """List a class's bases and members, but not the records that Python keeps in it."""
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
        }
        return [kind.__name__, kind.__bases__, members]

    def _function_contents(self, function: FunctionType) -> list[Any]:
        held = [function.__defaults__, function.__kwdefaults__, function.__closure__]
        module = str(function.__globals__.get("__name__"))
        if self._is_library(module):  # such as a decorator's wrapper, which holds the user's own
            name = function.__code__.co_qualname
            return [module, name, _version(module), getattr(function, "__wrapped__", None) or held]
        imported = self._follow(function.__code__, function.__globals__)
        return [function.__code__, held, vars(function), imported]

    def _follow(self, code: CodeType, namespace: dict[str, Any]) -> list[object]:
        """Note the global variables and the names that some code uses, and return its imports."""
        self.names.update(code.co_names)
        if ANY_GLOBAL.intersection(code.co_names):
            self.modules[str(namespace.get("__name__"))] = namespace
        if ENVIRONMENT_READERS.intersection(code.co_names):
            for name in os.environ.keys() & {c for c in code.co_consts if isinstance(c, str)}:
                self.parts[f"${name}"] = self.digest(os.environ[name]).hex()[:16]
        imported: list[object] = []
        steps = _instructions(code)
        for number, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                self._add_global(namespace, step.argval)
            elif step.opname == "IMPORT_NAME":
                level, names = (earlier.argval for earlier in steps[number - 2 : number])
                imported.append(self._imported(step.argval, namespace, names, level))
            elif step.opname == "LOAD_CONST" and isinstance(step.argval, CodeType):
                imported += self._follow(step.argval, namespace)
            elif step.opname == "LOAD_CONST" and steps[number - 1].argval in IMPORTERS:
                imported.append(self._imported(str(step.argval), namespace, ("__name__",), 0))
        return imported

    def _imported(self, module: str, namespace: dict[str, Any], names: Any, level: int) -> object:
        """Do an import that is inside a function, unless it is a library's, which may be slow."""
        with suppress(ImportError, ValueError):
            if not level and self._is_library(module):
                return _installed_version(module.partition(".")[0])
            return __import__(module, namespace, None, names, level)
        return None


def _instructions(code: CodeType) -> list[dis.Instruction]:
    padding = ("NOP", "EXTENDED_ARG", "PUSH_NULL")
    return [step for step in dis.get_instructions(code) if step.opname not in padding]


def _code_contents(code: CodeType) -> list[Any]:
    """List the instructions with their constants, among which a docstring is not."""
    steps = [
        (step.opname, code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.arg)
        for step in _instructions(code)
    ]
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames
    return [arguments, steps, code.co_names, code.co_exceptiontable]


def _array_contents(array: np.ndarray) -> list[Any]:
    if array.dtype.names:  # the padding between fields holds anything
        return [{name: array[name] for name in array.dtype.names}]
    values = array.ravel().tolist() if array.dtype.hasobject else array.tobytes()
    return [str(array.dtype), array.shape, values]


def _package_of(function: Any) -> str | None:
    """Name the package that defines a method. Even if it is installed, it is the user's own."""
    while isinstance(function := inspect.unwrap(function), partial):
        function = function.func
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    return None if package in sys.stdlib_module_names else package


def _is_installed(package: str) -> bool:
    """Tell Python's own and installed packages from the user's files and editable installs."""
    if package in ("gpuens", *sys.builtin_module_names):
        return True
    module = sys.modules.get(package)
    spec = getattr(module, "__spec__", None) if module or not package else find_spec(package)
    if spec is None or package == "__main__":
        return False
    place = next(iter(spec.submodule_search_locations or ()), spec.origin)
    return place == "frozen" or any(map(Path(place or "").is_relative_to, _library_folders()))


@cache
def _library_folders() -> list[str]:
    standard = Path(os.__file__).parent
    folders = [standard, standard.with_name("DLLs"), sysconfig.get_path("platstdlib")]
    return [*map(str, folders), *site.getsitepackages(), site.getusersitepackages()]


def _version(module: str) -> str:
    """Return the version of an imported module's package."""
    package = module.partition(".")[0]
    if package in ("gpuens", *sys.stdlib_module_names):  # gpuens's own is compared apart
        return ""
    return str(getattr(sys.modules.get(package), "__version__", "") or _installed_version(package))


def _installed_version(package: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return ""
