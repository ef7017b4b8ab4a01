"""Rows of no weight change no posterior, and let a smaller table reuse every compilation."""

import jax
import numpy as np
import pytest
from small_models import kuhn_tucker, market, one_index, panel, translog

import demandzoo as dz
from demandzoo.benchmarks import catalogue
from demandzoo.models.block_rate.panel.inference import coordinates, lattice
from demandzoo.models.common.inference.gibbs import log_prior_of
from demandzoo.models.translog.inference.coefficients import coefficients_in
from demandzoo.models.translog.inference.gibbs import Moves

long = pytest.mark.long


def log_densities(target, points):
    return jax.jit(lambda target: jax.lax.map(target.log_density, points))(target)


def uneven_markets(**options):
    products = market(8).tables["products"].drop(index=[2, 31])
    products["z"] = products["prices"] + np.random.default_rng(0).normal(0, 0.1, len(products))
    return dz.Market(products, characteristics="x", **options)


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: kuhn_tucker(21), id="kuhn-tucker"),
        pytest.param(lambda: one_index(21), id="one-index"),
        pytest.param(lambda: uneven_markets(random="0 + x", consumers=16), id="market"),
        pytest.param(lambda: uneven_markets(shocks="student"), id="student-market", marks=long),
        pytest.param(
            lambda: uneven_markets(estimator="moments", instruments="z"), id="moments", marks=long
        ),
    ],
)
def test_a_padded_target_has_the_density_of_the_table(build, x64):
    sampling = build().sampling
    padded, whole = sampling.untuned(), sampling.unpadded.untuned()
    assert sum(map(np.size, jax.tree.leaves(padded))) > sum(map(np.size, jax.tree.leaves(whole)))
    points = np.random.default_rng(0).uniform(0.1, 0.5, (3, whole.size))
    expected = log_densities(whole, points)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(log_densities(padded, points), expected, rtol=1e-9)


def test_a_padded_panel_has_the_integral_of_the_table(x64):
    bills, tariffs = panel(7).tables.values()
    model = dz.BlockRatePanel(bills.drop(index=[1, 27]), tariffs, covariates="z")
    whole = coordinates.without_effects(model.sampling.target())
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (3, whole.size + 7))
    found = []
    for target in (whole, model.definition.on_padded(whole)):
        integrated = lattice.Lattice(target, lattice.initial_household_means(target.data), 6)
        found.append(
            log_densities(integrated, np.pad(points, ((0, 0), (0, 9)))[:, : integrated.size])
        )
    assert integrated.size == whole.size + 16
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"corners": "tobit"},
        pytest.param({"form": "nonlinear", "errors": "student"}, marks=long),
        pytest.param({"form": "easi"}, marks=long),
        pytest.param({"form": "nonlinear", "coherency": "grid"}, marks=long),
    ],
)
def test_the_translogs_moves_ignore_the_padding(options, x64):
    """From one state and one key, each move of the parameters is the same on both surveys."""
    sampling = translog(21, **options).sampling
    precisions = np.random.default_rng(0).gamma(4, 0.25, 32)
    key = jax.random.key(0)

    def moved(sampler):
        target, state = sampler.target, sampler.init(key, 0)
        values, rows = sampler._sites(state), len(state.gaps)
        log_prior = log_prior_of(target.program, target.data, ["shares", "gap"])
        weights = precisions[:rows] if target.data.student else None
        counts = target.counts.get("shares", np.ones(rows))
        moves = Moves(target.program, target.data, log_prior, state.gaps, weights, counts)
        conditional, theta = moves.conditional(values), coefficients_in(values)[0]
        return [
            conditional.gaussian,
            conditional.remainder(theta),
            conditional.curvature(theta, True),
            moves._is_allowed(values),
            moves.covariance(key, values, True)["centred_covariance"],
            moves.tails(key, values)["error_freedom"] if target.data.student else 0,
            state.gaps[:21],
        ], rows

    (padded, rows), (whole, _) = (
        jax.jit(moved)(each.gibbs(np.random.default_rng(0)).sampler)
        for each in (sampling, sampling.unpadded)
    )
    assert rows == 32
    for one, other in zip(jax.tree.leaves(padded), jax.tree.leaves(whole), strict=True):
        assert np.isfinite(other).all()
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-10)


def test_an_edited_program_is_not_padded():
    def counting_rows(data):
        dz.KuhnTucker.default_program(data)

    assert kuhn_tucker(21).definition.padding
    assert not kuhn_tucker(21, program=counting_rows).definition.padding


@long
@pytest.mark.parametrize(
    "name", ["tokyo", "small-panel", "three-goods", "one-index", "three-sites", "many-markets"]
)
def test_a_fit_on_a_few_rows_fewer_compiles_nothing(name, caplog):
    model = dz.posterior(name).model
    dz.fit(model, progress=False)
    key, table = next(iter(model.tables.items()))
    options = catalogue.read_json(name, catalogue.DESCRIPTION)["options"]
    fewer = type(model)(**dict(model.tables) | {key: table[:-3]}, **options)
    with jax.log_compiles():
        dz.fit(fewer, progress=False)
        jax.jit(lambda x: x + 1)(0)
    compiled = [line for line in caplog.messages if line.startswith("Compiling")]
    assert [line.split()[1] for line in compiled] == ["jit(<lambda>)"]
