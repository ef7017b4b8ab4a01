"""`dz.load`."""

import contextlib
import inspect
import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from demandzoo.fits import fit_of
from demandzoo.kernels.cores import numerics
from demandzoo.models.common.definition import Fingerprint, alike
from demandzoo.models.common.inputs import Priors, Program
from demandzoo.models.common.model import Model
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.files.rules import FIRST_RULES, FirstRulesFrame, Outdated
from demandzoo.registry import FAMILIES, inputs_class, model_class
from demandzoo.results import saving
from demandzoo.results.fit import Fit


def load(
    directory: str | os.PathLike[str], *, program: Program | None = None, priors: Priors = None
) -> Fit:
    """Open a saved fit.

    Code is never saved. A fit made with a program of your own opens without it, but needs the
    same `program` again for predictions. So do `priors` that could not be written as text.

    Args:
        directory: The folder that the fit was saved to.
        program: The model function that it was fitted with, if that was your own.
        priors: Its priors, if they had no text form.

    Examples:
        >>> fit = dz.load("run")
    """
    if program is not None and not callable(program):
        raise DataError(f"`program` is {program!r}. Give the model function itself.")
    files = saving.read(Path(directory))
    if files.record["table_rules"] == FIRST_RULES and files.record["model"] in FAMILIES:
        files = _under_first_rules(files)
    record = files.record
    tables = files.tables
    family = model_class(record["model"]) if record["model"] in FAMILIES else Model

    def build() -> Model:
        saved = record["priors"]
        if record["program"] and program is None:
            raise DataError(
                f"{directory} was fitted with the program `{record['program']}`, which this "
                "question needs. Give it again: dz.load(DIR, program=...), or --program FILE.py."
            )
        if family is Model:
            raise DataError(
                f"{directory} holds a '{record['model']}' model, which is not built in."
            )
        lost = (
            ", ".join(k for k, text in saved.items() if not text) if isinstance(saved, dict) else ""
        )
        if priors is None and lost:
            raise DataError(
                f"{directory} was fitted with priors for {lost} that have no text form. "
                "Give them again: dz.load(DIR, priors=...)."
            )
        try:
            options = {name: record["options"][name] for name in record["model_options"]}
            inspect.signature(family).bind(**tables, **options)
        except (KeyError, TypeError) as error:
            raise DataError(f"{directory}: run.json is damaged ({error}). Fit again.") from None
        make: Callable[..., Model] = family
        model = make(**tables, **options, priors=priors or saved, program=program)
        if program is not None or priors is not None:
            with numerics():
                # A fit whose program and priors are all on record keeps no fingerprint.
                on_record = not (record["program"] or "fingerprint" in record or lost)
                fitted = make(**tables, **options, priors=saved) if on_record else model
                _require_same(model, record.get("fingerprint"), fitted, directory)
        return model

    fit = fit_of(family, files, build)
    fit._folder = Path(directory).resolve()
    return fit


def _require_same(
    model: Model, saved: Fingerprint | None, fitted: Model, directory: object
) -> None:
    """Draws from one program would give wrong answers under another."""
    if not alike(saved or fitted.definition.fingerprint(), model.definition.fingerprint()):
        raise DataError(
            f"{directory} was fitted with another program or other priors than these. Give the "
            "ones that it was fitted with, or fit again."
        )


def _under_first_rules(files: saving.Saved) -> saving.Saved:
    """Mark the tables, and add a warning wherever the current rules would read them otherwise."""
    record = files.record
    warnings = list(files.record["warnings"])
    tables: dict[str, pd.DataFrame] = {k: FirstRulesFrame(x) for k, x in files.tables.items()}
    # A fit whose model cannot be built still opens. Its questions say what is wrong.
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
        options = {name: record["options"][name] for name in record["model_options"]}
        found = inputs_class(record["model"])(**tables, **options).warnings
        warnings += [x for x in found if isinstance(x, Outdated) and x not in warnings]
    return files._replace(record=record | {"warnings": warnings}, tables=tables)
