"""The questions that a panel fit answers."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws, labelled, spaced
from demandzoo.models.block_rate.data import Households
from demandzoo.models.block_rate.panel.blocked import draw_effects
from demandzoo.models.block_rate.panel.data import EFFECT
from demandzoo.models.block_rate.panel.definition import PanelDefinition
from demandzoo.models.block_rate.panel.inputs import BlockRatePanelInputs
from demandzoo.models.block_rate.questions import BlockRateEconomics
from demandzoo.models.common.programs import Program, each_draw, trace_at
from demandzoo.models.tables.errors import DataError

_MOST_EFFECTS = 40_000_000  # draws × effects in memory; a question uses fewer draws beyond it


def _population_effects(program: Program, values: Values, key: Any, data: Any) -> Any:
    return trace_at(program, data, values)[EFFECT]["fn"].sample(key)


class PanelEconomics(BlockRateEconomics):
    definition: PanelDefinition

    @property
    def inputs(self) -> BlockRatePanelInputs:
        return self.definition.inputs

    def replicating_draws(self, posterior: Draws, draws: int) -> Draws:
        """Fresh random effects, since the fitted ones would absorb what a check looks for.

        Fixed effects have no population, and lagged use is tied to the household's own effects.
        """
        if self.inputs.kind.fixed_effects or self.inputs.options["lag"]:
            return self.fitted_draws(posterior, draws, 0)
        return spaced(posterior, draws)

    def draws_for(
        self, posterior: Draws, draws: int, seed: int, households: Households, data: Any
    ) -> Draws:
        """Known households get their own effects, and new ones the population's."""
        most = _MOST_EFFECTS // (len(self.definition.data.rows) * len(self.definition.data.loading))
        chosen = spaced(posterior, min(draws, max(most, 100)))
        if households.table is self.inputs.households.table:
            return chosen | {
                EFFECT: draw_effects(self.definition.program, self.definition.data, chosen, seed)
            }
        ids = pd.unique(households.table.labels(self.inputs.options["household"], "household"))
        known, size = self.inputs.ids.get_indexer(ids), len(self.inputs.varying)
        if self.inputs.kind.fixed_effects and (known < 0).any():
            raise DataError(
                'Fixed effects say nothing of new households. Fit with effects="random".'
            )
        latent = np.array(
            each_draw(
                _population_effects, self.definition.program, chosen, jax.random.key(seed + 1), data
            )
        )
        if (known >= 0).any():
            own = np.asarray(
                draw_effects(self.definition.program, self.definition.data, chosen, seed)
            )
            latent[:, known >= 0, :size] = own[:, known[known >= 0], :size]
        return chosen | {EFFECT: jax.device_put(latent)}

    def household_effects(
        self, posterior: Draws, *, draws: int = 400, seed: int = 0
    ) -> pd.DataFrame:
        """Each household's effects for the varying terms, drawn afresh given the parameters."""
        chosen, places = spaced(posterior, draws), self.definition.data.varying
        own = np.asarray(draw_effects(self.definition.program, self.definition.data, chosen, seed))[
            ..., : len(places)
        ]
        terms = pd.Index(self.inputs.varying, name="covariate")
        return labelled(own + chosen["effect"][:, None, places], self.inputs.ids, terms)
