import numpy as np
import pytest

import demandzoo as dz


@pytest.fixture(scope="session")
def trips():
    """Three sites, with weights. Every tenth household cannot reach the third."""
    table = dz.simulate("recreation", goods=3, households=300).purchases
    table = table.assign(weight=1.0 + table["household"] % 3)
    far = (table["good"] == "site3") & (table["household"] % 10 == 0) & (table["quantity"] == 0)
    return table[~far].assign(region=lambda x: np.where(x["urban"], "town", "country"))


@pytest.fixture(scope="session")
def fit(trips):
    model = dz.KuhnTucker(trips, covariates="quality + urban", weights="weight")
    return dz.fit(model, progress=False)
