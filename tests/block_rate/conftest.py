import numpy as np
import pandas as pd
import pytest

import demandzoo as dz


@pytest.fixture(scope="session")
def awkward():
    """Forty bills on a flat tariff, a free first block, equal prices, and values below one."""
    blocks = [
        ("flat", None, 0.8, 0.02),
        ("free", 0.7, 0.0, 0.1),
        ("free", 1.6, 0.9, 0.1),
        ("free", None, 1.5, 0.1),
        ("equal", 0.5, 0.4, 0.0),
        ("equal", 1.0, 0.4, 0.0),
        ("equal", None, 1.0, 0.0),
        ("four", 0.6, 0.3, 0.04),
        ("four", 1.2, 0.6, 0.04),
        ("four", 2.5, 1.2, 0.04),
        ("four", None, 2.5, 0.04),
    ]
    tariffs = pd.DataFrame(blocks, columns=["tariff", "upper", "price", "fixed"])
    rng = np.random.default_rng(0)
    households = pd.DataFrame(
        {
            "tariff": np.resize(["flat", "free", "equal", "four"], 40),
            "income": np.exp(rng.normal(0.3, 0.6, 40)),
            "z": rng.normal(size=40),
        }
    )
    price = households["tariff"].map({"flat": 0.8, "free": 0.9, "equal": 1.0, "four": 1.2})
    log_use = -0.6 * np.log(price) + 0.2 * np.log(households["income"]) + 0.2 * households["z"]
    return households.assign(quantity=np.exp(log_use + rng.normal(0, 0.6, 40))), tariffs


@pytest.fixture(scope="session")
def awkward_fit(awkward):
    return dz.fit(dz.BlockRate(*awkward, covariates="z"), draws=4000)
