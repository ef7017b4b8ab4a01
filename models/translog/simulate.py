"""Simulated surveys: the paper's six designs, one with any number of goods, EASI, and one index."""

import functools

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.translog.choice import choose, with_curves
from demandzoo.kernels.translog.density import Engel
from demandzoo.kernels.translog.one_index import solve
from demandzoo.models.common.designs import Simulation, truth_of
from demandzoo.models.tables.errors import one_of, whole_number
from demandzoo.models.tables.limits import LIMITS
from demandzoo.models.translog.model import Translog

_ALPHA = np.array([0.13, 0.15, 0.17, 0.19, 0.21, 0.15])
_BETA = np.array(
    [
        [-0.40, 0.07, 0.06, -0.02, 0.08, 0.10],
        [0.07, -0.25, 0.09, 0.05, -0.11, 0.02],
        [0.06, 0.09, -0.50, 0.15, 0.07, 0.03],
        [-0.02, 0.05, 0.15, -0.21, -0.07, 0.09],
        [0.08, -0.11, 0.07, -0.07, -0.18, -0.05],
        [0.10, 0.02, 0.03, 0.09, -0.05, -0.30],
    ]
)
_CORRELATIONS = [-0.30, -0.20, -0.10, -0.15, -0.10, -0.25, -0.17, -0.12, -0.10, -0.18]
_choose = compiled(choose, "tobit")
_with_curves = compiled(with_curves, "tobit")


def _adding_up(block: np.ndarray) -> np.ndarray:
    """Border a matrix so that its rows and columns sum to zero."""
    border = np.vstack([np.eye(len(block)), -np.ones(len(block))])
    return border @ block @ border.T


def _true_values(
    names: list[str], alpha: np.ndarray, beta: np.ndarray, covariance: np.ndarray
) -> dict[str, float]:
    """The parameters under the labels of a fit's summary. `covariance` is that of all goods."""
    goods = len(names)
    sd = np.sqrt(np.diag(covariance))
    pairs = list(zip(*np.triu_indices(goods), strict=True))
    truth = {f"alpha[{name}]": value for name, value in zip(names, alpha, strict=True)}
    truth |= {f"beta[{names[i]},{names[j]}]": beta[i, j] for i, j in pairs}
    truth |= {f"error_sd[{name}]": value for name, value in zip(names, sd, strict=True)}
    truth |= {
        f"error_corr[{names[i]},{names[j]}]": covariance[i, j] / sd[i] / sd[j]
        for i, j in pairs
        if i < j and goods > 2
    }
    return truth


def survey(
    rng: np.random.Generator,
    households: int,
    alpha: np.ndarray,
    beta: np.ndarray,
    covariance: np.ndarray,
    price_sd: float,
    engel: np.ndarray | None = None,
    freedom: float | None = None,
    **options: str,
) -> Simulation:
    """Draw from a system whose `covariance` leaves out the last good.

    `engel` is [power, good], and `freedom` makes the errors Student.
    """
    goods = len(alpha)
    x = rng.normal(0, price_sd, (households, goods))
    errors = rng.normal(size=(households, goods - 1)) @ np.linalg.cholesky(covariance).T
    if freedom is not None:
        errors /= np.sqrt(rng.chisquare(freedom, (households, 1)) / freedom)
    budget = np.exp(rng.normal(4.6, 0.3 if engel is None else 0.5, households)).round(2)
    tobit = options.get("corners") == "tobit"
    if engel is not None:  # the budget now moves apart from prices, about the point where y is zero
        x -= np.log(budget)[:, None]
        x -= x.mean(0)
    market = alpha + x @ beta + np.column_stack([errors, -errors.sum(1)])
    if engel is not None:
        market = _with_curves(market, x, beta, Engel(engel, np.array(1.0 - tobit)), tobit=tobit)[0]
    shares = np.asarray(_choose(market, beta, tobit=tobit).shares)
    names = [f"s{k + 1}" for k in range(goods)]
    prices = [f"p{k + 1}" for k in range(goods)]
    table = pd.DataFrame(
        np.column_stack([shares, np.exp(x) * budget[:, None]]), columns=names + prices
    )

    truth = _true_values(names, alpha, beta, _adding_up(covariance))
    if engel is not None:
        for (power, good), value in np.ndenumerate(engel):
            truth[f"engel[{names[good]},{power + 1}]"] = value
    if freedom is not None:
        truth["error_freedom"] = freedom
    keywords = {"shares": names, "prices": prices, "budget": "budget", **options}
    return Simulation(
        Translog, {"households": table.assign(budget=budget)}, truth_of(truth), keywords
    )


