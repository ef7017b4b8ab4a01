"""What a block-rate fit says of demand: its likelihood, predictions and elasticities."""

import numpy as np
import pandas as pd

from demandzoo.kernels.trees import new_views
from demandzoo.models.answers.results import Draws, Groups, spaced, with_notes
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs
from demandzoo.models.block_rate.inputs.data import BillData
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.questions import predictions
from demandzoo.models.block_rate.questions.responses import Situation
from demandzoo.models.block_rate.readings import reading_site
from demandzoo.models.block_rate.tariffs.rate_files import Tariffs
from demandzoo.models.common.economics import Economics, Observed, Pointwise
from demandzoo.models.common.identities import SAME_LIKELIHOOD
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.ids import Names
from demandzoo.models.tables.table import Source


class FittedDemand(Economics):
    definition: BlockRateDefinition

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

    def replicating_draws(self, posterior: Draws, draws: int) -> Draws:
        """The draws from which the checks generate bills."""
        self.definition.require_readings()
        return spaced(posterior, draws)

    def situation(self, households: Households) -> Situation:
        fitted = households is self.inputs.households
        data = self.definition.data if fitted else self.inputs.data_for(households)
        return new_views(Situation(data, households.schedule, households.income))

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
