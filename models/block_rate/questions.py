"""The questions that a block-rate fit answers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import Draws, Groups, spaced, with_notes
from demandzoo.models.block_rate import economics
from demandzoo.models.block_rate.assignment import assign
from demandzoo.models.block_rate.data import (
    Households,
    read_households,
)
from demandzoo.models.block_rate.economics import Scenario
from demandzoo.models.block_rate.inputs import BlockRateInputs
from demandzoo.models.block_rate.scenarios import proposed_schedule, uniform_schedule
from demandzoo.models.common.economics import Pointwise
from demandzoo.models.common.model import Model, question
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.table import Source, Table


class Questions(BlockRateInputs, Model):
    _log_linear: Any

    def _draws_for(
        self, posterior: Draws, draws: int, seed: int, households: Households, data: Any
    ) -> Draws:
        return spaced(posterior, draws)

    def _scenario(self, households: Households) -> Scenario:
        bills = households.arrays(self.data.rounding, self.data.typical)
        bills = self._with_options(households, bills)
        return Scenario.of(households, self._arrays(households, bills))

    def _fitted_draws(self, posterior: Draws, draws: int, seed: int) -> Draws:
        return self._draws_for(posterior, draws, seed, self._households, self.data)

    def pointwise(self, posterior: Draws, draws: int, seed: int) -> Pointwise:
        chosen, data = self._fitted_draws(posterior, draws, seed), self.data
        by_draw = economics.log_likelihood(self.program, chosen, data)
        if data.components is None:
            means = {name: np.mean(x, 0, keepdims=True) for name, x in chosen.items()}
            at_mean = economics.log_likelihood(self.program, means, data)[0]
        else:  # components swap labels, so average the density and not the parameters
            at_mean = logsumexp(by_draw, 0) - np.log(len(by_draw))
        owners = ["household's"] if len(chosen) > len(posterior) else []
        if data.group is not None:
            owners.append("group's")
        of = f"each bill, given its {' and '.join(owners)} effects" if owners else "each bill"
        step = 0.0 if data.rounding is None else data.rounding
        return Pointwise(by_draw, at_mean, of, np.append(data.quantity, step))

    def _fitted_tariffs(self) -> Table:
        """With notes of its own, which the fit has already given."""
        return self._households.table.beside(self.tables["tariffs"], "tariffs")

    def _others(self, households: Source | None, tariffs: Source | None) -> Households:
        if households is None and tariffs is None:
            return self._households
        table = (
            self._households.table.afresh() if households is None else self._new_table(households)
        )
        blocks = (
            self._fitted_tariffs()
            if tariffs is None
            else Table.open(tariffs, "tariffs", table.problems)
        )
        assignment = assign(blocks, table, self.options["tariff"])
        return read_households(table, assignment, None, self.options["income"], self._design)[0]

    @question
    def predict(
        self,
        posterior: Draws,
        households: Source | None = None,
        tariffs: Source | None = None,
        *,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each household's expected use (`mean`), and the sd and 95% interval of its reading.

        The households and tariffs default to the fitted ones. Observed use is not read. A group
        that the fit has not seen gets its effect from the population of groups. Notes on new
        tables are Python warnings, and are kept in the answer's `attrs["warnings"]`.
        """
        others = self._others(households, tariffs)
        scenario = self._scenario(others)
        chosen = self._draws_for(posterior, draws, seed, others, scenario.data)
        notes = [] if others is self._households else others.table.problems.notes
        if unseen := self._unseen_groups(others):
            chosen = economics.with_new_groups(self.program, chosen, seed, scenario.data)
            notes.append(
                f"The fit has no bills whose '{self.options['groups']}' is {first_few(unseen)}. "
                "Each of these gets an effect drawn from the population of groups, which widens "
                "its intervals."
            )
        table = economics.predict(self.program, chosen, seed, scenario, others.table.frame.index)
        return with_notes(table, notes)

    @question
    def predictive_check(
        self, posterior: Draws, *, draws: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """The paper's seven statistics of log use, observed and in replicated data.

        Under a mixture they leave out readings of zero, whose share is an eighth statistic.
        """
        return economics.predictive_check(
            self.program, self._fitted_draws(posterior, draws, seed), seed, self.data
        )

    @question
    def elasticities(
        self, posterior: Draws, *, by: str | None = None, draws: int = 1000
    ) -> pd.DataFrame:
        """Elasticities within a block, and of total expected use, for the groups of column `by`.

        `all_prices` is for a rise in every block's price. It counts the households that stay at
        a kink or change block, and the change in virtual income.
        """
        scenario, groups = self._scenario(self._households), Groups.of(self._households.table, by)
        chosen = self._fitted_draws(posterior, draws, 0)
        table = economics.elasticities(self.program, chosen, scenario, groups)
        return with_notes(table, groups.notes)

    @question
    def counterfactual(
        self,
        posterior: Draws,
        tariffs: Source | None = None,
        *,
        uniform_price: float | str | None = None,
        fixed: float | None = None,
        by: str | None = None,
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
            by: A column to total by.
            given_use: Infer each household's heterogeneity from its reading. Otherwise draw it
                from the population.
            draws: How many posterior draws to use.
            seed: The seed for the heterogeneity.
        """
        now, warnings = self._households, list[str]()
        if (tariffs is None) == (uniform_price is None) or (
            fixed is not None and tariffs is not None
        ):
            raise DataError("Give either `tariffs`, or `uniform_price` with an optional `fixed`.")
        if self.options.get("choice") == "random":
            raise DataError(
                'Random choice does not say how use responds to a tariff. Fit choice="utility".'
            )
        if self.options.get("lag"):
            warnings.append(
                "Lagged use is held as observed, so these are the first period's effects."
            )
        fitted, column = self._fitted_tariffs(), self.options["tariff"]
        if uniform_price is not None:
            schedule = uniform_schedule(now, fitted, uniform_price, fixed, column, warnings)
        elif tariffs is not None:
            schedule = proposed_schedule(now, fitted, tariffs, column, warnings)
        groups = Groups.of(now.table, by)
        before = self._scenario(now)
        after = self._scenario(now.on(schedule, self.options["income"]))
        if not given_use:
            before = before._replace(data=before.data._replace(quantity=None))
        result = economics.counterfactual(
            self.program,
            self._fitted_draws(posterior, draws, seed),
            seed,
            (before, after),
            now.table.index,
            groups,
            welfare=self._log_linear,
        )
        result.warnings[:0] = [*warnings, *groups.notes]
        return result
