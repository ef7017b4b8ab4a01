"""Checks of the likelihood: do instruments agree with it, and do a few rows carry it?"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from demandzoo.kernels.approximations.modes import constrain
from demandzoo.kernels.cores import with_static
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.checks import Check
from demandzoo.models.common.checks.influence import NAME as GROUP_INFLUENCE
from demandzoo.models.common.inputs import Program
from demandzoo.models.market import claims
from demandzoo.models.market.checks.inspection import (
    BETTER_INSTRUMENTS,
    MATTERS,
    NO_ODD_ROW,
    ROWS_FOR_ONE_ODD,
    TOO_FEW_ROWS,
    WEAK,
    Inspection,
    inconclusive,
    odd_rows,
    require_finite,
)
from demandzoo.models.market.inputs.data import Markets, padded
from demandzoo.models.market.inputs.regression import Regression
from demandzoo.models.market.posterior import search
from demandzoo.models.market.posterior.moments import shock_derivatives, shocks_at
from demandzoo.models.market.questions.tabulating import Listing
from demandzoo.models.market.tracing.drawn import observed
from demandzoo.models.market.tracing.runs import run
from demandzoo.models.tables.errors import DataError

_APART = 2.6  # standard errors; one honest fit in a hundred is further from its instruments
_USE_MOMENTS = 'Fit again with estimator="moments".'


class _Instrumented(NamedTuple):
    """An estimate of α from instruments."""

    alpha: float
    error: float
    first_stage_f: float


@with_static("program")
def _shares_at(program: Program, values: Values, data: Markets) -> jax.Array:
    drawn = observed(run(program, values, jax.random.key(0), data))
    return map_rows(lambda market: market.shares, drawn)


class LikelihoodInspection(Inspection):
    def by_name(self) -> dict[str, Callable[[], Check]]:
        return {
            "second opinion": self.second_opinion,
            "influence": self.influence,
            "sense": lambda: self.checks.sense(self.posterior),
            GROUP_INFLUENCE: self.group_influence,
        }

    @functools.cached_property
    def _posterior_mean(self) -> Values:
        names = [site.name for site in self.definition.sites if site.name != "nodes"]
        return {name: self.posterior[name].mean(0) for name in names}

    @functools.cached_property
    def _with_shares(self) -> Markets:
        """The data, with any counts of sales replaced by the shares at the posterior mean."""
        data = self.definition.padded
        if data.sales is None:
            return data
        shares = np.asarray(_shares_at(self.definition.program, self._posterior_mean, data))
        return data._replace(shares=shares, sales=None, market_size=None)

    @property
    def _demand_sites(self) -> tuple[str, ...]:
        return tuple(x for x in ("price_taste", "taste_mean") if x in self._posterior_mean)

    def _by_instruments(self, regression: Regression) -> _Instrumented:
        """GMM by Gauss-Newton, with the tastes' spread held at its posterior mean."""
        program = self.definition.program
        data = self._with_shares
        values = dict(self._posterior_mean)
        sites = self._demand_sites
        for _ in range(10):
            shocks, derivatives = shock_derivatives(program, sites, values, data)
            terms = -np.column_stack([derivatives[name][:, 0] for name in sites])
            step = regression.estimate(shocks[:, 0], terms)
            alpha = values["price_taste"] + step.effects[0]
            error = step.covariance[0, 0] ** 0.5
            if abs(step.effects[0]) < 0.02 * error or not 0 < alpha < 5 * self.alpha:
                break
            values["price_taste"] = alpha
        strength = regression.strength(terms[:, 0], terms[:, :0])
        require_finite(
            "the instruments' estimate of the price sensitivity α", alpha, error, strength
        )
        return _Instrumented(float(alpha), float(error), strength)

    def second_opinion(self) -> Check:
        name = "second opinion"
        alpha = self.alpha
        pricing = self.inputs.pricing
        rows = self.inputs.equations.instrumented([])
        untested = f"The answer rests on {pricing}, which instruments could not test"
        units = len(rows.matrix) if rows.clusters is None else len(np.unique(rows.clusters))
        if len(rows.names) == rows.controls:
            return inconclusive(name, f"{untested}: there are none.")
        if units < 3 * len(rows.names):
            return inconclusive(name, f"{untested}: the data are too few.")
        other = self._by_instruments(rows.regression())
        both = (
            f"The likelihood puts the price sensitivity α at {alpha:.3g}. Instruments put it at "
            f"{other.alpha:.3g} ± {other.error:.2g}, with a first-stage F of "
            f"{other.first_stage_f:.0f}. The instruments are {rows.source}."
        )
        if other.first_stage_f < WEAK:
            why = f"{untested}: they are weak. {both}"
            return inconclusive(name, why, BETTER_INSTRUMENTS, other.alpha)
        if abs(other.alpha - alpha) > max(_APART * other.error, MATTERS * alpha):
            meaning = f"{both} This casts doubt on {pricing}, or on the distribution of the shocks."
            return Check(name, False, other.alpha, meaning, _USE_MOMENTS)
        if other.error > 0.15 * alpha:
            meaning = f"{both} Their estimate is too imprecise to confirm how prices are set."
            return Check(name, True, other.alpha, meaning, BETTER_INSTRUMENTS, caution=True)
        return Check(name, True, other.alpha, both)

    def _alpha_without(self, odd: np.ndarray) -> float:
        """α at the mode of the same program, with the same priors, on the other rows."""
        definition = self.definition
        data = definition.as_read
        definition.claims.require(claims.separable_markets, "It")
        kept = np.setdiff1d(np.arange(len(data.slots)), odd)
        kept = kept[np.argsort(data.slots[kept])]  # so that the markets keep their order
        products, fewer = Listing.of(self.inputs.products.take(kept), self.inputs.agents, data)
        places = pd.Index(self.inputs.products.markets).get_indexer(products.markets)
        if data.market_size is not None:
            fewer = fewer._replace(market_size=data.market_size[places])
        slots = fewer.slots
        shape = fewer.arrays.sold.shape

        def of_kept(by_product: np.ndarray) -> np.ndarray:
            return padded(data.rows(by_product)[kept], slots, shape)

        outcome = "shares" if data.sales is None else "sales"
        fewer = fewer._replace(**{outcome: of_kept(getattr(data, outcome))})
        if data.evidence:
            evidence = data.evidence.rearranged(of_kept, fewer.arrays.sold, places)
            if not evidence.products.any((0, 1)).all():
                raise DataError("a row of `evidence` refers only to the outlying rows")
            fewer = fewer._replace(evidence=evidence)
        target = search.target_of(definition.program, definition.on(fewer).sites, fewer)
        mode = search.modes_of(target, products.markets, np.random.default_rng(0))[0]
        return float(constrain(target, mode.position)["price_taste"])

    def group_influence(self) -> Check:
        """It screens by least squares, on the shocks as linear in α and in their own terms."""
        sd = float(self.alpha_draws.std())
        products = self.inputs.products
        given = self._demand_sites, self._posterior_mean, self._with_shares
        shocks, derivatives = shock_derivatives(self.definition.program, *given)
        require_finite("the shocks", shocks, derivatives["price_taste"])
        outcomes = []
        slopes = []
        for number, terms in enumerate((products.characteristics, products.costs)):
            both = np.column_stack([shocks[:, number], derivatives["price_taste"][:, number]])
            both -= terms @ np.linalg.lstsq(terms, both, rcond=None)[0]
            outcome, slope = both.T / max(both[:, 0].std(), 1e-12)
            outcomes.append(outcome)
            slopes.append(slope)
        weights = np.array(slopes)
        residuals = outcomes - weights * np.vdot(weights, outcomes) / np.vdot(weights, weights)
        return self.influence_of_markets(
            weights, residuals, lambda rows, widening: (self._alpha_without(rows), sd * widening)
        )

    def influence(self) -> Check:
        if len(self.definition.as_read.slots) < ROWS_FOR_ONE_ODD:
            return TOO_FEW_ROWS
        data = self.definition.padded
        sd = float(self.alpha_draws.std())
        odd = odd_rows(shocks_at(self.definition.program, self._posterior_mean, data))
        if not len(odd):
            return NO_ODD_ROW
        remedy = 'Check those rows. If they are right, fit again with shocks="student".'
        remedy = _USE_MOMENTS if data.student else remedy
        return self.influence_of(odd, self._alpha_without(odd), sd, remedy)
