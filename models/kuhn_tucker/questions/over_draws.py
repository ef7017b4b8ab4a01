"""The questions that a Kuhn–Tucker fit answers, as labelled tables."""

import dataclasses
import warnings
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.economics import Observed, Pointwise
from demandzoo.models.common.surveys.questions.contents import Contents
from demandzoo.models.common.surveys.questions.economics import (
    Question,
    Setting,
    Simulators,
    SurveyEconomics,
)
from demandzoo.models.common.surveys.questions.incidence import Wording
from demandzoo.models.common.surveys.questions.population import COPIES, population
from demandzoo.models.common.surveys.questions.taxes import PriceOptions
from demandzoo.models.kuhn_tucker import claims
from demandzoo.models.kuhn_tucker.definition import KuhnTuckerDefinition
from demandzoo.models.kuhn_tucker.inputs.arguments import KuhnTuckerInputs
from demandzoo.models.kuhn_tucker.questions import demand
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.ids import Amounts, Names, amounts_by, as_label, names_in
from demandzoo.models.tables.table import Source

_expected = jax.jit(demand.expected, static_argnames="program")


class Scenario(NamedTuple):
    """What each household faces, in the units of its table."""

    price: ArrayLike  # [household, good]
    budget: ArrayLike  # [household]
    available: ArrayLike  # [household, good]


