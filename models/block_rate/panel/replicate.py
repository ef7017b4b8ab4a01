"""The panel paper's Tables 4, 5 and 7."""

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.replication import LOOK_ALIKE, Call, Study, beside
from demandzoo.models.block_rate.panel.model import BlockRatePanel

_PUBLISHED = {
    "M1": (
        (-1.61, 0.17, -2.30, 0.38, 0.25, 0.039, 0.25, 0.18),
        (0.33, 0.079, 1.06, 0.082, 0.13, 0.19, 0.019, 0.027),
    ),
    "M3": (
        (-0.022, 0.24, 0.88, 0.17, 0.079, 0.027, 0.17, 0.11),
        (0.037, 0.087, 0.58, 0.042, 0.068, 0.11, 0.020, 0.012),
    ),
}
_DIC = {"M1": 146.41, "M2": 300.03, "M3": 385.97, "M4": 489.66}


def studies(fit_many: Call, simulate: Call, seed: int) -> Study:
    simulated = simulate("tokyo-panel", seed=seed)
    rows = {}
    models = [
        BlockRatePanel(
            **simulated.tables, **simulated.options, effects=effects, choice=choice, priors="paper"
        )
        for choice in ("utility", "random")
        for effects in ("random", "fixed")
    ]
    for name, result in zip(_DIC, fit_many(models), strict=True):
        if name in _PUBLISHED:
            title = f"Table {5 if name == 'M1' else 7}, model {name}. {LOOK_ALIKE}"
            yield title, beside(result.summary()[:8], simulated.truth, *_PUBLISHED[name])
        with numerics():
            rows[name] = result.model.economics.pointwise(result._draws(), 1000, seed).dic()
    # Ours is a density of use and the paper's of log use, which shifts every deviance alike.
    table = pd.DataFrame.from_dict(rows, orient="index")
    table[["deviance_at_mean", "dic"]] -= 2 * np.log(simulated.households["quantity"]).sum()
    yield f"Table 4. {LOOK_ALIKE}", table.assign(published_dic=pd.Series(_DIC))
