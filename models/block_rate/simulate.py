"""Simulated tables: the paper's design, and a look-alike of its Tokyo survey."""

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import Schedule
from demandzoo.models.block_rate.model import BlockRate
from demandzoo.models.block_rate.tariffs.schedules import Tariff, stack
from demandzoo.models.common.designs import Simulation, truth_of

TOKYO_EFFECTS = {"Intercept": 0.23, "members": 0.23, "rooms": 0.14, "floor": 0.041}


def tariff_table(tariffs: list[Tariff]) -> pd.DataFrame:
    rows = [
        (f"t{number + 1}", upper, price, tariff.fixed)
        for number, tariff in enumerate(tariffs)
        for price, upper in zip(tariff.price, [*tariff.upper, np.nan], strict=True)
    ]
    return pd.DataFrame(rows, columns=["tariff", "upper", "price", "fixed"])


def conditional_demand(
    schedule: Schedule, income: np.ndarray | float, beta: tuple[float, float]
) -> np.ndarray:
    return beta[0] * np.log(schedule.price) + beta[1] * np.log(income - schedule.intercept)


def best_log_use(conditional: np.ndarray, schedule: Schedule) -> np.ndarray:
    upper = np.vstack([np.log(schedule.upper), np.full(conditional.shape[1], np.inf)])
    return np.minimum(conditional, upper).max(0)


def simulation(
    rng: np.random.Generator,
    households: pd.DataFrame,
    tariffs: list[Tariff],
    beta: tuple[float, float],
    effects: dict[str, float],
    sds: tuple[float, float],
    heterogeneity: np.ndarray | None = None,
) -> Simulation:
    """Simulate use for households whose `tariff` is a place in `tariffs`.

    `beta` is the price and income elasticities, and `sds` is those of noise and of heterogeneity. A
    panel gives its own draws of v as `heterogeneity`.
    """
    which = households["tariff"].to_numpy()
    income = households["income"].to_numpy() if "income" in households else 1e9
    schedule = stack(tariffs, which)
    noise, taste = rng.normal(size=(2, len(which))) * np.array(sds)[:, None]
    taste = taste if heterogeneity is None else heterogeneity
    taste += households.assign(Intercept=1.0)[list(effects)].to_numpy() @ list(effects.values())
    log_use = best_log_use(conditional_demand(schedule, income, beta) + taste, schedule) + noise
    households = households.assign(tariff=[f"t{number + 1}" for number in which])
    households.insert(0, "quantity", np.exp(log_use))
    truth = {"price_elasticity": beta[0]}
    if "income" in households:
        truth["income_elasticity"] = beta[1]
    truth |= {f"effect[{name}]": value for name, value in effects.items()}
    truth |= {"noise_sd": sds[0], "heterogeneity_sd": sds[1]}
    tables = {"households": households, "tariffs": tariff_table(tariffs)}
    options = {"covariates": " + ".join(list(effects)[1:])}
    return Simulation(BlockRate, tables, truth_of(truth), options)


def two_block(rng: np.random.Generator, *, households: int = 1000) -> Simulation:
    """Section 4 of the paper, with its threshold of 0.5 read as a log.

    The rare household whose income is too low for separability to hold is drawn again.
    """
    price = np.empty((2, households))
    income = np.empty(households)
    again = np.arange(households)
    while len(again):
        price[:, again] = np.abs(rng.normal(1, 0.5, (2, len(again)))).cumsum(0)
        income[again] = np.abs(rng.normal(2, 0.5, len(again)))
        gain = np.log1p((price[1] - price[0]) * np.exp(0.5) / income)
        again = np.flatnonzero(-0.6 * np.log(price[1] / price[0]) + 0.3 * gain > 0)
    tariffs = [Tariff(each, np.exp([0.5]), 0.0) for each in price.T]
    table = pd.DataFrame(
        {"tariff": range(households), "income": income, "z": rng.normal(size=households)}
    )
    return simulation(rng, table, tariffs, (-0.6, 0.3), {"Intercept": 0.1, "z": 0.1}, (0.3, 0.1))


def tokyo_tariffs(rng: np.random.Generator) -> list[Tariff]:
    """Twelve cities' tariffs of 5 to 11 blocks, in thousands of yen and cubic metres."""
    thresholds = np.array([16, 20, 30, 40, 60, 100, 200, 400, 1000, 2000.0])
    tariffs = []
    for blocks in (5, 6, 7, 7, 8, 8, 8, 8, 9, 9, 10, 11):
        upper = np.sort(rng.choice(thresholds[: blocks + 1], blocks - 1, replace=False))
        steps = np.append(np.log(rng.uniform(0.1, 0.2)), rng.uniform(0.4, 2, blocks - 1) / blocks)
        tariffs.append(
            Tariff(np.exp(steps.cumsum()).round(3), upper, round(rng.uniform(2.5, 4.5), 2))
        )
    return tariffs


def tokyo_households(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """Households with the means and spreads that the paper reports for its survey."""
    members = np.clip(rng.normal(3.05, 1.22, count).round(), 1, 7)
    rooms = np.clip((4.29 + 0.3 * (members - 3.05) + rng.normal(0, 1, count)).round(), 2, 8)
    return pd.DataFrame(
        {
            "tariff": rng.integers(12, size=count),
            "income": np.exp(rng.normal(6.93, 0.47, count)).round(),
            "members": members.astype(int),
            "rooms": rooms.astype(int),
            "floor": np.exp(0.43 + 0.2 * (rooms - 4.29) + rng.normal(0, 0.33, count)).round(2),
        }
    )


def tokyo(rng: np.random.Generator, *, households: int = 365) -> Simulation:
    """A look-alike of the paper's survey, which is not public. Its estimates are the truth."""
    tariffs = tokyo_tariffs(rng)
    table = tokyo_households(rng, households)
    return simulation(rng, table, tariffs, (-1.09, 0.067), TOKYO_EFFECTS, (0.42, 0.2))