class KuhnTuckerEconomics(SurveyEconomics):
    definition: KuhnTuckerDefinition
    inputs: KuhnTuckerInputs
    questions: ClassVar[tuple[str, ...]] = (
        "predict",
        "predictive_check",
        "elasticities",
        "counterfactual",
    )
    why_unsolved = (
        "have no finite answer, and are left out, so totals may be too small. If "
        "`outside_curvature` is negative, no sum of money may make up for losing every good."
    )

    @property
    def simulators(self) -> Simulators:
        return demand.SIMULATORS

    @property
    def counted(self) -> np.ndarray:
        return self.definition.data.available

    def scenario(self) -> Scenario:
        for note in self.inputs.held_fixed():
            warnings.warn(note, stacklevel=3)
        data = self.definition.data
        return Scenario(*map(jnp.asarray, (data.price, data.budget, data.available)))

    def respond(self, values: Values, scenario: tuple[object, ...]) -> Values:
        """Each household's expected `quantities` and `shares`, over one fixed set of errors."""
        self.definition.require_derivatives()
        households = self.inputs.households
        rows, goods = shape = households.log_prices.shape
        try:
            price, budget, available = map(jnp.asarray, scenario)
            data = new_views(households.data)._replace(
                price=jnp.broadcast_to(1.0 * price, shape),
                budget=jnp.broadcast_to(1.0 * budget, (rows,)),
                available=jnp.broadcast_to(available, shape).astype(bool),
            )
        except (TypeError, ValueError):
            raise DataError(
                f"A scenario needs `price` and `available` of shape {shape}, and `budget` of shape "
                f"{(rows,)}. Start from `model.scenario()`."
            ) from None
        copies = int(np.clip(4e6 // (rows * goods), 20, COPIES))
        people = dataclasses.replace(population(households, np.arange(rows), copies), data=data)
        latent = self.latent_values(values)
        quantities = _expected(self.program, latent, jax.random.key(0), people)["quantity"]
        return {"quantities": quantities, "shares": data.price * quantities / data.budget[:, None]}

    def observed(self) -> Observed:
        return Observed("quantity", ("household", "good"), self.definition.data.quantity)

    def log_likelihood(self, posterior: Draws, seed: int) -> np.ndarray:
        """The density of each household's quantities."""
        self.definition.claims.require(claims.OBSERVES_QUANTITIES, "A likelihood by household")
        return super().log_likelihood(posterior, seed)

    def pointwise(self, posterior: Draws, draws: int, seed: int) -> Pointwise:
        data = self.definition.data
        share_of_one_unit = data.price / data.budget[:, None]
        inside = share_of_one_unit * data.quantity
        shares = np.column_stack([1 - inside.sum(1), inside])
        log_jacobian = (np.log(share_of_one_unit) * (data.quantity > 0)).sum(1)
        return self._pointwise(posterior, draws, seed, shares, log_jacobian)

    def predict(
        self, posterior: Draws, households: Source | None = None, *, draws: int = 100, seed: int = 0
    ) -> pd.DataFrame:
        """Each household's expected `quantity` and `probability_of_zero`, by good.

        Both are averages over the posterior, from simulated errors. Observed quantities are not
        read.

        Args:
            households: A table with the fitted one's columns. The default is the fitted one.
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.predict()["quantity"].groupby("good").mean()
        """
        return self._predictions(posterior, households, draws, seed, "quantity")

    def counterfactual(
        self,
        posterior: Draws,
        *,
        price_change: Amounts | None = None,
        tax: Amounts | None = None,
        unit_tax: Amounts | None = None,
        existing_tax: Amounts | None = None,
        existing_unit_tax: Amounts | None = None,
        pass_through: Amounts | float = 1.0,
        rebate: bool = False,
        rebate_by: str | None = None,
        close: Names | None = None,
        covariate_change: Amounts | None = None,
        covariate_where: str | None = None,
        content: Contents | None = None,
        given_shares: bool = True,
        rank_by: str | None = None,
        equivalence_scale: str | None = None,
        by: Names | None = None,
        draws: int = 200,
        seed: int = 0,
    ) -> Counterfactual:
        """Quantities, revenue and compensating variation, with other prices, goods or qualities.

        Args:
            price_change: Proportional changes by good: fishing=0.1 makes fishing 10% dearer.
            tax: Tax rates by good, as in fishing=0.1.
            unit_tax: A tax or fee for each unit, by good, in the units of the prices.
            existing_tax: The rates that the survey's prices include. `tax` then replaces those
                of the goods that it names, and revenue is the change in what all taxes raise.
            existing_unit_tax: The same, for `unit_tax`.
            pass_through: The share of a change in tax that reaches the price, for all goods or by
                good. Sellers bear the rest.
            rebate: Return the revenue, as one sum for each household.
            rebate_by: A column, such as household size, in proportion to which it is returned.
            close: The goods that can no longer be bought.
            covariate_change: Amounts to add to the columns of `covariates`, as in quality=1.
            covariate_where: The rows in which those change, such as "good == 'lake'".
            content: What one unit of each good contains, as in {"sugar": {"soda": 106}}. A table
                with the column `good`, and one for each content, serves too.
            given_shares: Draw each household's errors given what it bought, so that "before" is
                the survey itself. Otherwise they are drawn afresh.
            rank_by: A column, such as income, for the deciles. The default is real spending.
            equivalence_scale: A column, or arithmetic such as "sqrt(size)", that divides what the
                deciles rank on.
            by: One or more columns to total by.
            draws: How many posterior draws to use.
            seed: The seed for the simulated errors.

        Examples:
            >>> fit.counterfactual(close="fishing").total
        """
        options = PriceOptions(
            price_change, tax, unit_tax, existing_tax, existing_unit_tax, pass_through
        )
        question = Question(
            options, rebate, rebate_by, content, rank_by, equivalence_scale, by, draws, seed
        )
        closing = [as_label(name) for name in names_in(close)]
        if not (options.moves_prices or closing or covariate_change):
            raise DataError(
                "Give `price_change`, `tax` or `unit_tax` by good, as in fishing=0.1; the goods to "
                "`close`; or a `covariate_change`."
            )
        if covariate_where is not None and not covariate_change:
            raise DataError("`covariate_where` picks the rows of a `covariate_change`. Give both.")
        self.definition.require_derivatives()
        inputs = self.inputs
        notes: list[str] = []
        prices = options.new_prices(inputs, notes)
        closed = amounts_by(dict.fromkeys(closing, 1), inputs.goods, "close", notes) > 0
        data = inputs.households.data
        after = data._replace(available=data.available & ~closed)
        if covariate_change:
            self.definition.require_covariate_response()
            covariates = inputs.covariates_after(covariate_change, covariate_where, notes)
            after = after._replace(covariates=covariates)
        prices_alone = not (closing or covariate_change)
        wording = Wording(notes, [], physical=True)
        setting = Setting(prices, after, given_shares, True, prices_alone, wording)
        return self._incidence(posterior, question, setting)
