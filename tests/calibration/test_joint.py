"""Geweke's (2004) joint-distribution test for each Gibbs sampler, and proof that it can fail.

Parameters start as draws from the prior. Then data are drawn given them, and the sampler takes a
step given those data, again and again. If every step is exact, the parameters are still draws from
the prior. The replications are independent and vmapped, so the test needs no convergence.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import Z
from small_models import concave_tobit, gaps_as_printed, market, panel, tariffs, translog

import demandzoo as dz
from demandzoo.kernels.layouts import Regimes
from demandzoo.models.block_rate.inference import gibbs as pooled
from demandzoo.models.common.priors import with_priors
from demandzoo.models.common.programs import each_draw, trace_at
from demandzoo.models.market.inference import gibbs as market_gibbs
from demandzoo.models.market.outcomes import Tastes, bertrand, spread
from demandzoo.models.translog import distribution
from demandzoo.models.translog.inference import coefficients
from demandzoo.models.translog.program import translog as translog_program

pytestmark = pytest.mark.usefixtures("x64")
long = pytest.mark.long
MANY = 6000  # every bill bounds the scale move, so an error in it has a small effect


def largest_z(model, one_round, replications=2000, rounds=10):
    """How far the rounds move the mean and the spread of any site, in standard errors."""
    definition, pool = model.definition, {"": np.zeros(3 * replications)}
    drawn, allowed = each_draw(
        definition.generate, model.program, pool, jax.random.key(0), definition.blank
    )
    names = [site.name for site in definition.sites if site.name not in ("gap", "mean_utility")]
    first = {name: drawn[name][np.flatnonzero(allowed)[:replications]] for name in names}

    def chain(values, key):
        return jax.lax.scan(
            lambda v, k: (one_round(v, *jax.random.split(k)), None),
            values,
            jax.random.split(key, rounds),
        )[0]

    count = len(first[names[0]])
    last, scores = jax.jit(jax.vmap(chain))(first, jax.random.split(jax.random.key(1), count)), []
    for name in set(names) - {"nodes", "household_effect"}:
        before, after = (np.asarray(each[name]).reshape(count, -1) for each in (first, last))
        centre = np.median(before, 0)
        assert (before != after).mean() > 0.5, f"{name} hardly moved"
        for change in (after - before, np.abs(after - centre) - np.abs(before - centre)):
            scores += list(change.mean(0) / change.std(0) * count**0.5)
    return np.abs(scores).max()


def gibbs_of(model, **options):
    """Without padding, since each round puts in new data of the model's own size."""
    plan = model.sampling.unpadded.plan("gibbs", np.random.default_rng(0), **options)
    return jax.device_put(plan.sampler)


def block_rate_round(model, **options):
    sampler = gibbs_of(model, **options)

    def one_round(values, data_key, step_key):
        law = trace_at(model.program, sampler.target.data, values)["quantity"]["fn"]
        step = model.data.rounding
        log_use = law._log_use(data_key)
        use = jnp.exp(log_use) if step is None else jnp.round(jnp.exp(log_use) / step) * step
        return sampler.on(sampler.target.data._replace(quantity=use)).step(
            step_key, (values, log_use), 0, 0
        )[0]

    return one_round


@long
@pytest.mark.parametrize("rounding", [None, 0.5])
def test_block_rate(rounding):
    model = tariffs(8, rounding=rounding)
    assert largest_z(model, block_rate_round(model), replications=MANY) < Z


@long
def test_block_rate_without_the_scale_moves_jacobian_is_caught(monkeypatch):
    right, powers = pooled.scale_log_ratio, 8 + 6  # one for each bill and each parameter
    monkeypatch.setattr(
        pooled, "scale_log_ratio", lambda t, *rest: right(t, *rest) + powers * jnp.log(t)
    )
    model = tariffs(8)
    assert largest_z(model, block_rate_round(model), replications=MANY) > Z


@long
@pytest.mark.parametrize("choice", ["utility", "random"])
@pytest.mark.parametrize("effects", ["random", "fixed"])
def test_panel(effects, choice):
    model = panel(4, effects=effects, choice=choice)
    assert largest_z(model, block_rate_round(model)) < Z


