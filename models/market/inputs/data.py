"""Products and agents as arrays, one padded row a market."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import STATIC
from demandzoo.models.tables.limits import require_memory, within

if TYPE_CHECKING:
    from jax import Array

Numbers = TypeVar("Numbers", np.ndarray, "Array")
Groups = tuple[tuple[int, tuple[int, ...]], ...]  # see `size_groups`


class Typical(NamedTuple):
    """Scales of the fitted tables. The default priors follow them."""

    price_taste: float  # the α that gives a typical own-price elasticity of −3
    taste_sd: np.ndarray  # [random], a deviation that moves utility by about one
    taste_mean: np.ndarray  # [characteristic], a change that moves utility by about one
    cost_effect: np.ndarray  # [cost shifter], likewise for log cost
    cost_centre: np.ndarray  # [cost shifter], effects that put costs at half of prices


class Arrays(NamedTuple):
    """Everything that differs by market, which is the first axis."""

    sold: np.ndarray  # [market, product]
    prices: np.ndarray
    firms: np.ndarray  # [market, product, firm]
    characteristics: np.ndarray  # [market, product, characteristic]
    random: np.ndarray  # [market, product, random]; zero in the column for prices
    costs: np.ndarray  # [market, product, cost shifter]
    income: np.ndarray  # [market, agent]
    weight: np.ndarray
    nodes: np.ndarray  # [market, agent, random], standard normal
    demographics: np.ndarray | None = None  # [market, agent, shift]
    shifted: np.ndarray | None = None  # [market, product, shift]; zero where the term is price
    nests: np.ndarray | None = None  # [market, product, level], numbered within each market

    def narrowed(self, width: int) -> "Arrays":
        """With only the first products of each market."""
        by_agent = ("income", "weight", "nodes", "demographics")
        by_product = {
            k: x for k, x in self._asdict().items() if x is not None and k not in by_agent
        }
        return self.but(**{name: x[:, :width] for name, x in by_product.items()})

    @property
    def ownership(self) -> np.ndarray:
        """[market, product, product]: one where two products share an owner in the table."""
        return self.firms @ self.firms.swapaxes(1, 2)

    def but(self, **changes: object) -> "Arrays":
        """`_replace`, for JAX's arrays too."""
        return Arrays._make((self._asdict() | changes).values())


class Shifts(NamedTuple):
    """The pairs of a term and a demographic that `taste_shift` has."""

    on_price: np.ndarray  # [shift]
    typical: np.ndarray  # [shift, shift], a root: each uncorrelated part moves utility by about one


class Instruments(NamedTuple):
    basis: np.ndarray  # [market, product, moment], orthonormal, and free of any absorbed effects
    root: np.ndarray  # [moment, moment], the Cholesky factor of the moments' covariance
    supply_basis: np.ndarray | None = None  # its moments follow those of `basis`

    def with_bases(self, change: Callable[[np.ndarray], np.ndarray]) -> "Instruments":
        supply = None if self.supply_basis is None else change(self.supply_basis)
        return Instruments(change(self.basis), self.root, supply)


@dataclass(frozen=True, eq=False)
class Evidence:
    """Measured figures. The last axis of each array but `sizes` is the row of their table."""

    value: np.ndarray
    sd: np.ndarray
    products: np.ndarray  # [market, product, figure], one where the row picks the product
    others: np.ndarray  # likewise, for those that lost sales go to
    agents: np.ndarray  # [market, agent, figure], a trait, or one for the members of a group
    to_outside: np.ndarray  # whether the figure is what the others do not get
    sizes: np.ndarray  # of the markets in `groups`, in the table's order
    kinds: tuple[str, ...] = field(metadata=STATIC)
    groups: Groups = field(metadata=STATIC)  # of the markets that any row is about

    def rearranged(
        self, move: Callable[[np.ndarray], np.ndarray], sold: np.ndarray, kept: np.ndarray
    ) -> "Evidence":
        """For the markets that are `kept`, once `move` has put their products as in `sold`."""
        sizes = np.zeros(len(self.products))
        sizes[self.products.any((1, 2))] = self.sizes
        products = move(self.products)
        involved = np.flatnonzero(products.any((1, 2)))
        return replace(
            self,
            products=products,
            others=move(self.others),
            agents=self.agents[kept],
            sizes=sizes[kept][involved],
            groups=size_groups(sold, involved),
        )


