"""Simulated markets: the paper's design, and one with many markets."""

from typing import Any

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import compiled
from demandzoo.models.common.designs import Simulation, truth_of
from demandzoo.models.market.model import Market
from demandzoo.models.market.outcomes import bertrand, tastes_of
from demandzoo.models.tables.errors import DataError


def _in_equilibrium(
    products: pd.DataFrame,
    agents: pd.DataFrame,
    options: dict[str, Any],
    truth: dict[str, Any],
    shocks: np.ndarray,
) -> tuple[pd.DataFrame, pd.Series]:
    """The products with their prices and shares, and the true values by label."""
    plain = {name: options[name] for name in ("characteristics", "random", "costs", "price")}
    model = Market(
        products.assign(prices=np.linspace(0.01, 0.02, len(products)), shares=1e-6), agents, **plain
    )
    data = model.data
    mean_utility = data.rows(data.arrays.characteristics) @ truth["taste_mean"] + shocks[0]
    log_cost = data.rows(data.arrays.costs) @ truth["cost_effect"] + shocks[1]
    tastes = tastes_of(truth["price_taste"], np.diag(truth["taste_sd"]), data.arrays.nodes, data)
    prices, shares = map(np.asarray, compiled(bertrand)(mean_utility, log_cost, tastes, data))
    if np.isnan(prices).any():
        raise DataError("A simulated market has no equilibrium. Use another `seed`.")
    if options.get("correlated"):
        truth = {**truth, "taste_covariance": np.diag(np.square(truth["taste_sd"]))}
    labelled = model.parameters({name: np.asarray(x)[None, None] for name, x in truth.items()})
    return products.assign(prices=prices, shares=shares), truth_of(
        {k: x.item() for k, x in labelled.items()}
    )


def one_market(rng: np.random.Generator) -> Simulation:
    """The paper's section 3.1: ten products, and the rounded sales to 1,000 of 100,000 consumers.

    The paper redraws its columns until they are nearly uncorrelated. These are exactly so.
    """
    draws = rng.normal(size=(10, 8))
    columns = np.linalg.qr(draws - draws.mean(0))[0] * 3  # nine degrees of freedom, so sd one
    names = [f"x{k}" for k in range(1, 6)]
    products = pd.DataFrame(0.1 * columns[:, :6], columns=[*names, "z5"])
    ids = {
        "market_ids": 1,
        "product_ids": [f"p{j}" for j in range(1, 11)],
        "firm_ids": np.arange(10) // 2 + 1,
    }
    products = pd.concat([pd.DataFrame(ids), products], axis=1)
    everyone = pd.DataFrame(rng.normal(size=(100_000, 6))).add_prefix("nodes")
    everyone = everyone.assign(market_ids=1, income=rng.lognormal(1, 0.1, 100_000))
    options = {
        "characteristics": " + ".join(["0", *names]),
        "random": " + ".join(["0", "prices", *names]),
        "costs": " + ".join(["0", *names[:4], "z5"]),
        "price": "log-income",
        "correlated": True,
        "priors": "paper",
    }
    truth = {"price_taste": 3.0, "taste_mean": np.full(5, 2.0), "taste_sd": np.full(6, 0.1**0.5)}
    truth |= {"cost_effect": np.ones(5), "demand_shock_sd": 0.01, "cost_shock_sd": 0.01}
    products, labelled = _in_equilibrium(
        products, everyone, options, truth, 0.01 * columns[:, 6:].T
    )
    sales = (1000 * products.pop("shares")).round().astype(int)
    tables = {"products": products.assign(sales=sales, market_size=1000)}
    tables["agents"] = everyone[["market_ids", "income"]].head(1000)
    return Simulation(Market, tables, labelled, options)


def many_markets(
    rng: np.random.Generator, *, markets: int = 40, market_size: int | None = None
) -> Simulation:
    """Markets of 6 to 14 products from five firms. With `market_size`, sales are counted."""
    sizes = rng.integers(6, 15, markets)
    product = np.concatenate([np.sort(rng.choice(20, size, replace=False)) for size in sizes])
    ids = {"market_ids": np.repeat(np.arange(markets) + 1, sizes), "firm_ids": product // 4 + 1}
    products = pd.DataFrame(ids | {"product_ids": [f"p{j + 1}" for j in product]})
    products[["x1", "x2", "w"]] = rng.normal(0, 0.6, (len(products), 3))
    agents = pd.DataFrame({"market_ids": np.repeat(np.arange(markets) + 1, 64)})
    agents["income"] = rng.lognormal(np.repeat(rng.normal(2.3, 0.15, markets), 64), 0.25)
    agents["nodes0"] = rng.normal(size=len(agents))
    options = {
        "characteristics": "x1 + x2",
        "random": "0 + x1",
        "costs": "x1 + w",
        "price": "over-income",
    }
    truth = {"price_taste": 20.0, "taste_mean": np.array([0.5, 1.0, 0.5]), "taste_sd": np.ones(1)}
    truth |= {
        "cost_effect": np.array([0.1, 0.25, 0.3]),
        "demand_shock_sd": 0.4,
        "cost_shock_sd": 0.1,
    }
    shocks = rng.normal(size=(2, len(products))) * [[0.4], [0.1]]
    products, labelled = _in_equilibrium(products, agents, options, truth, shocks)
    if market_size is not None:
        by_market = products.pop("shares").groupby(products["market_ids"])
        sales = by_market.transform(lambda s: rng.multinomial(market_size, [*s, 0])[:-1])
        products = products.assign(sales=sales.astype(int), market_size=market_size)
    return Simulation(Market, {"products": products, "agents": agents}, labelled, options)
