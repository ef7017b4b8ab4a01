"""Steps that tell NumPyro's handlers their arguments, which is how questions follow an edit."""

import functools
import inspect
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar

from jax.extend.core import get_opaque_trace_state
from numpyro.primitives import Messenger, apply_stack

from demandzoo.models.common.programs import Message

P = ParamSpec("P")
T = TypeVar("T")
Call = SimpleNamespace
"""A step's arguments by name, and its `result`."""
Calls = dict[str, list[Call]]
_TYPE = "market_step"


class _StepMessage(dict[str, Any]):
    """It has no name, so traces leave it out. A user's handler that reads a name finds it empty."""

    def __missing__(self, key: str) -> str:
        return ""


def step(function: Callable[P, T]) -> Callable[P, T]:
    """Send each call of this function through NumPyro's handlers, where `RecordSteps` sees it."""

    @functools.wraps(function)
    def send(*args: P.args, **keywords: P.kwargs) -> T:
        message = _StepMessage(type=_TYPE, fn=function, args=args, kwargs=keywords, value=None)
        return apply_stack(message)["value"]

    return send


class RecordSteps(Messenger):
    """Collects each step's calls. A step named in `stand_ins` returns that, and does no work.

    Calls inside a program's own `jit` or `vmap` are left alone, since their arrays cannot leave it.
    """

    def __init__(self, stand_ins: Mapping[str, object]) -> None:
        super().__init__()
        self.calls: Calls = {}
        self._stand_ins = stand_ins
        self._transformations = get_opaque_trace_state()

    def _applies_to(self, msg: Message) -> bool:
        return msg["type"] == _TYPE and self._transformations == get_opaque_trace_state()

    def process_message(self, msg: Message) -> None:
        if self._applies_to(msg):
            msg["value"] = self._stand_ins.get(msg["fn"].__name__)

    def postprocess_message(self, msg: Message) -> None:
        if self._applies_to(msg):
            bound = inspect.signature(msg["fn"]).bind(*msg["args"], **msg["kwargs"])
            bound.apply_defaults()
            call = Call(**bound.arguments, result=msg["value"])
            self.calls.setdefault(msg["fn"].__name__, []).append(call)
