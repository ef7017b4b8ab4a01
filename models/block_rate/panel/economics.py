"""The questions that a panel fit answers."""

from types import ModuleType
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws, labelled, spaced
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.economics import BlockRateEconomics
from demandzoo.models.block_rate.inputs.data import BillData, with_fields
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.panel.claims import EFFECTS_ONLY_SHIFT
from demandzoo.models.block_rate.panel.definition import PanelDefinition
from demandzoo.models.block_rate.panel.distribution import shift_variance
from demandzoo.models.block_rate.panel.inference import households as direct_effects
from demandzoo.models.block_rate.panel.inference import tabulated_effects
from demandzoo.models.block_rate.panel.inference.windows import lattice_is_slower
from demandzoo.models.block_rate.panel.inputs.arguments import BlockRatePanelInputs
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel, one_shift_each
from demandzoo.models.common.economics import Observed
from demandzoo.models.common.programs import Program, each_draw, trace_at
from demandzoo.models.tables.errors import DataError

_MOST_EFFECTS = 40_000_000  # draws × effects in memory; a question uses fewer draws beyond it


def _population_effects(program: Program, values: Values, key: PRNGKeyArray, data: Panel) -> Array:
    return trace_at(program, data, values)[EFFECT]["fn"].sample(key)


def _coefficients(program: Program, values: Values, _: PRNGKeyArray, data: Panel) -> Array:
    """What one unit of each varying term adds to each household's log demand, by the program."""

    def of_term(term: Array) -> Array:
        place = data.varying[term]
        covariates = jnp.asarray(data.covariates).at[place].set(1)
        loading = jnp.asarray(data.loading).at[term].set(1)
        unit = with_fields(data, covariates=covariates, loading=loading)
        without = {
            "effect": values["effect"].at[place].set(0),
            EFFECT: values[EFFECT].at[:, term].set(0),
        }
        one, other = (
            trace_at(program, unit, x)["quantity"]["fn"] for x in (values, values | without)
        )
        gain = one.demand.conditional[-1] - other.demand.conditional[-1]
        return data.by_household(gain).sum(1) / data.bill_counts

    return jax.lax.map(of_term, jnp.arange(len(data.varying))).T


