import jax
import numpy as np
import pytest

import demandzoo as dz
from demandzoo.models.translog.simulate import survey

ALPHA = np.array([0.2, 0.3, 0.5])
COVARIANCE = np.array([[0.06, -0.02], [-0.02, 0.08]])
LINEAR = np.array([[-0.5, 0.2, 0.3], [0.2, -0.3, 0.1], [0.3, 0.1, -0.4]])
KINDS = {
    "linear": (LINEAR, {"form": "linear"}),
    "nonlinear": (LINEAR - np.diag([0.1, 0.05, 0.15]), {"form": "nonlinear"}),
    "tobit": (-LINEAR / 3, {"corners": "tobit"}),
}


@pytest.fixture(scope="session")
def three_goods():
    """Simulates a small survey of one kind, with an irrelevant demographic."""

    def make(kind, households=120):
        rng, (beta, options) = np.random.default_rng(0), KINDS[kind]
        with jax.enable_x64(True):
            made = survey(rng, households, ALPHA, beta, COVARIANCE, 0.4, **options)
        made.households["age"] = rng.normal(40, 10, households)
        made.options["demographics"] = "age"
        return made

    return make


@pytest.fixture(scope="session")
def fitted(three_goods):
    fits = {}

    def fit(kind):
        if kind not in fits:
            fits[kind] = dz.fit(three_goods(kind).model, draws=2000)
        return fits[kind]

    return fit


@pytest.fixture(params=KINDS)
def system(request):
    """α, β, Σ and whether the corners are tobit."""
    return ALPHA, KINDS[request.param][0], COVARIANCE, request.param == "tobit"
