"""`dz.fit_many`."""

import warnings
from collections.abc import Iterable
from typing import NoReturn, Unpack

import jax
from tqdm.auto import tqdm

from demandzoo.fitting import Options, fit
from demandzoo.kernels.cores import in_turns, numerics
from demandzoo.models.answers.checks import NOT_CONVERGED
from demandzoo.models.common.model import Model
from demandzoo.models.tables.errors import DataError, first_few, whole_number
from demandzoo.result import Fit


class Unfitted(Fit):
    """A model that could not be fitted. Its `warnings` say why, and it has no answers."""

    def __init__(self, model: Model, reason: str) -> None:
        said = f"{NOT_CONVERGED}: the model could not be fitted. {reason}"
        self.run = {"model": model.name, "converged": False, "checks": [], "checks_passed": None}
        self.run |= {"warnings": [said], "notes": []}
        self._build = lambda: model

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith(("__", "_repr", "_ipython")):
            raise AttributeError(name)
        raise DataError(self.warnings[0])

    def __repr__(self) -> str:
        return self.warnings[0]


def fit_many(models: Iterable[Model], **options: Unpack[Options]) -> list[Fit]:
    """Fit many models, such as one for each town or each simulated data set.

    The models may be of any families and sizes. Those of one shape share their compilations, and
    one's chains run while the next one's start is found. Number i gets the draws of
    `dz.fit(models[i], seed=seed + i)`. One that cannot be fitted spoils no other: its place holds a
    fit that has not converged, and whose `warnings` say why.

    Args:
        models: The models.
        options: Those of `dz.fit`, apart from `checkpoint` and `resume`.

    Examples:
        >>> models = [dz.simulate("two-block", seed=seed).model for seed in range(3)]
        >>> fits = dz.fit_many(models, seed=0)
    """
    listed, seed = [models] if isinstance(models, Model) else list(models), options.get("seed", 0)
    whole_number("seed", seed, 0)
    if odd := [place for place, model in enumerate(listed) if not isinstance(model, Model)]:
        raise DataError(f"`models` has no model at {first_few(odd)}. Give such as dz.BlockRate.")
    if options.get("checkpoint") or options.get("resume"):
        raise DataError("`fit_many` keeps no checkpoints. Use `dz.fit` for long runs.")
    bar = tqdm(
        total=len(listed),
        unit="fit",
        delay=3,
        leave=False,
        disable=not options.get("progress", True),
    )
    failures: dict[int, Exception] = {}

    def one(place: int) -> Fit:
        own = options | {"seed": seed + place, "progress": False}
        try:
            return fit(listed[place], **own)
        except (ValueError, ArithmeticError) as error:
            failures[place] = error
            return Unfitted(listed[place], str(error))
        finally:
            bar.update()

    with bar, numerics():
        places = range(len(listed))
        # Work on several devices must be started in the same order everywhere.
        fits = in_turns(one, places) if jax.device_count() == 1 else list(map(one, places))
    if failures and len(failures) == len(listed):  # the options are then the likely cause
        raise failures[0]
    if failures:
        said = f"Models {first_few(sorted(failures))} could not be fitted. See their `warnings`."
        warnings.warn(said, stacklevel=2)
    return fits
