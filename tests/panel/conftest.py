import numpy as np
import pandas as pd
import pytest

import demandzoo as dz


@pytest.fixture(scope="session")
def small():
    """Twelve households with up to five bills: unbalanced, unsorted, with gaps."""
    rng = np.random.default_rng(0)
    tariffs = pd.DataFrame(
        {
            "tariff": ["a", "a", "b", "b", "b", "c"],
            "upper": [1.2, None, 0.7, 1.8, None, None],
            "price": [0.5, 1.0, 0.6, 1.2, 2.0, 1.6],
        }
    )
    bills = pd.DataFrame({"household": np.arange(60) // 5, "period": np.arange(60) % 5})
    bills["tariff"], bills["z"] = rng.choice(["a", "b", "c"], 60), rng.normal(size=60)
    price = bills["tariff"].map({"a": 0.7, "b": 1.2, "c": 1.6})
    level = rng.normal(0, 0.4, 12)[bills["household"]] + 0.2 * bills["z"] - 0.5 * np.log(price)
    bills["quantity"] = np.exp(level + rng.normal(0, 0.55, 60))
    return bills.sample(48, random_state=0).reset_index(drop=True), tariffs


@pytest.fixture(scope="session")
def small_fit(small):
    return dz.fit(dz.BlockRatePanel(*small, covariates="z"), draws=400)
