"""A model computes what its program did when the model was built, whatever has changed since."""

import functools
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import Toy, Z, edited, run

import demandzoo as dz
from demandzoo.cli.programs import program_in
from demandzoo.models.common.programs import log_joint, trace_at
from demandzoo.registry import FAMILIES, model_class

RATE = 1.0


def prior_with_a_global():
    return dist.Gamma(3.0, RATE)


class GammaWithAGlobal(dist.Gamma):
    def __init__(self):
        super().__init__(3.0, 1.0)

    def log_prob(self, value):
        return super().log_prob(value * RATE) + np.log(RATE)


class Settings:
    rate = 1.0

    def program(self, data):
        numpyro.sample("x", dist.Gamma(3.0, self.rate))


def sampling(prior):
    def program(data):
        numpyro.sample("x", prior())

    return program


def by_global(prior):
    return sampling(prior), functools.partial(globals().__setitem__, "RATE")


def by_closure():
    rate = 1.0

    def change(value):
        nonlocal rate
        rate = value

    return sampling(lambda: dist.Gamma(3.0, rate)), change


def by_item(holder):
    return sampling(lambda: dist.Gamma(3.0, holder[0])), functools.partial(holder.__setitem__, 0)


def by_attribute(holder):
    return sampling(lambda: dist.Gamma(3.0, holder.rate)), lambda x: setattr(holder, "rate", x)


def by_method():
    settings = Settings()
    return settings.program, lambda x: setattr(settings, "rate", x)


WAYS = {
    "a helper's global": lambda: by_global(prior_with_a_global),
    "a distribution's global": lambda: by_global(GammaWithAGlobal),
    "a closure": by_closure,
    "a dictionary": lambda: by_item({}),
    "a list": lambda: by_item([0.0]),
    "an array": lambda: by_item(np.zeros(1)),
    "a namespace": lambda: by_attribute(types.SimpleNamespace()),
    "a module": lambda: by_attribute(types.ModuleType("my_settings")),
    "an instance": lambda: by_attribute(Settings()),
    "a method": by_method,
}


@functools.partial(jax.jit, static_argnums=0)
def log_density_at_one(program):
    return log_joint(trace_at(program, 1.0, {"x": np.ones(())}))


def assert_has_rate(model, rate):
    expected = dist.Gamma(3.0, rate).log_prob(1.0)
    np.testing.assert_allclose(log_density_at_one(model.program), expected, rtol=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_each_model_keeps_the_value_that_it_was_built_with(way):
    program, change = WAYS[way]()
    models = []
    for rate in (2.0, 5.0, 2.0):
        change(rate)
        models.append(Toy(program))
    change(9.0)
    for model, rate in zip(models, (2.0, 5.0, 2.0), strict=True):
        assert_has_rate(model, rate)
    assert models[0].program == models[2].program  # so they share their compiled code
    assert models[0].definition.fingerprint() != models[1].definition.fingerprint()


@pytest.mark.parametrize("source", ["a file", "a class"])
def test_what_cannot_be_copied_is_followed_or_refused(source, tmp_path, monkeypatch):
    path = str(tmp_path / "rate.npy")
    if source == "a file":
        program = sampling(lambda: dist.Gamma(3.0, np.load(path)))
        change = functools.partial(np.save, path)
    else:
        program = sampling(lambda: dist.Gamma(3.0, Settings.rate))
        change = functools.partial(monkeypatch.setattr, Settings, "rate")
    for rate in (2.0, 5.0):
        change(rate)
        model = Toy(program)
        assert_has_rate(model, rate)
    change(9.0)
    with pytest.raises(dz.DataError, match="has changed since this model was built"):
        dz.fit(model)


def test_a_function_given_as_a_prior_keeps_its_values(monkeypatch):
    priors = {"x": lambda earlier: prior_with_a_global()}
    models = []
    for rate in (2.0, 5.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        models.append(Toy.__new__(Toy))
        dz.Model.__init__(models[-1], np.float64(1), priors=priors)
    assert_has_rate(models[0], 2.0)
    assert_has_rate(models[1], 5.0)


@pytest.mark.long
def test_a_loop_over_the_width_of_a_prior():
    made = dz.simulate("two-block", seed=0)
    program = edited(dz.BlockRate, "Normal(0.0, 2.0)", "Normal(-0.1, WIDTH)")
    for width in (0.01, 2.0):
        program.__globals__["WIDTH"] = width
        ways = {"program": program}, {"priors": {"price_elasticity": dist.Normal(-0.1, width)}}
        one, other = (
            dz.fit(dz.BlockRate(**made.tables, **made.options, **way)).summary() for way in ways
        )
        gap = (one["mean"] - other["mean"]) / np.hypot(one["mcse"], other["mcse"])
        assert (gap.abs() < Z).all()
    assert one.loc["price_elasticity", "mean"] < -0.4


def test_fits_in_threads_give_their_own_answers():
    def fitted(rate):
        return dz.fit(Toy(sampling(lambda: dist.Gamma(3.0, rate)))).summary().loc["x"]

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # so that the threads' traces would interleave
    try:
        with ThreadPoolExecutor(2) as pool:
            rows = list(pool.map(fitted, (2.0, 5.0)))
    finally:
        sys.setswitchinterval(interval)
    for rate, row in zip((2.0, 5.0), rows, strict=True):
        assert abs(row["mean"] - 3 / rate) < Z * row["mcse"]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_printed_file_is_accepted_and_holds_every_prior(family, tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(run("source", family).stdout, encoding="utf-8")
    program = program_in(str(path))
    assert program.__name__ == model_class(family).default_program.__name__
    assert ".program import" not in path.read_text(encoding="utf-8")


def test_a_file_of_two_models_must_say_which(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text("def part(): ...\ndef one(data): part()\ndef other(data): part()\n")
    with pytest.raises(dz.DataError, match="any of: one, other"):
        program_in(str(path))
    assert program_in(f"{path}:other").__name__ == "other"


def test_a_change_to_a_helper_stops_a_run_from_being_carried_on(tmp_path):
    """The edit acts far from the point where the fingerprint is taken."""
    text = (
        "import numpyro, numpyro.distributions as dist\n"
        "def main(data): penalty(numpyro.sample('x', dist.Gamma(3.0, data)))\n"
        "def penalty(x): numpyro.factor('far', (x > 6) * {})\n"
    )
    for name, size in (("one", -1.0), ("other", -2.0)):
        (tmp_path / f"{name}.py").write_text(text.format(size))
    fit = dz.fit(Toy(program_in(str(tmp_path / "one.py"))), draws=10)
    fit._report = ""
    fit.save(tmp_path / "fit")
    other = Toy(program_in(str(tmp_path / "other.py")))
    with pytest.raises(dz.DataError, match="the functions that the program calls"):
        dz.fit(other, draws=20, checkpoint=tmp_path / "fit", resume=True)
