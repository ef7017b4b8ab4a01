"""A program with the values that it reads from outside, fixed as of when its model was built.

JAX reuses compiled code whenever it meets an equal function. A Python function stays equal to
itself when a global or a closure that it reads has changed, so a loop over a prior's width would
get the first width every time. A snapshot is a copy of the function and of all that it reads, and
two snapshots are equal when their code and those values are.
"""

import contextlib
import copy
import dis
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from demandzoo.models.common.inputs import Program

_PURE_PACKAGES = {"demandzoo", "jax", "jaxlib", "jaxtyping", "math", "numpyro"}
"""What these compute depends on their arguments alone. NumPy can read files, so it is not here."""
_IMPURE_BUILTINS = {"__import__", "eval", "exec", "getattr", "globals", "input", "open", "vars"}
_CONSTANTS = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
_HOLDERS = (Distribution, Messenger, SimpleNamespace)  # library objects that hold a user's values


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    """This code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _package_of(module_name: str | None) -> str:
    return (module_name or "").partition(".")[0]


class _Copier:
    """Copies a value and all that it refers to, and keeps a digest of what it has seen.

    `complete` turns false at anything that is shared and not copied, and that might change.
    """

    def __init__(self, home: str) -> None:
        self.home = home  # the program's package, which is the user's own even if it is installed
        self.digest = hashlib.sha256()
        self.complete = True
        self.functions: list[FunctionType] = []
        self._copies: dict[object, tuple[object, object]] = {}  # originals keep their ids in use

    def _note(self, *facts: object) -> None:
        self.digest.update(repr(facts).encode())

    def _remember(self, original: object, duplicate: Any, key: object = None) -> Any:
        self._copies[key or id(original)] = original, duplicate
        return duplicate

    def _is_library(self, module_name: str | None) -> bool:
        package = _package_of(module_name)
        if package in _PURE_PACKAGES or package in sys.stdlib_module_names:
            return True
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package != self.home and ("site-packages" in file or "dist-packages" in file)

    def _shared(self, value: object, module_name: str | None) -> object:
        self._note("shared", id(value))
        self.complete &= _package_of(module_name) in _PURE_PACKAGES
        return value

    def copy(self, value: Any, attributes: tuple[str, ...] = ()) -> Any:
        """`attributes` are the names that the code which reads `value` might look up on it."""
        key = (id(value), attributes) if isinstance(value, ModuleType) else id(value)
        if key in self._copies:
            self._note("seen", list(self._copies).index(key))
            return self._copies[key][1]
        if isinstance(value, _CONSTANTS):
            self._note(type(value), value)
            return value
        if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
            return self._array(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, ModuleType):
            return self._module(value, attributes, key)
        if isinstance(value, type):
            return self._class(value)
        return self._object(value)

    def _array(self, array: np.ndarray | jax.Array) -> object:
        if not isinstance(array.dtype, np.dtype) or array.dtype.hasobject:
            return self._shared(array, None)
        self._note(array.shape, array.dtype)
        self.digest.update(np.asarray(array).tobytes())
        return array.copy() if isinstance(array, np.ndarray) else array

    def _object(self, value: Any) -> object:
        kind = type(value)
        self._note(kind.__qualname__)
        if kind is dict:
            self._note(list(value))
            entries = self._remember(value, {})
            entries.update({name: self.copy(item) for name, item in value.items()})
            return entries
        if kind in (list, tuple, set, frozenset):
            self._note(len(value))
            return kind(map(self.copy, value))
        if isinstance(value, tuple) and hasattr(value, "_make"):
            self.copy(kind)
            return value._make(map(self.copy, value))
        if kind is functools.partial:
            return kind(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        if kind is MethodType:
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if isinstance(value, pd.Series | pd.DataFrame):
            return self._shared(value.copy(), None)
        if isinstance(value, _HOLDERS) or not self._is_library(kind.__module__):
            return self._instance(value)
        wrapped = getattr(value, "__wrapped__", None)  # such as a user's function under `jax.jit`
        return self._shared(value, getattr(wrapped or kind, "__module__", None))

    def _instance(self, value: object) -> object:
        try:
            duplicate = copy.copy(value)
        except TypeError:
            duplicate = value
        if duplicate is value or not hasattr(value, "__dict__"):
            return self._shared(duplicate, None)
        self._remember(value, duplicate)
        kind = self.copy(type(value))
        if kind is not type(value):
            duplicate.__class__ = kind
        vars(duplicate).update(self.copy(dict(vars(value))))
        return duplicate

    def _module(self, module: ModuleType, attributes: tuple[str, ...], key: object) -> object:
        if self._is_library(module.__name__):
            return self._shared(module, module.__name__)
        duplicate = self._remember(module, ModuleType(module.__name__), key)
        vars(duplicate).update(vars(module))
        for name in attributes:
            if name in vars(module):
                vars(duplicate)[name] = self.copy(vars(module)[name], attributes)
        return duplicate

    def _class(self, kind: type) -> object:
        """Only distributions are copied. Another class may be registered where a copy is not."""
        if self._is_library(kind.__module__) or not issubclass(kind, Distribution):
            return self._shared(kind, kind.__module__)
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in ("__dict__", "__weakref__", "_abc_impl")
        }
        self._note(kind.__qualname__, list(members))
        bases = tuple(map(self.copy, kind.__bases__))
        duplicate = self._remember(kind, type(kind)(kind.__name__, bases, members))
        for name, member in members.items():
            if isinstance(member, property):
                setattr(duplicate, name, property(self.copy(member.fget), self.copy(member.fset)))
            elif isinstance(member, staticmethod | classmethod):
                setattr(duplicate, name, type(member)(self.copy(member.__func__)))
            else:
                setattr(duplicate, name, self.copy(member))
        return duplicate

    def _function(self, function: FunctionType) -> object:
        """A library's function is shared, unless it is a closure and may hold a user's values."""
        code = function.__code__
        module_name = function.__globals__.get("__name__")
        in_library = self._is_library(module_name)
        if in_library and "<locals>" not in code.co_qualname:
            return self._shared(function, module_name)
        if (
            in_library
            and self._is_library(function.__module__)
            and hasattr(function, "__wrapped__")
        ):
            return self._shared(function, function.__module__)
        cells = tuple(CellType() for _ in code.co_freevars)
        namespace = function.__globals__ if in_library else {}
        duplicate = self._remember(function, FunctionType(code, namespace, None, None, cells))
        duplicate.__name__ = function.__name__
        vars(duplicate).update(self.copy(dict(vars(function))))
        duplicate.__defaults__ = self.copy(function.__defaults__)
        duplicate.__kwdefaults__ = self.copy(function.__kwdefaults__)
        names = self._note_code(code)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            if original != CellType():  # a variable that has no value yet
                cell.cell_contents = self.copy(original.cell_contents, names)
        if in_library:
            self.complete &= _package_of(module_name) in _PURE_PACKAGES
        else:
            self.functions.append(function)
            self._copy_globals(function.__globals__, namespace, names)
        return duplicate

    def _note_code(self, code: CodeType) -> tuple[str, ...]:
        """Add the code to the digest, and return the global and attribute names that it uses."""
        names: dict[str, None] = {}
        for part in _code_objects(code):
            constants = [each for each in part.co_consts if not isinstance(each, CodeType)]
            self._note(part.co_code, constants, part.co_names, part.co_varnames, part.co_freevars)
            names |= dict.fromkeys(part.co_names)
            self.complete &= dis.opmap["IMPORT_NAME"] not in part.co_code[::2]
        return tuple(names)

    def _copy_globals(
        self, original: dict[str, object], duplicate: dict[str, object], names: tuple[str, ...]
    ) -> None:
        if _IMPURE_BUILTINS.intersection(names):
            self.complete = False
            duplicate.update(original)
        for name in ("__builtins__", "__name__", "__package__", "__spec__"):
            if name in original:
                duplicate[name] = original[name]
        for name in names:
            if name in original:
                self._note(name)
                duplicate[name] = self.copy(original[name], names)


def source_of(function: object) -> str:
    """A function's text, or nothing if Python has not kept it."""
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(function)  # type: ignore[arg-type]
    return ""


class Snapshot:
    """A program, called as the original is, that no later change to a variable can reach.

    Some things cannot be copied, such as a file that the program reads. `describe_computation`
    then gives the text of what the program computes, which joins the values in deciding equality.
    """

    def __init__(
        self, program: Program, home: str | None, describe_computation: Callable[[Program], str]
    ) -> None:
        copier = _Copier(_package_of(home))
        self._program: Callable[..., Any] = copier.copy(program)
        self.__name__ = getattr(program, "__name__", "program")
        self._describe = None if copier.complete else describe_computation
        self._key = copier.digest.hexdigest(), self._computation()
        self.sources = [source_of(function) for function in copier.functions]

    def _computation(self) -> str:
        text = self._describe(self._program) if self._describe else ""
        return hashlib.sha256(text.encode()).hexdigest()

    def has_changed(self) -> bool:
        """Whether something that could not be copied has changed what the program computes."""
        return self._computation() != self._key[1]

    def __call__(self, *args: object, **keywords: object) -> Any:
        return self._program(*args, **keywords)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)
