"""Putting a question to each market in turn, and labelling its answers."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.programs import each_draw
from demandzoo.models.market import claims
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.inputs.data import (
    Agents,
    Markets,
    Products,
    arrays_of,
    padded,
    size_groups,
)
from demandzoo.models.market.questions.scenarios import among
from demandzoo.models.market.tracing.runs import market_alone
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.ids import Names


class Listing(NamedTuple):
    """A table of products, and the same as the program takes it."""

    products: Products
    data: Markets

    @classmethod
    def of(cls, products: Products, agents: dict[str, Agents], like: Markets) -> "Listing":
        arrays, slots = arrays_of(products, agents)
        groups = size_groups(arrays.sold)
        data = like._replace(arrays=arrays, slots=slots, groups=groups, evidence=None)
        return cls(products, data)

    def with_entrants(self, products: Products, agents: dict[str, Agents]) -> "Listing":
        """Add slots for the further rows of `products`, which are not yet sold."""
        old = self.data
        data = Listing.of(products, agents, self.data).data
        slots = data.slots[: len(old.slots)]
        shape = data.arrays.sold.shape

        def widened(by_product: np.ndarray) -> np.ndarray:
            return padded(old.rows(by_product), slots, shape)

        sold, shares, sales = jax.tree.map(widened, (old.arrays.sold, old.shares, old.sales))
        wider = data._replace(arrays=data.arrays._replace(sold=sold), shares=shares, sales=sales)
        if old.instruments is not None:
            wider = wider._replace(instruments=old.instruments.with_bases(widened))
        return Listing(products, wider)


class Answer(NamedTuple):
    """One market's answer. Each of `draws` has an axis of draws, and then any of products."""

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
    """Call `work(program, values, key, data, *extras)` for each draw, and yield each market.

    The arrays in `extras` and in its result start with the market.

    A market goes through the program alone where that is the same, to save time and memory.
    """
    products, data = listing
    respelt = list[str]()
    named = set(products.market[among(markets, products.market, "markets", respelt)])
    for note in respelt:
        warnings.warn(note, stacklevel=6)
    fitted = {name: number for number, name in enumerate(definition.inputs.products.markets)}
    index = products.index
    market_of = data.slots // data.arrays.sold.shape[1]

    def ask(values: Draws, label: int, *arguments: object) -> Draws:
        key = jax.random.fold_in(jax.random.key(seed), label)
        try:
            return jax.device_get(each_draw(work, definition.program, values, key, *arguments))
        except (TypeError, ValueError, IndexError) as error:
            if definition.only_priors_are_swapped:
                raise
            raise DataError(
                f"This program fails on these markets: {error} It needs to take every size from "
                "`data`."
            ) from error

    is_separable = definition.claims.holds(claims.separable_markets)
    together = None if is_separable else ask(posterior, 0, data, *extras)
    for number, name in enumerate(products.markets):
        if named and name not in named:
            continue
        results = together
        place = number
        if results is None:
            one, values = market_alone(data, posterior, number)
            its_extras = jax.tree.map(lambda x, number=number: x[number : number + 1], extras)
            # Its random numbers go with its name, and not with its place in the table.
            results = ask(values, fitted.get(name, zlib.crc32(name.encode())), one, *its_extras)
            place = 0
        rows = np.flatnonzero(market_of == number)
        real = (slice(len(rows)),)
        draws = {k: x[(slice(None), place) + real * (x.ndim - 2)] for k, x in results.items()}
        yield Answer(name, rows, index[rows], draws)


def liking_prices_note(shares: list[float], data: Markets) -> list[str]:
    """A note on surplus, given each market's share of consumers who like higher prices."""
    remedy = (
        "The fit leaves the sign of the price sensitivity α in doubt, so it needs stronger "
        "instruments or evidence."
    )
    if data.shifts is not None and data.shifts.on_price.any():
        remedy = "Leave price out of `interactions` to avoid it."
    if data.on_price.any():
        remedy = "Drop `prices` from `random` to avoid it."
    note = (
        f"On average {np.mean(shares):.2%} of consumers like higher prices. Consumer surplus "
        f"leaves them out, and is dominated by those who barely mind price. {remedy}"
    )
    return [note] if np.mean(shares) > 1e-4 else []
