"""Tariffs of every shape, and households that choose on them by trying every use."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq

SHAPES = pd.DataFrame(
    [
        ("falling", 10, 3.0, 5, None),
        ("falling", None, 2.0, 5, None),
        ("capped", 10, 3.5, 5, None),
        ("capped", 20, 6.0, 5, None),
        ("capped", None, 3.0, 5, None),
        ("rising", 12, 1.0, 2, None),
        ("rising", None, 2.0, 2, None),
        ("floored", 15, 5.0, 0, 20),
        ("floored", None, 4.0, 0, 20),
    ],
    columns=["tariff", "upper", "price", "fixed", "minimum"],
)
TRUTH = {
    "price_elasticity": -0.6,
    "income_elasticity": 0.3,
    "effect[Intercept]": 1.2,
    "noise_sd": 0.15,
    "heterogeneity_sd": 0.45,
}


def bill(price, upper, fixed, use):
    used = np.diff(np.minimum(np.array([0, *upper, np.inf]), np.asarray(use)[..., None]))
    return fixed + used @ price


def utility(use, left, taste, beta):
    """Of a bundle: the indirect utility at the price that would lead to it, found by halving."""
    low = np.full(np.broadcast_shapes(np.shape(use), np.shape(taste)), -40.0)
    high = 0 * low + np.log(1e4 * left / use)
    for _ in range(60):
        middle = (low + high) / 2
        wants = taste + beta[0] * middle + beta[1] * np.log(left + np.exp(middle) * use)
        low, high = np.where(wants > np.log(use), (middle, high), (low, middle))
    price = np.exp(low)
    cost = np.exp(taste) * price ** (1 + beta[0]) / (1 + beta[0])
    return (left + price * use) ** (1 - beta[1]) / (1 - beta[1]) - cost


def best(tariff, income, taste, beta, points=1500):
    """The use on a fine grid with the most utility, and that utility."""
    use = np.union1d(np.geomspace(0.3, 150, points), tariff[1])
    use = use[bill(*tariff, use) < 0.5 * income]
    worth = utility(use, income - bill(*tariff, use), np.asarray(taste)[..., None], beta)
    return use[worth.argmax(-1)], worth.max(-1)


def payment(before, after, income, taste, beta):
    level = best(before, income, taste, beta)[1]
    return brentq(
        lambda extra: best(after, income + extra, taste, beta)[1] - level, -900, 900, xtol=1e-4
    )


def households(count, seed, own=None):
    """Bills on the four shapes. Each tariff has three incomes, and its choices are tabulated."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"tariff": np.resize(SHAPES["tariff"].unique(), count)})
    table["income"] = rng.choice([1000.0, 2000, 4000], count)
    taste = TRUTH["effect[Intercept]"] + rng.normal(0, TRUTH["heterogeneity_sd"], count)
    taste += 0 if own is None else own
    tastes, use = np.linspace(taste.min(), taste.max(), 300), np.empty(count)
    for (name, income), rows in table.groupby(["tariff", "income"]).indices.items():
        blocks = SHAPES[SHAPES["tariff"] == name]
        tariff = blocks["price"].to_numpy(), blocks["upper"].to_numpy()[:-1], blocks["fixed"].max()
        tariff = (np.array([0, 5.0, 4]), np.array([4.0, 15]), 20) if name == "floored" else tariff
        chosen = best(tariff, income, tastes, (-0.6, 0.3), 300)[0]
        use[rows] = chosen[np.abs(taste[rows, None] - tastes).argmin(1)]
    return table.assign(quantity=use * rng.lognormal(0, TRUTH["noise_sd"], count))
