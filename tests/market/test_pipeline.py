"""The market's pure functions and moves, inside JAX and NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import small_models
from checks import Z, assert_mean
from market.markets import OPTIONS, TABLES, VALUES, draws_at, model_with
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, HMCGibbs, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.gibbs import CustomGibbs, Gibbs
from scipy.special import logsumexp, softmax

import demandzoo as dz
from demandzoo.models.common.programs import log_joint, trace_at
from demandzoo.results.arviz_data import arviz
from demandzoo.run.convergence import summarise

long = pytest.mark.long
PRODUCTS = TABLES["products"]


def test_the_unchanged_scenario_gives_the_observed_market_for_any_values(x64):
    model = model_with({})
    for alpha in (25.0, 2.0, -3.0):  # the second implies negative costs, and the last a minimum
        now = model.respond(VALUES | {"price_taste": alpha}, model.scenario())
        np.testing.assert_allclose(now["prices"], PRODUCTS["prices"])
        np.testing.assert_allclose(now["shares"], PRODUCTS["shares"])
    assert set(now) == {"prices", "shares", "profits", "surplus"}
    assert np.isnan(
        model.respond(VALUES | {"price_taste": -3.0}, model.scenario()._replace(tax=0.1))["prices"]
    ).all()
    with pytest.raises(dz.DataError, match="needs 'price_taste'"):
        model.respond(draws_at(VALUES), model.scenario())
    with pytest.raises(dz.DataError, match="`tax` has shape"):
        model.respond(VALUES, model.scenario()._replace(tax=np.ones(2)))


def test_respond_agrees_with_the_counterfactual(x64):
    model = model_with({})
    now = model.scenario()
    policy = now._replace(cost=1.1 * now.cost, ownership=jnp.ones_like(now.ownership), tax=0.05)
    new = model.respond(VALUES, policy)
    result = model.economics.counterfactual(
        draws_at(VALUES), merge="1,2,3,4", cost_change=0.1, tax=0.05
    )
    for name in ("price", "share", "profit"):
        np.testing.assert_allclose(new[f"{name}s"], result.by_product["mean"][f"{name}_after"])
    np.testing.assert_allclose(new["surplus"], result.by_market["mean"]["consumer_surplus_after"])


@pytest.mark.parametrize("sales", [False, pytest.param(True, marks=long)])
def test_gradients_of_respond_equal_finite_differences(sales, x64):
    model = model_with({}, sales)
    now = model.scenario()

    def welfare(t):
        values = VALUES | {"price_taste": 25 + t[0], "taste_sd": t[1:2]}
        values["mean_utility"] = jnp.linspace(2, 3, 9) * t[1]
        ownership = now.ownership + t[2] * (1 - now.ownership)
        new = model.respond(values, now._make([t[3] * now.cost, ownership, t[4] * jnp.arange(9)]))
        return sum(jnp.sin(x).sum() for x in new.values())

    at, steps = np.array([0, 0.8, 0.3, 1.1, 0.02]), 1e-4 * np.eye(5)
    heights, slopes = jax.jit(jax.vmap(jax.value_and_grad(welfare)))(
        np.vstack([at, at[None] + steps, at[None] - steps])
    )
    assert np.abs(slopes[0]).min() > 1e-3
    np.testing.assert_allclose(slopes[0], (heights[1:6] - heights[6:]) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("name", ["taste_mean", pytest.param("cost_effect", marks=long)])
def test_a_regression_step_draws_from_the_programs_conditional(name, x64):
    model = dz.Market(**TABLES, **OPTIONS, correlated_shocks=True)
    values = VALUES | {"shock_corr": 0.7}
    assert set(model.gibbs_steps) == {"taste_mean", "cost_effect"}
    others = {site: jnp.asarray(x) for site, x in values.items() if site != name}

    def height(x):
        return log_joint(trace_at(model.program, model.data, others | {name: x}))

    slope = jax.jit(jax.grad(height))
    origin = slope(0 * values[name])
    precision = np.array([origin - slope(x) for x in np.eye(len(origin))])
    step = jax.jit(jax.vmap(lambda key: model.gibbs_steps[name](key, {name: values[name]}, others)))
    drawn = np.asarray(step(jax.random.split(jax.random.key(0), 4000))[name])
    white = (drawn - np.linalg.solve(precision, origin)) @ np.linalg.cholesky(precision)
    assert_mean(white, 0)
    assert_mean(white**2, 1)


def larger(data):
    """The built-in program, with a site and factors that reach its latent variables."""
    with handlers.trace() as inner:
        dz.Market.default_program(data)
    extra = numpyro.sample("extra", dist.Normal(inner["cost_effect"]["value"][0], 0.1))
    if data.sales is not None:
        pull = inner["nodes"]["value"][0, 0, 0] + inner["mean_utility"]["value"][0]
        numpyro.factor("pull", pull + 3 * extra - (inner["taste_mean"]["value"] ** 2).sum() / 2)


def summaries(draws):
    names = ("price_taste", "taste_mean", "taste_sd", "cost_effect", "mean_utility", "nodes")
    names += ("extra", "demand_shock_sd", "cost_shock_sd")
    lead = draws["extra"].shape
    return {name: np.asarray(draws[name], float).reshape(*lead, -1)[..., 0] for name in names}


@pytest.fixture(scope="module")
def weighted():
    """The larger model, and its posterior means with their errors, by importance sampling."""
    base = small_models.market(1, size=40, nodes="latent", consumers=4)
    priors = base.definition.priors | {"cost_shock_sd": "LogNormal(-1.5, 0.3)"}
    model = dz.Market(**base.tables, **base.options, priors=priors, program=larger)

    def one(key):
        prior = trace_at(model.program, model.definition.blank, {}, key)
        values = {s.name: prior[s.name]["value"] for s in model.definition.sites if s.name in prior}
        delta, centre = prior["shocks"]["value"][:, 0], prior["shocks"]["fn"].mean[:, 0]
        trace = trace_at(model.program, model.data, values | {"mean_utility": delta})
        proposal = dist.Normal(centre, values["demand_shock_sd"]).log_prob(delta).sum()
        return values | {"mean_utility": delta}, log_joint(trace, without=values) - proposal

    with jax.enable_x64(True):
        # The weights have a long tail, which a tenth as many draws would not average out.
        keys = jax.random.split(jax.random.key(0), 3_000_000)
        draws, log_weight = jax.jit(lambda keys: jax.lax.map(one, keys, batch_size=1000))(keys)
        weight = softmax(np.nan_to_num(log_weight, nan=-np.inf))
    assert 1 / (weight**2).sum() > 5000
    means = {name: weight @ x for name, x in summaries(draws).items()}
    errors = {k: np.linalg.norm(weight * (x - means[k])) for k, x in summaries(draws).items()}
    return model, means, errors


@long
@pytest.mark.parametrize(
    "names",
    [
        ["demand", "cost_effect", "cost_shock_sd", "demand_shock_sd"],
        ["taste_mean", "mean_utility", "nodes"],
        ["nodes"],
    ],
    ids=",".join,
)
def test_steps_give_a_larger_programs_posterior_in_single_precision(weighted, names):
    model, means, errors = weighted
    steps, values = [model.gibbs_steps[name] for name in names], model.start()
    inner = NUTS(model.program, init_strategy=init_to_value(values=values))
    if len(steps) == 1:
        kernel = HMCGibbs(inner, steps[0], list(steps[0].sites))
    else:
        kernel = Gibbs([*((CustomGibbs(step), step.sites) for step in steps), (inner, None)])
    mcmc = MCMC(
        kernel,
        num_warmup=300,
        num_samples=4000,
        num_chains=4,
        chain_method=jax.vmap,
        progress_bar=False,
    )
    start = {site: np.stack([values[site]] * 4) for step in steps for site in step.sites}
    mcmc.run(jax.random.key(0), model.data, init_params=start)
    table = summarise(summaries(mcmc.get_samples(True)))
    z = (table["mean"] - list(means.values())) / np.hypot(table["mcse"], list(errors.values()))
    assert (z.abs() < Z).all(), z
    assert table["ess_bulk"].min() > 100, table


@long
def test_steps_refuse_a_changed_likelihood():
    model = model_with({"demand + implied.price_jacobian": "demand"})
    with pytest.raises(dz.DataError, match=r"`gibbs_steps` needs .* 'outcome'"):
        _ = model.gibbs_steps


@long
def test_plain_nuts_and_svi_start_and_move():
    model = small_models.market(3)
    program, start = model.reparametrised()
    for function, values in ((model.program, model.start()), (program, start)):
        kernel = NUTS(function, init_strategy=init_to_value(values=values))
        mcmc = MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
        mcmc.run(jax.random.key(0), model.data)
        assert len(np.unique(mcmc.get_samples()["price_taste"])) > 80
    guide = AutoNormal(program, init_loc_fn=init_to_value(values=start))
    svi = SVI(program, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
    assert np.isfinite(svi.run(jax.random.key(0), 200, model.data, progress_bar=False).losses).all()


@long
@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_a_kernels_draws_hold_every_latent_site(sampler):
    model = small_models.market(1, size=40, nodes="latent")
    mcmc = MCMC(model.kernel(sampler), num_warmup=100, num_samples=50, progress_bar=False)
    mcmc.run(jax.random.key(0), model.data)
    nodes = arviz().from_numpyro(mcmc).posterior["nodes"].to_numpy()
    assert nodes.shape == (1, 50, *model.data.arrays.nodes.shape)
    assert len(np.unique(nodes[0, :, 0, 0, 0])) > 5
    with pytest.raises(dz.DataError, match="Build another model"):
        mcmc.run(jax.random.key(0), small_models.market(2, size=40, nodes="latent").data)


@long
def test_the_markets_likelihoods_add_up_to_the_programs(x64):
    model, first = model_with({}), dz.Market(**TABLES, **OPTIONS, where="market_ids == 1")
    exact = [
        jax.jit(lambda data: log_joint(trace_at(model.program, data, VALUES), VALUES))(one.data)
        for one in (first, model)
    ]
    ours = model.economics.log_likelihood(draws_at(VALUES), 0)
    np.testing.assert_allclose(ours[0].cumsum(), exact)
    name, axes, shares = model.economics.observed()
    assert (name, axes) == ("shares", ("market", "product"))
    np.testing.assert_array_equal(shares.ravel(), [*PRODUCTS["shares"], np.nan])


@long
def test_mean_utilities_are_integrated_out_of_the_likelihood_of_sales(x64):
    """Against an average over their law."""
    model = model_with({}, sales=True)
    data, rng = model.data, np.random.default_rng(0)
    centre = data.rows(data.arrays.characteristics) @ VALUES["taste_mean"]
    law = dist.Normal(centre, VALUES["demand_shock_sd"])

    def log_weight(delta):
        trace = trace_at(model.program, first.data, VALUES | {"mean_utility": delta[:5]})
        return log_joint(trace, VALUES) - law.log_prob(delta)[:5].sum()

    first = dz.Market(**model.tables, **model.options | {"where": "market_ids == 1"})
    deltas = rng.normal(centre, VALUES["demand_shock_sd"], (200_000, 9))
    heights = np.asarray(jax.jit(jax.vmap(log_weight))(deltas))
    exact = logsumexp(heights) - np.log(len(heights))
    draws = draws_at(VALUES, 200) | {"mean_utility": rng.normal(centre, 0.2, (200, 9))}
    ratios = np.exp(model.economics.log_likelihood(draws, 0)[:, 0] - exact)
    error = np.hypot(ratios.std() / 200**0.5, np.linalg.norm(softmax(heights)))
    assert abs(ratios.mean() - 1) < Z * error < 0.15


@long
@pytest.mark.parametrize("sales", [False, True])
def test_replicated_data_are_those_that_the_program_generates(sales, x64):
    model, draws = model_with({}, sales), draws_at(VALUES, 2000)
    ours = model.economics.replicated(draws, 0).reshape(2000, -1)
    assert np.isnan(ours[:, -1]).all()
    shares = Predictive(model.program, draws)(jax.random.key(1), model.definition.blank)["shares"]
    sizes = np.repeat([100, 300], [5, 4]) if sales else 1
    assert_mean(ours[:, :-1] / sizes - np.asarray(shares), 0)
