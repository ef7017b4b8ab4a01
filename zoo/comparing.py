"""`dz.compare`."""

import math
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.checks import not_run
from demandzoo.models.common.economics import Pointwise
from demandzoo.models.tables.errors import DataError, whole_number
from demandzoo.models.tables.limits import require_key_seed
from demandzoo.results.arviz_data import arviz, inference_data
from demandzoo.results.fit import Fit

MOST_PARETO_K = 0.7
_MOST_AT_ONCE = 5_000_000  # log likelihoods that ArviZ is given, to bound its memory


def _loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's leave-one-out log density and Pareto k, from ArviZ."""
    found = []
    parts = math.ceil(log_likelihood.size / _MOST_AT_ONCE)
    for part in np.array_split(log_likelihood, parts, axis=1):
        group = xr.Dataset({"y": (("chain", "draw", "row"), part[None])})
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # large k's are counted in the table
            data = inference_data({"posterior": group, "log_likelihood": group})
            loo = arviz().loo(data, pointwise=True, reff=1.0)  # the draws are thinned
        found.append([loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i, loo.pareto_k])
    elpd, k = np.concatenate(found, axis=1)
    return elpd, k


def _warning(fit: Fit, high_k: int, observations: int, p_dic: float) -> str:
    """Every reason to doubt one fit's figures."""
    reasons = []
    if not fit.converged:
        reasons.append("The fit has not converged.")
    if fit.run["checks_passed"] is False:
        reasons.append("The fit failed a check.")
    if missing := not_run(fit.run["checks"]):
        reasons.append(f"These checks could not be run on the fit: {missing}.")
    if high_k:
        reasons.append(
            f"LOO is unreliable, and too optimistic, for {high_k:,} of {observations:,} "
            "observations."
        )
    if not p_dic > 0:
        reasons.append("DIC is unreliable: p_dic is not positive.")
    return " ".join(reasons)


def _on_one_scale(fits: Mapping[str, Fit], draws: int, seed: int) -> dict[str, Pointwise]:
    """Each fit's log likelihoods. A survey's are of its quantities, if any fit knows those."""
    found: dict[str, Pointwise] = {}
    for name, fit in fits.items():
        with numerics():
            found[name] = fit.model.economics.pointwise(fit._draws(), draws, seed)
        first = next(iter(fits))
        ours = found[name].observed
        theirs = found[first].observed
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-5, atol=0):
            raise DataError(
                f"'{name}' and '{first}' were fitted to different data. Fit both to the same rows "
                "in the same order, with the same units and rounding."
            )
    jacobians = [each.log_jacobian for each in found.values() if each.log_jacobian is not None]
    if not jacobians:
        return found
    return {name: each.of_quantities(jacobians[0]) for name, each in found.items()}


def compare(fits: Mapping[str, Fit], *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
    """DIC and PSIS-LOO for fits to the same data, with the best by LOO first.

    `dic` is `deviance_at_mean` + 2·`p_dic`; lower is better. `elpd_loo` is the log density of each
    observation when it is left out; higher is better. `elpd_diff` is the shortfall from the best,
    with its standard error. `high_k` counts the observations whose Pareto k is above 0.7, for which
    LOO is unreliable. `likelihood` says what both were computed on.

    Translog and Kuhn–Tucker fits of one survey are compared on the density of its quantities. The
    translog's table must have the same households in the same order, with the outside good as one
    of its goods.

    Args:
        fits: The fits, by name.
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
    require_key_seed(seed)
    for name, pointwise in _on_one_scale(fits, draws, seed).items():
        elpds[name], pareto_k = _loo(pointwise.draws)
        dic = pointwise.dic()
        high_k = int((~(pareto_k <= MOST_PARETO_K)).sum())
        rows[name] = {
            **dic,
            "elpd_loo": elpds[name].sum(),
            "se": (len(pareto_k) * elpds[name].var()) ** 0.5,
            "p_loo": (
                logsumexp(pointwise.draws, 0) - np.log(len(pointwise.draws)) - elpds[name]
            ).sum(),
            "max_k": pareto_k.max(),
            "high_k": high_k,
            "likelihood": pointwise.of,
            "warning": _warning(fits[name], high_k, len(pareto_k), dic["p_dic"]),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit")
    table = table.sort_values("elpd_loo", ascending=False)
    gaps = np.array([elpds[table.index[0]] - elpds[name] for name in table.index])
    table.insert(3, "dic_rank", table["dic"].rank(method="min", na_option="bottom").astype(int))
    table.insert(7, "elpd_diff", gaps.sum(1))
    table.insert(8, "diff_se", (gaps.shape[1] * gaps.var(1)) ** 0.5)
    return table
