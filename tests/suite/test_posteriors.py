"""The fixed posteriors: their densities, their starts and their references."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import Z
from numpyro.infer.util import log_density

import demandzoo as dz
from benchmarks.references import gaps_between, make_reference
from demandzoo import registry
from demandzoo.benchmarks import catalogue
from demandzoo.benchmarks.scoring import largest_z
from demandzoo.kernels.approximations import climbing
from demandzoo.run.stepping import advance, first_state

long = pytest.mark.long
NAMES = list(dz.posteriors().index)
SMALLEST = ["two-block", "small-panel", "three-goods", "three-sites", "five-markets"]


def each_posterior(quick):
    """The others are left to the long tests."""
    cases = [name if name in quick else pytest.param(name, marks=long) for name in NAMES]
    return pytest.mark.parametrize("name", cases)


def test_every_family_has_a_small_posterior_and_a_larger_one():
    table = dz.posteriors()
    assert len(table) >= 12
    assert set(table["family"]) == set(registry.FAMILIES)
    assert (table.groupby("family")["rows"].nunique() >= 2).all()


@pytest.mark.parametrize("name", NAMES)
def test_a_reference_comes_from_two_converged_samplers_that_agree(name):
    reference = dz.posterior(name).reference
    record = reference.attrs
    assert record["command"].startswith(f"python -m benchmarks.references {name} ")
    assert len(record["samplers"]) == 2
    assert all(run["largest_r_hat"] < 1.01 for run in record["samplers"].values())
    assert record["largest_z_between_samplers"] < largest_z(5 * len(reference))
    assert np.isfinite(reference).all(axis=None)
    assert (reference["mean_se"] < 0.025 * reference["sd"]).all()


@pytest.mark.parametrize("coordinates", catalogue.COORDINATES)
@each_posterior(quick=SMALLEST)
def test_a_point_keeps_its_density_in_every_release(name, coordinates, x64):
    target = dz.posterior(name, coordinates)
    pinned = catalogue.read_json(name, catalogue.DESCRIPTION)["pinned_log_densities"]
    found = [target.log_density(point) for point in target._arrays[f"pinned_{coordinates}"]]
    np.testing.assert_allclose(found, pinned[coordinates], rtol=1e-9)


@each_posterior(quick=["two-block"])
def test_both_coordinates_start_at_the_same_values_with_a_finite_gradient(name, x64):
    values = []
    for coordinates in catalogue.COORDINATES:
        target = dz.posterior(name, coordinates)
        starts = target.initial(jax.random.key(3), 5)
        assert starts.shape == (5, target.dimension)
        densities, gradients = jax.lax.map(jax.value_and_grad(target.log_density), starts)
        assert np.isfinite(densities).all()
        assert np.isfinite(gradients).all()
        assert len(np.unique(densities)) == 5
        values.append(jax.lax.map(target.constrain, starts))
    for site, tuned in values[0].items():
        np.testing.assert_allclose(values[1][site], tuned, rtol=1e-6, atol=1e-9, err_msg=site)


@pytest.mark.parametrize("coordinates", catalogue.COORDINATES)
@pytest.mark.parametrize(
    "name", ["two-block", *(pytest.param(x, marks=long) for x in ("three-sites", "five-markets"))]
)
def test_the_density_is_the_programs_times_the_jacobian(name, coordinates, x64):
    """NumPyro gives the program's density, and automatic differentiation the Jacobian."""
    target = dz.posterior(name, coordinates)
    model = target.model

    def latent(point):
        values = target.constrain(point)
        return {site.name: values[site.name] for site in model.definition.sites}

    def gap(point):
        jacobian = jax.jacfwd(lambda x: jnp.concatenate([v.ravel() for v in latent(x).values()]))
        joint, _ = log_density(model.program, (model.data,), {}, latent(point))
        return target.log_density(point) - joint - jnp.linalg.slogdet(jacobian(point))[1]

    assert np.ptp(jax.lax.map(gap, target.initial(jax.random.key(0), 4))) < 1e-6


def test_opening_a_posterior_searches_for_no_mode(monkeypatch, x64):
    monkeypatch.delattr(climbing, "_summits")
    for name in NAMES:
        target = dz.posterior(name)
        point = jax.ShapeDtypeStruct((target.dimension,), float)
        assert jax.eval_shape(target.log_density, point).shape == ()


def test_a_wrong_name_or_point_is_refused_with_the_remedy():
    with pytest.raises(dz.DataError, match="Did you mean 'tokyo'"):
        dz.posterior("tokio")
    with pytest.raises(dz.DataError, match="plain"):
        dz.posterior("tokyo", "raw")
    with pytest.raises(dz.DataError, match=r"shape \(4, 8\).*jax.vmap"):
        dz.posterior("tokyo").log_density(np.zeros((4, 8)))


def lowered_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    return text


@pytest.mark.parametrize("coordinates", catalogue.COORDINATES)
@each_posterior(quick=SMALLEST)
def test_a_density_lowers_for_cuda_and_keeps_the_digits_of_float32(name, coordinates):
    """NVIDIA cards round a float32 product to three digits unless it asks for more."""
    target = dz.posterior(name, coordinates)
    points = jax.ShapeDtypeStruct((8, target.dimension), np.float32)
    lowered_for_cuda(jax.vmap(jax.grad(target.log_density)), points)
    text = lowered_for_cuda(jax.vmap(target.log_density), points)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST" in product for product in products)
    assert "stablehlo.log" in text


def test_a_gpu_factors_the_markets_matrices_in_one_batch(x64):
    """cuBLAS batches only square ones. It takes others in turn, over 100 times as slowly."""
    target = dz.posterior("five-markets")
    text = lowered_for_cuda(jax.vmap(target.log_density), np.zeros((8, target.dimension)))
    shapes = re.findall(r"getrf.*: \(tensor<(?:\d+x)*(\d+)x(\d+)xf64>\)", text)
    assert shapes
    assert all(rows == columns for rows, columns in shapes)


@each_posterior(quick=["two-block"])
def test_the_default_sampler_and_the_search_lower_for_cuda(name, request, x64):
    """The sampler is planned first, since a GPU's batches can deadlock a CPU's LAPACK."""
    sampling = dz.posterior(name).model.sampling
    sampler = sampling.plan("auto", np.random.default_rng(0)).sampler
    request.getfixturevalue("as_on_an_accelerator")
    run = functools.partial(advance, warmup=10, room=4)

    def chain(sampler, number):
        return run(sampler, 0, number, first_state(sampler, 0, number), jnp.array([0, 4, 1]))[1]

    assert "stablehlo.while" in lowered_for_cuda(jax.vmap(chain, (None, 0)), sampler, np.arange(8))
    target = sampling.untuned()
    task = climbing._Task(target, np.eye(0), 10, 1e-5)
    starts = np.zeros((4, target.size))
    assert "stablehlo.while" in lowered_for_cuda(climbing._summits._function, task, starts, 4)


@long
def test_a_reference_made_again_with_other_seeds_is_the_same():
    again = make_reference("tokyo", seed=7, chains=4, ess=5000, accept=0.95).table
    assert (gaps_between(again, dz.posterior("tokyo").reference).abs() < Z).all(axis=None)
