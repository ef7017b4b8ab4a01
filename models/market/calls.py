"""Hearing what a program passes to its steps, which is how questions learn of its edits."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from types import SimpleNamespace
from typing import NamedTuple, ParamSpec, TypeVar

from jax.extend.core import get_opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")
Call = SimpleNamespace
"""A step's arguments by name, and its `result`."""
Calls = dict[str, list[Call]]


class _Listener(NamedTuple):
    calls: Calls
    stand_ins: Call
    level: object  # of JAX's transformations; arrays must not escape from a deeper one


_LISTENER: ContextVar[_Listener | None] = ContextVar("listener", default=None)


def step(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function whose calls `listening` hears."""

    @functools.wraps(function)
    def heard(*args: P.args, **keywords: P.kwargs) -> T:
        listener = _LISTENER.get()
        name = function.__name__
        if listener is None or listener.level != get_opaque_trace_state():
            return function(*args, **keywords)
        if hasattr(listener.stand_ins, name):
            result = getattr(listener.stand_ins, name)
        else:
            result = function(*args, **keywords)
        arguments = inspect.signature(function).bind(*args, **keywords).arguments
        listener.calls.setdefault(name, []).append(Call(**arguments, result=result))
        return result

    return heard


@contextlib.contextmanager
def listening(stand_ins: Mapping[str, object]) -> Iterator[Calls]:
    """Collect each step's calls. A step named in `stand_ins` returns that, and does no work."""
    calls: Calls = {}
    token = _LISTENER.set(_Listener(calls, Call(**stand_ins), get_opaque_trace_state()))
    try:
        yield calls
    finally:
        _LISTENER.reset(token)
