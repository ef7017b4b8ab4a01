"""Yonetani, Kanazawa, Myojo and Turnbull (2010): Tables 1 and 11, and the forecast."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from demandzoo.models.answers.replication import Call, Study, as_variances, beside
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.market.definition import paper_priors
from demandzoo.models.market.model import Market

# Mean tastes, their variances, cost effects, and the variances of the two shocks.
_TABLE_1 = (
    "3.05 1.84 1.95 1.89 2.00 2.16 .26 .44 .34 .35 .35 .35 1.00 .99 .99 .98 .97 .00039 .00021",
    ".056 .44 .58 .48 .43 .47 .13 .51 .28 .42 .29 .44 .056 .056 .057 .056 .052 .00048 .00014",
)
_TABLE_11 = (
    "3.06 1.99 2.01 1.91 2.00 1.94 .50 .93 .79 .78 .95 .84 .99 .98 .98 .98 .98 .0073 .0044",
    ".088 .62 .60 .61 .61 .62 .22 .91 .55 .63 .87 .76 .22 .23 .23 .23 .22 .0053 .0027",
)


def simulation_priors() -> dict[str, Prior]:
    """Appendix C.1 as printed. It gives the taste for x5, alone, a smaller variance."""
    scale = np.diag([1.2, 1.2, 1.2, 1.2, 1.2, 0.9])
    priors = paper_priors(6) | {"taste_covariance": dist.InverseWishart(10.0, scale)}
    del priors["taste_sd"]
    return priors


def diffuse_priors() -> dict[str, Prior]:
    """Appendix D."""
    return simulation_priors() | {
        **dict.fromkeys(("demand_shock_sd", "cost_shock_sd"), RootInverseGamma(2.5, 0.015)),
        "taste_covariance": dist.InverseWishart(10.0, 3 * np.eye(6)),
    }


def forecast_errors(predicted: pd.DataFrame, shares: np.ndarray) -> dict[str, float]:
    errors = np.abs(predicted["mean"].to_numpy() - shares)
    return {
        "mean_absolute_error": errors.mean(),
        "mean_per_cent_error": 100 * (errors / shares).mean(),
        "median_per_cent_error": 100 * np.median(errors / shares),
        "coverage_of_95": (
            (predicted["q2.5"].to_numpy() <= shares) & (shares <= predicted["q97.5"].to_numpy())
        ).mean(),
    }


def studies(fit_many: Call, simulate: Call, seed: int) -> Study:
    made = simulate("one-market", seed=seed)
    priors = simulation_priors(), diffuse_priors()
    results = fit_many([Market(**made.tables, **made.options | {"priors": x}) for x in priors])
    tables = {"Table 1": _TABLE_1, "Table 11": _TABLE_11}
    for (title, published), result in zip(tables.items(), results, strict=True):
        summary, truth = as_variances(result, made.truth, "_sd")
        means, sds = ([float(word) for word in line.split()] for line in published)
        yield title, beside(summary[:19], truth, means, sds)

    made = simulate("many-markets", seed=seed)
    later = made.products.query("market_ids > 30")
    [result] = fit_many([Market(**made.tables, **made.options, where="market_ids <= 30")])
    ours = forecast_errors(result.predict(later, made.agents), later["shares"].to_numpy())
    table = pd.DataFrame(
        {"ours": ours, "published": {"mean_absolute_error": 0.0037, "mean_per_cent_error": 48.86}}
    )
    yield (
        "Forecast shares in new markets, as for the 1996 cars. Those data are not public; ours "
        "are simulated.",
        table,
    )
