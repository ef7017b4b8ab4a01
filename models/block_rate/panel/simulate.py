"""Simulated panels: a look-alike of the paper's Tokyo survey, and one like a utility's bills."""

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.panel.model import BlockRatePanel
from demandzoo.models.block_rate.simulate import simulation, tokyo_households, tokyo_tariffs
from demandzoo.models.block_rate.tariffs.schedules import Tariff
from demandzoo.models.common.designs import Simulation, truth_of
from demandzoo.models.tables.errors import DataError


def _as_panel(simulated: Simulation, truth: dict[str, float], **options: str) -> Simulation:
    return Simulation(
        BlockRatePanel,
        simulated.tables,
        truth_of(dict(simulated.truth) | truth),
        simulated.options | options,
    )


def tokyo_panel(rng: np.random.Generator, *, households: int = 135) -> Simulation:
    """Two periods, with every effect varying. The paper's estimates for M1 are the truth."""
    tariffs = tokyo_tariffs(rng)
    people = tokyo_households(rng, households)
    table = people.loc[people.index.repeat(2)].rename_axis("household").reset_index()
    table.insert(1, "period", np.tile([2006, 2007], households))
    effects = {"Intercept": -2.3, "members": 0.38, "rooms": 0.25, "floor": 0.039}
    sds = np.array([0.3, 0.08, 0.06, 0.1])
    household_effects = (rng.normal(size=(households, 4)) * sds).repeat(2, axis=0)
    shift = (household_effects * table.assign(Intercept=1.0)[list(effects)].to_numpy()).sum(1)
    simulated = simulation(
        rng,
        table,
        tariffs,
        (-1.61, 0.17),
        effects,
        (0.25, 0.18),
        shift + rng.normal(0, 0.18, len(table)),
    )
    truth = {f"effect_sd[{name}]": sd for name, sd in zip(effects, sds, strict=True)}
    return _as_panel(simulated, truth, varying=simulated.options["covariates"])


def utility_panel(
    rng: np.random.Generator, *, households: int = 1000, autocorrelation: float = 0.0
) -> Simulation:
    """Twelve two-monthly bills each, with no incomes. Half of the town gets a dearer tariff."""
    if not -1 < autocorrelation < 1:
        raise DataError(f"`autocorrelation` is {autocorrelation}. Give a value between -1 and 1.")
    upper = np.array([14.0, 30.0])
    tariffs = [
        Tariff(np.array(prices), upper, 10.0) for prices in ([2.0, 3.0, 4.5], [2.4, 4.2, 7.0])
    ]
    household, period = np.divmod(np.arange(12 * households), 12)
    dates = pd.date_range("2022-01-01", periods=12, freq="2MS")[period]
    table = pd.DataFrame({"household": household, "period": dates.strftime("%Y-%m-%d")})
    table["tariff"] = ((period >= 6) & (household % 2 == 0)).astype(int)
    table["summer"] = dates.month.isin([5, 7, 9]).astype(int)
    v = rng.normal(0, 0.25, (12, households))
    for t in range(1, 12):
        v[t] = autocorrelation * v[t - 1] + (1 - autocorrelation**2) ** 0.5 * v[t]
    shift = rng.normal(0, 0.5, households)[household] + v.T.ravel()
    simulated = simulation(
        rng, table, tariffs, (-0.5, 0.0), {"Intercept": 3.4, "summer": 0.3}, (0.12, 0.25), shift
    )
    if autocorrelation:
        return _as_panel(
            simulated,
            {"effect_sd[Intercept]": 0.5, "autocorrelation": autocorrelation},
            serial="ar1",
        )
    return _as_panel(simulated, {"effect_sd[Intercept]": 0.5})
