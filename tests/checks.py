"""Comparisons with tolerances in standard errors."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from click.testing import CliRunner
from numpyro.infer import MCMC, NUTS, init_to_value

from demandzoo.cli import main
from demandzoo.models.common.model import Model
from demandzoo.run.convergence import summarise

Z = 4.0
"""Every statistical comparison allows this many standard errors: 6 false alarms in 100,000."""


class Toy(Model):
    """A posterior that is known: Gamma(3, rate)."""

    name = "toy"

    @staticmethod
    def default_program(data):
        numpyro.sample("x", dist.Gamma(3.0, data))

    def __init__(self, program=None, rate=2.0):
        super().__init__(np.float64(rate), tables={}, options={}, axes={}, program=program)


def draws_of(fit):
    """Each parameter's draws, as [chain, draw]."""
    return fit._parameters


def assert_same_draws(one, other):
    """Two sets of [chain, draw] arrays have equal means and equal mean absolute deviations."""
    centres = {name: np.median(draws) for name, draws in one.items()}
    first, second = (
        summarise(
            {name: side[name] for name in centres}
            | {f"|{name}|": np.abs(side[name] - centre) for name, centre in centres.items()}
        )
        for side in (one, other)
    )
    z = (first["mean"] - second["mean"]) / np.hypot(first["mcse"], second["mcse"])
    assert (z.abs() < Z).all(), z
    assert min(first["ess_bulk"].min(), second["ess_bulk"].min()) > 100, "too few draws to tell"


def assert_same_posterior(one, other):
    assert_same_draws(draws_of(one), draws_of(other))


def z_scores(fit, truth):
    table = fit.summary()
    assert set(table.index) == set(truth.index)
    return (table["mean"] - truth) / table["sd"]


def assert_recovers(fit, truth):
    assert fit.converged, fit.warnings
    z = z_scores(fit, truth)
    assert (z.abs() < Z).all(), z


def assert_mean(draws, expected):
    """Independent draws, along the first axis, have this mean."""
    draws = np.asarray(draws, float)
    z = (draws.mean(0) - expected) / (draws.std(0, ddof=1) / np.sqrt(len(draws)) + 1e-12)
    assert (np.abs(z) < Z).all(), z


def full_conditional(log_prior, values, name, evidence):
    """The law that a Gibbs step draws from: the prior that it reads, times the evidence."""
    read = evidence.read(lambda value: log_prior(values | {name: value}), values[name])
    return read.times(evidence)


def edited(family, old, new):
    """A user's copy of the printed source, with one change."""
    source, names = run("source", family.name).stdout, {}
    assert old in source
    exec(source.replace(old, new), names)
    return names[family.default_program.__name__]


def run(*words):
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


def failed_claims(fit):
    return {row["claim"] for row in fit.run["claims"] if not row["held"]}


def assert_matches_plain_nuts(fit, draws=1000, start=None):
    """NumPyro's own NUTS on the program, with none of our coordinates or short cuts, agrees."""
    model = fit.model
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        at_start = init_to_value(values=jax.device_put(start or model.start()))
        dense = [tuple(site.name for site in model.definition.sites if np.prod(site.shape) <= 12)]
        kernel = NUTS(
            model.program, init_strategy=at_start, dense_mass=dense, target_accept_prob=0.9
        )
        settings = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
        mcmc = MCMC(kernel, num_warmup=600, num_samples=draws, **settings)
        mcmc.run(jax.random.key(0), model.data)
        found = mcmc.get_samples(group_by_chain=True)
    kept = {name: x for name, x in found.items() if name in fit._groups["posterior"]}
    assert_same_draws(draws_of(fit), model.parameters(kept))
