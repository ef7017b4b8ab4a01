"""Simulation-based calibration of each model's default sampler, and of each code path.

The long tests write their rank plots to build/calibration.
"""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from small_models import (
    FALLING,
    concave_tobit,
    gaps_as_printed,
    kuhn_tucker,
    market,
    one_index,
    panel,
    tariffs,
    translog,
)

import demandzoo as dz
from demandzoo.calibration import Calibration
from demandzoo.kernels.approximations.modes import find_modes
from demandzoo.models.block_rate.inputs.data import Bills
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.model import Parts
from demandzoo.models.translog import distribution

VARIANTS = {
    "block-rate": lambda: tariffs(20),
    "block-rate-rounded": lambda: tariffs(20, rounding=0.5),
    "block-rate-mixture": lambda: tariffs(20, heterogeneity="mixture", components=3),
    "block-rate-falling": lambda: tariffs(20, FALLING),
    "block-rate-groups": lambda: tariffs(20, groups="tariff"),
    "block-rate-absorb": lambda: tariffs(20, absorb="town,season"),
    "block-rate-elasticity-by": lambda: tariffs(20, elasticity_by="season"),
    "block-rate-average-price": lambda: tariffs(20, perception="average"),
    "block-rate-blended-price": lambda: tariffs(20, perception="estimate"),
    "panel": lambda: panel(6),
    "panel-fixed": lambda: panel(6, effects="fixed"),
    "panel-random-choice": lambda: panel(6, choice="random"),
    "panel-slopes": lambda: panel(6, varying="z"),
    "panel-ar1": lambda: panel(6, serial="ar1"),
    "panel-absorb": lambda: panel(6, absorb="town,period"),
    "translog-linear": lambda: translog(25),
    "translog-nonlinear": lambda: translog(25, form="nonlinear"),
    "translog-global": lambda: translog(25, form="nonlinear", coherency="global"),
    "translog-tobit": lambda: translog(25, corners="tobit"),
    "translog-easi": lambda: translog(25, form="easi"),
    "translog-easi-tobit": lambda: translog(25, form="easi", corners="tobit"),
    "translog-concave-tobit": lambda: concave_tobit(25),
    "translog-student": lambda: translog(25, errors="student"),
    "translog-grid": lambda: translog(25, form="nonlinear", coherency="grid"),
    "translog-clusters-slopes-by": lambda: translog(40, clusters="village", slopes_by="group"),
    "one-index": lambda: one_index(40),
    "one-index-student-easi": lambda: one_index(40, errors="student", form="easi"),
    "kuhn-tucker": lambda: kuhn_tucker(40),
    "kuhn-tucker-normal-by-good": lambda: kuhn_tucker(40, errors="normal", scales="by-good"),
    "kuhn-tucker-clusters": lambda: kuhn_tucker(40, clusters="village"),
    "market-shares": lambda: market(3),
    "market-many-sales": lambda: market(3, size=10**6),
    "market-student-conduct": lambda: market(3, shocks="student", conduct="estimate"),
    "market-few-sales": lambda: market(2, size=60),
}
# Its first 200 are borderline by chance. A real error would only show more clearly in these.
REPLICATIONS = {"translog-nonlinear": 1000}


@pytest.mark.long
@pytest.mark.parametrize("name", VARIANTS)
def test_default_sampler(name):
    result = dz.calibrate(
        VARIANTS[name](), replications=REPLICATIONS.get(name, 200), progress=False
    )
    Path("build/calibration").mkdir(parents=True, exist_ok=True)
    Path(f"build/calibration/{name}.html").write_text(result.report(), encoding="utf-8")
    print(f"\n{name}: {result}")
    assert result.passed, result.p_values


@pytest.mark.long
def test_the_augmentation_as_the_paper_prints_it_is_caught(monkeypatch, request):
    request.addfinalizer(jax.clear_caches)  # so that no later test gets the wrong sampler
    jax.clear_caches()
    monkeypatch.setattr(distribution, "draw_gaps", gaps_as_printed)
    result = dz.calibrate(translog(25), sampler="gibbs", progress=False)
    print(f"\nas printed: {result}")
    assert not result.passed


class Spread(dz.Model):
    name, outcomes = "spread", ("quantity",)

    @staticmethod
    def default_program(data):
        sd = numpyro.sample("sd", dist.LogNormal())
        numpyro.sample("quantity", dist.Normal(jnp.zeros(1), sd), obs=data.quantity)


def test_an_exact_sampler_passes_and_a_dropped_jacobian_is_caught(monkeypatch):
    data = Bills(np.ones(1), *[None] * 8)
    result = dz.calibrate(Spread(data), replications=100)
    assert result.passed
    assert "Calibration passed" in result.report()

    def unadjusted(name, at):
        return jnp.exp(at.free[name]), jnp.zeros(())

    class Unadjusted(Sampling):
        def search(self, rng):
            wrong = dataclasses.replace(self.definition.plain_target(), coordinates=unadjusted)
            return wrong, find_modes(wrong, np.zeros((1, 1)), rng)

    class Wrong(Spread):
        parts = Parts(sampling=Unadjusted)

    assert not dz.calibrate(Wrong(data), replications=100).passed


def test_uniform_ranks_fail_about_once_in_a_hundred():
    rng, one = np.random.default_rng(0), Calibration(pd.DataFrame(np.zeros((200, 1), int)), 0)
    many = Calibration(pd.DataFrame(rng.integers(100, size=(200, 20_000))), 0)
    assert not one.passed
    assert abs((many.p_values <= 0.01).mean() - 0.01) < 4 * np.sqrt(
        0.01 * (1 / 20_000 + 1 / 50_000)
    )
