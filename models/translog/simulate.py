"""Simulated surveys: the paper's six designs, and one with any number of goods."""

import functools

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.translog.corners import choose
from demandzoo.models.common.designs import Simulation, truth_of
from demandzoo.models.tables.errors import whole_number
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


def _adding_up(block: np.ndarray) -> np.ndarray:
    """Border a matrix so that its rows and columns sum to zero."""
    border = np.vstack([np.eye(len(block)), -np.ones(len(block))])
    return border @ block @ border.T


def survey(
    rng: np.random.Generator,
    households: int,
    alpha: np.ndarray,
    beta: np.ndarray,
    covariance: np.ndarray,
    price_sd: float,
    **options: str,
) -> Simulation:
    """Draw from a system whose `covariance` leaves out the last good."""
    goods, whole = len(alpha), _adding_up(covariance)
    x = rng.normal(0, price_sd, (households, goods))
    errors = rng.normal(size=(households, goods - 1)) @ np.linalg.cholesky(covariance).T
    market = alpha + x @ beta + np.column_stack([errors, -errors.sum(1)])
    shares = np.asarray(_choose(market, beta, tobit=options.get("corners") == "tobit").shares)
    budget = np.exp(rng.normal(4.6, 0.3, households)).round(2)
    names, prices = ([f"{letter}{k + 1}" for k in range(goods)] for letter in "sp")
    table = pd.DataFrame(
        np.column_stack([shares, np.exp(x) * budget[:, None]]), columns=names + prices
    )

    sd, pairs = np.sqrt(np.diag(whole)), list(zip(*np.triu_indices(goods), strict=True))
    truth = {f"alpha[{name}]": value for name, value in zip(names, alpha, strict=True)}
    truth |= {f"beta[{names[i]},{names[j]}]": beta[i, j] for i, j in pairs}
    truth |= {f"error_sd[{name}]": value for name, value in zip(names, sd, strict=True)}
    truth |= {
        f"error_corr[{names[i]},{names[j]}]": whole[i, j] / sd[i] / sd[j]
        for i, j in pairs
        if i < j and goods > 2
    }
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


linear_1, linear_2, linear_3 = (_design("linear", number) for number in (1, 2, 3))
nonlinear_1, nonlinear_2, nonlinear_3 = (_design("nonlinear", number) for number in (1, 2, 3))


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
