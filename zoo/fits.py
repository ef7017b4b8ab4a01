"""The class of a model's fits, which has its family's questions as its own methods."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from demandzoo.models.common.model import Model
from demandzoo.registry import FAMILIES, plots_module
from demandzoo.results.fit import Fit, FitServices
from demandzoo.results.saving import Record, Saved
from demandzoo.run import checkpoints
from demandzoo.run.until_converged import carry_on


def _as_method(question: Callable[..., object]) -> Callable[..., object]:
    """The question, with its help and its arguments, put to a fit's own posterior."""

    def ask(self: Fit, /, *args: Any, **keywords: Any) -> object:
        return self._ask(question.__name__, *args, **keywords)

    ask.__name__ = ask.__qualname__ = question.__name__
    ask.__doc__ = question.__doc__
    signature = inspect.signature(question)
    owner, _posterior, *arguments = signature.parameters.values()
    vars(ask)["__signature__"] = signature.replace(parameters=[owner, *arguments])
    return ask


def fit_class(family: type[Model]) -> type[Fit]:
    """`Fit`, with a method for each of the `questions` of the family's `Economics`."""
    economics = family.parts.economics
    if not economics.questions:
        return Fit
    methods = {name: _as_method(getattr(economics, name)) for name in economics.questions}
    about = {"__doc__": f"A fit of `dz.{family.__name__}`.", "__module__": __name__}
    return type(f"{family.__name__}Fit", (Fit,), methods | about)


def _extend(model: Model, saved: Saved, options: Record, progress: bool) -> Saved:
    earlier = checkpoints.of_finished(saved)
    if saved.record["model"] in FAMILIES:
        earlier = earlier.on_its_own_tables()
    return carry_on(model, options, progress, None, earlier)


def _after_saving(folder: Path, saved: Saved) -> None:
    checkpoints.discard(folder, saved.chains)


def fit_of(family: type[Model], saved: Saved, build: Callable[[], Model]) -> Fit:
    """A fit of this family. `build` makes its model, once a question needs that."""
    name = saved.record["model"]
    services = FitServices(
        extend=_extend,
        after_saving=_after_saving,
        plots=lambda: plots_module(name) if name in FAMILIES else None,
    )
    return fit_class(family)(saved, build, services)
