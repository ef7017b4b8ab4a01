"""Logit markets with α = 2, with prices set as the likelihood assumes, or otherwise.

They are solved here in NumPy, apart from the package's own kernels.
"""

import numpy as np
import pandas as pd

ALPHA = 2.0
OPTIONS = {"characteristics": "x", "costs": "x + w"}
_PRODUCTS = 10
_FIRMS = 5


def _shares(quality: np.ndarray, prices: np.ndarray) -> np.ndarray:
    odds = np.exp(quality - ALPHA * prices)
    return odds / (1 + odds.sum(1, keepdims=True))


def _bertrand(quality: np.ndarray, costs: np.ndarray, conduct: float) -> np.ndarray:
    firm = np.arange(_PRODUCTS) % _FIRMS
    weights = np.where(firm[:, None] == firm, 1, conduct)
    prices = costs
    for _ in range(500):
        prices = costs + 1 / ALPHA + (_shares(quality, prices) * (prices - costs)) @ weights
    return prices


def markets(
    kind: str, count: int, seed: int, quality: float = 0.5, spread: float = 1
) -> pd.DataFrame:
    """`w` shifts costs alone, so it is a valid instrument for every kind."""
    rng = np.random.default_rng(seed)
    shape = (count, _PRODUCTS)
    x, w = rng.normal(0, 0.6, (2, *shape))
    shock = rng.normal(0, 0.4, shape)
    if kind == "heavy tails":
        shock = 0.25 * rng.standard_t(3, shape)
    worth = quality + spread * x + shock
    costs = np.exp(0.1 + 0.2 * x + 0.3 * w + rng.normal(0, 0.1, shape))
    prices = _bertrand(worth, costs, conduct=float(kind == "collusion"))
    if kind == "cost-plus":
        prices = 1.5 * costs
    elif kind == "eye on demand":
        prices = prices * np.exp(0.3 * shock)
    shares = _shares(worth, prices)
    if kind == "wrong prices":  # three are recorded at half of what buyers paid
        prices.flat[rng.choice(prices.size, 3, replace=False)] /= 2
    market, product = np.indices(shape)
    columns = {"market_ids": market, "product_ids": product, "firm_ids": product % _FIRMS}
    columns |= {"x": x, "w": w, "prices": prices, "shares": shares}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def counted(products: pd.DataFrame, size: int, seed: int) -> pd.DataFrame:
    """The same markets, as sales to `size` consumers each."""
    rng = np.random.default_rng(seed)
    by_market = products.groupby("market_ids")["shares"]
    sales = by_market.transform(lambda shares: rng.multinomial(size, [*shares, 0])[:-1])
    return products.drop(columns="shares").assign(sales=sales, market_size=size)
