"""Many fits at once, and tables that share compilations."""

import dataclasses

import jax
import numpy as np
import pytest
from checks import Toy

import demandzoo as dz
from demandzoo.kernels.samplers.modes import slope_of
from demandzoo.models.block_rate.tiled import Tiled


def two_block(households, seed=0, **options):
    made = dz.simulate("two-block", seed=seed, households=households)
    return dz.BlockRate(**made.tables, **made.options, **options)


def test_each_fit_is_the_one_that_fit_gives_and_a_bad_one_spoils_none():
    models = [two_block(990 + 3 * seed, seed) for seed in range(4)]
    models[1:1] = [Toy(rate=np.nan), Toy()]
    with pytest.warns(UserWarning, match="Models 1 could not be fitted"):
        fits = dz.fit_many(models, seed=5)
    assert [fit.converged for fit in fits] == [True, False, True, True, True, True]
    for question in (fits[1].summary, fits[1].checks):
        with pytest.raises(dz.DataError, match="could not be fitted"):
            question()
    for place in (0, 2, 5):
        alone = dz.fit(models[place], seed=5 + place)
        np.testing.assert_array_equal(fits[place].summary(), alone.summary())
        assert fits[place].checks().equals(alone.checks())
    with pytest.raises(dz.DataError, match="`chains` is 0"):
        dz.fit_many(models, chains=0)


def test_a_few_more_rows_compile_nothing():
    dz.fit(two_block(1000)).report()
    compiled = []

    def heard(event, seconds, **about):
        if event.endswith("backend_compile_duration"):
            compiled.append(about["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(heard)
    try:
        dz.fit(two_block(1011)).report()
    finally:
        jax.monitoring.unregister_event_duration_listener(heard)
    assert compiled == []


def test_padding_and_tiles_leave_the_posterior_as_it_is(x64):
    model = two_block(9001)
    padded = model.sampling.target()
    plain = dataclasses.replace(padded, data=model.data, counts={})
    assert len(padded.data.free) > 9001
    point = np.random.default_rng(0).uniform(-0.5, 0.5, plain.size)
    expected = np.append(*slope_of(plain)(point))
    for target in (padded, Tiled.of(padded)):
        np.testing.assert_allclose(np.append(*slope_of(target)(point)), expected, rtol=1e-9)
