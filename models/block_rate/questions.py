"""The questions that a block-rate fit answers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import Draws, Groups, spaced, with_notes
from demandzoo.models.block_rate import economics
from demandzoo.models.block_rate.data import (
    Households,
)
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.economics import Scenario
from demandzoo.models.block_rate.inputs import BlockRateInputs
from demandzoo.models.block_rate.scenarios import proposed_schedule, uniform_schedule
from demandzoo.models.common.economics import Economics, Pointwise
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.table import Source


class BlockRateEconomics(Economics):
    definition: BlockRateDefinition

    @property
    def inputs(self) -> BlockRateInputs:
        return self.definition.inputs

    def draws_for(
        self, posterior: Draws, draws: int, seed: int, households: Households, data: Any
    ) -> Draws:
        return spaced(posterior, draws)

    def _scenario(self, households: Households) -> Scenario:
        return Scenario.of(households, self.inputs.data_for(households))

    def replicating_draws(self, posterior: Draws, draws: int) -> Draws:
        return spaced(posterior, draws)

    def fitted_draws(self, posterior: Draws, draws: int, seed: int) -> Draws:
        return self.draws_for(posterior, draws, seed, self.inputs.households, self.definition.data)

    def pointwise(self, posterior: Draws, draws: int, seed: int) -> Pointwise:
        chosen, data = self.fitted_draws(posterior, draws, seed), self.definition.data
        by_draw = economics.log_likelihood(self.definition.program, chosen, data)
        if data.components is None:
            means = {name: np.mean(x, 0, keepdims=True) for name, x in chosen.items()}
            at_mean = economics.log_likelihood(self.definition.program, means, data)[0]
        else:  # components swap labels, so average the density and not the parameters
            at_mean = logsumexp(by_draw, 0) - np.log(len(by_draw))
        owners = ["household's"] if len(chosen) > len(posterior) else []
        if data.group is not None:
            owners.append("group's")
        of = f"each bill, given its {' and '.join(owners)} effects" if owners else "each bill"
        step = 0.0 if data.rounding is None else data.rounding
        return Pointwise(by_draw, at_mean, of, np.append(data.quantity, step))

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
        others = self.inputs.others(households, tariffs)
        scenario = self._scenario(others)
        chosen = self.draws_for(posterior, draws, seed, others, scenario.data)
        notes = [] if others is self.inputs.households else others.table.problems.notes
        if unseen := self.inputs.unseen_groups(others):
            chosen = economics.with_new_groups(self.definition.program, chosen, seed, scenario.data)
            column = self.inputs.options["groups"]
            notes.append(
                f"The fit has no bills whose '{column}' is {first_few(unseen)}. "
                "Each of these gets an effect drawn from the population of groups, which widens "
                "its intervals."
            )
        table = economics.predict(
            self.definition.program, chosen, seed, scenario, others.table.frame.index
        )
        return with_notes(table, notes)

    def predictive_check(
        self, posterior: Draws, *, draws: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """The paper's seven statistics of log use, observed and in replicated data.

        Under a mixture they leave out readings of zero, whose share is an eighth statistic.
        """
        return economics.predictive_check(
            self.definition.program,
            self.fitted_draws(posterior, draws, seed),
            seed,
            self.definition.data,
        )

    def elasticities(
        self, posterior: Draws, *, by: str | None = None, draws: int = 1000
    ) -> pd.DataFrame:
        """Elasticities within a block, and of total expected use, for the groups of column `by`.

        `all_prices` is for a rise in every block's price. It counts the households that stay at
        a kink or change block, and the change in virtual income.
        """
        scenario, groups = (
            self._scenario(self.inputs.households),
            Groups.of(self.inputs.households.table, by),
        )
        chosen = self.fitted_draws(posterior, draws, 0)
        table = economics.elasticities(self.definition.program, chosen, scenario, groups)
        return with_notes(table, groups.notes)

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
        now, warnings = self.inputs.households, list[str]()
        if (tariffs is None) == (uniform_price is None) or (
            fixed is not None and tariffs is not None
        ):
            raise DataError("Give either `tariffs`, or `uniform_price` with an optional `fixed`.")
        if self.inputs.options.get("choice") == "random":
            raise DataError(
                'Random choice does not say how use responds to a tariff. Fit choice="utility".'
            )
        if self.inputs.options.get("lag"):
            warnings.append(
                "Lagged use is held as observed, so these are the first period's effects."
            )
        fitted, column = self.inputs.fitted_tariffs(), self.inputs.options["tariff"]
        if uniform_price is not None:
            schedule = uniform_schedule(now, fitted, uniform_price, fixed, column, warnings)
        elif tariffs is not None:
            schedule = proposed_schedule(now, fitted, tariffs, column, warnings)
        groups = Groups.of(now.table, by)
        before = self._scenario(now)
        after = self._scenario(now.on(schedule, self.inputs.options["income"]))
        if not given_use:
            before = before._replace(data=before.data._replace(quantity=None))
        result = economics.counterfactual(
            self.definition.program,
            self.fitted_draws(posterior, draws, seed),
            seed,
            (before, after),
            now.table.index,
            groups,
            welfare=self.definition.log_linear,
        )
        result.warnings[:0] = [*warnings, *groups.notes]
        return result
