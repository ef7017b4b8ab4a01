"""A record of OpenEI's Utility Rate Database, as the block tariff of each season."""

import contextlib
import json
import re
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.tariffs.months import months_text
from demandzoo.models.block_rate.tariffs.schedules import FREE_LATER, Tariff, Terms, merged
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.files.cells import folded, id_key
from demandzoo.models.tables.limits import within

_NOT_FROM_USE = "That cannot be billed from a period's use alone. Leave out the households on it."
_DEMAND_CHARGES = {
    "demandratestructure": "a demand charge",
    "flatdemandstructure": "a demand charge",
    "coincidentratestructure": "a coincident demand charge",
    "demandreactivepowercharge": "a charge for reactive power",
}
_SCHEDULES = ("energyweekdayschedule", "energyweekendschedule")
# Each charge's field, the field of its unit, and the field that older records have instead.
_FIXED = ("fixedchargefirstmeter", "fixedchargeunits", "fixedmonthlycharge")
_MINIMUM = ("mincharge", "minchargeunits", "minmonthlycharge")
_READ = {*_DEMAND_CHARGES, *_FIXED, *_MINIMUM, "annualmincharge"}
_READ |= {"energyratestructure", "fueladjustmentsmonthly"}
_MAY_BE_A_CHARGE = re.compile(r"charge|structure|adjust|attrs$")
_NO_LIMIT = 1e7  # kWh. Records write an open last tier as a huge `max`, or with none


class Length(NamedTuple):
    """A billing period, in the two units that a record's amounts are for."""

    days: float
    months: float


class Amount(NamedTuple):
    """A charge, for each of the `Length`'s "days" or "months". One that is not stated is NaN."""

    size: float
    per: str

    def over(self, length: Length) -> float:
        return self.size * getattr(length, self.per) if self.size else self.size


class Tiers(NamedTuple):
    """The prices of a period of the schedule. `upper` is for each of `per`."""

    price: tuple[float, ...]
    upper: tuple[float, ...]
    per: str


class Rate(NamedTuple):
    """What a record charges."""

    seasons: dict[Tiers, list[int]]  # with the months of each
    fixed: Amount
    minimum: Amount

    def units(self) -> set[str]:
        """Which of a `Length`'s fields the bill depends on."""
        charges = {x.per for x in (self.fixed, self.minimum) if np.nan_to_num(x.size)}
        return charges | {tiers.per for tiers in self.seasons if tiers.upper}

    def terms(self, length: Length) -> list[Terms]:
        """The tariff of each season, for a bill of this length."""
        return [
            Terms(
                np.array(tiers.price),
                np.array(tiers.upper) * getattr(length, tiers.per),
                self.fixed.over(length),
                self.minimum.over(length),
                months=frozenset(months),
            )
            for tiers, months in self.seasons.items()
        ]


