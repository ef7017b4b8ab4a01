"""Nested logit markets with known answers, for evidence and for supply moments.

They are solved here in NumPy, apart from the package's own kernels.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import demandzoo as dz

ALPHA = 1.0
NESTING = 0.5
FIRM = np.arange(12) // 2 + 1
NEST = np.array([0, 0, 0, 0, 0, 1, 0, 1, 1, 1, 1, 1])
SUPPLY = {
    "estimator": "moments",
    "characteristics": "x",
    "costs": "x + w",
    "nests": "nest",
    "instruments": "w + sums",
    "supply_instruments": "sums + I(x**2)",
    "conduct": "estimate",
}
_SAME_NEST = np.equal.outer(NEST, NEST)


def shares_at(quality: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Products run along the last axis."""
    odds = np.exp((quality - ALPHA * prices) / (1 - NESTING))
    of_nest = odds @ _SAME_NEST
    inside = odds * of_nest**-NESTING
    return inside / (1 + inside.sum(-1, keepdims=True))


def slopes_at(shares: np.ndarray, alpha: float = ALPHA, nesting: float = NESTING) -> np.ndarray:
    """∂s_j/∂p_k."""
    within = (shares / (shares @ _SAME_NEST))[..., None, :] * _SAME_NEST
    in_logs = (np.eye(len(NEST)) - nesting * within) / (1 - nesting) - shares[..., None, :]
    return -alpha * shares[..., None] * in_logs


def markups_at(
    shares: np.ndarray, weights: np.ndarray, alpha: float = ALPHA, nesting: float = NESTING
) -> np.ndarray:
    """Price less cost, where firms put these `weights` on each product's profit."""
    return -np.linalg.solve(weights * slopes_at(shares, alpha, nesting), shares[..., None])[..., 0]


def weights_of(firm: np.ndarray, conduct: float = 0) -> np.ndarray:
    return np.where(np.equal.outer(firm, firm), 1, conduct)


def bertrand(quality: np.ndarray, costs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    prices = costs + 1
    for _ in range(400):
        prices = 0.8 * prices + 0.2 * (costs + markups_at(shares_at(quality, prices), weights))
    return prices


def figures_at(products: pd.DataFrame, alpha: float, nesting: float) -> np.ndarray:
    """The margins of firms 1, 2 and 5, and the diversion from firm 1 to firm 2."""
    shares = products["shares"].to_numpy()
    prices = products["prices"].to_numpy()
    profits = markups_at(shares, weights_of(FIRM), alpha, nesting) * shares
    of_firms = np.equal.outer([1, 2, 5], FIRM)
    margins = of_firms @ profits / (of_firms @ (prices * shares))
    response = slopes_at(shares, alpha, nesting) @ (prices * (FIRM == 1))
    return np.array([*margins, -response[FIRM == 2].sum() / response[FIRM == 1].sum()])


class Case(NamedTuple):
    products: pd.DataFrame
    evidence: pd.DataFrame
    quality: np.ndarray
    costs: np.ndarray

    def model(self, **changes: object) -> dz.Market:
        options = {"estimator": "moments", "nests": "nest", "evidence": self.evidence}
        return dz.Market(self.products, **options | changes)

    @property
    def price_rise(self) -> float:
        """That of firm 1, in per cent, if it merges with firm 2."""
        after = bertrand(self.quality, self.costs, weights_of(np.maximum(FIRM, 2)))
        own = self.products[FIRM == 1]
        return 100 * (after[FIRM == 1] @ own["shares"] / (own["prices"] @ own["shares"]) - 1)


def _table(**columns: np.ndarray) -> pd.DataFrame:
    market, product = np.indices(columns["prices"].shape)
    ids = {"market_ids": market, "product_ids": product, "firm_ids": FIRM[product]}
    columns = ids | {"nest": NEST[product]} | columns
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def one_market(seed: int) -> Case:
    """Twelve products of six firms, with three noisy margins and one diversion ratio."""
    rng = np.random.default_rng(seed)
    quality = rng.normal(1.8, 0.3, len(FIRM))
    costs = rng.lognormal(0.4, 0.15, len(FIRM))
    prices = bertrand(quality, costs, weights_of(FIRM))
    products = _table(prices=prices[None], shares=shares_at(quality, prices)[None])
    sd = np.array([0.02, 0.02, 0.02, 0.012])
    evidence = {
        "kind": ["margin"] * 3 + ["diversion"],
        "products": [f"firm_ids == {firm}" for firm in (1, 2, 5, 1)],
        "other": [None] * 3 + ["firm_ids == 2"],
        "value": rng.normal(figures_at(products, ALPHA, NESTING), sd),
        "sd": sd,
    }
    return Case(products, pd.DataFrame(evidence), quality, costs)


def with_conduct(conduct: float, seed: int, count: int = 150) -> pd.DataFrame:
    """Markets whose demand and cost shocks are correlated. `w` shifts costs alone."""
    rng = np.random.default_rng(seed)
    x, w, shock, cost_shock = rng.normal(size=(4, count, len(FIRM)))
    x = 0.4 * x + rng.normal(0, 0.7, (count, 1))
    quality = 1 + x + 0.2 * shock
    costs = np.exp(0.4 + 0.1 * x + 0.2 * w + 0.05 * (shock + cost_shock))
    prices = bertrand(quality, costs, weights_of(FIRM, conduct))
    return _table(x=x, w=w, prices=prices, shares=shares_at(quality, prices))
