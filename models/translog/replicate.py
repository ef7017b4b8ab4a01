"""Millimet and Tchernis (2008), Tables 1 to 10. published.csv holds their means and sds."""

from importlib import resources

import numpy as np
import pandas as pd

from demandzoo.models.answers.replication import Call, Study, as_variances, beside

ZEROS = {  # per cent of households with no purchase of each good, and then with 0 to 5 zeros
    "nonlinear-1": (12.82, 7.38, 6.80, 3.98, 2.16, 13.20, 58.38, 36.98, 4.56, 0.08, 0, 0),
    "nonlinear-2": (23.84, 16.96, 18.04, 12.84, 7.94, 23.10, 26.16, 47.78, 23.26, 2.78, 0.02, 0),
    "nonlinear-3": (30.96, 24.14, 26.72, 19.92, 13.54, 29.78, 12.54, 40.14, 37.46, 9.44, 0.42, 0),
    "linear-1": (13.08, 7.98, 6.82, 3.96, 2.48, 17.62, 54.36, 39.48, 6.02, 0.14, 0, 0),
    "linear-2": (25.20, 19.14, 19.06, 12.60, 9.66, 31.64, 21.26, 45.58, 27.90, 5.12, 0.14, 0),
    "linear-3": (33.62, 26.70, 28.84, 20.02, 17.08, 39.80, 8.82, 35.42, 38.36, 15.76, 1.56, 0.08),
}
_COHERENCY = {  # mean, median, sd and most rejections, and the share that is not globally coherent
    "nonlinear-1": (0.01, 0, 0.07, 1, 0.38),
    "nonlinear-2": (0.10, 0, 0.33, 4, 0.46),
    "nonlinear-3": (0.21, 0, 0.52, 5, 0.56),
    "linear-1": (0, 0, 0, 0, 0.0004),
    "linear-2": (0, 0, 0, 0, 0),
    "linear-3": (0, 0, 0, 0, 0),
}


def studies(fit_many: Call, simulate: Call, seed: int) -> Study:
    """Fit the paper's six designs, and yield each table's title and figures beside its own."""
    with resources.files(__package__).joinpath("published.csv").open() as file:
        published = pd.read_csv(file, index_col=["table", "parameter"])
    labels = [*(f"no good {k + 1}" for k in range(6)), *(f"{k} zeros" for k in range(6))]
    for form, first in (("nonlinear", 1), ("linear", 6)):
        zeros = {}
        coherency = {}
        estimates = []
        simulated = [simulate(f"{form}-{number}", seed=seed) for number in (1, 2, 3)]
        results = fit_many([made.model for made in simulated], sampler="gibbs")
        for number, made, result in zip((1, 2, 3), simulated, results, strict=True):
            design = f"{form}-{number}"
            ours = f"ours_{number}"
            theirs = f"published_{number}"
            zero = made.model.data.shares == 0
            zeros[ours] = 100 * np.append(
                zero.mean(0), np.bincount(zero.sum(1), minlength=6) / len(zero)
            )
            zeros[theirs] = np.array(ZEROS[design])
            coherency[ours] = result.coherency()[1:6]
            coherency[theirs] = pd.Series(_COHERENCY[design], coherency[ours].index)
            printed = published.loc[first + 1 + number]
            summary, truth = as_variances(result, made.truth, "error_sd")
            figures = printed["published_mean"], printed["published_sd"]
            estimates.append(beside(summary.loc[printed.index], truth, *figures))
        yield (
            f"Table {first}: zeros in per cent, {form} form, by data set",
            pd.DataFrame(zeros, pd.Index(labels, name="households")),
        )
        yield (
            f"Table {first + 1}: coherency, {form} form, by data set",
            pd.DataFrame(coherency).rename_axis("statistic"),
        )
        for number, table in enumerate(estimates, 1):
            yield f"Table {first + 1 + number}: estimates, {form} form, data set {number}", table
