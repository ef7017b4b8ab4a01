"""The shared Gibbs moves, against posteriors found by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.samplers.conjugate import Interval, Scale
from demandzoo.models.common.inference.gibbs import start_added_sites, update, update_added_sites

CHAINS = 2000


def assert_ends_at(move, start, grid, log_density):
    """After 30 moves, independent chains have the first two moments of this density."""

    def chain(key):
        return jax.lax.fori_loop(0, 30, lambda n, x: move(jax.random.fold_in(key, n), x), start)

    ends = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS)))
    weights = np.asarray(jax.nn.softmax(log_density))
    mean = weights @ grid
    for drawn, exact in ((ends, mean), ((ends - mean) ** 2, weights @ (grid - mean) ** 2)):
        assert abs(drawn.mean() - exact) < 4 * drawn.std() / CHAINS**0.5


@pytest.mark.parametrize(
    ("prior", "family"),
    [
        (lambda: dist.StudentT(3.0, 0.5, 0.01), Interval),
        (lambda: dist.LogNormal(-0.5, 0.05), Scale),
    ],
    ids=["tight Student", "tight lognormal"],
)
def test_an_update_mixes_under_a_prior_that_is_far_from_conjugate(prior, family):
    with numerics():
        evidence = family(jnp.array(20.0), jnp.array(25.0 if family is Interval else 10.0))

        def move(key, x):
            return update(key, lambda v: prior().log_prob(v["x"]), {"x": x}, "x", evidence)["x"]

        grid = np.linspace(1e-3, 3, 30_000)
        log_density = prior().log_prob(grid) + jax.vmap(evidence.log_kernel)(grid)
        assert_ends_at(move, jnp.array(0.55), grid, log_density)


def test_an_update_is_exact_under_a_prior_that_is_conjugate_on_one_side_only():
    """Extra moves that were made only from the other side would drain it."""
    with numerics():
        prior = dist.Laplace(0.0, 0.1)
        evidence = Interval(jnp.array(10.0), jnp.array(100.0))

        def move(key, x):
            return update(key, lambda v: prior.log_prob(v["x"]), {"x": x}, "x", evidence)["x"]

        grid = np.linspace(-1, 1, 30_000)
        log_density = prior.log_prob(grid) + jax.vmap(evidence.log_kernel)(grid)
        assert_ends_at(move, jnp.array(0.05), grid, log_density)


def test_a_conjugate_prior_gives_the_same_draws_whether_or_not_it_is_declared():
    def draw(key, conjugate):
        def log_prior(values):
            return dist.Normal(1.0, 0.3).log_prob(values["x"])

        evidence = Interval(jnp.array(20.0), jnp.array(25.0))
        return update(key, log_prior, {"x": jnp.array(0.0)}, "x", evidence, conjugate)["x"]

    with numerics():
        keys = jax.random.split(jax.random.key(0), 200)
        both = jax.jit(jax.vmap(lambda key: (draw(key, True), draw(key, False))))(keys)
    np.testing.assert_allclose(*both, rtol=1e-12)


def test_an_added_site_is_drawn_from_its_conditional():
    def program(_):
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))
        numpyro.sample("x", dist.Normal(0.0, spread).expand([3]))

    with numerics():
        values = start_added_sites(program, None, {"x": jnp.array([0.1, -0.2, 0.05])})

        def move(key, spread):
            given = values | {"spread": spread}
            return update_added_sites(key, program, None, (), given, ["spread"])["spread"]

        grid = np.linspace(1e-3, 6, 30_000)
        log_density = -(grid**2) / 2 - 3 * np.log(grid) - 0.0525 / (2 * grid**2)
        assert_ends_at(move, values["spread"], grid, log_density)
