"""What an edited program has kept of the structure that the questions need.

The program is run with arbitrary numbers standing in for the results of its steps. So no test needs
values under which shares invert or costs are positive.
"""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.market.demand import Consumers, utility
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import site_log_prob
from demandzoo.models.market.calls import Call
from demandzoo.models.market.drawn import market_alone, run
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import Implied, each_market, log_multinomial, spread

NEEDS = {
    "demand": "shares from one call of `mean_utilities`, or with sales of `implied_by`, outside "
    "any `jit` or `vmap` of its own",
    "shocks": "an observed site in which the demand shock is added to mean utility",
    "price_term": "prices to enter utility through the price term alone. To change that term, "
    "scale `tastes.price`, or replace `data.price_term` or the incomes",
    "costs": "the observed cost shocks to be those of the costs from one call of `implied_by`. "
    "To change conduct, give that call other `firms`",
    "margins": "firms to set the table's prices, or a multiple of them",
    "money": "firms to set the table's prices, in its units. Rescale that column, or "
    "`tastes.price`, in place of the prices in the program",
    "equilibrium": "firms that face the demand of `mean_utilities`, with the costs that "
    "`implied_by` gives, and costs that do not depend on sales or prices",
    "withdrawal": "no product's utility or cost to depend on which others are sold",
    "entry": "no product's utility or cost to depend on other rows of the table. Centre and scale "
    "in the formulas, not in the program",
    "separable": "the program to treat a market alone as it does among the others: with no site "
    "or constant by market or row, and nothing computed over the whole table",
    "new_demand": "the branch without outcomes to give `bertrand` the mean utilities, tastes and "
    "data that `mean_utilities` gets, or with sales `implied_by`",
    "new_costs": "the branch without outcomes to give `bertrand` the costs of `implied_by`",
    "new_supply": "the branch without outcomes to give `bertrand` the firms, tastes and costs of "
    "`implied_by`, and to record its results",
    "log_cost": "the cost shock to be added to the log cost from `implied_by`",
    "outcomes": "the table's own shares in `mean_utilities`, or its sales in `log_multinomial`",
    "density": "the built-in factor 'outcome', and shocks that are independent between products",
}
_Marks = dict[str, np.ndarray]


class _StandIns(NamedTuple):
    """[market, product]."""

    mean_utility: np.ndarray
    log_cost: np.ndarray
    shares: np.ndarray


def _marks_of(call: Call, side: str) -> Values:
    """Numbers for each product that change with anything that the step reads."""

    def one(consumers: Consumers, prices: Array, firms: Array) -> Values:
        u = utility(consumers, 0 * prices + (call.data.price_term == "log"), call.data.price_term)
        agents = consumers.weight * (2 + jnp.cos(jnp.arange(len(consumers.weight))))
        products = consumers.sold * (2 + jnp.cos(jnp.arange(len(prices))))
        tastes = agents @ (u.level + 3 * u.slope + 7 * u.bend)
        if consumers.nests is not None:
            tastes += (1 + consumers.nests.codes) @ consumers.nests.nesting
        return {"tastes": tastes, "prices": prices, "firms": firms @ (products @ firms)}

    marks = each_market(one, call.data, call.tastes)
    marks["mean_utility"] = spread(call.mean_utility, call.data)
    return {f"{side} {name}": x for name, x in marks.items()}


@with_static("program")
def _look(program: Program, values: Values, data: Markets, stand: _StandIns) -> Values:
    """Arrays that start [market, product]. Those that the program does not give are left out."""
    key = jax.random.key(0)
    sold = data.arrays.sold
    shares = jnp.asarray(stand.shares)
    mean_utility, log_cost, generated = (jnp.asarray(data.rows(x)) for x in stand)
    implied = Implied(shares, log_cost, jnp.array(0.3), jnp.array(0.7))
    values = values | {"mean_utility": mean_utility}
    done = run(program, values, key, data, mean_utilities=mean_utility, implied_by=implied)
    marks = _marks_of(done.demand, "demand")
    sites = done.trace
    observed = {name: site for name, site in sites.items() if site.get("is_observed")}
    joint = sum(jnp.nan_to_num(site_log_prob(site).sum(), neginf=0) for site in observed.values())
    marks["joint"] = sold * joint
    if supply := done.supply:
        stated = done.log_cost if "implied_by" in done.calls else log_cost
        marks |= _marks_of(supply, "supply") | {"log_cost": spread(stated, data)}
    if data.sales is None:
        marks["outcomes"] = done.demand.shares - data.observed_shares
        outcome = jnp.array(1.0)
    else:
        outcome = 0.3 + log_multinomial(shares, data)
        if counted := done.only("log_multinomial"):
            marks["counted"] = counted.shares
            marks["outcomes"] = sold * (counted.result + 0.3 - outcome)
    with contextlib.suppress(Exception):  # whatever a law of the user's own may lack
        residuals = spread(done.residuals, data)
        marks["centre"] = marks["demand mean_utility"] - residuals[..., 0]
        marks["cost shocks"] = residuals[..., 1:]
        columns = jnp.column_stack([site["value"] for site in done.regressions])
        marks["cost columns"] = spread(columns[:, 1:], data)
        marks["shock density"] = spread(done.log_shock_density, data)
        marks["other factor"] = sold * (site_log_prob(sites["outcome"]).sum() - outcome)
    with contextlib.suppress(Exception):  # the branch that generates data need not work
        values |= {name: site["value"] for name, site in observed.items()}
        blank = data._replace(shares=None, sales=None)
        again = run(program, values, key, blank, bertrand=(log_cost, generated))
        (call,) = again.calls["bertrand"]
        marks |= _marks_of(call, "new") | {"new log_cost": spread(call.log_cost, data)}
        prices, shares = (again.trace[name]["value"] for name in ("prices", "shares"))
        marks["new results"] = spread(abs(prices - log_cost) + abs(shares - generated), data)
    return {
        name: jnp.where(sold.reshape(*sold.shape, *[1] * (x.ndim - 2)), x, 0)
        for name, x in marks.items()
    }


