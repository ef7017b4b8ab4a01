"""A score must pass good draws, and be able to fail."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import demandzoo as dz
from demandzoo.benchmarks.scoring import FALSE_ALARMS, score_against


@pytest.fixture(scope="module")
def target():
    return dz.posterior("two-block")


@pytest.fixture(scope="module")
def exact(target):
    """Independent draws by rejection from a Student t, which none of our samplers had a part in."""
    rng = np.random.default_rng(0)
    envelope = stats.multivariate_t(np.zeros(target.dimension), 1.1, df=8, seed=rng)
    points = envelope.rvs(100_000)
    with jax.enable_x64(True):
        log_ratios = np.asarray(jax.lax.map(target.log_density, points)) - envelope.logpdf(points)
    kept = points[np.log(rng.random(len(points))) < log_ratios - np.quantile(log_ratios, 0.9999)]
    assert len(kept) >= 4096
    return kept[:4096].reshape(4, 1024, -1)


def test_exact_draws_pass_and_give_their_rates(target, exact):
    score = target.score(exact, evaluations=30_000, seconds=2)
    assert score.passed, score
    assert score.ess == pytest.approx(4096, rel=0.15)
    assert (score.ess_per_second, score.ess_per_evaluation) == (score.ess / 2, score.ess / 30_000)


def test_many_short_chains_pass(target, exact):
    assert target.score(exact.reshape(512, 8, -1)).passed


@pytest.mark.parametrize("chains", [4, 512])
@pytest.mark.parametrize("coordinate", [0, 5])
def test_a_shift_of_one_coordinate_fails(target, exact, coordinate, chains):
    shifted = exact.copy()
    shifted[..., coordinate] += 0.3 * exact[..., coordinate].std()
    score = target.score(shifted.reshape(chains, -1, target.dimension))
    assert not score.passed
    assert "the mean is" in score.reasons[0]


@pytest.mark.parametrize("chains", [4, 512])
def test_draws_that_are_narrow_by_a_quarter_fail(target, exact, chains):
    mean = exact.mean((0, 1))
    score = target.score((mean + 0.75 * (exact - mean)).reshape(chains, -1, target.dimension))
    assert not score.passed
    assert "second moment" in " ".join(score.reasons)


def test_the_shortest_run_that_could_pass_still_shows_those_faults(target, exact):
    short = exact[:, :150]
    assert target.score(short).passed
    assert not target.score(short + 0.3 * np.eye(6)[0]).passed
    assert not target.score(0.75 * short).passed


def test_one_stuck_chain_fails(target, exact):
    stuck = exact.copy()
    stuck[0] = stuck[0, 0]
    assert not target.score(stuck).passed


def test_chains_that_never_leave_exact_starts_fail(target, exact):
    """Their moments are right, but that is no merit of the sampler."""
    assert not target.score(exact.reshape(4096, 1, -1).repeat(8, axis=1)).passed


@pytest.mark.parametrize("draws", [1, 3, 40])
def test_a_run_too_short_to_tell_fails(target, exact, draws):
    assert not target.score(exact[:, :draws]).passed


def test_one_nan_fails(target, exact):
    broken = exact.copy()
    broken[2, 7, 1] = np.nan
    score = target.score(broken)
    assert not score.passed
    assert "NaN" in score.reasons[0]


def test_draws_that_miss_a_mode_fail():
    target = dz.posterior("two-modes")
    fit = dz.fit(target.model, draws=3000, checks=False, progress=False)
    sites = {name: x.to_numpy() for name, x in fit.idata.posterior.items()}
    assert target.score(sites).passed
    first, second = sites["noise_sd"].ravel(), sites["heterogeneity_sd"].ravel()
    for side in (first > second, first < second):
        rows = np.flatnonzero(side)[: side.sum() // 4 * 4].reshape(4, -1)
        score = target.score({name: np.concatenate(x)[rows] for name, x in sites.items()})
        assert not score.passed
        assert score.worst_z > 10


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (np.zeros((1000, 6)), r"Give \(chains, draws, 6\)"),
        (np.zeros((4, 100, 5)), r"Give \(chains, draws, 6\)"),
        ("draws", "not an array of numbers"),
        ({"a": np.zeros((4, 9)), "b": np.zeros(36)}, "group_by_chain=True"),
    ],
)
def test_draws_of_the_wrong_shape_are_refused(target, draws, message):
    with pytest.raises(dz.DataError, match=message):
        target.score(draws)


@pytest.mark.long
@pytest.mark.parametrize(("chains", "length"), [(4, 2000), (256, 40)])
def test_correlated_draws_from_the_reference_are_rarely_failed(chains, length):
    rng = np.random.default_rng(0)
    names = list("abcdefgh")
    known = {"mean": 0.0, "mean_se": 0.0, "sd": 1.0, "sd_se": 0.0, "kurtosis": 3.0}
    reference = pd.DataFrame(known, names)
    trials = 1000
    alarms = 0
    for _ in range(trials):
        draws = rng.normal(size=(len(names), chains, length))
        for step in range(1, length):
            draws[..., step] = 0.6 * draws[..., step - 1] + 0.8 * draws[..., step]
        score = score_against(reference, dict(zip(names, draws, strict=True)), {}, None, None)
        alarms += any("standard errors" in reason for reason in score.reasons)
    assert alarms <= stats.binom.isf(1e-4, trials, FALSE_ALARMS)
