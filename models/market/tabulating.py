"""Putting a question to each market in turn, and adding up a counterfactual's answers."""

import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import Draws, by_outcome, stacked
from demandzoo.models.common.programs import each_draw
from demandzoo.models.market.data import Agents, Markets, Products, arrays_of, padded, size_groups
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.drawn import market_alone
from demandzoo.models.market.inputs import MarketInputs
from demandzoo.models.market.scenarios import among
from demandzoo.models.tables.errors import DataError, Routine
from demandzoo.models.tables.table import Names


class Listing(NamedTuple):
    """A table of products, and the same as the program takes it."""

    products: Products
    data: Markets

    @classmethod
    def of(cls, products: Products, agents: dict[str, Agents], like: Markets) -> "Listing":
        arrays, slots = arrays_of(products, agents)
        groups = size_groups(arrays.sold)
        return cls(products, like._replace(arrays=arrays, slots=slots, groups=groups))

    def with_entrants(
        self, products: Products, agents: dict[str, Agents]
    ) -> tuple["Listing", np.ndarray]:
        """`products` has more rows after these. They get slots, marked here, but are not sold."""
        old, data = self.data, Listing.of(products, agents, self.data).data
        slots, shape = data.slots[: len(old.slots)], data.arrays.sold.shape
        sold, shares, sales = jax.tree.map(
            lambda x: padded(old.rows(x), slots, shape), (old.arrays.sold, old.shares, old.sales)
        )
        wider = data._replace(arrays=data.arrays._replace(sold=sold), shares=shares, sales=sales)
        return Listing(products, wider), data.arrays.sold & ~sold


class Answer(NamedTuple):
    """One market's. Each of `draws` has a first axis of draws, and any others of products."""

    name: str
    rows: np.ndarray
    products: pd.MultiIndex
    draws: Draws

    @property
    def index(self) -> pd.Index:
        return pd.Index([self.name], name="market")


def in_each_market(
    definition: MarketDefinition,
    work: Callable[..., Values],
    posterior: Draws,
    listing: Listing,
    markets: Names | None,
    seed: int,
    *extras: object,
) -> Iterator[Answer]:
    """`work(program, values, key, data, *extras)`, whose arrays start with the market.

    A market goes through the program alone where that is the same, to save time and memory.
    """
    (products, data), respelt = listing, list[str]()
    named = set(products.market[among(markets, products.market, "markets", respelt)])
    for note in respelt:
        warnings.warn(note, stacklevel=6)
    fitted = {name: number for number, name in enumerate(definition.inputs.products.markets)}
    index, market_of = products.index, data.slots // data.arrays.sold.shape[1]

    def ask(values: Draws, label: int, *arguments: object) -> Draws:
        key = jax.random.fold_in(jax.random.key(seed), label)
        try:
            return jax.device_get(each_draw(work, definition.program, values, key, *arguments))
        except (TypeError, ValueError, IndexError) as error:
            if not definition.edited:
                raise
            raise DataError(
                f"This program fails on these markets: {error} It needs to take every size from "
                "`data`."
            ) from error

    together = None if "separable" in definition.kept else ask(posterior, 0, data, *extras)
    for number, name in enumerate(products.markets):
        if named and name not in named:
            continue
        results, place = together, number
        if results is None:
            one, values = market_alone(data, posterior, number)
            own = jax.tree.map(lambda x, number=number: x[number : number + 1], extras)
            # Its random numbers go with its name, and not with its place in the table.
            results, place = ask(values, fitted.get(name, zlib.crc32(name.encode())), one, *own), 0
        rows = np.flatnonzero(market_of == number)
        real = (slice(len(rows)),)
        draws = {k: x[(slice(None), place) + real * (x.ndim - 2)] for k, x in results.items()}
        yield Answer(name, rows, index[rows], draws)


def perverse_note(shares: list[float]) -> list[str]:
    note = (
        f"On average {np.mean(shares):.2%} of consumers like higher prices. Consumer surplus "
        "leaves them out, and is dominated by those who barely mind price. Drop `prices` from "
        "`random` to avoid it."
    )
    return [note] if np.mean(shares) > 1e-4 else []


def _weights(names: list[str], inputs: MarketInputs, notes: list[str]) -> np.ndarray:
    """With shares: each market's part of all the potential consumers in these markets."""
    column, table = inputs.options["market_size"], inputs.table.afresh()
    sizes, basis = np.ones(len(names)), f"as if of one size. Add a column '{column}' to weight them"
    if column in table:
        by_market = pd.Series(table.numbers(column)).groupby(inputs.products.market)
        if not table.problems and (by_market.nunique() == 1).all() and by_market.min().min() > 0:
            sizes, basis = by_market.first()[names].to_numpy(), f"weighted by '{column}'"
        else:
            basis = f"as if of one size, since '{column}' is not one positive number a market"
    if len(names) > 1:
        notes.append(Routine(f"`total` is for each potential consumer, over markets {basis}."))
    return sizes / sizes.sum()


def counterfactual_of(
    answers: Iterable[Answer], products: Products, inputs: MarketInputs, on_input: list[str]
) -> Counterfactual:
    by_product, by_market, notes, perverse, sizes, sums, gains = [], [], [], [], [], {}, []
    for market in answers:
        draws = market.draws
        if draws.pop("in_doubt").any():
            raise DataError(
                f"`counterfactual` cannot follow this program in market {market.name}. It gives "
                "some firms partners that others lack, or ignores owners, so it does not say how "
                "the new owners would price. Move products only among firms with the same partners."
            )
        unconverged = ~draws.pop("converged")
        failed = unconverged | ~draws.pop("maximum")
        perverse.append(draws.pop("perverse").mean())
        sizes.append(draws.pop("size", np.ones(1)))
        if failed.any():
            notes.append(
                f"Market {market.name}: {failed.sum()} of {len(failed)} draws are left out. In "
                f"{unconverged.sum()} no prices met the first-order conditions, and in "
                f"{(failed & ~unconverged).sum()} some firm was not at a maximum."
            )
        of_products = {name: x for name, x in draws.items() if x.ndim == 2}
        whole = {name: x.sum(1) for name, x in of_products.items() if "price" not in name}
        sums[market.name] = whole | {name: x for name, x in draws.items() if x.ndim == 1}
        by_product.append(stacked(of_products, market.products))
        by_market.append(stacked(sums[market.name], market.index))
        profits = by_product[-1]["mean"].loc["profit_change"].to_numpy()
        gain = pd.Series(profits).groupby(products.firm[market.rows]).sum().add_prefix("Firm ")
        gain["Consumers"] = by_market[-1]["mean"].loc["consumer_surplus_change"].item()
        gains.append(gain)
    counted = inputs.data.sales is not None
    weights = sizes if counted else list(_weights(list(sums), inputs, on_input))
    totals = {
        name: sum(
            weight * whole[name] for weight, whole in zip(weights, sums.values(), strict=True)
        )
        for name in ("profit_change", "consumer_surplus_change", "tax_revenue")
    }
    tables = {
        "total": stacked(totals),
        "by_market": by_outcome(by_market),
        "by_product": by_outcome(by_product),
    }
    gain = pd.DataFrame(gains).mul([weight.mean() for weight in weights], axis=0).sum()
    gain = gain[[*sorted(gain.index.drop("Consumers")), "Consumers"]]
    return Counterfactual(
        tables,
        [*notes, *perverse_note(perverse), *on_input],
        float(np.isnan(totals["profit_change"]).mean()),
        gain.rename("Gain" if counted else "Gain for each potential consumer"),
    )
