"""`dz.compare`."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from demandzoo.kernels.cores import numerics
from demandzoo.models.tables.errors import DataError, whole_number
from demandzoo.results.arviz_data import arviz, inference_data
from demandzoo.results.fit import Fit

MOST_PARETO_K = 0.7


def _loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's leave-one-out log density and Pareto k, from ArviZ."""
    found = []
    for part in np.array_split(log_likelihood, -(-log_likelihood.size // 5_000_000), axis=1):
        group = xr.Dataset({"y": (("chain", "draw", "row"), part[None])})
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # large k's are counted in the table
            data = inference_data({"posterior": group, "log_likelihood": group})
            loo = arviz().loo(data, pointwise=True, reff=1.0)  # the draws are thinned
        found.append([loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i, loo.pareto_k])
    elpd, k = np.concatenate(found, axis=1)
    return elpd, k


def compare(fits: Mapping[str, Fit], *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
    """DIC and PSIS-LOO for fits to the same data, with the best by LOO first.

    `dic` is `deviance_at_mean` + 2·`p_dic`; lower is better. `elpd_loo` is the log density of each
    observation when it is left out; higher is better. `elpd_diff` is the shortfall from the best,
    with its standard error. `high_k` counts the observations whose Pareto k is above 0.7, for which
    LOO is unreliable. `likelihood` says what both were computed on.

    Args:
        fits: The fits, by name or in a list.
        draws: How many posterior draws to use.
        seed: The seed for a panel's household effects.

    Examples:
        >>> dz.compare({"panel": panel, "pooled": pooled})
    """
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(x, Fit) for x in fits.values())
    ):
        raise DataError(
            'Give two or more fits by name, as in dz.compare({"a": fit_a, "b": fit_b}).'
        )
    whole_number("draws", draws, 100)
    rows = {}
    elpds = {}
    observed = None
    for name, fit in fits.items():
        with numerics():
            found = fit.model.economics.pointwise(fit._draws(), draws, seed)
        if observed is not None and not np.array_equal(found.observed, observed):
            raise DataError(
                f"'{name}' and '{next(iter(fits))}' were fitted to different data. Fit both to the "
                "same rows in the same order, with the same units and rounding."
            )
        observed = found.observed
        elpds[name], k = _loo(found.draws)
        dic = found.dic()
        high = int((~(k <= MOST_PARETO_K)).sum())
        notes = [] if fit.converged else ["The fit has not converged."]
        notes += ["The fit failed a check."] * (fit.run["checks_passed"] is False)
        notes += [
            f"LOO is unreliable, and too kind, for {high:,} of {len(k):,} observations."
        ] * bool(high)
        notes += ["DIC is unreliable: p_dic is not positive."] * (not dic["p_dic"] > 0)
        rows[name] = {
            **dic,
            "elpd_loo": elpds[name].sum(),
            "se": (len(k) * elpds[name].var()) ** 0.5,
            "p_loo": (logsumexp(found.draws, 0) - np.log(len(found.draws)) - elpds[name]).sum(),
            "max_k": k.max(),
            "high_k": high,
            "likelihood": found.of,
            "warning": " ".join(notes),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit")
    table = table.sort_values("elpd_loo", ascending=False)
    gaps = np.array([elpds[table.index[0]] - elpds[name] for name in table.index])
    table.insert(3, "dic_rank", table["dic"].rank(method="min", na_option="bottom").astype(int))
    table.insert(7, "elpd_diff", gaps.sum(1))
    table.insert(8, "diff_se", (gaps.shape[1] * gaps.var(1)) ** 0.5)
    return table