def translog_round(model):
    sampler = gibbs_of(model)
    blank, rows = sampler.target.data, model.inputs.rows
    state = sampler.init(None, 0)

    def one_round(values, data_key, step_key):
        choice, coherent = trace_at(model.program, model.definition.blank, values)["shares"][
            "fn"
        ].choice(data_key)
        zero = choice.shares == 0
        regimes = Regimes(jnp.where(zero, jnp.arange(3)[None], 3).T, jnp.ones(rows))
        zeros = blank.zeros._replace(
            by_good=jnp.where(zero.T, jnp.arange(rows)[None], rows), regimes=(regimes,)
        )
        on_data = sampler.on(blank._replace(shares=choice.shares, zeros=zeros))
        # Any fixed curvature gives an exact step. Incoherent data are a rejected proposal.
        start = state._replace(
            values=values, gaps=choice.gaps, curvature=20 * jnp.eye(len(state.curvature))
        )
        moved = on_data.step(step_key, start, 1, 0).values
        return jax.tree.map(lambda new, old: jnp.where(coherent, new, old), moved, values)

    return one_round


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"form": "nonlinear"}, marks=long),
        pytest.param({"corners": "tobit"}, marks=long),
        pytest.param({"form": "easi"}, marks=long),
        pytest.param({"form": "easi", "corners": "tobit", "errors": "student"}, marks=long),
        pytest.param({"form": "nonlinear", "errors": "student"}, marks=long),
    ],
    ids=str,
)
def test_translog(options):
    model = translog(12, **options)
    assert largest_z(model, translog_round(model)) < Z


@long
@pytest.mark.parametrize("options", [{"coherency": "global"}, {"form": "easi"}], ids=str)
def test_translog_where_concavity_binds(options):
    model = concave_tobit(12, **options)
    assert largest_z(model, translog_round(model)) < Z


@long
def test_translog_that_trusts_its_surrogate_is_caught(monkeypatch):
    monkeypatch.setattr(coefficients.Surrogate, "_error", lambda self, theta: 0.0)
    model = concave_tobit(12)
    assert largest_z(model, translog_round(model)) > Z


def _with_hierarchical_prior(data):
    spread = numpyro.sample("spread", dist.Gamma(8.0, 150.0))
    with_priors(translog_program, {"centred_beta": dist.StudentT(4.0, 0.2, spread)}.items())(data)


class _TwoWisharts(dist.Distribution):
    """An even mixture of two inverse Wisharts, which is not conjugate."""

    support = dist.constraints.positive_definite

    def __init__(self):
        super().__init__(event_shape=(2, 2))

    def _parts(self):
        scale = np.array([[0.8, -0.4], [-0.4, 0.8]])
        return dist.InverseWishart(12.0, scale), dist.InverseWishart(20.0, 0.8 * scale)

    def sample(self, key, sample_shape=()):
        pick_key, key = jax.random.split(key)
        return jnp.where(jax.random.bernoulli(pick_key), *(x.sample(key) for x in self._parts()))

    def log_prob(self, value):
        return jnp.logaddexp(*(part.log_prob(value) for part in self._parts()))


@long
def test_translog_with_priors_that_are_hierarchical_and_not_conjugate():
    plain = translog(12)
    priors = {"centred_alpha": dist.Laplace(1 / 3, 0.07), "centred_covariance": _TwoWisharts()}
    options = plain.options | {"priors": priors, "program": _with_hierarchical_prior}
    model = dz.Translog(plain.tables["households"], **options)
    assert largest_z(model, translog_round(model)) < Z


@long
def test_translog_without_its_determinants_is_caught(monkeypatch):
    monkeypatch.setattr(coefficients, "log_determinants", lambda beta, regimes: 0.0)
    model = translog(12)
    assert largest_z(model, translog_round(model)) > Z


@long
def test_the_augmentation_as_the_paper_prints_it_is_caught(monkeypatch):
    monkeypatch.setattr(distribution, "draw_gaps", gaps_as_printed)
    model = translog(12)
    assert largest_z(model, translog_round(model)) > Z


@long
def test_market():
    model = market(1, size=40, nodes="latent", consumers=8)
    sampler = gibbs_of(model)
    data = sampler.target.data

    def one_round(values, data_key, step_key):
        keys, tastes = jax.random.split(data_key, 2), sampler.scheme.tastes(values, values["nodes"])
        shocks = jax.random.normal(keys[0], (2, len(data.slots)))
        log_cost = (
            data.rows(data.arrays.costs) @ values["cost_effect"]
            + values["cost_shock_sd"] * shocks[1]
        )
        demand = values["demand_shock_sd"] * shocks[0]
        prices, shares = bertrand(demand, log_cost, Tastes(-tastes @ data.on_price, tastes), data)
        sales = jax.random.multinomial(keys[1], 40, jnp.append(shares, 1 - shares.sum()))
        drawn = data._replace(
            sales=sales[None, :-1] * 1.0, arrays=data.arrays._replace(prices=spread(prices, data))
        )
        own = {name: values[name] for name in market_gibbs.parameters(data)}
        on_data = sampler.on(drawn)
        state = market_gibbs.State(own, on_data.scheme.latent_at(tastes, demand), {})
        own, latent, _ = on_data.step(step_key, state, 0, 0)
        moved = own | {"nodes": on_data.scheme.sites(own, latent)["nodes"]}
        return jax.tree.map(
            lambda new, old: jnp.where(jnp.isfinite(prices).all(), new, old), moved, values
        )

    assert largest_z(model, one_round) < Z
