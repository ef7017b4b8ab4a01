"""The questions that a block-rate fit answers."""

import functools
import warnings
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import handlers

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import Draws, Groups, spaced, with_notes
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.design.result import WORKBOOK, Design
from demandzoo.models.block_rate.design.targets import Request
from demandzoo.models.block_rate.design.workflow import design
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs
from demandzoo.models.block_rate.inputs.data import BillData, with_fields
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.questions import predictions
from demandzoo.models.block_rate.questions.baseline import Baseline, notes_on_readings
from demandzoo.models.block_rate.questions.responses import Situation, expected_outcomes
from demandzoo.models.block_rate.questions.scenarios import (
    Scenario,
    proposed_tariffs,
    uniform_schedule,
)
from demandzoo.models.block_rate.questions.totals import TABLES, evaluate, id_columns
from demandzoo.models.block_rate.readings import reading_site
from demandzoo.models.block_rate.tariff_shapes import tariff_shape
from demandzoo.models.block_rate.tariffs.rate_files import Tariffs
from demandzoo.models.common.economics import Economics, Observed, Pointwise
from demandzoo.models.common.identities import SAME_LIKELIHOOD
from demandzoo.models.tables.errors import DataError, Routine, first_few, whole_number
from demandzoo.models.tables.ids import Amounts, Names
from demandzoo.models.tables.table import Source


