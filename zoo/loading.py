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
from demandzoo.models.tables.files.rules import EARLIER_FRAMES, FIRST_RULES, Outdated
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
    saved = saving.read(Path(directory))
    name = saved.record["model"]
    if saved.record["table_rules"] in EARLIER_FRAMES and name in FAMILIES:
        saved = _under_earlier_rules(saved)
    family = model_class(name) if name in FAMILIES else Model
    fit = fit_of(family, saved, lambda: _rebuilt(family, saved, directory, program, priors))
    fit._folder = Path(directory).resolve()
    return fit


def _rebuilt(
    family: type[Model],
    saved: saving.Saved,
    directory: object,
    program: Program | None,
    priors: Priors,
) -> Model:
    """The model that was fitted, from its saved tables and options and the code given again."""
    record = saved.record
    if record["program"] and program is None:
        raise DataError(
            f"{directory} was fitted with the program `{record['program']}`, which this "
            "question needs. Give it again: dz.load(DIR, program=...), or --program FILE.py."
        )
    if family is Model:
        raise DataError(f"{directory} holds a '{record['model']}' model, which is not built in.")
    saved_priors = record["priors"]
    without_text = []
    if isinstance(saved_priors, dict):
        without_text = [site for site, text in saved_priors.items() if not text]
    if priors is None and without_text:
        raise DataError(
            f"{directory} was fitted with priors for {', '.join(without_text)} that have no text "
            "form. Give them again: dz.load(DIR, priors=...)."
        )
    try:
        options = _model_options(record)
        inspect.signature(family).bind(**saved.tables, **options)
    except (KeyError, TypeError) as error:
        raise DataError(f"{directory}: run.json is damaged ({error}). Fit again.") from None
    make: Callable[..., Model] = family
    model = make(**saved.tables, **options, priors=priors or saved_priors, program=program)
    if program is not None or priors is not None:
        with numerics():
            # A fit whose program and priors are all on record keeps no fingerprint.
            on_record = not (record["program"] or "fingerprint" in record or without_text)
            fitted = make(**saved.tables, **options, priors=saved_priors) if on_record else model
            _require_same(model, record.get("fingerprint"), fitted, directory)
    return model


def _model_options(record: saving.Record) -> saving.Record:
    return {name: record["options"][name] for name in record["model_options"]}


def _require_same(
    model: Model, saved: Fingerprint | None, fitted: Model, directory: object
) -> None:
    """Refuse a model that is not the fitted one, whose draws would give wrong answers under it."""
    if not alike(saved or fitted.definition.fingerprint(), model.definition.fingerprint()):
        raise DataError(
            f"{directory} was fitted with another program or other priors than these. Give the "
            "ones that it was fitted with, or fit again."
        )


def _under_earlier_rules(saved: saving.Saved) -> saving.Saved:
    """Mark the tables, and add a warning wherever the current rules would read them otherwise."""
    record = saved.record
    warnings = list(saved.record["warnings"])
    marked = EARLIER_FRAMES[record["table_rules"]]
    tables: dict[str, pd.DataFrame] = {name: marked(x) for name, x in saved.tables.items()}
    may_differ = "tariffs" in tables or record["options"].get("where")
    if record["table_rules"] != FIRST_RULES and not may_differ:
        return saved._replace(tables=tables)
    # A fit whose model cannot be built still opens. Its questions say what is wrong.
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
        found = inputs_class(record["model"])(**tables, **_model_options(record)).warnings
        warnings += [x for x in found if isinstance(x, Outdated) and x not in warnings]
    return saved._replace(record=record | {"warnings": warnings}, tables=tables)
