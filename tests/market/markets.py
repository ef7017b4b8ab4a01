"""Two small markets, with made-up draws in place of a fit."""

import functools
import inspect

import numpy as np
import pandas as pd

import demandzoo as dz
from demandzoo.models.common.claims import Claim
from demandzoo.models.market import claims, program

OF_QUESTIONS = [
    claim for name, claim in vars(claims).items() if isinstance(claim, Claim) and name.islower()
]
_rng = np.random.default_rng(0)
TABLES = {
    "products": pd.DataFrame(
        {
            "market_ids": [1] * 5 + [2] * 4,
            "product_ids": [f"p{j}" for j in (1, 2, 3, 4, 5, 1, 3, 4, 5)],
            "firm_ids": [1, 1, 2, 3, 4, 1, 2, 3, 4],
            "x": _rng.normal(0, 0.5, 9),
            "prices": _rng.uniform(1.5, 2, 9),
            "shares": _rng.uniform(0.04, 0.12, 9),
        }
    ),
    "agents": pd.DataFrame({"market_ids": np.repeat([1, 2], 6), "income": _rng.uniform(8, 12, 12)}),
}
SIZES = TABLES["products"]["market_ids"].map({1: 100, 2: 300})
OPTIONS = {"characteristics": "x", "random": "0 + x", "price": "over-income", "consumers": 6}
VALUES = {
    "price_taste": np.float64(25),
    "taste_sd": np.array([0.8]),
    "taste_mean": np.array([2.5, 0.5]),
    "cost_effect": np.array([0.2]),
    "demand_shock_sd": np.float64(0.4),
    "cost_shock_sd": np.float64(0.15),
}


def draws_at(values, count=2):
    return {name: np.repeat(np.asarray(x)[None], count, 0) for name, x in values.items()}


def changed_program(changes):
    source, names = inspect.getsource(program), {}
    for old, new in changes.items():
        assert old in source
        source = source.replace(old, new)
    exec(source, names)
    return names["market"]


@functools.cache
def _model(changes, sales):
    products = TABLES["products"]
    if sales:
        products = products.assign(sales=(products["shares"] * SIZES).round(), market_size=SIZES)
    edited = changed_program(dict(changes)) if changes else None
    return dz.Market(products, TABLES["agents"], **OPTIONS, nodes="fixed", program=edited)


def model_with(changes, sales=False):
    """The same object for the same changes, so that tests share what it has compiled."""
    return _model(tuple(changes.items()), sales)
