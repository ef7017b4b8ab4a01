"""The mode search, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LbfgsInvHessProduct

from demandzoo.kernels.approximations.climbing import _lbfgs_step, _Memory, climb, evaluate
from demandzoo.kernels.approximations.modes import find_modes, normal_root, scatter
from demandzoo.kernels.trees import pytree

pytestmark = pytest.mark.usefixtures("x64")


@pytree
class Valleys:
    """Rosenbrock's ridge, mirrored to peaks at (1, 1) and (−1, 1), with a wall at y = `wall`."""

    wall: float

    def log_density(self, position):
        x, y = position
        height = -100 * (y - x**2) ** 2 - 20 * (1 - x**2) ** 2 + 0.01 * x
        return jnp.where(y < self.wall, height, jnp.nan)


@pytest.mark.parametrize("used", [2, 5])
def test_the_step_uphill_is_that_of_scipys_lbfgs(used):
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(5, 7))
    root = rng.normal(size=(7, 7))
    gradient = rng.normal(size=7)
    falls = steps @ root @ root.T + rng.normal(size=(5, 7))
    scale = steps[-1] @ falls[-1] / (falls[-1] @ falls[-1])
    expected = scale * LbfgsInvHessProduct(steps[-used:], scale * falls[-used:]).matvec(gradient)
    np.testing.assert_allclose(_lbfgs_step(gradient, _Memory(steps, falls, used)), expected)


def test_climbs_step_back_from_a_wall_and_one_beyond_it_stays(on_any_device):
    summits = climb(Valleys(1.05), [[0.3, -2.0], [-0.4, 1.0], [0.0, 2.0]], least_gain=1e-10)
    np.testing.assert_allclose(abs(summits.position), [[1, 1], [1, 1], [0, 2]], atol=1e-3)
    assert summits.log_density[2] == -np.inf


def test_more_rows_than_one_call_takes_keep_their_order(on_any_device):
    x = np.linspace(-1, 1, 150)
    found = evaluate(Valleys(5.0), np.column_stack([x, x**2]))
    np.testing.assert_allclose(found.log_density, 0.01 * x - 20 * (1 - x**2) ** 2, atol=1e-12)
    np.testing.assert_allclose(found.gradient[:, 0], 0.01 + 80 * x * (1 - x**2), atol=1e-10)


@pytest.mark.parametrize("wall", [5.0, 1 + 1e-7])
def test_the_normal_approximation_is_the_inverse_hessian_even_against_a_wall(wall):
    root = normal_root(Valleys(wall), np.ones(2))
    np.testing.assert_allclose(np.linalg.inv(root @ root.T), [[960, -400], [-400, 200]], rtol=1e-3)


def test_each_mode_is_found_once_and_gets_half_of_the_starts():
    rng = np.random.default_rng(0)
    target = Valleys(1.05)
    modes = find_modes(target, [[-2, 0], [2, 0], [0.5, 0.5], [1, 1.2]], rng)
    np.testing.assert_allclose([mode.position for mode in modes], [[1, 1], [-1, 1]], atol=0.01)
    starts = scatter(target, modes, rng)
    assert (starts[:, 0] > 0).sum() == 8
    assert (starts[:, 1] < 1.05).all()
