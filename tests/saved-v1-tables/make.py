"""How demandzoo 0.1.0 made these fits. A later version must not write over them.

Each has tables that later versions read otherwise. `answers.npz` holds what 0.1.0 gave for
`predict(draws=4)`, and the posterior means after `extend(8)`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import demandzoo as dz

TARIFFS = pd.DataFrame(
    {
        "tariff": ["a", "a", "a.", "a."],
        "upper": [8, None, 12, None],
        "price": [1.0, 2.0, 1.5, 3.0],
        "Fixed charge": 5.0,
        "minimum": 9.0,
    }
)


def bills(rng: np.random.Generator) -> pd.DataFrame:
    columns = {"tariff": np.resize(["a", "a."], 36), "kind": np.repeat(["home", "home."], [30, 6])}
    columns |= {"quantity": rng.lognormal(2.3, 0.5, 36), "income": rng.lognormal(6, 0.3, 36)}
    return pd.DataFrame(columns)


def block_rate(rng: np.random.Generator) -> dz.Model:
    zone = pd.Categorical(np.resize(["North", "north", "South"], 36))
    table = bills(rng).assign(zone=zone)
    return dz.BlockRate(table, TARIFFS, covariates="zone", where="kind == 'home'")


def block_rate_panel(rng: np.random.Generator) -> dz.Model:
    ids = np.repeat(["h1", "h1.", "ｈ1", *"bcdefg"], 4)
    table = bills(rng).assign(household=ids, period=np.resize(np.arange(4), 36))
    return dz.BlockRatePanel(table, TARIFFS, income=None)


def translog(rng: np.random.Generator) -> dz.Model:
    values = np.hstack([rng.dirichlet([9, 9], 30), rng.lognormal(0, 0.3, (30, 2))])
    table = pd.DataFrame(values, columns=[*"abpq"]).assign(town=np.resize(["St", "St.", "Ur"], 30))
    return dz.Translog(table, shares="a,b", prices="p,q", demographics="town")


def market(rng: np.random.Generator) -> dz.Model:
    firms = np.resize(["Acme Inc", "Acme Inc.", "Zed"], 18)
    columns = {"market_ids": np.arange(18) // 3, "firm_ids": firms}
    columns |= {"prices": rng.uniform(1.5, 2, 18), "shares": rng.uniform(0.05, 0.15, 18)}
    return dz.Market(pd.DataFrame(columns))


if __name__ == "__main__":
    for make in (block_rate, block_rate_panel, translog, market):
        model = make(np.random.default_rng(0))
        folder = Path(sys.argv[1], model.name)
        fit = dz.fit(model, chains=1, draws=4, warmup=20, progress=False)
        fit.save(folder)
        (folder / "report.html").unlink()
        longer = fit.extend(8, progress=False).summary()["mean"].to_numpy()
        predicted = fit.predict(draws=4).select_dtypes("number").to_numpy()
        np.savez_compressed(folder / "answers.npz", predict=predicted, extended=longer)
