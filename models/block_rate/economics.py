"""The questions that a block-rate fit answers about other tariffs."""

import functools
import warnings
from typing import ClassVar

import jax.numpy as jnp
from numpyro import handlers

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import Draws, Groups
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.design.result import WORKBOOK, Design
from demandzoo.models.block_rate.design.targets import Request
from demandzoo.models.block_rate.design.workflow import design
from demandzoo.models.block_rate.inputs.data import with_fields
from demandzoo.models.block_rate.questions import predictions
from demandzoo.models.block_rate.questions.baseline import Baseline, notes_on_readings
from demandzoo.models.block_rate.questions.fitted_demand import FittedDemand
from demandzoo.models.block_rate.questions.responses import expected_outcomes
from demandzoo.models.block_rate.questions.scenarios import (
    Scenario,
    proposed_tariffs,
    uniform_schedule,
)
from demandzoo.models.block_rate.questions.totals import TABLES, evaluate, id_columns
from demandzoo.models.block_rate.tariff_shapes import tariff_shape
from demandzoo.models.block_rate.tariffs.rate_files import Tariffs
from demandzoo.models.tables.errors import DataError, Routine, whole_number
from demandzoo.models.tables.ids import Amounts, Names
from demandzoo.models.tables.table import Source


class BlockRateEconomics(FittedDemand):
    recommendations: ClassVar[tuple[str, ...]] = ("design",)
    saved_tables: ClassVar[dict[str, tuple[str, ...]]] = {
        "counterfactual": TABLES,
        "design": (*TABLES, "tariffs", "comparison", "targets", "typical_bills", WORKBOOK),
    }
    questions: ClassVar[tuple[str, ...]] = (
        "predict",
        "predictive_check",
        "elasticities",
        "counterfactual",
        "design",
    )

    def _baseline(self, households: Source | None, where: str | None, given_use: bool) -> Baseline:
        """The bills that a change of tariff is measured from."""
        fitted = self.inputs.households
        self.definition.require_demand(other_prices=True)
        if households is not None or where is not None:
            self.definition.claims.require(claims.OWN_ROW, "`where` or `households`")
        bills = fitted
        notes = []
        if households is not None:
            bills = self.inputs.other_bills(households, where, given_use)
            notes = self._notes_on(bills)
            notes += notes_on_readings(bills, fitted, self.inputs.options) if given_use else []
        situation = self.situation(bills)
        draws = functools.partial(self._draws_for_any, households=bills, data=situation.data)
        if not given_use:
            situation = situation._replace(data=with_fields(situation.data, quantity=None))
        if self.inputs.options.get("lag"):
            notes.append("Lagged use is held as observed, so these are the first period's effects.")
            if households is not None:
                notes.append(Routine("A bill that has no lagged use serves only as a lag."))
        baseline = Baseline(self.definition, bills, situation, draws, notes, where)
        return baseline if households is not None or where is None else baseline.where(where)

    def require_tariff_response(self) -> None:
        self.definition.require_demand(other_prices=True)

    def averaged_over(self, values: Values) -> tuple[Values, Row | None]:
        """Values for the sites that `respond` averages over, and their variance in log demand."""
        return {}, None

    def scenario(self) -> Scenario:
        return Scenario.of(self.inputs.households.assignment.billed)

    def respond(self, values: Values, scenario: tuple[object, ...]) -> Values:
        """Each bill's expected `use`, `revenue`, and gain in `surplus` over the fitted tariffs.

        They are NaN for a tariff whose thresholds are out of order. So they are for traced prices
        that fall, unless some fitted price does.
        """
        self.require_tariff_response()
        definition = self.definition
        households = self.inputs.households
        proposed = Scenario(*map(jnp.asarray, scenario))
        shapes, wanted = ([part.shape for part in side] for side in (proposed, self.scenario()))
        if shapes != wanted:
            raise DataError(f"The scenario's arrays have shapes {shapes}. They must have {wanted}.")
        if not definition.claims.holds(claims.HAS_UTILITY):
            warnings.warn(f"`surplus` is NaN: {predictions.NEEDS_UTILITY}", stacklevel=3)
        blocks = len(households.schedule.price)
        shape = Scenario._make(scenario).tariff_shape(fitted=tariff_shape(definition.data))
        definition.require_to_follow(shape)
        schedule, valid = proposed.schedule(households.assignment.which, blocks, shape)
        falls = shape.falls(schedule.price)
        with handlers.block():  # so that a NumPyro model may call this
            averaged, variance = self.averaged_over(values)
            values = values | averaged
            now = self.situation(households)
            self._require_every_site(values)
            after = now.facing(schedule, now.income).with_falls(falls)
            outcomes = expected_outcomes(
                definition.program,
                values,
                now,
                after,
                variance,
                definition.claims.holds(claims.HAS_UTILITY),
            )
        return {name: jnp.where(valid, 1, jnp.nan) * x for name, x in outcomes.items()}

    def _require_every_site(self, values: Values) -> None:
        for site in self.definition.sites:
            if site.name not in values or values[site.name].shape != site.shape:
                raise DataError(
                    f"`values` needs '{site.name}', of shape {site.shape}. Give `model.start()` or "
                    "one posterior draw. For many draws, use `jax.vmap`."
                )

    def counterfactual(
        self,
        posterior: Draws,
        tariffs: Tariffs | None = None,
        *,
        uniform_price: float | str | None = None,
        fixed: float | None = None,
        where: str | None = None,
        households: Source | None = None,
        by: Names | None = None,
        ids: Names | None = None,
        given_use: bool = True,
        draws: int = 500,
        seed: int = 0,
    ) -> Counterfactual:
        """Use, bills, revenue and compensating variation under other tariffs.

        Args:
            tariffs: Tariffs that replace those of the same id, or one tariff for everyone. One that
                gives no `fixed` or `minimum` has none.
            uniform_price: One price for all use, or "marginal" for the line through each
                household's current block. It has no minimum bill.
            fixed: The fixed charge with a uniform price. It defaults to the current one.
            where: The bills to measure from, such as "year == 2024". The default is all of them.
            households: Other bills in place of the fitted ones, such as a dry year's. Without a
                column of use, the model says what they use.
            by: One or more columns to total by.
            ids: Columns to copy into `by_household`. The default is the account and the period.
            given_use: Infer each household's heterogeneity from its reading. Otherwise draw it
                from the population.
            draws: How many posterior draws to use.
            seed: The seed for the heterogeneity.

        Examples:
            >>> fit.counterfactual(uniform_price=0.25, fixed=3.5).total
        """
        if (tariffs is None) == (uniform_price is None) or (
            fixed is not None and tariffs is not None
        ):
            raise DataError("Give either `tariffs`, or `uniform_price` with an optional `fixed`.")
        self.require_tariff_response()
        baseline = self._baseline(households, where, given_use)
        now = baseline.households
        notes = [*baseline.mixed_tariffs(), *baseline.notes]
        if uniform_price is not None:
            schedule = uniform_schedule(now, uniform_price, fixed, notes)
        elif tariffs is not None:
            proposed = proposed_tariffs(now, tariffs, self.inputs.options["tariff"], notes)
            schedule = proposed.schedule()
        groups = Groups.of(now.table, by)
        labels = id_columns(now.table, ids, self.inputs.options)
        chosen = baseline.draws(posterior, draws, seed)
        definition, after = baseline.proposal(schedule, chosen)
        if baseline.has_readings:
            who = "Inferring a household's heterogeneity from its reading"
            definition.claims.require(claims.SHIPPED_SHOCKS, who)
        pieces = now.assignment.pieces(), [] if tariffs is None else proposed.pieces()
        result = evaluate(definition, chosen, seed, baseline, after, groups, labels, pieces).result
        result.warnings[:0] = [*notes, *groups.notes]
        return result

    def design(
        self,
        posterior: Draws,
        *,
        use: float = 0.0,
        revenue: float | Amounts = 0.0,
        revenue_by: Names | None = None,
        vary: Names = "prices,fixed",
        probability: float | None = None,
        max_rise: float | None = None,
        protect: str | None = None,
        protect_rise: float = 0.0,
        min_fixed: float | Amounts | None = None,
        min_fixed_share: float | None = None,
        step: float = 0.01,
        where: str | None = None,
        households: Source | None = None,
        by: Names | None = None,
        ids: Names | None = None,
        currency: str = "",
        draws: int = 500,
        seed: int = 0,
    ) -> Design:
        """The tariff that meets targets for use and revenue at the least loss to households.

        Args:
            use: The change in total use to reach or go below: -0.08 is a cut of 8%.
            revenue: The change in revenue: 0 keeps it. Or one for each class, as in
                "house=0.03,shop=0". A class that is not named keeps its revenue.
            revenue_by: The column of classes, each of which must meet `revenue` by itself. Without
                it, the classes that `revenue` names are tariffs.
            vary: Any of "prices", "fixed" and "thresholds".
            probability: Reach the revenue with this probability, and not just on average.
            max_rise: The most that any bill may rise at unchanged use: 0.15 is 15%.
            protect: The bills that get a cap of their own, such as "quantity <= 10".
            protect_rise: That cap.
            min_fixed: The least fixed charge, for every tariff or by id, as in "house=12".
            min_fixed_share: The least share of revenue that fixed charges bring in: 0.3 is 30%.
            step: Prices and fixed charges are rounded to this.
            where: The bills to measure from, such as "year == 2024". Their tariffs are today's.
            households: Other bills in place of the fitted ones, such as a dry year's. Without a
                column of use, the model says what they use.
            by: One or more columns to total by. The default is thirds of use.
            ids: Columns to copy into `by_household`. The default is the account and the period.
            currency: The sign to put before money on the page and in the workbook, such as "$".
            draws: How many posterior draws to use. Large tables get fewer.
            seed: The seed for the heterogeneity.

        Examples:
            >>> fit.design(use=-0.08, revenue=0.0, vary="prices,fixed").tariffs
        """
        self.require_tariff_response()
        whole_number("draws", draws, 10)
        request = Request(
            use=use,
            revenue=revenue,
            revenue_by=revenue_by,
            vary=vary,
            probability=probability,
            max_rise=max_rise,
            protect=protect,
            protect_rise=protect_rise,
            min_fixed=min_fixed,
            min_fixed_share=min_fixed_share,
            step=step,
            by=by,
            ids=ids,
            currency=currency,
        ).checked()
        baseline = self._baseline(households, where, given_use=True)
        return design(baseline, request, posterior, draws, seed)
