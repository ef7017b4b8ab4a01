"""A model's kernel, program and fit work with NumPyro's and ArviZ's own tools."""

import inspect
import pydoc
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import Z
from numpyro.infer import MCMC, NUTS, Gibbs

import demandzoo as dz
from demandzoo.results.arviz_data import arviz
from demandzoo.run.convergence import summarise

matplotlib.use("Agg")


class Readings(NamedTuple):
    y: np.ndarray


def two_levels(data):
    top = numpyro.sample("top", dist.Normal(0.0, 1.0))
    mean = numpyro.sample("mean", dist.Normal(top, 0.5))
    with numpyro.plate("row", 20):
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=data.y)


class Levels(dz.Model):
    name, outcomes = "levels", ("y",)
    default_program = staticmethod(two_levels)

    def __init__(self, **keywords):
        super().__init__(Readings(np.linspace(0, 3, 20)), **keywords)


def assert_exact(draws, y):
    """The means of the sites and of their squares, against the normal posterior."""
    covariance = np.linalg.inv([[5.0, -4.0], [-4.0, 24.0]])
    mean = covariance @ [0, y.sum()]
    sites = [np.asarray(draws[name]) for name in ("top", "mean")]
    table = summarise(dict(zip("abcd", [*sites, *np.square(sites)], strict=True)))
    z = (table["mean"] - np.append(mean, mean**2 + np.diag(covariance))) / table["mcse"]
    assert (z.abs() < Z).all(), z
    assert table["ess_bulk"].min() > 100


def ran(kernel, data, **settings):
    mcmc = MCMC(kernel, num_warmup=200, num_samples=800, progress_bar=False, **settings)
    mcmc.run(jax.random.key(0), data)
    return mcmc


@pytest.mark.parametrize("own", [["mean"], ["top", "mean"]])
def test_the_kernel_is_a_block_of_gibbs(own):
    model = Levels()
    blocks = Gibbs([(model.kernel(), own), (NUTS(model.program), None)])
    mcmc = ran(blocks, model.data, num_chains=2, chain_method=jax.vmap)
    assert_exact(mcmc.get_samples(True), model.data.y)


@pytest.mark.parametrize("jit_model_args", [False, True])
def test_a_kernel_follows_other_data(jit_model_args):
    model = Levels()
    far = Readings(model.data.y + 5)
    mcmc = ran(model.kernel(), model.data, jit_model_args=jit_model_args)
    assert_exact(mcmc.get_samples(True), model.data.y)
    mcmc.run(jax.random.key(1), far)
    assert_exact(mcmc.get_samples(True), far.y)


def test_a_kernel_refuses_data_that_rule_its_start_out():
    model = Levels()
    with pytest.raises(dz.DataError, match="Build another model"):
        ran(model.kernel(), Readings(np.full(20, np.nan)))


def test_the_reparametrised_program_has_the_same_posterior():
    model = Levels()
    program, start = model.reparametrised()
    kernel = NUTS(program, init_strategy=numpyro.infer.init_to_value(values=start))
    assert_exact(ran(kernel, model.data).get_samples(True), model.data.y)
    with pytest.raises(dz.DataError, match="another model"):
        ran(kernel, Readings(model.data.y + 1))


@pytest.mark.stack
def test_arviz_reads_a_run_of_the_kernel():
    model = Levels()
    data = arviz().from_numpyro(ran(model.kernel(), model.data), log_likelihood=True)
    assert data.posterior["mean"].shape == (1, 800)
    assert data.log_likelihood["y"].shape == (1, 800, 20)


@pytest.mark.stack
def test_arviz_gets_loo_and_a_predictive_plot():
    fit, az = dz.fit(Levels()), arviz()
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True)
    y = fit.model.data.y
    variance = 1 / (1 / 1.25 + 19)
    exact = dist.Normal(variance * (y.sum() - y), (1 + variance) ** 0.5).log_prob(y).sum()
    loo = az.loo(data)
    error = 2 / fit.summary().loc["mean", "ess_bulk"] ** 0.5  # the total's posterior sd is under 2
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact) < Z * error
    assert data.posterior_predictive["y"].shape == data.log_likelihood["y"].shape
    plot = az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc
    assert plot(data) is not None


def test_resuming_notices_a_changed_prior_that_is_a_function(tmp_path):
    def fitted(sd, **options):
        model = Levels(priors={"mean": lambda earlier: dist.Normal(earlier["top"], sd)})
        return dz.fit(model, checkpoint=tmp_path, **options)

    fitted(0.5, draws=10).save(tmp_path)
    assert fitted(0.5, draws=20, resume=True).run["sampler"]["draws"] == 20
    with pytest.raises(dz.DataError, match="the program or its priors"):
        fitted(0.6, draws=20, resume=True)


def halved(data):
    dz.BlockRate.default_program(data._replace(log_price=jnp.asarray(data.log_price) / 2))


def test_a_subclass_with_its_own_program_counts_as_edited(tmp_path):
    class Halved(dz.BlockRate):
        default_program = staticmethod(halved)

    made = dz.simulate("two-block", households=60)
    fit = dz.fit(Halved(**made.tables, **made.options), draws=20, checks=False)
    fit.save(tmp_path)
    with pytest.raises(dz.DataError, match="`halved`"):
        dz.load(tmp_path).elasticities()
    with pytest.raises(dz.DataError, match="another program"):
        dz.load(tmp_path, program=dz.BlockRate.default_program).elasticities()
    with pytest.raises(dz.DataError, match="the program"):
        dz.fit(made.model, draws=40, checkpoint=tmp_path, resume=True)
    assert dz.load(tmp_path, program=halved).elasticities().equals(fit.elasticities())

    def mistyped(data):
        return data.log_prize

    with pytest.raises(AttributeError, match="log_prize"):
        dz.load(tmp_path, program=mistyped).elasticities()
    with pytest.raises(dz.DataError, match="the model function itself"):
        dz.load(tmp_path, program="halved")

    assert "uniform_price" in inspect.signature(type(fit).counterfactual).parameters
    assert "Elasticities within a block" in pydoc.render_doc(fit)
    assert "markups" not in dir(fit)


def test_a_fit_of_the_built_in_program_refuses_another():
    saved = Path(__file__).parents[1] / "saved-v1" / "block-rate"
    other = {"price_elasticity": "Normal(-5, 0.1)"}
    with pytest.raises(dz.DataError, match="another program or other priors"):
        dz.load(saved, priors=other).elasticities()
    assert len(dz.load(saved, program=dz.BlockRate.default_program).elasticities())
