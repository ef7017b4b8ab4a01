"""The three tests that claims are made of."""

import jax.numpy as jnp
import numpy as np
import pytest

from demandzoo.models.common.claims import agrees, row_gradients, same_computation


def test_identity_ignores_dead_code_and_tells_arguments_apart():
    def with_dead_code(x, y):
        jnp.exp(y) + np.arange(3)
        return jnp.sin(x)

    both = np.ones(3), np.ones(3)
    assert same_computation(lambda x, y: jnp.sin(x), with_dead_code, *both)
    assert not same_computation(lambda x, y: jnp.sin(x), lambda x, y: jnp.sin(y), *both)


def test_identity_reads_every_entry_of_a_large_constant():
    one = np.linspace(0, 1, 5000)
    other = one + (np.arange(5000) == 2500)
    assert not same_computation(lambda x: x * one, lambda x: x * other, one)


def test_equal_infinities_prove_nothing():
    assert agrees([-np.inf], [-np.inf]) is None
    assert agrees([-np.inf, 1.0], [-np.inf, 1.0]) is True
    assert agrees([-np.inf, 1.0], [0.0, 1.0]) is False


@pytest.mark.parametrize(
    ("function", "independent"),
    [
        (lambda x: jnp.sin(x) * x[:, ::-1], True),
        (lambda x: x - x.mean(0, keepdims=True), False),
        (lambda x: x.at[498].add(1e-3 * x[499]), False),
    ],
)
def test_any_link_between_rows_is_found(function, independent, x64):
    at = jnp.asarray(np.random.default_rng(0).normal(size=(500, 2)))
    assert agrees(*row_gradients(function, at)) == independent
