"""`dz.load`."""

import inspect
import os
from pathlib import Path
from typing import Any

from demandzoo import saving
from demandzoo.models.common.errors import DataError
from demandzoo.models.common.inputs import Priors, Program
from demandzoo.models.common.model import Model
from demandzoo.registry import FAMILIES, model_class
from demandzoo.result import Fit


def load(
    directory: str | os.PathLike[str], *, program: Program | None = None, priors: Priors = None
) -> Fit:
    """Open a saved fit.

    Code is never saved. A fit made with a program of your own opens without it, but needs the
    same `program` again for predictions. So do `priors` that could not be written as text.
    """
    files = saving.read(Path(directory))
    record, tables = files.record, files.tables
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
        if priors is None and isinstance(saved, dict) and not all(saved.values()):
            lost = ", ".join(site for site, text in saved.items() if not text)
            raise DataError(
                f"{directory} was fitted with priors for {lost} that have no text form. "
                "Give them again: dz.load(DIR, priors=...)."
            )
        try:
            options = {name: record["options"][name] for name in record["model_options"]}
            inspect.signature(family).bind(**tables, **options)
        except (KeyError, TypeError) as error:
            raise DataError(f"{directory}: run.json is damaged ({error}). Fit again.") from None
        make: Any = family
        return make(**tables, **options, priors=priors or saved, program=program)

    return Fit(files, family, build)