def _close(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    if one is None or other is None or one.shape != other.shape:
        return False
    return np.allclose(one, other, rtol=1e-8, atol=1e-9)


def _same(one: _Marks, other: _Marks, *names: str) -> bool:
    return all(_close(one.get(name), other.get(name)) for name in names)


def kept_by(program: Program, data: Markets, values: Values) -> set[str]:
    """The `NEEDS` that the program meets, at these arbitrary values of its sites."""
    arrays = data.arrays
    rng = np.random.default_rng(0)
    sold = arrays.sold
    width = arrays.sold.shape[1]

    def noise() -> np.ndarray:
        return rng.uniform(0.5, 0.9, sold.shape) * sold

    def look(data: Markets, stand: _StandIns, values: Values = values) -> _Marks:
        try:
            return jax.device_get(_look(program, values, data, stand))
        except Exception:  # a user's code may fail in any way on data that it was not meant for
            return {}

    def with_arrays(**changes: np.ndarray) -> _Marks:
        return look(data._replace(arrays=arrays._replace(**changes)), stand)

    stand = _StandIns(noise(), np.log(arrays.prices * (noise() + ~sold)), noise() / width)
    if not (base := look(data, stand)):
        return set()
    fewer = {
        name: x * noise() for name in ("shares", "sales") if (x := getattr(data, name)) is not None
    }
    other_shares = stand._replace(shares=noise() / width)
    shifted = look(data._replace(**fewer), other_shares._replace(mean_utility=noise()))
    repriced = with_arrays(prices=arrays.prices * (noise() + ~sold))
    is_first = (np.arange(width) == 0)[None]
    withdrawn = with_arrays(sold=sold & ~is_first)
    moved = {
        k: getattr(arrays, k) + is_first[..., None] for k in ("characteristics", "random", "costs")
    }

    def alike(side: str, other: str, *names: str) -> bool:
        return all(_close(base.get(f"{side} {x}"), base.get(f"{other} {x}")) for x in names)

    def is_nil(name: str) -> bool:
        return name in base and np.allclose(base[name], 0, atol=1e-6)

    def spares_others(marks: _Marks) -> bool:
        others = ({name: x[:, 1:] for name, x in side.items()} for side in (base, marks))
        return _same(next(others), next(others), "demand tastes", "centre", "cost shocks")

    def serves_alone(number: int) -> bool:
        part = functools.partial(jax.tree.map, lambda x: x[number : number + 1])
        one, own = market_alone(data, values, number)
        names = [name for name in base if name not in ("joint", "outcomes", "other factor")]
        return _same(part(base), look(one, part(stand), own), *names)

    demand = ("tastes", "prices", "mean_utility")
    multiple = data.rows(base.get("supply prices", np.nan * sold) / arrays.prices)
    cost_columns = np.moveaxis(base.get("cost columns", np.zeros((*sold.shape, 0))), -1, 0)
    round_trip = _close(base.get("new log_cost"), base.get("log_cost"))
    stated = not len(cost_columns) or any(_close(x, base.get("log_cost")) for x in cost_columns)
    uses_shares = not np.array_equal(base["joint"], look(data, other_shares).get("joint", ()))
    met = {
        "demand": data.sales is None
        or (uses_shares and _close(base.get("counted", stand.shares), stand.shares)),
        "shocks": _same(base, shifted, "centre", "demand tastes"),
        "price_term": _same(base, repriced, "centre", "demand tastes")
        and _close(base["demand prices"], arrays.prices * sold),
        "costs": alike("supply", "demand", "prices") and (stated or round_trip),
        "margins": np.allclose(multiple, multiple[0]),
        "money": np.allclose(multiple, 1),
        "equilibrium": alike("supply", "demand", *demand)
        and _close(base.get("log_cost"), stand.log_cost)
        and all(_same(base, other, "cost shocks", "supply firms") for other in (shifted, repriced)),
        "withdrawal": spares_others(withdrawn),
        "entry": spares_others(with_arrays(**moved)),
        "separable": all(map(serves_alone, range(len(sold)))),
        "new_demand": alike("new", "demand", *demand),
        "new_costs": round_trip,
        "new_supply": alike("new", "supply", "firms", *demand)
        and round_trip
        and is_nil("new results"),
        "log_cost": all(_close(x, base.get("log_cost")) for x in cost_columns),
        "outcomes": is_nil("outcomes"),
        "density": is_nil("other factor"),
    }
    return {need for need in NEEDS if met[need]}
