"""`dz.fit_many`."""

import warnings
from collections.abc import Iterable
from typing import NoReturn, Unpack

from demandzoo.fitting import Options, finished, fit, require_valid
from demandzoo.models.answers.checks import NOT_CONVERGED
from demandzoo.models.common.model import Model
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.results.fit import Fit
from demandzoo.results.saving import Record
from demandzoo.run.jobs import Job, serve
from demandzoo.run.until_converged import fit_job


class Unfitted(Fit):
    """A model that could not be fitted. Its `warnings` say why, and it has no answers."""

    def __init__(self, model: Model, reason: str) -> None:
        message = f"{NOT_CONVERGED}: the model could not be fitted. {reason}"
        self.run = {"model": model.name, "converged": False, "checks": [], "checks_passed": None}
        self.run |= {"warnings": [message], "notes": []}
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
    their chains run in batches while the next ones' starts are found. Number i gets the draws of
    `dz.fit(models[i], seed=seed + i)`, up to rounding. One that cannot be fitted spoils no other:
    its place holds a fit that has not converged, and whose `warnings` say why.

    Args:
        models: The models.
        options: Those of `dz.fit`, apart from `checkpoint` and `resume`.

    Examples:
        >>> models = [dz.simulate("two-block", seed=seed).model for seed in range(3)]
        >>> fits = dz.fit_many(models, seed=0)
    """
    listed = [models] if isinstance(models, Model) else list(models)
    if not_models := [place for place, model in enumerate(listed) if not isinstance(model, Model)]:
        raise DataError(
            f"`models` has no model at {first_few(not_models)}. Give models, such as dz.BlockRate."
        )
    settings: Record = (fit.__kwdefaults__ or {}) | dict(options)
    if settings.pop("checkpoint") or settings.pop("resume"):
        raise DataError("`fit_many` keeps no checkpoints. Use `dz.fit` for long runs.")
    progress = settings.pop("progress")
    settings["checks"] = bool(settings["checks"])
    require_valid(settings)
    failures: dict[int, Exception] = {}

    def job(place: int, model: Model) -> Job[Fit]:
        seeded = settings | {"seed": settings["seed"] + place}
        try:
            return finished(model, (yield from fit_job(model, seeded, None, None)))
        except Exception as error:  # a user's program may fail in any way
            failures[place] = error
            reason = str(error) if isinstance(error, DataError) else repr(error)
            return Unfitted(model, reason)

    fits = serve([job(*each) for each in enumerate(listed)], progress)
    if failures and len(failures) == len(listed):  # the options are then the likely cause
        raise failures[0]
    if failures:
        message = f"Models {first_few(sorted(failures))} could not be fitted. See their `warnings`."
        warnings.warn(message, stacklevel=2)
    return fits
