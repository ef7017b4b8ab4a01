"""How often the screens of a table name its real fault, and how often they fault a sound one.

    python -m benchmarks.faults

No model is fitted. A fault is named if the first screen that fails is one that is listed for it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

import demandzoo as dz
from benchmarks import markets, villages
from benchmarks.bills import bills
from benchmarks.histories import history
from benchmarks.later_faults import LATER_FAULTS, Rng, Spoiler
from demandzoo.models.answers.checks import Check
from demandzoo.registry import inputs_class


class Sound(NamedTuple):
    family: str
    table: pd.DataFrame
    options: dict[str, Any]


def _bills(seed: int) -> Sound:
    """The seeds take turns at sizes, and at whole-unit readings."""
    rounded = seed % 2 == 1
    table, tariffs = bills("normal", (1000, 3000, 6000)[seed % 3], seed, rounded=rounded)
    rng = np.random.default_rng(seed)
    table["income"] = rng.lognormal(8, 0.5, len(table)).round(2)
    options = {"tariffs": tariffs, "covariates": "members", "rounding": 1 if rounded else None}
    schedule = inputs_class("block-rate")(table, **options).households.schedule
    table["amount"] = schedule.bill(table["quantity"].to_numpy()).round(2)
    return Sound("block-rate", table, options)


def _bare_bills(seed: int) -> Sound:
    """With no amounts and no incomes to give a fault away."""
    sound = _bills(seed)
    return sound._replace(table=sound.table.drop(columns=["amount", "income"]))


def _panel(seed: int) -> Sound:
    rounded = seed % 2 == 1
    made = history((150, 400, 1000)[seed % 3], seed, rounded=rounded)
    options = {"tariffs": made.tariffs, "covariates": "members", "rounding": 1 if rounded else None}
    return Sound("block-rate-panel", made.bills, options)


def _products(seed: int) -> Sound:
    return Sound("market", markets.markets("bertrand", (30, 60)[seed % 2], seed), markets.OPTIONS)


def _survey(seed: int) -> Sound:
    made = villages.villages("villages", (800, 1600)[seed % 2], seed)
    rng = np.random.default_rng(seed)
    table = made.table.assign(age=rng.integers(18, 90, len(made.table)))
    table["region"] = "region " + (table["village"] % 6).astype(str)
    return Sound("translog", table, made.options | {"demographics": "age"})


def _trips(seed: int) -> Sound:
    table = dz.simulate("recreation", goods=5, households=600, seed=seed).purchases
    table["region"] = "region " + (pd.factorize(table["household"])[0] % 6).astype(str).astype("O")
    return Sound("kuhn-tucker", table, {"covariates": "quality + urban"})


def _unusual_bills(seed: int) -> Sound:
    """These break the model, and yet their table has no fault."""
    kind = ("skewed", "away", "towns", "one-odd-town", "empty")[seed % 5]
    table, tariffs = bills(kind, (300, 1000, 6000)[seed % 3], seed)
    return Sound("block-rate", table, {"tariffs": tariffs})


SOUND = {
    "bills": _bills,
    "bare bills": _bare_bills,
    "unusual bills": _unusual_bills,
    "panel": _panel,
    "products": _products,
    "survey": _survey,
    "trips": _trips,
}


def _times(columns: str, factor: float, where: str = "index == index") -> Spoiler:
    def spoil(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
        scale = np.where(table.eval(where), factor, 1)
        return table.assign(**{name: table[name] * scale for name in columns.split(",")})

    return spoil


def _some(column: str, share: float, value: Callable[[pd.DataFrame], Any]) -> Spoiler:
    def spoil(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
        chosen = table.index.isin(rng.choice(table.index[1:], int(share * len(table)), False))
        return table.assign(**{column: table[column].astype(object).mask(chosen, value(table))})

    return lambda table, rng: spoil(table, rng).infer_objects()


def _last_years(table: pd.DataFrame) -> pd.Series:
    return table.groupby("household")["quantity"].shift(6).fillna(table["quantity"])


def _twice(share: float, column: str | None = None) -> Spoiler:
    """Some rows again or, under new ids, all the rows of some values of a column."""

    def spoil(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
        if column is None:
            return pd.concat([table, table.sample(frac=share, random_state=rng)], ignore_index=True)
        ids = table[column].drop_duplicates().sample(frac=share, random_state=rng)
        again = table[table[column].isin(ids)]
        again = again.assign(**{column: again[column].astype(str) + " again"})
        return pd.concat([table, again], ignore_index=True)

    return spoil


def _trimmed(column: str, low: float, high: float) -> Spoiler:
    return lambda table, _: table[table[column].between(*table[column].quantile([low, high]))]


def _capped(column: str, level: float) -> Spoiler:
    def spoil(table: pd.DataFrame, _: Rng) -> pd.DataFrame:
        cap = table[column].quantile(level, "lower")
        return table.assign(**{column: table[column].clip(upper=cap)})

    return spoil


def _with_totals(summed: str, by: str | None = None, **labels: object) -> Spoiler:
    def spoil(table: pd.DataFrame, _: Rng) -> pd.DataFrame:
        groups = table.groupby(np.zeros(len(table)) if by is None else by, sort=False)
        parts = []
        for _, rows in groups:
            parts += [rows, rows[-1:].assign(**rows[summed.split(",")].sum(), **labels)]
        return pd.concat(parts, ignore_index=True)

    return spoil


def _in_two_currencies(column: str, by: str) -> Spoiler:
    def spoil(table: pd.DataFrame, _: Rng) -> pd.DataFrame:
        signs = np.where(pd.factorize(table[by])[0] % 4 == 0, "€", "$")
        return table.assign(**{column: signs + table[column].map("{:.2f}".format).to_numpy(str)})

    return spoil


def _scaled_to(total: float) -> Spoiler:
    def spoil(table: pd.DataFrame, _: Rng) -> pd.DataFrame:
        sums = table.groupby("market_ids")["shares"].transform("sum")
        return table.assign(shares=total * table["shares"] / sums)

    return spoil


def _smaller_markets(spoil: Spoiler) -> Spoiler:
    """So that the shares still add to less than one."""
    return lambda table, rng: spoil(table.assign(shares=table["shares"] / 3), rng)


class Fault(NamedTuple):
    table: str
    spoil: Spoiler
    screens: str  # those that name its cause


_ONE_TOWN = "town == 'town 3'"
_ONE_REGION = "region == 'region 2'"
_ROW_BEFORE = _some("quantity", 0.15, lambda table: table["quantity"].shift())
FAULTS = {
    "use in gallons": Fault("bare bills", _times("quantity", 1000), "units"),
    "use in gallons, with incomes": Fault("bills", _times("quantity", 1000), "units"),
    "one town in litres": Fault("bare bills", _times("quantity", 1000, _ONE_TOWN), "units,scale"),
    "one town's yearly incomes": Fault("bills", _times("income", 12, _ONE_TOWN), "scale"),
    "one period in tenths": Fault("panel", _times("quantity", 10, "period == 4"), "scale"),
    "bills twice": Fault("bare bills", _twice(0.2), "duplicates"),
    "households twice": Fault("panel", _twice(0.2, "household"), "duplicates"),
    "the row before": Fault("bare bills", _ROW_BEFORE, "copied readings"),
    "last year's reading": Fault("panel", _some("quantity", 0.2, _last_years), "copied readings"),
    "5% off each tail": Fault("bare bills", _trimmed("quantity", 0.05, 0.95), "trimmed tails"),
    "use capped": Fault("panel", _capped("quantity", 0.95), "trimmed tails"),
    "use of 9999": Fault("bare bills", _some("quantity", 0.01, lambda _: 9999), "sentinels"),
    "members of −99": Fault("bills", _some("members", 0.02, lambda _: -99), "sentinels"),
    "a total": Fault("bare bills", _with_totals("quantity", household="Utility"), "totals"),
    "subtotals": Fault("bare bills", _with_totals("quantity", "town", household="Σ"), "totals"),
    "incomes in $ and €": Fault("bills", _in_two_currencies("income", "town"), "currencies"),
    "wrong tariffs": Fault("bills", _some("tariff", 0.15, lambda _: "town 0"), "billed amounts"),
    "a tax left out": Fault("bills", _times("amount", 1.1), "billed amounts"),
    "one market in thousandths": Fault(
        "products", _times("prices", 1000, "market_ids == 7"), "scale"
    ),
    "one market in thousands": Fault(
        "products", _times("prices", 1e-3, "market_ids == 7"), "scale"
    ),
    "one market's shares": Fault("products", _times("shares", 0.01, "market_ids == 7"), "scale"),
    "no market size": Fault("products", _scaled_to(0.9999), "outside share"),
    "markets twice": Fault("products", _twice(0.2, "market_ids"), "duplicates"),
    "a total in each market": Fault(
        "products", _smaller_markets(_with_totals("shares", "market_ids", product_ids=99)), "totals"
    ),
    "a characteristic of −99": Fault("products", _some("x", 0.01, lambda _: -99), "sentinels"),
    "prices in $ and €": Fault(
        "products", _in_two_currencies("prices", "market_ids"), "currencies"
    ),
    "small products left out": Fault("products", _trimmed("shares", 0.4, 1), "trimmed tails"),
    "one region's prices in cents": Fault("survey", _times("p1", 100, _ONE_REGION), "scale"),
    "one region's yearly budgets": Fault("survey", _times("budget", 12, _ONE_REGION), "scale"),
    "interviews twice": Fault("survey", _twice(0.2), "duplicates"),
    "age of 99": Fault("survey", _some("age", 0.1, lambda _: 99), "sentinels"),
    "budget of 9999": Fault("survey", _some("budget", 0.01, lambda _: 9999), "sentinels"),
    "a row of total spending": Fault("survey", _with_totals("budget"), "totals"),
    "heavy buyers left out": Fault("survey", _trimmed("s1", 0, 0.95), "trimmed tails"),
    "one region's costs in cents": Fault(
        "trips", _times("price,budget", 100, _ONE_REGION), "scale"
    ),
    "people twice": Fault("trips", _twice(0.2, "household"), "duplicates"),
    "a quality of −99": Fault("trips", _some("quality", 0.01, lambda _: -99), "sentinels"),
}
# The screens that now name those of the later faults that any screen can see.
_SEEN_LATER = {
    "unread meters given the mean": "filled readings",
    "one town's use sorted alone": "billed amounts",
    "missed readings caught up": "missed readings",
    "one town's use to date": "running totals",
    "an unasked good as zero": "false zeros",
    "stay-at-homes lost in a join": "lost zeros",
}
FAULTS |= {name: Fault(*LATER_FAULTS[name], screens) for name, screens in _SEEN_LATER.items()}
UNSEEN = {name: Fault(*fault, "") for name, fault in LATER_FAULTS.items() if name not in FAULTS}


@functools.cache
def _sound(name: str, seed: int) -> Sound:
    return SOUND[name](seed)


def screened(table: str, seed: int, spoil: Spoiler | None = None) -> list[Check]:
    """The screens that fail or caution."""
    family, frame, options = _sound(table, seed)
    if spoil is not None:
        frame = spoil(frame, np.random.default_rng(seed))
    return [check for check in inputs_class(family)(frame, **options).screened if check.warning]


def is_named(fault: Fault, seed: int) -> bool:
    failed = [x.name for x in screened(fault.table, seed, fault.spoil) if x.passed is False]
    return bool(failed) and failed[0] in fault.screens.split(",")


@click.command()
@click.option("--seeds", default=40, show_default=True)
def main(seeds: int) -> None:
    for table in SOUND:
        alarms = sum(bool(screened(table, seed)) for seed in range(seeds))
        click.echo(f"{table}, sound: {alarms} of {seeds} get a warning")
    for name, fault in (FAULTS | UNSEEN).items():
        named = sum(is_named(fault, seed) for seed in range(seeds))
        click.echo(f"{fault.table}, {name}: {named} of {seeds} are named")


if __name__ == "__main__":
    main()
