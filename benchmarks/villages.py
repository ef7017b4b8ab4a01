"""Simulated surveys of villages, each with a fault that real surveys have.

They are drawn in NumPy, apart from the package's own demand, and keep each household's latent
shares, so that its true response to a policy is known.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import demandzoo as dz

GOODS = ["s1", "s2", "s3", "s4"]
ALPHA = np.array([0.2, 0.1, 0.3, 0.4])
BETA = 0.45 * (np.diag(ALPHA) - np.outer(ALPHA, ALPHA))  # own-price elasticities near −0.65
ENGEL = np.array([0.08, 0.0, -0.03, -0.05])
POOR_BETA = -1.0 * BETA
RICH_BETA = 1.8 * BETA
SKEW = 0.08 * np.array([[0, 1, -1, 0], [-1, 0, 1, 0], [1, -1, 0, 0], [0, 0, 0, 0]])
_CENTRING = np.eye(4) - 1 / 4
_ERROR_SD = 0.1
_VILLAGE_SIZE = 16
KINDS = (
    "villages",
    "shared tastes",
    "the poor respond more",
    "unit values",
    "recalled budgets",
    "asymmetric",
    "not concave",
    "heavy buyers oversampled",
)


def shares_of(latent: np.ndarray) -> np.ndarray:
    return latent.clip(0) / latent.clip(0).sum(1, keepdims=True)


@dataclass(frozen=True)
class Villages:
    table: pd.DataFrame
    latent: np.ndarray  # [household, good]
    options: dict[str, Any]

    def model(self, **options: Any) -> dz.Translog:
        return dz.Translog(self.table, **self.options | options)


def _slopes(kind: str, is_poor: np.ndarray) -> np.ndarray:
    """[household, good, price]."""
    if kind == "the poor respond more":
        return np.where(is_poor[:, None, None], POOR_BETA, RICH_BETA)
    beta = {"asymmetric": BETA + SKEW, "not concave": 3.2 * BETA}.get(kind, BETA)
    return np.tile(beta, (len(is_poor), 1, 1))


def villages(kind: str, households: int, seed: int) -> Villages:
    """Four goods with tobit corners. A village's households face the same prices."""
    assert kind in KINDS
    rng = np.random.default_rng(seed)
    count = 3 * households if kind == "heavy buyers oversampled" else households
    village = rng.integers(households // _VILLAGE_SIZE, size=count)
    log_prices = rng.normal(0, 0.3, (village.max() + 1, 4))[village]
    log_income = rng.normal(0, 0.5, count)
    log_budget = 0.8 * log_income + rng.normal(0, 0.2, count)
    is_poor = log_income < 0
    price_effects = np.einsum("hgp,hp->hg", _slopes(kind, is_poor), log_prices)
    latent = ALPHA + price_effects + rng.normal(0, _ERROR_SD, (count, 4)) @ _CENTRING
    options: dict[str, Any] = {"corners": "tobit", "weights": "weight"}
    weight = rng.uniform(0.5, 1.5, count)
    if kind == "shared tastes":
        latent += (rng.normal(0, _ERROR_SD * 0.7, (village.max() + 1, 4)) @ _CENTRING)[village]
    if kind == "unit values":
        quality = np.outer(log_budget, [0.3, 0.05, 0.2, 0]) + rng.normal(0, 0.25, (count, 4))
        log_prices = log_prices + quality
    if kind == "recalled budgets":  # EASI of degree one, whose real spending has a closed form
        x = log_prices - log_budget[:, None]
        y = (x * (price_effects / 2 - latent)).sum(1) / (1 + x @ ENGEL)
        latent += np.outer(y, ENGEL)
        log_budget = log_budget + rng.normal(0, 0.5, count)
        options |= {"form": "easi", "degree": 1}
    rows = np.arange(count)
    if kind == "heavy buyers oversampled":
        chance = np.where(latent[:, 0] > 0.27, 4.0, 1.0)
        rows = np.flatnonzero(rng.random(count) < chance / chance.mean() / 3)
        weight = 1 / chance
    prices = [f"p{k + 1}" for k in range(4)]
    table = pd.DataFrame(np.hstack([shares_of(latent), np.exp(log_prices)]), None, GOODS + prices)
    table = table.assign(
        budget=100 * np.exp(log_budget),
        income=300 * np.exp(log_income),
        means=np.where(is_poor, "poor", "rich"),
        village=village,
        weight=weight,
    )
    options |= {"shares": GOODS, "prices": prices, "budget": "budget"}
    return Villages(table.iloc[rows].reset_index(drop=True), latent[rows], options)
