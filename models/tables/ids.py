"""Ids as text, and the options that list them or give a value for each."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from demandzoo.models.tables.errors import DataError, first_few, suggestion
from demandzoo.models.tables.files.cells import id_key, tidy
from demandzoo.models.tables.files.dates import date_text

Names = str | Sequence[str]
Amounts = str | Mapping[str, float] | Mapping[int, float]
ById = str | Mapping[str, object] | Mapping[int, object]


def _parts_of(text: str) -> list[str]:
    """Split at each comma, except within a name that has double quotes round it."""
    quoted = r'(?<![^,=\s])"[^"]*,[^"]*"'  # a quote that follows a digit is an inch mark
    return re.findall(f",((?:{quoted}|[^,])*)", f",{text}")


def _unquoted(text: str) -> str:
    """A name without the double quotes that protect its commas."""
    name = text.strip()
    return name[1:-1] if re.fullmatch(r'"[^"]*,[^"]*"', name) else name


def quoting_hint(known: Iterable[str]) -> str:
    """A sentence on how to name an id that has a comma, if any has one."""
    example = next((name for name in known if "," in name), None)
    return f' Put double quotes round a name with a comma: "{example}".' if example else ""


def names_in(names: Names | None) -> list[str]:
    """A list of names, given as a list or as text like `Acme,"Beta, Inc."`."""
    if isinstance(names, str):
        return list(map(_unquoted, _parts_of(names)))
    return [] if names is None else list(np.atleast_1d(np.array(names, object)))


def as_label(value: object) -> str:
    """An id as text, so that 7, 7.0 and '7' in two tables are one id."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return date_text(value) if isinstance(value, pd.Timestamp) else tidy(str(value))


def note_spellings(place: str, given: list[str], known: list[str], notes: list[str]) -> None:
    """Add a note on the `given` ids that were read as the `known` ones, if any differ."""
    changed = {a: f"'{a}' as '{b}'" for a, b in zip(given, known, strict=True) if a != b}
    examples = first_few(changed.values(), 3)
    note = f"{place}: read {len(changed):,} ids in another spelling: {examples}."
    if changed and note not in notes:
        notes.append(note)


def spelt_as(names: Iterable[str], ids: Iterable[str], keyword: str, notes: list[str]) -> list[str]:
    """An option's names, as `ids` spell them. One that matches no single id stays as it is."""
    given = list(names)
    spellings = dict[str, list[str]]()
    for each in dict.fromkeys(ids) if given else ():
        spellings.setdefault(id_key(each), []).append(each)
    matches = [spellings.setdefault(id_key(name), [name]) for name in given]
    known = [
        found[0] if len(found) == 1 else name for name, found in zip(given, matches, strict=True)
    ]
    note_spellings(f"`{keyword}`", given, known, notes)
    return known


def pairs_in(given: ById | None, keyword: str) -> list[tuple[str, object]]:
    """Values by id, given as a mapping or as text like `a=1,b=2`."""
    if not isinstance(given, str):
        return [] if given is None else [(as_label(key), value) for key, value in given.items()]
    parts = [part.rpartition("=") for part in _parts_of(given)]
    if not all(equals for _, equals, _ in parts):
        raise DataError(
            f"`{keyword}` cannot be read: {given!r}. Write it like a=0.1,b=0.2, with double quotes "
            "round any name that has a comma."
        )
    return [(_unquoted(key), _unquoted(value)) for key, _, value in parts]


def is_by_id(given: object) -> bool:
    """Whether an option gives values by id, and not one value for all."""
    return isinstance(given, Mapping | pd.Series) or (isinstance(given, str) and "=" in given)


def values_by_id(
    given: ById | None, ids: Iterable[str], keyword: str, notes: list[str]
) -> dict[str, object]:
    """An option's values by id, spelt as in `ids`. Two values for one id are an error."""
    pairs = pairs_in(given, keyword)
    values = dict[str, object]()
    keys = spelt_as((key for key, _ in pairs), ids, keyword, notes)
    for key, (_, value) in zip(keys, pairs, strict=True):
        if str(values.setdefault(key, value)) != str(value):
            raise DataError(f"`{keyword}` gives '{key}' both {values[key]} and {value}. Keep one.")
    return values


def amounts_by(
    given: ById | float | np.generic | None,
    ids: ArrayLike,
    keyword: str,
    notes: list[str],
    above: float = -np.inf,
    default: float | np.ndarray = 0.0,
) -> np.ndarray:
    """A number for each of `ids`: the one that an option gives it, or the default.

    Args:
        given: The option's value: numbers by id, or one number for all.
        ids: The ids, which may repeat.
        keyword: The option's name, for messages.
        notes: Gets a note if an id is read in another spelling.
        above: Each number that is given must exceed this.
        default: For the ids that are given none.
    """
    ids = np.asarray(ids)
    if given is None or is_by_id(given):
        values = values_by_id(given, ids, keyword, notes)  # type: ignore[arg-type]
    elif np.asarray(given, object).ndim == 0:
        values = dict.fromkeys(ids, np.asarray(given).item())
    else:
        raise DataError(f"`{keyword}` is {given!r}. Give one number, or a dictionary by id.")
    amounts = np.zeros(len(ids)) + default
    places = pd.Series(ids).groupby(ids).indices
    for key, value in values.items():
        if key not in places:
            raise DataError(
                f"`{keyword}` names '{key}', which is unknown.{suggestion(key, ids)} "
                f"Choose among: {first_few(dict.fromkeys(ids), 20)}."
            )
        number = pd.to_numeric(value, errors="coerce")
        amounts[places[key]] = number
        if not above < number < np.inf:
            raise DataError(f"`{keyword}` is {value!r} for '{key}'. Give a number above {above:g}.")
    return amounts


def rates_by(
    given: ById | float | np.generic | None,
    ids: ArrayLike,
    keyword: str,
    notes: list[str],
    default: float | np.ndarray = 0.0,
) -> np.ndarray:
    """`amounts_by`, for proportional changes. One above 100% may be a slip, and gets a warning."""
    rates = amounts_by(given, ids, keyword, notes, above=-1, default=default)
    if (largest := np.where(rates == default, 0, rates).max(initial=0)) > 1:
        notes.append(
            f"`{keyword}` is {largest:g}, which means {largest:,.0%}. Did you mean "
            f"{largest / 100:g}, for {largest:g}%?"
        )
    return rates
