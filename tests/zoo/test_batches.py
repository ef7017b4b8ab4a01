"""Many fits at once, and tables that share compilations."""

import dataclasses
import traceback

import jax
import numpy as np
import pytest
from checks import Toy, Z
from small_models import kuhn_tucker, market, panel, tariffs, translog

import demandzoo as dz
from demandzoo.kernels.approximations.climbing import evaluate
from demandzoo.models.block_rate.inference.tiled import Tiled
from demandzoo.run import jobs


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


@pytest.mark.parametrize(
    ("method", "sampler"), [("cores", "auto"), ("vmap", "auto"), ("cores", "nuts")]
)
def test_batches_give_each_data_set_its_own_posterior(method, sampler, monkeypatch):
    sizes, run = [], jobs.Batch.run
    monkeypatch.setattr(jobs, "core_count", lambda: 1)
    monkeypatch.setattr(jobs.Batch, "run", lambda *a: (sizes.append(len(a[0].requests)), run(*a)))
    rates, options = np.arange(1.0, 19), {"chain_method": method, "sampler": sampler}
    fits = dz.fit_many([Toy(rate=rate) for rate in rates], **options)
    assert max(sizes) >= 4
    assert sum(sizes) >= len(rates)
    for rate, fit in zip(rates, fits, strict=True):
        row = fit.summary().loc["x"]
        assert fit.converged
        assert abs(row["mean"] - 3 / rate) < Z * row["mcse"]
    alone, draws = dz.fit(Toy(rate=18.0), seed=17, **options), fits[17].run["sampler"]["draws"]
    np.testing.assert_allclose(fits[17].summary(), alone.summary(), rtol=1e-6)
    longer = [fit.extend(draws + 10).summary() for fit in (fits[17], alone)]
    np.testing.assert_allclose(*longer, rtol=1e-6)


def test_a_model_whose_chains_cannot_run_spoils_none():
    def no_loops(data):
        """It has a mode, and refuses once a chain's step is traced."""
        if any(frame.name == "advance" for frame in traceback.extract_stack()):
            raise KeyError("No chains here.")
        Toy.default_program(data)

    with pytest.warns(UserWarning, match="Models 0 could not be fitted"):
        bad, good = dz.fit_many([Toy(no_loops), Toy()])
    assert "No chains here" in bad.warnings[0]
    assert good.converged


def test_an_error_inside_a_batch_loses_only_its_own_model(monkeypatch):
    def refuse_seven(rate):
        if rate == 7:
            raise RuntimeError("Seven.")

    def fragile(data):
        if any(frame.name == "advance" for frame in traceback.extract_stack()):
            jax.debug.callback(refuse_seven, data)
        Toy.default_program(data)

    monkeypatch.setattr(jobs, "core_count", lambda: 1)
    models = [Toy(fragile, rate) for rate in range(1, 17)]
    with pytest.warns(UserWarning, match="Models 6 could not be fitted"):
        fits = dz.fit_many(models, sampler="nuts", chains=1, warmup=4, draws=4)
    assert [place for place, fit in enumerate(fits) if "sampler" not in fit.run] == [6]


@pytest.mark.long
def test_every_family_is_batched_as_it_is_fitted_alone():
    builders = tariffs, translog, kuhn_tucker, panel, market
    models = [build(size) for build, size in zip(builders, (40, 40, 40, 8, 3), strict=True)]
    options = {"draws": 10, "warmup": 10, "checks": False}
    fits = dz.fit_many(models * 8, **options)
    for place, model in enumerate(models, 7 * len(models)):
        alone = dz.fit(model, seed=place, **options).summary()["mean"]
        np.testing.assert_allclose(fits[place].summary()["mean"], alone, rtol=1e-5)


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
    expected = np.append(*evaluate(plain, [point])[1:])
    for target in (padded, Tiled.of(padded)):
        np.testing.assert_allclose(np.append(*evaluate(target, [point])[1:]), expected, rtol=1e-9)
