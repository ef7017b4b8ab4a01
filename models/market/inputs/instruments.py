"""Instruments for prices: the table's columns, a formula, or built from other products."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.market.inputs.data import Products
from demandzoo.models.market.inputs.regression import Instrumented, independent, without_effects
from demandzoo.models.tables.formulas import Design, split_terms
from demandzoo.models.tables.table import Table

Columns = dict[str, np.ndarray]
BUILT = ("differentiation", "sums")


class Side(NamedTuple):
    """Demand or supply."""

    name: str
    keyword: str  # the option that gives its instruments
    controls: str  # the option that gives its equation's terms
    remedy: str  # for a term that the absorbed effects leave nothing of


DEMAND = Side(
    "demand",
    "instruments",
    "characteristics",
    "its mean taste cannot be estimated. Drop it from `characteristics`; it may stay in `random`.",
)
SUPPLY = Side(
    "supply",
    "supply_instruments",
    "costs",
    "its effect on cost cannot be estimated. Drop it from `costs`.",
)


def pyblp_columns(table: Table, side: str = "demand") -> list[str]:
    return [x for x in table.frame if re.fullmatch(rf"{side}_instruments\d*", x.strip(), re.I)]


def _codes(*labels: np.ndarray) -> np.ndarray:
    return pd.MultiIndex.from_arrays(labels).factorize()[0]


def _groupings(products: Products, nests: list[str]) -> Columns:
    """Each row's group, for each kind of group within a market."""
    groups = {"market": _codes(products.market), "firm": _codes(products.market, products.firm)}
    return groups | dict(zip(nests, products.nest_codes().T, strict=True))


def _sums(traits: Columns, groups: Columns) -> Columns:
    """Counts and sums over the other products of each group (Berry, Levinsohn and Pakes 1995)."""
    built: Columns = {}
    for kind, codes in groups.items():
        built[f"others in the {kind}"] = np.bincount(codes)[codes] - 1.0
        for name, values in traits.items():
            built[f"{name} of others in the {kind}"] = np.bincount(codes, values)[codes] - values
    return built


def _differentiation(traits: Columns, groups: Columns) -> Columns:
    """Counts of the products that are near in each characteristic (Gandhi and Houde 2019).

    Near is within one sd of the differences between products of a market.
    """
    market = groups["market"]
    built = Columns()
    markets = pd.Series(market).groupby(market).indices.values()
    sizes = np.bincount(market)
    for name, values in traits.items():
        centred = values - (np.bincount(market, values) / sizes)[market]
        reach = np.sqrt(2 * sizes[market] @ centred**2 / (sizes @ (sizes - 1)))
        counts = {kind: np.zeros(len(market)) for kind in groups}
        for rows in markets:
            near = np.abs(np.subtract.outer(values[rows], values[rows])) < reach
            for kind, codes in groups.items():
                counts[kind][rows] = (near & np.equal.outer(codes[rows], codes[rows])).sum(1) - 1
        built |= {f"others near in {name} in the {kind}": x for kind, x in counts.items()}
    nests = {kind: codes for kind, codes in groups.items() if kind not in ("market", "firm")}
    return built | _sums({}, nests)


def built_from(kinds: list[str], products: Products, terms: Columns, nests: list[str]) -> Columns:
    """Instruments of these kinds, from the terms that differ within the innermost nests."""
    groups = _groupings(products, [f"nest ({name})" for name in nests])
    finest = [*groups.values()][-1] if nests else groups["market"]
    traits = {k: x for k, x in terms.items() if pd.Series(x).groupby(finest).nunique().max() > 1}
    built = _differentiation(traits, groups) if "differentiation" in kinds else {}
    return built | (_sums(traits, groups) if "sums" in kinds else {})


def read_instruments(
    text: str | None, table: Table, outcomes: set[str], side: Side
) -> tuple[Columns, list[str]]:
    """The columns that a side's option gives, and the kinds that it asks to have built."""
    parts = [] if text is None else split_terms(text, "+")
    words = [part for part in parts if part in (*BUILT, "columns") and part not in table]
    given = Columns()
    if text is None or "columns" in words:
        given = {name: table.numbers(name) for name in pyblp_columns(table, side.name)}
    if "columns" in words and not given:
        table.problems.append(
            f'`{side.keyword}` says "columns", but {table.name} has no {side.name}_instruments0. '
            "Add such columns, or give a formula."
        )
    if formula := " + ".join(part for part in parts if part not in words):
        design, matrix = Design.learn(formula, side.keyword, table)
        if odd := [term for term, read in design.terms.items() if read & outcomes]:
            table.problems.append(
                f"`{side.keyword}` has the term {odd[0]}, which depends on the market's outcome, "
                f"and so on the {side.name} shock. Drop it."
            )
        given |= {k: x for k, x in zip(design.names, matrix.T, strict=True) if k != "Intercept"}
    return given, [word for word in words if word in BUILT]


def instrumented(
    controls: Columns,
    excluded: Columns,
    effects: np.ndarray,
    clusters: np.ndarray | None,
    source: str,
) -> Instrumented:
    """All instruments, less those that add nothing. `controls` are the equation's own terms."""
    columns = controls | {name: x for name, x in excluded.items() if name not in controls}
    matrix = np.reshape(list(columns.values()), (len(columns), len(effects))).T
    kept = independent(without_effects(matrix, effects), np.linalg.norm(matrix, axis=0))
    names = [name for name, keep in zip(columns, kept, strict=True) if keep]
    return Instrumented(matrix[:, kept], names, len(controls), effects, clusters, source)
