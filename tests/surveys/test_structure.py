"""`slopes_by`, `clusters` and `budget_instruments`, against answers from elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import structured
from checks import Z, assert_matches_plain_nuts, assert_same_posterior, edited
from structured import OPTIONS

import demandzoo as dz
from benchmarks import villages
from demandzoo.cli.programs import program_in
from demandzoo.kernels.translog.marginal import log_marginals
from demandzoo.models.common.inference.gibbs import log_prior_of
from demandzoo.models.common.programs import log_joint, trace_at
from demandzoo.models.common.surveys.cluster_coordinates import EFFECTS, SPREAD
from demandzoo.models.common.surveys.inputs.groupings import price_sets
from demandzoo.models.common.surveys.inputs.structure import Structure
from demandzoo.models.translog.distribution import BudgetShares, distribution_at
from demandzoo.models.translog.inference import coefficients, coordinates, gibbs
from demandzoo.models.translog.inputs.data import zeros_of

FORMS = {
    "nonlinear": {"form": "nonlinear"},
    "easi": {"form": "easi", "degree": 2},
    "easi-tobit": {"form": "easi", "degree": 2, "corners": "tobit"},
}


def random_values(model, seed):
    rng = np.random.default_rng(seed)
    values = coordinates.start(model.data, rng)
    values["centred_beta"] = values["centred_beta"] * rng.uniform(0.7, 1.3, (2, 1))
    for name in (EFFECTS, SPREAD, "centred_residual_effect", "centred_effect", "centred_engel"):
        if name in values:
            values[name] = values[name] + rng.uniform(
                0, 0.01 if "engel" in name else 0.1, values[name].shape
            )
    return values


@pytest.mark.parametrize("form", FORMS)
def test_the_gibbs_moves_integrate_the_effects_out_of_the_joint_density(form, x64):
    """The joint is normal in the effects, so Laplace's method gives its integral exactly."""
    model = structured.free_slopes(60, 4, **FORMS[form])
    one, other = (random_values(model, seed) for seed in (0, 1))
    moved = {name: other[name] for name in coefficients.COEFFICIENTS if name in one}

    def marginal(data, values):
        def joint(flat):
            effects = {EFFECTS: flat.reshape(one[EFFECTS].shape)}
            return log_joint(trace_at(model.program, data, values | effects))

        zero = jnp.zeros(one[EFFECTS].size)
        gradient, precision = jax.grad(joint)(zero), -jax.hessian(joint)(zero)
        gain = gradient @ jnp.linalg.solve(precision, gradient) - jnp.linalg.slogdet(precision)[1]
        return joint(zero) + gain / 2

    @jax.jit
    def differences(data, one, moved, spread):
        prior = log_prior_of(model.program, data, gibbs._LIKELIHOOD)
        gaps = distribution_at(model.program, data, one).gaps
        moves = gibbs.Moves(model.program, data, prior, gaps, None, np.ones(len(gaps)))
        block = moves.conditional(one)
        shifts = moves.shifts(one | {EFFECTS: 0 * one[EFFECTS]})

        def of_coefficients(values):
            theta = coefficients.coefficients_in(values)[0]
            return block.gaussian.log_kernel(theta) + block.remainder(theta)

        def of_spread(values):
            effects = shifts.integrated(values[SPREAD])
            return effects.log_factor(effects.clustering.sums(shifts.errors)) + prior(values)

        three = jax.tree.map(lambda *x: jnp.stack(x), one, one | moved, one | {SPREAD: spread})
        exact = jax.lax.map(lambda values: marginal(data, values), three)
        claimed = (
            of_coefficients(one | moved) - of_coefficients(one),
            of_spread(one | {SPREAD: spread}) - of_spread(one),
        )
        return exact[1:] - exact[0], jnp.array(claimed)

    exact, claimed = differences(model.data, one, moved, other[SPREAD])
    assert np.isfinite(exact).all()
    np.testing.assert_allclose(claimed, exact, rtol=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_groups_have_the_density_and_the_choices_of_separate_surveys(form, x64):
    model = structured.free_slopes(60, 4, **FORMS[form])
    data = model.data
    values = random_values(model, 0)
    group = data.structure.group

    def measured(shares):
        """Its density, its density without gaps, and its choices with no errors."""
        system = shares.system
        unbought = np.sort(np.where(shares.data.shares == 0, np.arange(3), 3))[:, :2]
        marginals = log_marginals(jax.random.key(0), system, shares.data.shares, unbought)
        chosen = shares.choice_at(system.at_market_prices(), system.log_prices)[0].shares
        return shares.log_prob(shares.data.shares), marginals, chosen

    def of_group(number, whole):
        rows = np.flatnonzero(group == number)
        part = data.take(rows)._replace(structure=Structure(), zeros=zeros_of(data.shares[rows]))
        system = whole.system
        gap = whole.gaps[rows][part.zeros.row, part.zeros.good]
        engel = system.engel and system.engel.coefficients
        beta = system.beta[number]
        return measured(
            BudgetShares(system.intercept[rows], beta, system.covariance, part, gap, engel)
        )

    @jax.jit
    def both(values):
        whole = distribution_at(model.program, data, values)
        return measured(whole), [of_group(number, whole) for number in (0, 1)]

    (density, marginals, chosen), parts = jax.device_get(both(values))
    assert np.isfinite(density)
    assert density == pytest.approx(parts[0][0] + parts[1][0], rel=1e-10)
    for number, (_, its_marginals, its_choices) in enumerate(parts):
        np.testing.assert_allclose(chosen[group == number], its_choices, atol=1e-7)
        # The gaps are integrated out on other random points.
        np.testing.assert_allclose(marginals[group == number], its_marginals, atol=0.05)


def assert_covers(fit, name, truth):
    row = fit.summary().loc[name]
    assert abs(row["mean"] - truth) < Z * row["sd"]


REMEDIES = {
    "shared tastes": ("clusters", "clusters", "village", "beta[s1,s1]", villages.BETA[0, 0]),
    "the poor respond more": (
        "slopes", "slopes_by", "means", "beta[poor,s1,s1]", villages.POOR_BETA[0, 0]
    ),
    "unit values": ("unit values", "average_prices", "village", "beta[s1,s1]", villages.BETA[0, 0]),
    "recalled budgets": (
        "budget", "budget_instruments", "log(income)", "engel[s1,1]", villages.ENGEL[0]
    ),
}  # fmt: skip


@pytest.mark.parametrize(
    "kind",
    [
        "shared tastes",
        "unit values",
        pytest.param("the poor respond more", marks=pytest.mark.long),
        pytest.param("recalled budgets", marks=pytest.mark.long),
    ],
)
def test_a_check_names_the_option_that_mends_a_fault(village_fit, kind):
    check, option, value, parameter, truth = REMEDIES[kind]
    failed = village_fit(kind).checks().query("passed == False")
    assert failed.index[0] == check
    assert f'{option}="{value}"' in failed["remedy"].iloc[0]
    mended = village_fit(kind, **{option: value})
    assert mended.run["checks_passed"]
    assert_covers(mended, parameter, truth)


@pytest.mark.parametrize(
    ("kind", "check"),
    [("asymmetric", "symmetry"), ("not concave", "concavity"), ("the poor respond more", "slopes")],
)
def test_a_check_names_a_fault_of_the_price_effects(village_fit, kind, check):
    assert village_fit(kind).checks().query("passed == False").index[0] == check


def test_a_sound_survey_passes_every_check(village_fit):
    fit = village_fit("villages")
    assert fit.run["checks_passed"]
    assert not fit.warnings
    assert {"clusters", "budget", "slopes", "symmetry", "weights"} < set(fit.checks().index)


def test_weights_that_follow_the_response_to_prices_fail_a_check():
    made = villages.villages("the poor respond more", 800, 0)
    made.table["weight"] = np.where(made.table.pop("means") == "poor", 6, 1)
    fit = dz.fit(made.model(), chains=2, draws=500)
    assert "own-price" in fit.checks().query("passed == False").loc["weights", "meaning"]


def test_other_households_keep_a_fitted_villages_effects_and_average_over_a_new_ones(village_fit):
    fit = village_fit("shared tastes", clusters="village")
    table = villages.villages("shared tastes", 800, 0).table
    in_each_village = table.iloc[[0] * 51].assign(village=[*range(50), 999]).reset_index(drop=True)
    *known, new = fit.predict(in_each_village, draws=400)["share"].xs("s3", level="good")
    village_means = table.groupby("village")["s3"].mean()
    assert np.corrcoef(known, village_means)[0, 1] > 0.8
    assert abs(new - np.mean(known)) < Z * np.std(known) / 400**0.5


def test_clusters_are_found_in_prices_that_are_nearly_equal():
    rng = np.random.default_rng(0)
    village = np.arange(600) % 40
    prices = rng.normal(0, 0.3, (40, 4))[village] + rng.normal(0, 0.002, (600, 4))
    assert (pd.factorize(price_sets(prices))[0] == village).all()
    assert price_sets(rng.normal(size=(600, 4))).max() == 599


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slopes_by": "vilage"}, "no column 'vilage'. Did you mean 'village'"),
        ({"slopes_by": "corners"}, "no column"),
        ({"clusters": "income"}, "gives 60 cluster"),
        ({"budget_instruments": "log(budget)"}, "explains the budget exactly"),
        ({"budget_instruments": "log(price_a)"}, "adds nothing to the prices"),
        ({"slopes_by": "village"}, "fewer than 20 households"),
    ],
)
def test_an_option_that_cannot_work_is_refused(options, message):
    with pytest.raises(dz.DataError, match=message):
        structured.free_slopes(60, 4, **options)