@dataclass(frozen=True, eq=False)
class Markets:
    """`model.data`. To generate data, use `data._replace(shares=None, sales=None)`."""

    arrays: Arrays
    shares: np.ndarray | None  # [market, product]
    sales: np.ndarray | None  # [market, product]
    market_size: np.ndarray | None  # [market], with sales
    slots: np.ndarray  # [row]: each row of the products table, in the flattened [market, product]
    on_price: np.ndarray  # [random]: one for the random taste that is α, and zero for the others
    typical: Typical
    price_term: str = field(metadata=STATIC)
    correlated: bool = field(metadata=STATIC)
    correlated_shocks: bool = field(metadata=STATIC)
    latent_nodes: bool = field(metadata=STATIC)
    groups: Groups = field(metadata=STATIC)
    shifts: Shifts | None = None
    instruments: Instruments | None = None  # under estimator="moments"
    cost_floor: np.float64 | None = None  # see `outcomes.log_of_cost`
    conduct: float | str = field(default=0.0, metadata=STATIC)
    row_counts: np.ndarray | None = None  # [row]: zero where `slots` repeats a row, as padding
    evidence: Evidence | None = None

    def _replace(self, **changes: object) -> "Markets":
        return Markets(**{**vars(self), **changes})

    def rows(self, padded: Numbers) -> Numbers:
        """From [market, product, ...] to [row, ...]."""
        return padded.reshape(padded.shape[0] * padded.shape[1], *padded.shape[2:])[self.slots]

    def total(self, by_row: Numbers) -> Numbers:
        """The sum over the rows of the table."""
        return (by_row if self.row_counts is None else by_row * self.row_counts).sum()

    @property
    def without_outcomes(self) -> "Markets":
        """The data on which a program generates prices and shares."""
        return self._replace(shares=None, sales=None)

    @property
    def student(self) -> bool:
        return self.cost_floor is not None and self.instruments is None

    @property
    def has_moments(self) -> bool:
        """Under estimator="moments", evidence may take the place of all instruments."""
        return self.instruments is not None and len(self.instruments.root) > 0

    @property
    def has_supply_moments(self) -> bool:
        return self.instruments is not None and self.instruments.supply_basis is not None

    @property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """`sales` and `market_size`, of data that have them."""
        assert self.sales is not None
        assert self.market_size is not None
        return self.sales, self.market_size

    @property
    def observed_shares(self) -> np.ndarray:
        if self.shares is not None:
            return self.shares
        sales, size = self.counts
        return sales / size[:, None]


@dataclass(frozen=True)
class Products:
    """A checked products table, as one entry a row."""

    market: np.ndarray
    product: np.ndarray
    firm: np.ndarray
    prices: np.ndarray
    characteristics: np.ndarray
    random: np.ndarray
    costs: np.ndarray
    shifted: np.ndarray
    nests: np.ndarray  # [row, level], of labels

    def take(self, rows: np.ndarray) -> "Products":
        return Products(*(values[rows] for values in vars(self).values()))

    def joined(self, other: "Products") -> "Products":
        return Products(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def nest_codes(self) -> np.ndarray:
        """[row, level]. Each nest of each market has its own number, and lies in one outer nest."""
        keys = pd.DataFrame(np.column_stack([self.market, self.nests]))
        levels = [list(keys)[: depth + 2] for depth in range(self.nests.shape[1])]
        codes = [keys.groupby(level, sort=False).ngroup() for level in levels]
        return np.array(codes, int).reshape(-1, len(keys)).T

    @property
    def markets(self) -> list[str]:
        return list(dict.fromkeys(self.market))

    @property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.market, self.product], names=["market", "product"])


class Agents(NamedTuple):
    """One market's agents."""

    income: np.ndarray
    weight: np.ndarray
    nodes: np.ndarray
    demographics: np.ndarray  # [agent, shift]
    rows: np.ndarray  # in the table of agents, if there is one


def padded(
    values: np.ndarray, slots: np.ndarray, shape: tuple[int, int], fill: float = 0
) -> np.ndarray:
    """From [row, ...] to [market, product, ...], with `fill` where a market has no product."""
    whole = np.full((shape[0] * shape[1], *values.shape[1:]), fill, values.dtype)
    whole[slots] = values
    return whole.reshape(*shape, *values.shape[1:])


def firms_with(ownership: np.ndarray, arrays: Arrays) -> np.ndarray:
    """`arrays.firms` under other owners. Where it can, a firm keeps its first product's column."""
    columns = np.zeros(arrays.sold.shape, int)
    for market, sold in enumerate(arrays.sold):
        first_products = ownership[market].argmax(1)
        taken: list[int] = []
        for first in np.unique(first_products[sold]):
            choices = [arrays.firms[market, first].argmax(), *range(len(sold))]
            taken.append(next(column for column in choices if column not in taken))
            columns[market, first_products == first] = taken[-1]
    width = max(arrays.firms.shape[2], columns.max() + 1)
    return np.eye(width)[columns] * arrays.sold[..., None]


def _require_room(products: Products, markets: int, width: int, agents: int) -> None:
    """Refuse markets whose padded arrays would not fit in memory."""
    firms = min(len(set(products.firm)), width)
    by_product = width * (firms + products.characteristics.shape[1] + products.costs.shape[1])
    by_agent = agents * (2 + products.random.shape[1])
    numbers = 3 * markets * (by_product + by_agent) + 100 * agents * width
    require_memory(numbers, "These markets", "Use fewer agents or markets.")


