"""A design's tables as a board reads them: money as money, and shares and chances as per cents."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from demandzoo.models.answers.amounts import CHANGE, SHARE, WHOLE_SHARE, Style
from demandzoo.models.block_rate.questions.changes import LOSS
from demandzoo.models.block_rate.questions.totals import BANDS, FIXED

TARIFFS = "Tariffs"
IMPACTS = "What happens to bills"
TYPICAL = "Typical bills"
TARIFF_BLOCKS = "Each tariff by block"
_TARGETS = "Use and revenue"
_AVERAGE_PRICE = "If the average price counts"
EXPLANATIONS = {
    _TARGETS: "A target that is met on average has about an even chance of being missed.",
    _AVERAGE_PRICE: "The other figures assume that a household responds to the price of its last "
    "unit. These are for the same tariffs if it responds to the average price, which is its charge "
    "for use divided by its use.",
}
IMPACT_NAMES = {"percent_at_same_use": "at the same use", "percent_at_new_use": "once use responds"}


def _interval(table: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns of changes that are given in per cent."""
    names = {"mean": "expected", "q2.5": "95% interval, from", "q97.5": "to"}
    return {words: CHANGE.each(table[name] / 100) for name, words in names.items()}


def _tariffs(comparison: pd.DataFrame, currency: str) -> pd.DataFrame:
    """One tariff has a row for each item. Several have two rows each, and a column for each."""
    items = comparison.index.get_level_values("item")
    kinds = items.str.split().str[0]
    cells = comparison.astype(object)
    for kind in kinds.unique():
        values = comparison[kinds == kind]
        style = Style.exact(values, 0) if kind == "top" else Style.exact(values, 2, currency)
        cells[kinds == kind] = values.map(style).to_numpy()
    if comparison.index.nlevels == 1:
        return cells.rename_axis(None)
    by_tariff = {name: x.droplevel("tariff") for name, x in cells.groupby("tariff", sort=False)}
    longest = max(by_tariff.values(), key=len).index.rename(None)
    names = sorted(by_tariff, key=lambda name: re.sub(r"\d+", lambda x: x[0].zfill(9), name))
    rows = {name: by_tariff[name].reindex(longest, fill_value="").T for name in names}
    return pd.concat(rows, names=["tariff", None])


def impacts_in_words(impacts: pd.DataFrame) -> str:
    shares = impacts.loc["percent_at_same_use", "mean"].to_numpy() / 100
    return (
        f"At the same use, {shares[0]:.0%} of bills fall and {shares[2:].sum():.0%} rise. "
        f"{shares[-1]:.0%} rise by more than a tenth."
    )


def _impacts(impacts: pd.DataFrame) -> pd.DataFrame:
    shares = impacts["mean"] / 100
    columns = {words: SHARE.each(shares[name]) for name, words in IMPACT_NAMES.items()}
    return pd.DataFrame(columns).loc[list(BANDS)].rename_axis("share of bills")


def _typical(typical: pd.DataFrame, money: Style) -> pd.DataFrame:
    use = Style.of_use(typical["use"].median())
    names = typical.columns.drop("change, %")
    columns = {name: (money if "bill" in name else use).each(typical[name]) for name in names}
    return pd.DataFrame(columns | {"change": CHANGE.each(typical["change, %"] / 100)})


def _against_targets(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"target": CHANGE.each(table["target"] / 100)} | _interval(table)
    chances = WHOLE_SHARE.each(table["chance_of_missing"])
    return pd.DataFrame(columns | {"chance of missing": chances})


def _by_block(table: pd.DataFrame, currency: str) -> pd.DataFrame:
    """With a total, and each row's share of the new revenue."""
    means = pd.DataFrame({name: x.droplevel(0) for name, x in table["mean"].groupby("outcome")})
    total = means.sum()
    if means.index.nlevels == 1:
        means.loc["all"] = total
    use = Style.of_use(total["use_before"])
    money = Style.of_money(total["revenue_before"], currency)
    is_fixed = means.index.get_level_values("block") == FIXED
    return pd.DataFrame(
        {
            "sales today": use.each(means["use_before"]).mask(is_fixed, ""),
            "new sales": use.each(means["use_after"]).mask(is_fixed, ""),
            "revenue today": money.each(means["revenue_before"]),
            "new revenue": money.each(means["revenue_after"]),
            "share of revenue today": SHARE.each(means["revenue_before"] / total["revenue_before"]),
            "new share": SHARE.each(means["revenue_after"] / total["revenue_after"]),
        }
    )


def _by_group(table: pd.DataFrame, money: Style) -> pd.DataFrame:
    outcomes = {name: x.droplevel(0) for name, x in table.groupby(level=0)}
    losses = outcomes[f"{LOSS}_per_bill"]
    gain = money.with_sign()
    return pd.DataFrame(
        {
            "mean bill today": money.each(outcomes["revenue_before_per_bill"]["mean"]),
            "change in use": CHANGE.each(outcomes["use_change_percent"]["mean"] / 100),
            "change in bill": CHANGE.each(outcomes["revenue_change_percent"]["mean"] / 100),
            "gain a bill": gain.each(-losses["mean"]),
            "95% interval, from": gain.each(-losses["q97.5"]),
            "to": gain.each(-losses["q2.5"]),
        }
    )


def tables_for(tables: Mapping[str, pd.DataFrame], currency: str) -> dict[str, pd.DataFrame]:
    """The board's tables, by a title that is short enough for a sheet's name."""
    money = Style.of_money(np.abs(tables["total"].loc["revenue_before_per_bill", "mean"]), currency)
    shown = {
        TARIFFS: _tariffs(tables["comparison"], currency),
        IMPACTS: _impacts(tables["bill_impacts"]),
        TYPICAL: _typical(tables["typical_bills"], money),
        _TARGETS: _against_targets(tables["targets"]).rename_axis("change in"),
    }
    if (classes := tables.get("class_targets")) is not None:
        today = classes["revenue_today"]
        shown["Revenue by class"] = by_class = _against_targets(classes)
        by_class.insert(0, "revenue today", Style.of_money(today.min(), currency).each(today))
    if (average := tables.get("if_average_price")) is not None:
        changes = average.set_axis(pd.Index(["use", "revenue"], name="change in"))
        shown[_AVERAGE_PRICE] = pd.DataFrame(_interval(changes))
    shown["Sales and revenue by block"] = _by_block(tables["by_block"], currency)
    if (by_tariff := tables.get("by_tariff_and_block")) is not None:
        shown[TARIFF_BLOCKS] = _by_block(by_tariff, currency)
    shown["Who gains and who loses"] = _by_group(tables["by_group"], money)
    return shown
