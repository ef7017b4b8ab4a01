"""How a file's columns were written, where the values that were read no longer show it.

It travels with a data frame, in its `attrs`, and is saved with a fit.
"""

import functools
import json
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

KEY = "written"


class Written(NamedTuple):
    """One column's."""

    dates: str | None = None  # "dmy" or "mdy", or "month" if they named no day
    blanks_were_na: bool = False  # every missing cell said NA, which may be a name
    errors: tuple[tuple[int, str], ...] = ()  # the rows that held such as #N/A, with that text


def keep_with(frame: pd.DataFrame, columns: Mapping[str, Written]) -> None:
    """As text, since pandas copies `attrs` at every step, and writes them as JSON."""
    if notable := {name: each for name, each in columns.items() if each != Written()}:
        frame.attrs[KEY] = json.dumps(notable)


@functools.lru_cache(maxsize=16)
def _parsed(text: str) -> dict[str, Written]:
    return {
        name: Written(dates, blanks_were_na, tuple(map(tuple, errors)))
        for name, (dates, blanks_were_na, errors) in json.loads(text).items()
    }


def written_in(frame: pd.DataFrame, column: str | None) -> Written:
    return _parsed(frame.attrs.get(KEY, "{}")).get(column or "", Written())
