"""What the replications share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

Study = Iterator[tuple[str, pd.DataFrame]]
"""What a replication yields: the title and the table of each result."""

Call = Callable[..., Any]
LOOK_ALIKE = "The data are not public, so ours are simulated to look like them."


def beside(
    summary: pd.DataFrame, truth: pd.Series, means: Sequence[float], sds: Sequence[float]
) -> pd.DataFrame:
    """Our estimates, and the published ones for the same parameters in the same order."""
    table = summary[["mean", "sd"]].assign(published_mean=means, published_sd=sds)
    table.insert(0, "truth", truth)
    return table


def as_variances(fit: Any, truth: pd.Series, word: str) -> tuple[pd.DataFrame, pd.Series]:
    """The summary and the truth, with each sd whose name has `word` turned into a variance."""
    table = fit.summary()[["mean", "sd"]]
    truth = truth.copy()
    names = {name: name.replace("_sd", "_variance") for name in table.index if word in name}
    for name in names:
        squares = fit._parameters[name] ** 2
        table.loc[name] = (squares.mean(), squares.std())
        truth[name] = truth[name] ** 2
    return table.rename(names), truth.rename(names)
