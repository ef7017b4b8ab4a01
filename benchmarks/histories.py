"""Simulated billing histories of twelve towns, with the households that made them.

The households choose by bisection on their own definition, and share no code with the model.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks.bills import ELASTICITY, TOWNS

_HOUSEHOLD_SD = 0.4
_TASTE_SD = 0.25
_NOISE_SD = 0.15


@dataclass(frozen=True)
class History:
    """`bills` and `tariffs` are what a utility has. The rest is what it cannot see."""

    bills: pd.DataFrame
    tariffs: pd.DataFrame
    taste: np.ndarray  # log demand at a price of one
    noise: np.ndarray  # −∞ for an empty home
    elasticity: np.ndarray
    average_price_weight: float

    def under(self, tariffs: pd.DataFrame) -> pd.DataFrame:
        """Each bill's true `use` and `amount` under these tariffs, whose prices must rise."""
        found = pd.DataFrame(np.nan, self.bills.index, ["use", "amount"])
        for name, blocks in tariffs.groupby("tariff"):
            rows = np.flatnonzero(self.bills["tariff"] == name)
            price = blocks["price"].to_numpy()
            starts = np.append(0, blocks["upper"].to_numpy()[:-1])
            use = np.exp(self._intended(rows, price, starts) + self.noise[rows])
            amount = blocks["fixed"].iloc[0] + _charge(use, price, starts)
            found.iloc[rows] = np.column_stack([use, amount])
        return found

    def _intended(self, rows: np.ndarray, price: np.ndarray, starts: np.ndarray) -> np.ndarray:
        weight = self.average_price_weight
        low = np.full(len(rows), -15.0)
        high = -low
        for _ in range(35):
            y = (low + high) / 2
            marginal = price[np.searchsorted(starts, np.exp(y)) - 1]
            average = _charge(np.exp(y), price, starts) / np.exp(y)
            seen = (1 - weight) * np.log(marginal) + weight * np.log(average)
            wants_more = self.taste[rows] + self.elasticity[rows] * seen > y
            low = np.where(wants_more, y, low)
            high = np.where(wants_more, high, y)
        return y


def _charge(use: np.ndarray, price: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.maximum(use[:, None] - starts, 0) @ np.diff(price, prepend=0)


def history(
    households: int,
    seed: int,
    *,
    periods: int = 12,
    dear_towns_use_more: float = 0.0,
    drought: float = 0.0,
    away: float = 0.0,
    average_price_weight: float = 0.0,
    summer_elasticity: float = ELASTICITY,
    winter_elasticity: float = ELASTICITY,
    rounded: bool = True,
) -> History:
    """Two-monthly bills on tariffs of four blocks. Eight towns raise prices about halfway through.

    Args:
        households: How many there are.
        seed: For the tariffs and the households.
        periods: How many bills each has.
        dear_towns_use_more: What one sd of a town's log price adds to its log demand.
        drought: What is taken off log demand in every town, in the second half of the periods.
        away: The share of bills for which a household is mostly away. A fifth as many are empty.
        average_price_weight: The weight that households give to the average price.
        summer_elasticity: The price elasticity on half of the bills.
        winter_elasticity: That on the others.
        rounded: Whether the meters read in whole units.
    """
    rng = np.random.default_rng(seed)
    steps = np.vstack([rng.normal(0.3, 0.3, TOWNS), rng.uniform(0.15, 0.5, (3, TOWNS))])
    log_price = steps.cumsum(0)
    upper = np.array([[10], [20], [35]]) + rng.integers(-2, 4, (3, TOWNS))
    rise = rng.uniform(0.15, 0.4, TOWNS) + np.outer(np.arange(4), rng.uniform(0, 0.08, TOWNS))
    raised_from = np.where(np.arange(TOWNS) < 8, periods // 2 + rng.integers(-1, 2, TOWNS), periods)
    versions = [
        pd.DataFrame(
            {
                "tariff": np.repeat([f"town {town} {version}" for town in range(TOWNS)], 4),
                "upper": np.vstack([upper, np.full(TOWNS, np.nan)]).T.ravel(),
                "price": np.exp(logs).round(2).T.ravel(),
                "fixed": 10.0,
            }
        )
        for version, logs in (("old", log_price), ("new", log_price + rise))
    ]

    household, period = np.divmod(np.arange(households * periods), periods)
    town = rng.integers(TOWNS, size=households)[household]
    summer = period % 6 >= 3
    names = np.array([[f"town {x} {version}" for version in ("old", "new")] for x in range(TOWNS)])
    bills = pd.DataFrame(
        {
            "household": household,
            "period": period,
            "town": np.array([f"town {x}" for x in range(TOWNS)])[town],
            "tariff": names[town, (period >= raised_from[town]).astype(int)],
            "season": np.where(summer, "summer", "winter"),
            "members": rng.integers(1, 6, households)[household],
        }
    )
    elasticity = np.where(summer, summer_elasticity, winter_elasticity)
    dearness = (log_price[1] - log_price[1].mean()) / log_price[1].std()
    taste = 2.6 + 0.12 * bills["members"].to_numpy() + 0.2 * summer
    taste += (ELASTICITY - elasticity) * log_price[1].mean()
    taste += dear_towns_use_more * dearness[town] - drought * (period >= periods // 2)
    taste += rng.normal(0, _HOUSEHOLD_SD, households)[household]
    absence = rng.random(len(bills))
    usual = rng.normal(0, _TASTE_SD, len(bills))
    taste += np.where(absence < away, rng.normal(-1.5, 0.6, len(bills)), usual)
    noise = np.where(absence > 1 - away / 5, -np.inf, rng.normal(0, _NOISE_SD, len(bills)))

    tariffs = pd.concat(versions, ignore_index=True)
    tariffs = tariffs[tariffs["tariff"].isin(bills["tariff"])].reset_index(drop=True)
    made = History(bills, tariffs, taste, noise, elasticity, average_price_weight)
    use = made.under(tariffs)["use"]
    return replace(made, bills=bills.assign(quantity=use.round() if rounded else use))
