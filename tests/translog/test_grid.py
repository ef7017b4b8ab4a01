"""Coherency on a grid of prices, where two goods give the answer by hand."""

import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import demandzoo as dz

SLOPE = 0.2
RELATIVE_PRICE = np.linspace(-0.5, 0.5, 41)  # in logs
WIDEST_RANGE = np.expm1((np.sqrt(0.25 - SLOPE) - 0.5 * SLOPE) / SLOPE)
"""The first share is ½ + 0.2·x, which is coherent while s(1 − s) ≥ 0.2. This is 0.855."""


def survey(**options):
    share = 0.5 + SLOPE * RELATIVE_PRICE + np.random.default_rng(0).normal(0, 0.02, 41)
    table = pd.DataFrame({"a": share, "b": 1 - share, "p": np.exp(RELATIVE_PRICE), "q": 1.0})
    return dz.Translog(table, shares="a,b", prices="p,q", **options)


@pytest.mark.parametrize(
    ("options", "coherent"),
    [
        ({"coherency": "local"}, True),
        ({"coherency": "grid"}, True),
        ({"coherency": "grid", "price_range": WIDEST_RANGE - 0.01}, True),
        ({"coherency": "grid", "price_range": WIDEST_RANGE + 0.01}, False),
        ({"coherency": "global"}, False),
    ],
)
def test_the_density_ends_where_the_grid_meets_an_incoherent_price(x64, options, coherent):
    model = survey(**options)
    values = {
        "centred_alpha": np.array([0.5]),
        "centred_beta": np.array([-SLOPE]),
        "centred_covariance": np.array([[4e-4]]),
        "gap": np.zeros(0),
    }
    assert np.isfinite(log_density(model.program, (model.data,), {}, values)[0]) == coherent


@pytest.mark.long
def test_every_draw_is_coherent_on_the_grid_where_that_binds():
    draws = dz.fit(survey(coherency="grid", price_range=1.0), progress=False)._draws()
    slope = draws["beta"][:, 0, 0]
    furthest = np.abs(draws["centred_alpha"][:, 0] - 0.5) + slope * (0.5 + np.log(2))
    room = 0.25 - furthest**2 - slope
    assert 0 <= room.min() < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"price_range": 0.5}, 'is for coherency="grid"'),
        ({"coherency": "grid", "price_range": 0}, "above 0"),
        ({"coherency": "grid", "corners": "tobit"}, "is for virtual prices"),
    ],
)
def test_options_that_would_be_ignored_are_refused(options, message):
    with pytest.raises(dz.DataError, match=message):
        survey(**options)