class PanelEconomics(BlockRateEconomics):
    definition: PanelDefinition
    questions: ClassVar[tuple[str, ...]] = (*BlockRateEconomics.questions, "household_effects")

    @property
    def inputs(self) -> BlockRatePanelInputs:
        return self.definition.inputs

    def _effects_for(self, data: Panel) -> ModuleType:
        """What draws the effects of these bills' households, and integrates them out."""
        pays = one_shift_each(data) and lattice_is_slower(data)
        return tabulated_effects if pays and self.definition.can_be_tabulated else direct_effects

    def _drawn_effects(self, data: Panel, draws: Draws, seed: int) -> np.ndarray:
        drawn = self._effects_for(data).draw_effects(self.definition.program, data, draws, seed)
        return np.asarray(drawn)

    def _with_effects(self, draws: Draws, seed: int) -> Draws:
        """The draws with each household's effects, which are drawn now unless they were kept."""
        if EFFECT in draws:
            return draws
        self.definition.require_separable("Drawing the households' effects")
        return draws | {EFFECT: self._drawn_effects(self.definition.data, draws, seed)}

    def _new_effects(self, draws: Draws, seed: int, data: BillData) -> np.ndarray:
        """Effects drawn from the population, as for households that the fit has not seen."""
        key = jax.random.key(seed + 1)
        return np.array(each_draw(_population_effects, self.definition.program, draws, key, data))

    @property
    def _keeps_fitted_effects(self) -> bool:
        """Whether replicated bills use the fitted households' effects, and not new ones.

        Fixed effects have no population, and lagged use is tied to the household's effect.
        """
        return self.inputs.kind.fixed_effects or self.inputs.options["lag"]

    def replicating_draws(self, posterior: Draws, draws: int) -> Draws:
        """Draws without the fitted random effects, which would absorb what a check looks for."""
        chosen = super().replicating_draws(posterior, draws)
        chosen.pop(EFFECT, None)
        return self.fitted_draws(posterior, draws, 0) if self._keeps_fitted_effects else chosen

    def draws_for(
        self, posterior: Draws, draws: int, seed: int, households: Households, data: BillData
    ) -> Draws:
        """Known households get their own effects. New ones get theirs given any readings."""
        inputs = self.inputs
        most = _MOST_EFFECTS // (len(inputs.data.rows) * len(inputs.data.loading))
        chosen = spaced(posterior, min(draws, max(most, 100)))
        if households.table is inputs.households.table:
            return self._with_effects(chosen, seed)
        ids = pd.unique(households.table.labels(inputs.options["household"], "household"))
        known = inputs.ids.get_indexer(ids)
        size = len(inputs.varying)
        if inputs.kind.fixed_effects and (known < 0).any():
            raise DataError(
                'Fixed effects say nothing of new households. Fit with effects="random".'
            )
        self.definition.require_to_run_on(data, {name: x[0] for name, x in chosen.items()})
        latent = self._new_effects(chosen, seed, data)
        if data.quantity is not None and (known < 0).any():
            self.definition.require_separable("Drawing new households' effects from their use")
            given_use = self._drawn_effects(cast(Panel, data), chosen, seed + 1)
            latent[:, known < 0] = given_use[:, known < 0]
        if (known >= 0).any():
            fitted = self._with_effects(chosen, seed)[EFFECT]
            latent[:, known >= 0, :size] = fitted[:, known[known >= 0], :size]
        return chosen | {EFFECT: latent}

    def require_tariff_response(self) -> None:
        if self.inputs.kind.random_choice:
            raise DataError(
                'Random choice does not say how use responds to a tariff. Fit choice="utility".'
            )
        super().require_tariff_response()

    def averaged_over(self, values: Values) -> tuple[Values, Row | None]:
        """Without its effects in `values`, each household is one of the population."""
        definition = self.definition
        data = self.definition.data
        if EFFECT in values or EFFECT not in [site.name for site in definition.sites]:
            return {}, None
        if data.kind.fixed_effects or not definition.claims.holds(
            EFFECTS_ONLY_SHIFT, claims.SHIPPED_SHOCKS
        ):
            raise DataError(
                f"`values` lacks '{EFFECT}'. Only random, normal effects that add to log demand "
                "can be averaged over. Give `model.start()`, or a draw from `model.kernel()`."
            )
        zero = {EFFECT: jnp.zeros((len(data.rows), len(data.loading)))}
        prior = definition.trace(values | zero)[EFFECT]["fn"]
        return zero, shift_variance(prior, data, np.arange(definition.rows))

    def _by_household(self, by_bill: np.ndarray) -> np.ndarray:
        """From [..., row] to [..., household, bill], in time order and padded with NaN."""
        padded = np.concatenate([by_bill, np.full((*by_bill.shape[:-1], 1), np.nan)], axis=-1)
        return padded[..., self.definition.data.rows]

    def observed(self) -> Observed:
        return Observed("quantity", ("household", "bill"), self._by_household(self._readings()))

    def log_likelihood(self, posterior: Draws, seed: int) -> np.ndarray:
        """The log likelihood of each household's bills, with its effects integrated out."""
        self.definition.require_separable("A likelihood for each household")
        data = self.definition.data
        return self._effects_for(data).integrate_effects(self.definition.program, data, posterior)

    def replicated(self, posterior: Draws, seed: int) -> np.ndarray:
        if self._keeps_fitted_effects:
            draws = self._with_effects(posterior, seed + 1)
        else:
            draws = posterior | {EFFECT: self._new_effects(posterior, seed, self.definition.data)}
        return self._by_household(super().replicated(draws, seed))

    def household_effects(
        self, posterior: Draws, *, draws: int = 400, seed: int = 0
    ) -> pd.DataFrame:
        """Each household's effects for the varying terms, drawn afresh given the parameters.

        Args:
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.household_effects()
        """
        definition = self.definition
        data = self.definition.data
        sites = [site[:2] for site in definition.sites]
        if ("effect", data.covariates.shape[:1]) not in sites or not definition.claims.holds(
            claims.OWN_ROW
        ):
            raise DataError(
                "Household effects need the site 'effect', with an entry for each covariate, and a "
                "program in which each bill's demand depends on its own row alone."
            )
        chosen = self._with_effects(spaced(posterior, draws), seed)
        coefficients = each_draw(
            _coefficients, definition.program, chosen, jax.random.key(seed), data
        )
        return labelled(
            coefficients, self.inputs.ids, pd.Index(self.inputs.varying, name="covariate")
        )
