"""Faults that were invented after the screens were written, without sight of them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

Rng = np.random.Generator
Spoiler = Callable[[pd.DataFrame, Rng], pd.DataFrame]


def _one_of(labels: pd.Series, rng: Rng) -> pd.Series:
    """Which rows have one label, drawn at random."""
    return labels == rng.choice(sorted(labels.unique()))


def _filled_with_means(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """The 12% of meters that went unread were given the mean use of their town."""
    read = table["quantity"].mask(rng.random(len(table)) < 0.12)
    means = read.groupby(table["town"]).transform("mean")
    whole = (table["quantity"] % 1 == 0).all()
    return table.assign(quantity=read.fillna(means.round() if whole else means))


def _sorted_alone(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """In one town's spreadsheet, the column of use was sorted without the rest of its rows."""
    rows = _one_of(table["town"], rng).to_numpy()
    use = table["quantity"].to_numpy(copy=True)
    use[rows] = np.sort(use[rows])
    return table.assign(quantity=use)


def _caught_up(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """About 4% of readings were missed and have no row, so the next bill covers two periods."""
    household = table["household"]
    missed = (rng.random(len(table)) < 0.04) & household.duplicated(keep="last")
    missed &= ~missed.groupby(household).shift(fill_value=False)
    carried = table["quantity"].where(missed, 0).groupby(household).shift(fill_value=0)
    return table.assign(quantity=table["quantity"] + carried)[~missed].reset_index(drop=True)


def _year_to_date(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """One town sent each household's use for the year to date, and not that of each period."""
    running = table.groupby(["household", table["period"] // 6])["quantity"].cumsum()
    return table.assign(quantity=table["quantity"].mask(_one_of(table["town"], rng), running))


def _list_prices(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """A fifth of the products sold at 10% to 30% off, but were recorded at their list prices."""
    discount = rng.choice([0.1, 0.2, 0.25, 0.3], len(table)) * (rng.random(len(table)) < 0.2)
    return table.assign(prices=table["prices"] / (1 - discount))


def _brands_as_owners(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """Two firms' second brands were not traced to their owners, and count as firms themselves."""
    firm = table["firm_ids"]
    untraced = firm.isin(rng.choice(firm.unique(), 2, replace=False))
    second = table["product_ids"] != table.groupby("firm_ids")["product_ids"].transform("min")
    return table.assign(firm_ids=firm.mask(untraced & second, firm + firm.max() + 1))


def _swapped_columns(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """One region's file had two prices in the other order, and was appended by position."""
    rows = _one_of(table["region"], rng)
    return table.assign(
        p1=table["p1"].mask(rows, table["p2"]), p2=table["p2"].mask(rows, table["p1"])
    )


def _unasked_as_zero(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """In a tenth of the villages one good was not asked about, and its blanks were summed as 0."""
    villages = table["village"].unique()
    unasked = table["village"].isin(rng.choice(villages, len(villages) // 10, replace=False))
    left = 1 - table["s3"].where(unasked, 0)
    table = table.assign(s3=table["s3"].mask(unasked, 0), budget=table["budget"] * left)
    return table.assign(**{good: table[good] / left for good in ("s1", "s2", "s3", "s4")})


def _lost_in_a_join(table: pd.DataFrame, _: Rng) -> pd.DataFrame:
    """An inner join of the respondents to the log of trips lost everyone who took none."""
    travelled = table.groupby("household")["quantity"].transform("sum") > 0
    return table[travelled].reset_index(drop=True)


def _narrow_field(table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """One region's fixed-width file was read a column late, so travel costs lost their hundreds."""
    cut = (table["price"] % 100).round(2)
    rows = _one_of(table["region"], rng) & (cut > 0)  # a cost of zero would be noticed and mended
    return table.assign(price=table["price"].mask(rows, cut))


LATER_FAULTS: dict[str, tuple[str, Spoiler]] = {
    "unread meters given the mean": ("bare bills", _filled_with_means),
    "one town's use sorted alone": ("bills", _sorted_alone),
    "missed readings caught up": ("panel", _caught_up),
    "one town's use to date": ("panel", _year_to_date),
    "list prices for prices paid": ("products", _list_prices),
    "brands taken for owners": ("products", _brands_as_owners),
    "one region's prices swapped": ("survey", _swapped_columns),
    "an unasked good as zero": ("survey", _unasked_as_zero),
    "stay-at-homes lost in a join": ("trips", _lost_in_a_join),
    "costs without their hundreds": ("trips", _narrow_field),
}