class BlockRateEconomics(Economics):
    definition: BlockRateDefinition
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

    @property
    def inputs(self) -> BlockRateInputs:
        return self.definition.inputs

    def draws_for(
        self, posterior: Draws, draws: int, seed: int, households: Households, data: BillData
    ) -> Draws:
        """Draws of every site that these households need."""
        return spaced(posterior, draws)

    def fitted_draws(self, posterior: Draws, draws: int, seed: int) -> Draws:
        return self.draws_for(posterior, draws, seed, self.inputs.households, self.definition.data)

    def _draws_for_any(
        self, posterior: Draws, draws: int, seed: int, households: Households, data: BillData
    ) -> Draws:
        """`draws_for`, with an effect from the population for each group that is new."""
        chosen = self.draws_for(posterior, draws, seed, households, data)
        if not self.inputs.unseen_groups(households):
            return chosen
        return predictions.with_new_groups(self.definition.program, chosen, seed, data)

    def _notes_on(self, others: Households) -> list[str]:
        """The notes on a table other than the fitted one."""
        notes = list(others.table.problems.notes)
        if unseen := self.inputs.unseen_groups(others):
            notes.append(
                f"The fit has no bills whose '{self.inputs.options['groups']}' is "
                f"{first_few(unseen)}. Each of these gets an effect drawn from the population of "
                "groups, which widens its intervals."
            )
        return notes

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

    def replicating_draws(self, posterior: Draws, draws: int) -> Draws:
        """The draws from which the checks generate bills."""
        self.definition.require_readings()
        return spaced(posterior, draws)

    def situation(self, households: Households) -> Situation:
        fitted = households is self.inputs.households
        data = self.definition.data if fitted else self.inputs.data_for(households)
        return new_views(Situation(data, households.schedule, households.income))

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

    def _readings(self) -> np.ndarray:
        """The readings as the program's site observes them, which an edit may have transformed."""
        if self.definition.claims.holds(SAME_LIKELIHOOD):
            return self.definition.data.quantity
        return np.asarray(reading_site(self.definition.trace(self.definition.probe()))["value"])

    def observed(self) -> Observed:
        return Observed("quantity", ("bill",), self._readings())

    def log_likelihood(self, posterior: Draws, seed: int) -> np.ndarray:
        """Each bill's log likelihood, with its regimes summed out, and given any group's effect."""
        return predictions.log_likelihood(self.definition.program, posterior, self.definition.data)

    def replicated(self, posterior: Draws, seed: int) -> np.ndarray:
        return predictions.replicated(
            self.definition.program, posterior, seed, self.definition.data
        )

    def pointwise(self, posterior: Draws, draws: int, seed: int) -> Pointwise:
        chosen = self.fitted_draws(posterior, draws, seed)
        data = self.definition.data
        by_draw = predictions.log_likelihood(self.definition.program, chosen, data)

        def at_mean() -> np.ndarray:
            means = {name: np.mean(x, 0, keepdims=True) for name, x in chosen.items()}
            return predictions.log_likelihood(self.definition.program, means, data)[0]

        plug_in = heterogeneity_of(data).plug_in_log_likelihood(by_draw, at_mean)
        owners = ["household's"] if len(chosen) > len(posterior) else []
        if data.group is not None:
            owners.append("group's")
        of = f"each bill, given its {' and '.join(owners)} effects" if owners else "each bill"
        step = 0.0 if data.rounding is None else data.rounding
        return Pointwise(by_draw, plug_in, of, np.append(self._readings(), step))

    def predict(
        self,
        posterior: Draws,
        households: Source | None = None,
        tariffs: Tariffs | None = None,
        *,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each household's expected use (`mean`), and the sd and 95% interval of its reading.

        The households and tariffs default to the fitted ones. Observed use is not read. A group
        that the fit has not seen gets its effect from the population of groups. Notes on new
        tables are Python warnings, and are kept in the answer's `attrs["warnings"]`.

        Args:
            households: A table with the fitted one's columns. The default is the fitted one.
            tariffs: Tariffs, as the model takes them. The default is the fitted ones.
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.predict(tariffs="proposal.csv")
        """
        definition = self.definition
        needs = {"other_prices": tariffs is not None, "other_bills": households is not None}
        definition.require_demand(**needs)
        others = self.inputs.others(households, tariffs)
        situation = self.situation(others)
        chosen = self._draws_for_any(posterior, draws, seed, others, situation.data)
        notes = [] if others is self.inputs.households else self._notes_on(others)
        if others is not self.inputs.households:
            first = {name: x[0] for name, x in chosen.items()}
            definition = definition.for_prediction(situation.data, first)
            definition.require_demand(**needs)
        table = predictions.predict(definition, chosen, seed, situation, others.table.frame.index)
        return with_notes(table, notes)

    def predictive_check(
        self, posterior: Draws, *, draws: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """The paper's seven statistics of log use, observed and in replicated data.

        Under a mixture they leave out readings of zero, whose share is an eighth statistic.

        Args:
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.predictive_check(draws=200)
        """
        self.definition.require_readings()
        chosen = self.fitted_draws(posterior, draws, seed)
        return predictions.predictive_check(self.definition, chosen, seed)

    def elasticities(
        self, posterior: Draws, *, by: Names | None = None, draws: int = 1000
    ) -> pd.DataFrame:
        """Elasticities within a block, and of total expected use, for the groups of `by`.

        `all_prices` is for a rise in every block's price. It counts the households that stay at
        a kink or change block, and the change in virtual income. `price_within_block` is the
        program's elasticity in the block of each reading, weighted by expected use.

        Args:
            by: One or more columns, whose groups each get their own answer.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.elasticities(by="tariff")
        """
        self.definition.require_demand(other_prices=True)
        households = self.inputs.households
        groups = Groups.of(households.table, by)
        chosen = self.fitted_draws(posterior, draws, 0)
        table = predictions.elasticities(
            self.definition, chosen, self.situation(households), groups
        )
        return with_notes(table, [*groups.notes, *self._equal_by_construction(groups)])

    def _equal_by_construction(self, groups: Groups) -> list[str]:
        """A note, if the model gives these groups no price elasticities of their own."""
        if groups.index is None or len(groups.index) < 2:
            return []
        header = self.inputs.households.table.header
        fitted = self.inputs.elasticity_factor
        own = () if fitted is None else fitted.columns
        others = [str(name) for name in groups.index.names if header(name) not in map(header, own)]
        definition = self.definition
        if not (definition.has_one_elasticity or definition.claims.holds(SAME_LIKELIHOOD)):
            return []
        option = ":".join([*own, *others])
        apart = "" if fitted is None else f", apart from what '{fitted.name}' explains"
        note = (
            f"The price elasticities within a block are equal by construction for every "
            f"'{':'.join(others)}'{apart}, and say nothing of how those groups differ. To estimate "
            f'that, fit again with elasticity_by="{option}".'
        )
        return [note] if others else []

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
