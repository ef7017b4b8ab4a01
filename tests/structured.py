"""Surveys in which `slopes_by`, `clusters` and `budget_instruments` all have work to do."""

import jax
import numpy as np
import pandas as pd

import demandzoo as dz
from demandzoo.kernels.kuhn_tucker.demand import Consumers, demand
from demandzoo.kernels.kuhn_tucker.density import Offer
from demandzoo.kernels.translog.choice import choose
from demandzoo.kernels.translog.one_index import solve

OPTIONS = {"slopes_by": "means", "clusters": "village", "budget_instruments": "log(income)"}
GOODS = ["a", "b", "c"]
ALPHA = np.array([0.2, 0.3, 0.5])
BETA = np.array([[-0.5, 0.2, 0.3], [0.2, -0.3, 0.1], [0.3, 0.1, -0.4]])


class Draw:
    """What the households of some villages face, and the shifts in their tastes."""

    def __init__(self, households, villages, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        village = np.arange(households) % villages
        income, residual = rng.normal(0, [0.4, 0.2], (households, 2)).T
        self.is_rich = rng.random(households) < 0.5
        self.log_prices = rng.normal(0, 0.3, (villages, 3))[village]
        self.log_prices += rng.normal(0, 0.1, (households, 3))
        self.budget = np.exp(0.7 * income + residual)
        self.shifts = rng.normal(0, 0.4, (villages, 3))[village] + np.outer(residual, [1, -1, 0])
        means = np.where(self.is_rich, "rich", "poor")
        columns = {"village": village, "means": means, "income": np.exp(income)}
        self.table = pd.DataFrame(columns | {"budget": self.budget})

    def wide(self, shares):
        columns = [*GOODS, *(f"price_{good}" for good in GOODS)]
        values = np.hstack([shares, np.exp(self.log_prices)])
        return self.table.join(pd.DataFrame(values, columns=columns))


def _translog(draw, shares, **options):
    prices = [f"price_{good}" for good in GOODS]
    return dz.Translog(draw.wide(shares), shares=GOODS, prices=prices, budget="budget", **options)


def free_slopes(households, villages, **options):
    draw = Draw(households, villages)
    errors = 0.2 * (draw.shifts + draw.rng.normal(size=(households, 3)))
    beta = np.where(draw.is_rich[:, None, None], BETA, 1.5 * BETA)
    market = ALPHA + np.einsum("hk,hkj->hj", draw.log_prices, beta)
    market += errors - errors.mean(1, keepdims=True)
    with jax.enable_x64(True):
        shares = choose(market, beta, options.get("corners") == "tobit").shares
    return _translog(draw, np.asarray(shares), **OPTIONS | options)


def one_index(households, villages, **options):
    draw = Draw(households, villages)
    slope = np.outer(np.where(draw.is_rich, 0.5, 0.8), np.ones(3))
    errors = 0.25 * (draw.shifts + draw.rng.normal(size=(households, 3)))
    with jax.enable_x64(True):
        shares = solve(ALPHA - slope * draw.log_prices + errors, slope).shares
    return _translog(draw, np.asarray(shares), slopes="one-index", **OPTIONS | options)


def kuhn_tucker(households, villages, **options):
    draw = Draw(households, villages)
    shocks = np.where(draw.is_rich, 0.8, 0.5)[:, None] * draw.rng.gumbel(size=(households, 4))
    worth = 1 + draw.shifts + shocks[:, 1:] - shocks[:, :1]
    price = np.exp(draw.log_prices)
    offer = Offer(price, draw.budget, np.ones(price.shape, bool))
    with jax.enable_x64(True):
        consumers = Consumers(worth - 0.8, np.full((1, 3), 0.05), np.array([0.3]), offer)
        quantity = np.asarray(demand(consumers).quantity)
    table = (
        draw.table.rename_axis("household")
        .reset_index()
        .merge(pd.Series(GOODS, name="good"), "cross")
    )
    table = table.assign(price=price.ravel(), quantity=quantity.ravel())
    return dz.KuhnTucker(table, **OPTIONS | options)
