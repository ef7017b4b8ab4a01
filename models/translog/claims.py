"""What the translog's questions need of a program, and how each need is tested.

Every claim here follows from identity for a copy of the shipped program, and for any edit of the
parameters' priors. Only an edit of the likelihood is tested with numbers. The samplers' claims are
in `inference/claims.py`.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.translog.slopes import times
from demandzoo.kernels.trees import Values
from demandzoo.models.common.claims import (
    Claim,
    agrees,
    row_gradients,
    same_computation,
)
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.identities import SAME_GENERATION, SAME_LIKELIHOOD, ask_of_structure
from demandzoo.models.common.programs import Program, trace_at
from demandzoo.models.translog.distribution import BudgetShares, distribution_at, inherits
from demandzoo.models.translog.inputs.data import Survey
from demandzoo.models.translog.one_index import OneIndexShares

_SAME_MODEL = (SAME_LIKELIHOOD, SAME_GENERATION)


def compiled_test(*static: str) -> Callable[[Callable[..., Any]], compiled[Any]]:
    """Compile a function of a program once, for all the values at which a claim is tested."""
    return lambda function: compiled(function, "program", *static, brief=True)


def about_distribution(
    name: str, statement: str, predicate: Callable[[Any], object], remedy: str = ""
) -> Claim:
    """A claim about the class or the shape of the distribution of 'shares'."""

    def test(definition: Definition, _: Values) -> bool:
        return ask_of_structure(
            definition, lambda trace: predicate(trace.get("shares", {}).get("fn"))
        )

    return Claim(name, statement, test, remedy=remedy, follows_from=(SAME_LIKELIHOOD,), exact=True)


def asked_about(claim: Claim, asked: Survey) -> Claim:
    """A claim whose test takes `asked`, on the prices and households of one question."""
    digest = hashlib.sha256(asked.log_prices.tobytes() + asked.demographics.tobytes())
    return claim._replace(
        name=f"{claim.name}_at_{digest.hexdigest()[:12]}",
        statement=f"{claim.statement}, also at the prices asked about",
        test=functools.partial(claim.test, asked=asked),  # type: ignore[call-arg]
    )


# The distribution's class and arguments.


def _takes(argument: str, option: str) -> Claim:
    def is_given(distribution: object) -> bool:
        holder = distribution.system if isinstance(distribution, BudgetShares) else distribution
        known = isinstance(distribution, BudgetShares | OneIndexShares)
        return not known or getattr(holder, argument, True) is not None

    return about_distribution(
        f"takes_{argument}",
        f"the distribution of 'shares' is given `{argument}`",
        is_given,
        f"This one would ignore {option}. Start from what `demandzoo source translog` prints.",
    )


TAKES_ENGEL = _takes("engel", 'form="easi"')
TAKES_FREEDOM = _takes("freedom", 'errors="student"')
TAKES_ONE_INDEX = about_distribution(
    "takes_one_index",
    "'shares' is no BudgetShares",
    lambda fn: not isinstance(fn, BudgetShares),
    'This one would ignore slopes="one-index". Start from what `demandzoo source translog` prints.',
)
USES_BUDGET_SHARES = about_distribution(
    "uses_budget_shares", "'shares' is a BudgetShares", lambda fn: isinstance(fn, BudgetShares)
)


def _draws_match_density(distribution: object) -> bool:
    if isinstance(distribution, OneIndexShares):
        kind = type(distribution)
        same_draws = kind.sample is OneIndexShares.sample
        return same_draws == (kind.log_prob is OneIndexShares.log_prob)
    own_draws = not inherits(distribution, "errors_from", "choice", "sample")
    return own_draws or inherits(distribution, "log_prob")


DRAWS_MATCH_DENSITY = about_distribution(
    "draws_match_density",
    "the draws of 'shares' match its `log_prob`",
    _draws_match_density,
    "In a subclass with its own `log_prob`, override `sample`, or the `errors_from` of "
    "BudgetShares.",
)
DIFFERENTIABLE_DRAWS = about_distribution(
    "differentiable_draws", "the draws of 'shares' are reparametrised", lambda fn: fn.has_rsample
)


def has_term_for_each_household(definition: Definition) -> bool:
    """Whether `log_prob` of 'shares' is itself a likelihood by household, with no gaps."""
    rows = definition.as_read.shares.shape[:1]
    return definition.claims.holds(OBSERVES_SHARES) and ask_of_structure(
        definition,
        lambda trace: "gap" not in trace and trace["shares"]["fn"].batch_shape[:1] == rows,
    )


# The demand that the program generates.


def _demand(program: Program, data: Survey, values: Values) -> Array:
    """A row of numbers for each household that fix its demand at given errors, coherent or not."""
    distribution = distribution_at(program, data, values)
    if distribution.shape() != data.log_prices.shape:
        raise ValueError(f"'shares' has shape {distribution.shape()}, not {data.log_prices.shape}")
    columns = []
    if isinstance(distribution, BudgetShares):
        system = distribution.system
        ones = jnp.ones_like(distribution.gaps[:, 1:])
        columns.append(system.at_market_prices(distribution.errors_from(ones)))
        if system.engel is not None:
            columns += [system.log_prices, system.engel.at(ones[:, 0])[0]]
        if system.freedom is not None:
            columns.append(system.freedom * ones[:, :1])
    if not inherits(distribution, "choice", "choice_at", "sample"):
        columns.append(jnp.nan_to_num(distribution.sample(jax.random.key(0))))
    return jnp.hstack(columns)


_demand_at = compiled_test()(_demand)


@compiled_test()
def _observed(program: Program, data: Survey, values: Values) -> Array | None:
    site = trace_at(program, data, values).get("shares", {})
    return site["value"] if site.get("is_observed") else None


def _observes_shares(definition: Definition, values: Values) -> bool | None:
    data = definition.as_read
    return agrees(_observed(definition.program, data, values), data.shares)


OBSERVES_SHARES = Claim(
    "observes_shares",
    "the site 'shares' has obs=data.shares",
    _observes_shares,
    follows_from=(SAME_LIKELIHOOD,),
)


def _generates_shares(definition: Definition, values: Values) -> bool | None:
    generated = _demand_at(definition.program, definition.blank, values)
    return agrees(generated, _demand_at(definition.program, definition.as_read, values))


GENERATES_SHARES = Claim(
    "generates_shares",
    "each household's 'shares' are drawn without reading `data.shares`",
    _generates_shares,
    follows_from=_SAME_MODEL,
)


@compiled_test("field")
def _gradients(program: Program, field: str, data: Survey, values: Values) -> tuple[Array, Array]:
    def demand(column: Array) -> Array:
        return _demand(program, data._replace(**{field: column}), values)

    return row_gradients(demand, getattr(data, field))


def _rows_are_separate(definition: Definition, values: Values, data: Survey, field: str) -> bool:
    """Whether each household's demand reads only its own row of this field of `data`.

    Gradients find any smooth coupling. Moving half the rows finds steps too, as at a median.
    """
    program = definition.program
    original = getattr(data, field)
    if not original.size:
        return True
    if definition.claims.holds(DIFFERENTIABLE_DRAWS) and (
        agrees(*_gradients(program, field, data, values)) is False
    ):
        return False
    before = np.asarray(_demand_at(program, data, values))
    shift = np.random.default_rng(0).uniform(0.2, 0.6, original.shape)
    odd = np.arange(len(original)) % 2 == 1
    for moved in (odd, ~odd):
        changed = data._replace(**{field: original + shift * moved[:, None]})
        after = np.asarray(_demand_at(program, changed, values))
        if agrees(after[~moved], before[~moved]) is False:
            return False
    return True


def _responds_to_own_prices(
    definition: Definition, values: Values, asked: Survey | None = None
) -> bool:
    return _rows_are_separate(definition, values, asked or definition.blank, "log_prices")


OWN_PRICES = Claim(
    "own_prices",
    "each household responds to its own prices alone",
    _responds_to_own_prices,
    remedy="Centre or scale `data.log_prices` by constants, not by its own columns.",
    follows_from=_SAME_MODEL,
)


def _takes_other_households(
    definition: Definition, values: Values, asked: Survey | None = None
) -> bool:
    if asked is None:  # two more rows, which no array made for the fitted households can match
        data = definition.blank
        asked = data.take(np.arange(-2, len(data.log_prices)))
    fields = ("log_prices", "demographics")
    return all(_rows_are_separate(definition, values, asked, field) for field in fields)


OTHER_HOUSEHOLDS = Claim(
    "other_households",
    "each household's demand is made from its own row of `data`",
    _takes_other_households,
    remedy="This one holds values for the fitted households, or mixes their rows.",
    follows_from=_SAME_MODEL,
)


def _holds_no_budget(definition: Any, values: Values) -> bool:
    """If households that are alike in `data` still rank as their budgets do, it holds a copy."""
    data = definition.blank
    alike = data._replace(
        log_prices=np.ones_like(data.log_prices).cumsum(1) / 10,
        demographics=np.ones_like(data.demographics),
    )
    by_budget = np.unique(definition.inputs.households.log_budget, return_index=True)[1]
    demand = np.asarray(_demand_at(definition.program, alike, values))[by_budget]
    directions = np.sign(np.diff(demand, axis=0))
    return len(by_budget) <= 10 or not (np.abs(directions.mean(0)) == 1).any()


BUDGET_MOVES = Claim(
    "budget_moves",
    "the budget is read from `data.log_prices`, which is log(price/budget)",
    _holds_no_budget,
    remedy="This one holds its own copy of the budget, which cannot move. Use "
    "-data.log_prices.mean(1) in its place.",
    follows_from=_SAME_MODEL,
)

_SOLVES_CHOICES = about_distribution(
    "solves_choices",
    "BudgetShares solves each household's choice",
    lambda fn: inherits(fn, "choice", "choice_at", "sample"),
)


@compiled_test()
def _apart_from_beta(program: Program, data: Survey, values: Values) -> list[object]:
    """All that fixes demand, less what prices do through β. It should not move with prices."""
    distribution = distribution_at(program, data, values)
    system = distribution.system
    errors = distribution.errors_from(jnp.ones_like(distribution.gaps[:, 1:]))
    level = system.at_market_prices(errors) - times(jnp.asarray(data.log_prices), system.own_beta)
    offset = None if system.engel is None else system.log_prices - data.log_prices
    same_corners = distribution.data.tobit == data.tobit
    return [same_corners, level, offset, system.beta, system.engel, system.freedom]


def _prices_act_through_beta(
    definition: Definition, values: Values, asked: Survey | None = None
) -> bool | None:
    if not definition.claims.holds(_SOLVES_CHOICES):
        return False
    data = definition.blank
    if asked is None:
        shift = np.random.default_rng(0).normal(size=data.log_prices.shape)
        asked = data._replace(log_prices=data.log_prices + shift)
    before = _apart_from_beta(definition.program, data, values)
    after = _apart_from_beta(definition.program, asked, values)
    return bool(before[0]) and agrees(before, after)


PRICES_ACT_THROUGH_BETA = Claim(
    "prices_act_through_beta",
    "prices act only through the `beta` of BudgetShares",
    _prices_act_through_beta,
    remedy="In this one, a gap is not a change of price.",
    follows_from=_SAME_MODEL,
)


@compiled_test()
def _is_symmetric(program: Program, data: Survey, values: Values) -> Array:
    distribution = distribution_at(program, data, values)
    beta = distribution.system.beta
    return jnp.allclose(beta, beta.mT) & (not data.linear or jnp.allclose(beta.sum(-1), 0))


SYMMETRIC_BETA = Claim(
    "symmetric_beta",
    "`beta` is symmetric, and in the linear form its rows add to zero",
    lambda definition, values: bool(_is_symmetric(definition.program, definition.blank, values)),
    follows_from=_SAME_MODEL,
)


def _has_one_index(definition: Definition, values: Values) -> bool:
    is_itself = []

    def arguments(values: Values, data: Survey) -> list[object]:
        shares = distribution_at(definition.program, data, values)
        is_itself.append(type(shares) is OneIndexShares and shares.data is data)
        return [shares.intercept, shares.slope, shares.scale, shares.engel] if is_itself[0] else []

    def at_other_prices(values: Values, data: Survey) -> list[object]:
        return arguments(values, data._replace(log_prices=data.log_prices + 1))

    return same_computation(arguments, at_other_prices, values, definition.as_read) and is_itself[0]


HAS_ONE_INDEX = Claim(
    "has_one_index",
    "'shares' is OneIndexShares itself, given `data`, and its other arguments read no price",
    _has_one_index,
    follows_from=_SAME_MODEL,
    exact=True,
)