def read_records(text: str, name: str) -> list["Record"]:
    """The records in a reply of the database, in a list of records, or in a lone one."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(folded(key), value) != value:
                raise DataError(f"{name}: the key '{key}' appears twice. Keep one.")
        return found

    try:
        content = json.loads(text, object_pairs_hook=without_repeats, parse_constant=str)
    except json.JSONDecodeError as error:
        raise DataError(
            f"{name}, line {error.lineno}: this is not valid JSON ({error.msg}). Mend that line."
        ) from None
    except DataError:
        raise
    except (RecursionError, ValueError):
        raise DataError(f"{name}: this JSON is too deep, or has too long a number.") from None
    items = content.get("items", [content]) if isinstance(content, dict) else content
    if not isinstance(items, list) or not items or not all(isinstance(x, dict) for x in items):
        raise DataError(
            f"{name}: there is no record of the Utility Rate Database. Give its reply, which "
            'looks like {"items": [{"energyratestructure": ...}]}.'
        )
    return [Record(fields, name, place) for place, fields in enumerate(items, 1)]


class Record:
    """One rate. Its charges are read only when `rate` is called, so unused ones do no harm."""

    def __init__(self, fields: dict[str, Any], file: str, place: int) -> None:
        self.fields = {key: value for key, value in fields.items() if value not in (None, "", [])}
        self.file = file
        self.label = str(self.fields.get("label", ""))
        self.name = str(self.fields.get("name", ""))
        self.utility = str(self.fields.get("utility", ""))
        self.title = f"{file}, record {place}" + (f" ({self.name[:60]})" if self.name else "")

    def refuse(self, reason: str) -> NoReturn:
        raise DataError(f"{self.title}: {reason}")

    def number(self, value: Any, field: str) -> float:
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if not isinstance(value, bool) and np.isfinite(float(value)):
                return float(value)
        self.refuse(f"`{field}` is {str(value)[:40]!r}. Give a number, as in 0.125.")

    def day(self, field: str) -> float:
        """A date in Unix seconds or in ISO form, as days since 1970. NaN if it is not stated."""
        if (value := self.fields.get(field)) is None:
            return np.nan
        with contextlib.suppress(ValueError):
            if re.match(r"\d{4}-\d\d-\d\d", str(value)):
                return float((pd.Timestamp(str(value)[:10]) - pd.Timestamp(0)).days)
        seconds = self.number(value, field)
        if not -2e9 < seconds < 9e9 or 19_000_000 < seconds < 22_000_000:  # the latter is 20240701
            self.refuse(f"`{field}` is {value}. Give Unix seconds, or a date like 2024-07-01.")
        return seconds // 86_400

    def rate(self, notes: list[str]) -> Rate:
        """The record's charges. Any that does not follow from a period's use is refused."""
        for field, kind in _DEMAND_CHARGES.items():
            if self._charges_anything(self.fields.get(field, 0), field):
                self.refuse(f"it has {kind}, `{field}`. {_NOT_FROM_USE}")
        if "energyratestrux" in self.fields:
            self.refuse(
                "it has the layout of the bulk download, with `energyRateStrux`. Give the record "
                "as the API returns it, with `energyratestructure`."
            )
        if "energyratestructure" not in self.fields:
            self.refuse(
                "there is no `energyratestructure`. Give a record of the Utility Rate Database "
                "that prices energy, fetched with detail=full."
            )
        fixed = self._amount(*_FIXED)
        rate = Rate(self._seasons(notes), fixed, self._minimum(fixed))
        unread = [
            f"`{field}`"
            for field, value in self.fields.items()
            if value and field not in _READ and _MAY_BE_A_CHARGE.search(field)
        ]
        if unread:
            notes.append(
                f"{self.title}: the bills leave out {first_few(unread)}. If households pay "
                "anything there, add it to the fixed charge or to each tier's `adj`."
            )
        return rate

    def _charges_anything(self, structure: Any, field: str) -> bool:
        """Many records have a demand structure whose every rate is zero."""
        periods = structure if isinstance(structure, list) else [structure]
        tiers = [
            x for period in periods for x in (period if isinstance(period, list) else [period])
        ]
        amounts = [
            tier.get(key) if isinstance(tier, dict) else tier
            for tier in tiers
            for key in ("rate", "adj")
        ]
        return any(self.number(amount or 0, field) for amount in amounts)

    def _unit(self, field: str) -> str:
        unit = id_key(self.fields.get(field, "$/month")).replace(" ", "")
        if unit not in ("$/day", "$/month", "$/year"):
            self.refuse(f"`{field}` is {unit[:40]!r}. Give $/day, $/month or $/year.")
        return unit

    def _amount(self, field: str, unit_field: str, older_field: str) -> Amount:
        older = np.nan
        if older_field in self.fields:
            older = self.number(self.fields[older_field], older_field)
        if field not in self.fields:
            return Amount(older, "months")
        size = self.number(self.fields[field], field)
        unit = self._unit(unit_field)
        amount = Amount(size, "days" if unit == "$/day" else "months")
        if unit == "$/year":
            amount = Amount(size / 12, "months")
        if np.nan_to_num(older) and amount != (older, "months"):
            self.refuse(f"`{field}` and `{older_field}` differ. Keep one.")
        return amount

    def _minimum(self, fixed: Amount) -> Amount:
        """The minimum for each bill. One for the year is refused, unless `fixed` alone meets it."""
        minimum = self._amount(*_MINIMUM)
        year = Length(365, 12)
        yearly = {"annualmincharge": self.fields.get("annualmincharge", 0)}
        if "mincharge" in self.fields and self._unit("minchargeunits") == "$/year":
            yearly["mincharge"] = self.fields["mincharge"]
            minimum = Amount(np.nan, "months")
        for field, amount in yearly.items():
            if self.number(amount, field) > max(np.nan_to_num(fixed.over(year)), 0) + 1e-9:
                self.refuse(
                    f"it has a yearly minimum, `{field}`, which cannot be billed from one "
                    "period's use. If every household pays more than that in a year, delete it."
                )
        return minimum

    def _seasons(self, notes: list[str]) -> dict[Tiers, list[int]]:
        structure = self.fields["energyratestructure"]
        if not isinstance(structure, list):
            self.refuse(
                "`energyratestructure` is not a list. Give a list of tiers for each period."
            )
        schedule = np.hstack([self._schedule(field, len(structure)) for field in _SCHEDULES])
        periods = {place: self._tiers(structure[place], notes) for place in np.unique(schedule)}
        by_month = [{periods[place] for place in hours} for hours in schedule]
        if varying := [month for month, tiers in enumerate(by_month, 1) if len(tiers) > 1]:
            self.refuse(
                f"it has time-of-use prices, which change with the hour or the day in "
                f"{months_text(varying)}. {_NOT_FROM_USE}"
            )
        seasons: dict[Tiers, list[int]] = {}
        for month, ((tiers,), fuel) in enumerate(zip(by_month, self._fuel(), strict=True), 1):
            price = (np.array(tiers.price) + fuel).round(12)
            if price.min() < 0 or not price.any():
                self.refuse(
                    f"in {months_text([month])} a price is negative, or all use is free. Mend "
                    "`rate` and `adj`, or leave out the households on it."
                )
            if not price[1:].all():
                self.refuse(f"in {months_text([month])} a later tier is free. {FREE_LATER}")
            seasons.setdefault(tiers._replace(price=tuple(price)), []).append(month)
        return seasons

    def _fuel(self) -> list[float]:
        field = "fueladjustmentsmonthly"
        amounts = self.fields.get(field, [0] * 12)
        if not isinstance(amounts, list) or len(amounts) != 12:
            self.refuse(f"`{field}` does not have 12 numbers. Give one for each month.")
        return [self.number(amount or 0, field) for amount in amounts]

    def _schedule(self, field: str, periods: int) -> np.ndarray:
        """[month, hour]: the period in force. A record with one period needs no schedule."""
        if field not in self.fields and periods == 1:
            return np.zeros((12, 24), int)
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            schedule = np.array(self.fields.get(field), float)
            if schedule.shape == (12, 24) and np.isin(schedule, np.arange(periods)).all():
                return schedule.astype(int)
        self.refuse(
            f"`{field}` must have 12 rows of 24 period numbers, from 0 to {periods - 1}. Mend it."
        )

    def _tiers(self, tiers: Any, notes: list[str]) -> Tiers:
        if not isinstance(tiers, list) or not tiers or not all(isinstance(x, dict) for x in tiers):
            self.refuse("a period of `energyratestructure` is not a list of tiers. Mend it.")
        within("blocks in a tariff", len(tiers), self.title, "Merge some.")
        tiers = [{key: x for key, x in tier.items() if x not in (None, "")} for tier in tiers]
        if unknown := {key for x in tiers for key in x} - {"rate", "adj", "max", "unit", "sell"}:
            self.refuse(f"a tier has `{min(unknown)}`. Use `rate`, `adj`, `max` and `unit`.")
        if not all("rate" in tier for tier in tiers):
            self.refuse("a tier has no `rate`. Add it, even if it is 0.")
        units = [id_key(tier.get("unit", "kWh")) for tier in tiers]
        for tier, unit in zip(tiers, units, strict=True):
            if unit not in ("kwh", "kwh daily"):
                self.refuse(
                    f"a tier's `unit` is {str(tier['unit'])[:40]!r}. Only kWh and kWh daily can "
                    "be billed from use alone. Mend it, or leave out the households on this rate."
                )
        if len(set(units[:-1])) > 1:
            self.refuse("a period has tiers in both kWh and kWh daily. Give them one `unit`.")
        price = [sum(self.number(x.get(key, 0), key) for key in ("rate", "adj")) for x in tiers]
        upper = [self.number(tier.get("max", 0), "max") for tier in tiers]
        if (np.diff([0, *upper[:-1]]) <= 0).any() or 0 < upper[-1] <= max(upper[:-1], default=0):
            self.refuse(
                "each tier but the last needs a `max` above that of the tier before. Give the "
                "total use at which each ends."
            )
        note = f"{self.title}: the last tier ends at {upper[-1]:g}. Use above that has its price."
        if 0 < upper[-1] < _NO_LIMIT and note not in notes:
            notes.append(note)
        blocks = merged(Tariff(np.array(price), np.array(upper[:-1]), 0.0))
        per = "days" if len(blocks.upper) and units[0] == "kwh daily" else "months"
        return Tiers(tuple(blocks.price), tuple(blocks.upper), per)