def _paper(
    form: str, number: int, rng: np.random.Generator, *, households: int = 5000
) -> Simulation:
    correlation = np.zeros((5, 5))
    correlation[np.triu_indices(5, 1)] = _CORRELATIONS
    covariance = 0.01 * number * (np.eye(5) + correlation + correlation.T)
    beta = _adding_up(_BETA[:5, :5]) if form == "linear" else _BETA
    return survey(rng, households, _ALPHA, beta, covariance, 0.1 * number, form=form)


def _design(form: str, number: int) -> functools.partial[Simulation]:
    design = functools.partial(_paper, form, number)
    design.__doc__ = f"The paper's data set {number}, from the {form} form."
    return design


linear_1 = _design("linear", 1)
linear_2 = _design("linear", 2)
linear_3 = _design("linear", 3)
nonlinear_1 = _design("nonlinear", 1)
nonlinear_2 = _design("nonlinear", 2)
nonlinear_3 = _design("nonlinear", 3)


def many_goods(
    rng: np.random.Generator, *, goods: int = 20, households: int = 10_000
) -> Simulation:
    """The linear form with any number of goods, about a quarter of whose shares are zero."""
    whole_number("goods", goods, 2)
    alpha = rng.dirichlet(np.full(goods, 20.0))
    links = np.triu(rng.uniform(0.5, 3.5, (goods, goods)), 1) * np.outer(alpha, alpha)
    beta = links + links.T - np.diag((links + links.T).sum(1))
    covariance = (np.diag(alpha) - np.outer(alpha, alpha))[:-1, :-1] * 1.3 / goods
    return survey(rng, households, alpha, beta, covariance, 0.3, form="linear")


def easi(
    rng: np.random.Generator,
    *,
    households: int = 3000,
    corners: str = "virtual-prices",
    freedom: float | None = None,
) -> Simulation:
    """Five goods with curved Engel curves. About a third of the shares are zero."""
    alpha = np.array([0.1, 0.05, 0.15, 0.3, 0.4])
    engel = np.array(
        [[-0.1, 0.08, 0.05, -0.08, 0.05], [0.02, 0, -0.02, 0.01, -0.01], [0.005, -0.005, 0, 0, 0]]
    )
    options = {"form": "easi", "corners": corners} | ({"errors": "student"} if freedom else {})
    centring = np.eye(5) - 1 / 5
    return survey(
        rng,
        households,
        alpha,
        -1.2 * centring,
        0.04 * centring[:4, :4],
        0.25,
        engel,
        freedom,
        **options,
    )


def one_index(
    rng: np.random.Generator, *, goods: int = 25, households: int = 3000, errors: str = "normal"
) -> Simulation:
    """One slope for each good. With 25 goods, about 75% of the shares are zero."""
    whole_number("goods", goods, 3)
    one_of("errors", errors, ("normal", "student"))
    slope = rng.uniform(2, 6, goods) / goods
    typical_sd = (1.5 if errors == "normal" else 0.8) * min(goods / 25, 1) ** 0.5
    taste_sd = typical_sd * rng.uniform(0.6, 1.4, goods)
    alpha = slope * rng.normal(0, 0.3, goods)
    alpha += (1 - alpha.sum()) * slope / slope.sum()
    x = rng.normal(0, 0.4, (households, goods))
    shocks = rng.normal(size=x.shape) if errors == "normal" else rng.standard_t(2, x.shape)
    latent = alpha - slope * (x - taste_sd * shocks)
    shares = np.asarray(compiled(solve)(latent, slope[None]).shares)
    budget = np.exp(rng.normal(4.6, 0.3, households)).round(2)
    names = [f"s{k + 1}" for k in range(goods)]
    prices = [f"p{k + 1}" for k in range(goods)]
    table = pd.DataFrame(
        np.column_stack([shares, np.exp(x) * budget[:, None], budget]),
        columns=[*names, *prices, "budget"],
    )

    by_good = {"alpha": alpha, "error_sd": slope * taste_sd, "slope": slope, "taste_sd": taste_sd}
    truth = {f"{site}[{name}]": x[k] for site, x in by_good.items() for k, name in enumerate(names)}
    if goods <= LIMITS["goods with free slopes"]:
        beta = np.outer(slope, slope) / slope.sum() - np.diag(slope)
        pairs = zip(*np.triu_indices(goods), strict=True)
        truth |= {f"beta[{names[i]},{names[j]}]": beta[i, j] for i, j in pairs}
    options = {"shares": names, "prices": prices, "budget": "budget", "slopes": "one-index"}
    return Simulation(
        Translog, {"households": table}, truth_of(truth), options | {"errors": errors}
    )