def arrays_of(products: Products, agents: dict[str, Agents]) -> tuple[Arrays, np.ndarray]:
    """The padded arrays, and each row's slot in them."""
    market, names = pd.factorize(products.market)
    place = pd.Series(market).groupby(market).cumcount().to_numpy()
    shape = len(names), place.max() + 1
    within(
        "products in a market", shape[1], f"Market {names[market[place.argmax()]]}", "Group them."
    )
    people = [agents[name] for name in names]
    most = max(len(group.weight) for group in people)
    _require_room(products, len(names), shape[1], most)
    slots = market * shape[1] + place
    owner = pd.Series(pd.factorize(products.firm)[0]).groupby(market).rank(method="dense")
    firms = (owner.to_numpy()[:, None] == np.arange(1, owner.max() + 1)).astype(float)

    # Padding repeats real agents at no weight, so that it is as well behaved as they are.
    repeated = [np.resize(np.arange(len(group.weight)), most) for group in people]
    arrays = Arrays(
        padded(np.ones(len(slots), bool), slots, shape),
        padded(products.prices, slots, shape, fill=1),
        padded(firms, slots, shape),
        padded(products.characteristics, slots, shape),
        padded(products.random, slots, shape),
        padded(products.costs, slots, shape),
        np.stack([group.income[rows] for group, rows in zip(people, repeated, strict=True)]),
        np.stack([np.pad(group.weight, (0, most - len(group.weight))) for group in people]),
        np.stack([group.nodes[rows] for group, rows in zip(people, repeated, strict=True)]),
    )
    if products.shifted.shape[1]:
        demographics = [
            group.demographics[rows] for group, rows in zip(people, repeated, strict=True)
        ]
        shifted = padded(products.shifted, slots, shape)
        arrays = arrays._replace(demographics=np.stack(demographics), shifted=shifted)
    if products.nests.shape[1]:
        ranks = pd.DataFrame(products.nest_codes()).groupby(market).rank(method="dense")
        arrays = arrays._replace(nests=padded(ranks.to_numpy(int) - 1, slots, shape))
    return arrays, slots


def size_groups(sold: np.ndarray, markets: np.ndarray | None = None) -> Groups:
    """Up to three groups of markets, each with its widest size. Work grows as that size squared."""
    all_sizes = sold.sum(1)
    markets = np.arange(len(sold)) if markets is None else markets
    sizes = all_sizes[markets]
    is_uneven = sizes.max() > 60 and sizes.mean() < 0.85 * sizes.max()
    count = min(3, len(sizes)) if is_uneven else 1
    groups = np.array_split(markets[np.argsort(sizes, kind="stable")], count)
    return tuple((int(all_sizes[group].max()), tuple(sorted(group.tolist()))) for group in groups)


def _effect_scales(matrix: np.ndarray) -> np.ndarray:
    """One over each column's sd. A constant must also offset the other columns' means."""
    sd = matrix.std(0)
    mean = np.abs(matrix.mean(0))
    varies = sd > 1e-10 * mean
    return np.where(varies, 1, 1 + (mean[varies] / sd[varies]).sum()) / np.where(varies, sd, mean)


def typical_of(products: Products, arrays: Arrays, on_price: np.ndarray, form: str) -> Typical:
    price = np.median(products.prices)
    income = np.average(arrays.income, weights=arrays.weight)
    money = {"linear": 1, "log": price, "over-income": income}
    alpha = 3 * money.get(form, max(income - price, income / 4)) / price
    size = np.sqrt((products.random**2).mean(0))
    log_cost = np.full(len(products.prices), np.log(price / 2))
    constant = np.ptp(products.costs, axis=0) == 0
    return Typical(
        np.float64(alpha),
        np.where(on_price, alpha / 4, 1 / np.where(on_price, 1, size)),
        _effect_scales(products.characteristics),
        _effect_scales(products.costs),
        np.linalg.lstsq(products.costs, log_cost, rcond=None)[0] * constant.any(),
    )


def shifts_of(
    products: Products, arrays: Arrays, terms: list[str], price_taste: float
) -> Shifts | None:
    """The scales of the demographics' effects, or None if there are none.

    Demographics such as income and its square are nearly collinear. Independent priors would
    shrink their effects hard, so the prior is on their uncorrelated parts.
    """
    if arrays.demographics is None:
        return None
    on_price = np.array(terms) == "price"
    weight = arrays.weight.ravel()
    people = arrays.demographics.reshape(len(weight), -1)
    moments = people.T * weight @ people / weight.sum() * np.equal.outer(terms, terms)
    size = np.where(on_price, 3 / price_taste, np.sqrt((products.shifted**2).mean(0)))
    return Shifts(
        on_price.astype(float), np.linalg.cholesky(np.linalg.inv(moments)) / size[:, None]
    )