def test_a_column_of_a_long_table_must_be_the_households_own():
    with pytest.raises(dz.DataError, match="`budget_instruments` names 'quantity', which differs"):
        structured.kuhn_tucker(60, 4, budget_instruments="quantity")


@pytest.mark.parametrize("option", OPTIONS)
def test_a_released_program_does_not_ignore_an_option(option):
    program = program_in("tests/released-0475cfc/programs/translog.py")
    alone = dict.fromkeys(OPTIONS) | {option: OPTIONS[option]}
    with pytest.raises(dz.DataError, match=f"`{option}`"):
        structured.free_slopes(60, 4, program=program, **alone)


def test_gibbs_refuses_an_edited_prior_of_the_effects():
    program = edited(dz.Translog, "Normal(0.0, jnp.tile(sd", "Laplace(0.0, jnp.tile(sd")
    model = structured.free_slopes(60, 4, program=program)
    with pytest.raises(dz.DataError, match="prior of 'centred_cluster_effect'"):
        dz.fit(model, sampler="gibbs")


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [{"corners": "tobit", "form": "easi", "degree": 1}, {"errors": "student"}, FORMS["nonlinear"]],
)
def test_gibbs_agrees_with_nuts(options):
    model = structured.free_slopes(300, 20, **options)
    fits = [dz.fit(model, sampler=sampler, checks=False) for sampler in ("gibbs", "nuts")]
    assert_same_posterior(*fits)


@pytest.mark.long
@pytest.mark.parametrize("family", [structured.one_index, structured.kuhn_tucker])
def test_the_clusters_coordinates_agree_with_plain_nuts(family, tmp_path):
    fit = dz.fit(family(400, 25))
    assert fit.converged
    assert fit.run["checks_passed"], fit.warnings
    assert_matches_plain_nuts(fit)
    fit.save(tmp_path)
    result = dz.load(tmp_path).counterfactual(tax={"a": 0.2}, rebate=True, by="means", draws=20)
    assert result.total.loc["deadweight_loss", "q2.5"] > 0
