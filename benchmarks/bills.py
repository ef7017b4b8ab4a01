"""Simulated bills that obey the block-rate model, and bills that break it in known ways."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

ELASTICITY = -0.35
TOWNS = 12
_TASTE_SD = 0.35
_NOISE_SD = 0.15
_HOUSEHOLD_SD = 0.4


class Homes(NamedTuple):
    """What a kind of data may read when it draws each bill's taste."""

    rng: np.random.Generator
    town: np.ndarray
    members: np.ndarray
    dearness: np.ndarray  # the town's log price, standardised

    def normal(self) -> np.ndarray:
        return self.rng.normal(0, _TASTE_SD, len(self.town))

    def some(self, share: float) -> np.ndarray:
        return self.rng.random(len(self.town)) < share

    def away(self, share: float) -> np.ndarray:
        little = self.rng.normal(-2.2, 0.6, len(self.town))
        return np.where(self.some(share), little, self.normal())

    def towns(self) -> np.ndarray:
        return self.rng.normal(0, 0.15, TOWNS)[self.town]


TASTES: dict[str, Callable[[Homes], np.ndarray]] = {
    "normal": Homes.normal,
    "away": lambda h: h.away(0.06),
    "skewed": lambda h: _TASTE_SD * (2 - h.rng.gamma(2, size=len(h.town))) / 2**0.5,
    "towns": lambda h: h.normal() + h.towns(),
    "empty": lambda h: h.away(1 / 12),
    "one-odd-town": lambda h: h.normal() + 0.4 * (h.town == 0),
    "dear-where-dry": lambda h: h.normal() + 0.06 * h.dearness,
}


def bills(
    kind: str, count: int, seed: int, periods: int = 1, rounded: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`count` bills in twelve towns, and each town's tariff of four blocks.

    With several `periods`, each household has that many bills and a lasting effect of its own.
    """
    rng = np.random.default_rng(seed)
    first = rng.normal(0.3, 0.3, TOWNS)
    log_price = np.vstack([first, rng.uniform(0.15, 0.5, (3, TOWNS))]).cumsum(0)
    upper = np.array([[10], [20], [35]]) + rng.integers(-2, 4, (3, TOWNS))
    tariffs = pd.DataFrame(
        {
            "tariff": np.tile([f"town {number}" for number in range(TOWNS)], 4),
            "upper": np.append(upper, np.full(TOWNS, np.nan)),
            "price": np.exp(log_price).round(2).ravel(),
            "fixed": 10.0,
        }
    )
    log_price = np.log(tariffs["price"].to_numpy().reshape(4, TOWNS))

    household, period = np.divmod(np.arange(count), periods)
    town = rng.integers(TOWNS, size=count)[household]
    members = rng.integers(1, 6, count)[household]
    dearness = (log_price[1] - log_price[1].mean()) / log_price[1].std()
    taste = 2.8 + 0.12 * members + TASTES[kind](Homes(rng, town, members, dearness[town]))
    taste += rng.normal(0, _HOUSEHOLD_SD, count)[household] * (periods > 1)
    ceiling = np.vstack([np.log(upper), np.full(TOWNS, np.inf)])[:, town]
    intended = np.minimum(ELASTICITY * log_price[:, town] + taste, ceiling).max(0)
    use = np.exp(intended + rng.normal(0, _NOISE_SD, count))
    table = pd.DataFrame({"household": household, "period": period, "members": members})
    table["tariff"] = table["town"] = [f"town {number}" for number in town]
    return table.assign(quantity=use.round() if rounded else use), tariffs
