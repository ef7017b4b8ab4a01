"""Batches of any size give the results of one row at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from demandzoo.kernels.memory import in_batches, map_some_rows

ROWS = {"x": np.arange(11.0), "y": np.arange(22.0).reshape(11, 2)}
EXPECTED = 1000 * ROWS["x"] * ROWS["y"].sum(1)


def wasteful(row):
    """It makes a few arrays of 8 kB."""
    return jnp.outer(jnp.full(500, row["x"]), row["y"]).sum() * 2


def widest_array(memory):
    text = jax.jit(lambda rows: in_batches(wasteful, rows, memory)).lower(ROWS).as_text()
    return max(size for size in range(12) if size <= 1 or f"<{size}x500x2xf32>" in text)


@pytest.mark.parametrize(("memory", "size"), [(1, 1), (2e5, 6), (1e9, 11)])
def test_the_batch_follows_the_memory_and_leaves_the_results_as_they_are(memory, size):
    assert widest_array(memory) == size
    np.testing.assert_array_equal(in_batches(wasteful, ROWS, memory), EXPECTED)


@pytest.mark.parametrize("work", [1, 1e5, 1e9])
def test_every_span_of_rows_is_filled(as_on_an_accelerator, monkeypatch, work):
    monkeypatch.setattr("demandzoo.kernels.memory._ENOUGH_WORK", work)
    some = jax.jit(lambda start, stop: map_some_rows(wasteful, ROWS, start, stop))
    for start, stop in zip(*np.triu_indices(12), strict=True):
        np.testing.assert_array_equal(
            np.asarray(some(start, stop))[start:stop], EXPECTED[start:stop]
        )
