"""How often coherency binds: the statistics of the paper's Tables 2 and 7."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from demandzoo.kernels.translog.coherency import concave, globally_coherent
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.programs import Program, each_draw
from demandzoo.models.translog.distribution import distribution_at
from demandzoo.models.translog.inputs.data import Survey


def _curvature(program: Program, values: Values, _: PRNGKeyArray, blank: Survey) -> Values:
    distribution = distribution_at(program, blank, values)
    if blank.one_index is not None:  # its β is coherent everywhere if its slopes are positive
        return dict.fromkeys(("not_concave", "not_global"), (distribution.slope <= 0).any())
    return {
        "not_concave": ~concave(distribution.system.beta, distribution.data.linear),
        "not_global": ~globally_coherent(distribution.system.beta, distribution.data.linear),
    }


def coherency_statistics(
    program: Program, draws: Draws, blank: Survey, rejected: np.ndarray | None
) -> pd.Series:
    """`rejected` says of each draw whether its proposal was incoherent, if that was recorded."""
    flags = each_draw(_curvature, program, draws, jax.random.key(0), blank)
    # The paper draws until one is coherent, so its count is the length of a run of rejections.
    runs = pd.Series(
        [] if rejected is None else np.diff(np.flatnonzero(~rejected)) - 1, dtype=float
    )
    statistics = {
        "rejected_share": np.nan if rejected is None else rejected.mean(),
        **{f"rejections_{name}": runs.agg(name) for name in ("mean", "median", "std", "max")},
        "not_globally_coherent": float(flags["not_global"].mean()),
        "positive_eigenvalue": float(flags["not_concave"].mean()),
    }
    return pd.Series(statistics, name="value").rename_axis("statistic")
