"""The questions that a translog fit answers, as labelled tables."""

import warnings
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import (
    Draws,
    intervals,
    labelled,
    ranked_on,
    spaced,
    with_notes,
)
from demandzoo.models.common.economics import Observed, Pointwise
from demandzoo.models.common.programs import each_draw
from demandzoo.models.common.surveys.questions.contents import Contents
from demandzoo.models.common.surveys.questions.economics import (
    Question,
    Setting,
    Simulators,
    SurveyEconomics,
)
from demandzoo.models.common.surveys.questions.incidence import Wording
from demandzoo.models.common.surveys.questions.population import COPIES, population, simulate
from demandzoo.models.common.surveys.questions.ranking import quantile_groups
from demandzoo.models.common.surveys.questions.taxes import PriceOptions
from demandzoo.models.tables.errors import DataError, whole_number
from demandzoo.models.tables.ids import Amounts, Names
from demandzoo.models.tables.table import Source
from demandzoo.models.translog import claims
from demandzoo.models.translog.definition import TranslogDefinition
from demandzoo.models.translog.inference.claims import FLAT_GAPS, GAP_DENSITY
from demandzoo.models.translog.inputs.arguments import TranslogInputs
from demandzoo.models.translog.inputs.data import real_spending
from demandzoo.models.translog.questions import demand, likelihood, one_index
from demandzoo.models.translog.questions.coherency import coherency_statistics

_APPROXIMATE = (
    "Compensating variation is approximate: tobit corners have no utility function, so it is the "
    "area under compensated demand along one path of prices."
)
_NO_WELFARE = (
    "There is no compensating variation: it needs a translog utility, in which prices and the "
    "budget act only through the symmetric `beta` of BudgetShares, or the `slope` of "
    "OneIndexShares."
)
_NEW_ERRORS = (
    "This program's errors cannot be drawn given the shares, which needs BudgetShares or "
    "OneIndexShares itself. So they are drawn afresh, and a household may lose on a good that it "
    "did not buy."
)


class Scenario(NamedTuple):
    """What each household faces, in the units of its table."""

    log_prices: ArrayLike  # [household, good]
    log_budget: ArrayLike  # [household]


class TranslogEconomics(SurveyEconomics):
    definition: TranslogDefinition
    inputs: TranslogInputs
    questions: ClassVar[tuple[str, ...]] = (
        "predict",
        "predictive_check",
        "elasticities",
        "counterfactual",
        "virtual_prices",
        "coherency",
        "engel_curves",
    )
    why_unsolved = (
        "have no coherent choice, and are left out. Curvature is imposed at the observed data at "
        "most, and EASI's cost must rise with real spending. "
        'coherency="global" imposes coherency at more prices.'
    )

    @property
    def simulators(self) -> Simulators:
        return one_index.SIMULATORS if self.definition.has_one_index else demand.SIMULATORS

    def scenario(self) -> Scenario:
        for note in self.inputs.held_fixed():
            warnings.warn(note, stacklevel=3)
        households = self.inputs.households
        return Scenario(
            *map(jnp.asarray, new_views([households.log_prices, households.log_budget]))
        )

    def respond(self, values: Values, scenario: tuple[object, ...]) -> Values:
        """Each household's expected `shares` and `quantities`, over one fixed set of errors."""
        self.definition.require_derivatives()
        households = self.inputs.households
        data = new_views(households.data)
        rows, goods = households.data.log_prices.shape
        latent = self.latent_values(values, apart_from="gap")
        try:
            log_prices, log_budget = map(jnp.asarray, scenario)
            log_budget = jnp.broadcast_to(log_budget, (rows,))[:, None]
            relative = jnp.broadcast_to(log_prices, (rows, goods)) - log_budget
        except (TypeError, ValueError):
            raise DataError(
                f"A scenario needs `log_prices` of shape {rows, goods} and `log_budget` of shape "
                f"{(rows,)}. Start from `model.scenario()`."
            ) from None
        copies = int(np.clip(4e6 // (rows * goods**2), 20, COPIES))
        people = population(households, np.arange(rows), copies)
        shift = relative - (data.log_prices + data.typical.log_prices)
        expected = jax.jit(self.simulators.expected, static_argnames="program")
        shares = expected(self.program, latent, jax.random.key(0), people, shift)["share"]
        return {"shares": shares, "quantities": shares * jnp.exp(-relative)}

    def observed(self) -> Observed:
        return Observed("shares", ("household", "good"), self.definition.data.shares)

    def log_likelihood(self, posterior: Draws, seed: int) -> np.ndarray:
        """The density of each household's shares, with its gaps integrated out by simulation."""
        definition = self.definition
        data = self.definition.data
        has_shipped_gaps = data.one_index is None and definition.claims.holds(
            GAP_DENSITY, FLAT_GAPS
        )
        if not (has_shipped_gaps or claims.has_term_for_each_household(definition)):
            raise DataError(
                "A likelihood by household needs BudgetShares itself, with a flat prior on 'gap', "
                "or else a distribution of 'shares' with no gaps and a term for each household."
            )
        zero = data.shares == 0
        goods = data.shares.shape[1]
        unbought = np.sort(np.where(zero, np.arange(goods), goods))[:, : max(zero.sum(1).max(), 1)]
        work = likelihood.log_likelihood
        key = jax.random.key(seed)
        return np.asarray(each_draw(work, self.program, posterior, key, data, unbought, seed))

    def pointwise(self, posterior: Draws, draws: int, seed: int) -> Pointwise:
        return self._pointwise(posterior, draws, seed, self.definition.data.shares)

    def predict(
        self, posterior: Draws, households: Source | None = None, *, draws: int = 100, seed: int = 0
    ) -> pd.DataFrame:
        """Each household's expected `share` and `probability_of_zero`, by good.

        Both are averages over the posterior, from simulated errors. Observed shares are not read.

        Args:
            households: A table with the fitted one's columns. The default is the fitted one.
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.predict()["probability_of_zero"]
        """
        return self._predictions(posterior, households, draws, seed, "share")

    def virtual_prices(self, posterior: Draws, *, draws: int = 200, seed: int = 0) -> pd.DataFrame:
        """For each zero, the price at which the household would just start to buy.

        Args:
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.virtual_prices()
        """
        definition = self.definition
        data = self.definition.data
        if data.tobit:
            raise DataError('There are no virtual prices under corners="tobit".')
        definition.require_generating()
        chosen = spaced(posterior, draws)
        key = jax.random.key(seed)
        row, good = zeros = np.array(np.nonzero(data.shares == 0))
        if data.one_index is not None:
            definition.claims.require(claims.HAS_ONE_INDEX, "A virtual price")
            gaps = each_draw(one_index.gaps, self.program, chosen, key, data, zeros)
        else:
            for claim in (claims.PRICES_ACT_THROUGH_BETA, GAP_DENSITY):
                definition.claims.require(claim, "A virtual price")
            gaps = self._gaps(chosen, seed)
        table = self.inputs.households.table
        market = np.exp(self.inputs.households.log_prices[row, good])
        index = pd.MultiIndex.from_arrays([table.index[row], self.inputs.goods[good]])
        return intervals(market * np.exp(-np.asarray(gaps)), index).assign(market_price=market)

    def coherency(self, posterior: Draws) -> pd.Series:
        """How often coherency rejected a proposal, and how many draws are not globally coherent.

        These are the statistics of the paper's Tables 2 and 7. Only `gibbs` counts rejections.
        """
        self.definition.require_generating()
        free = self.definition.data.one_index is None
        claim = claims.USES_BUDGET_SHARES if free else claims.HAS_ONE_INDEX
        self.definition.claims.require(
            claim, "Coherency, which is a condition on the price slopes β,"
        )
        rejected = posterior.get("sample_stats.incoherent_proposal")
        return coherency_statistics(self.program, posterior, self.definition.blank, rejected)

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
        demographic_change: Amounts | None = None,
        demographic_where: str | None = None,
        content: Contents | None = None,
        given_shares: bool = True,
        rank_by: str | None = None,
        equivalence_scale: str | None = None,
        by: Names | None = None,
        draws: int = 200,
        seed: int = 0,
    ) -> Counterfactual:
        """Shares, quantities, tax revenue, and who pays, at other prices or demographics.

        Args:
            price_change: Proportional changes by good: meat=0.1 makes meat 10% dearer.
            tax: Tax rates by good, as in meat=0.1.
            unit_tax: A tax or fee for each unit, by good, in the units of the prices.
            existing_tax: The rates that the survey's prices include. `tax` then replaces those
                of the goods that it names, and revenue is the change in what all taxes raise.
            existing_unit_tax: The same, for `unit_tax`.
            pass_through: The share of a change in tax that reaches the price, for all goods or by
                good. Sellers bear the rest.
            rebate: Return the revenue, as one sum for each household.
            rebate_by: A column, such as household size, in proportion to which it is returned.
            demographic_change: Amounts to add to the columns of `demographics`, as in age=5.
            demographic_where: The households in which those change, such as "region == 'north'".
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
            >>> fit.counterfactual(tax={"meat": 0.1}).by_decile
        """
        options = PriceOptions(
            price_change, tax, unit_tax, existing_tax, existing_unit_tax, pass_through
        )
        question = Question(
            options, rebate, rebate_by, content, rank_by, equivalence_scale, by, draws, seed
        )
        if not (options.moves_prices or demographic_change):
            raise DataError(
                "Give `price_change`, `tax` or `unit_tax` by good, as in meat=0.1, or a "
                "`demographic_change`."
            )
        if demographic_where is not None and not demographic_change:
            raise DataError(
                "`demographic_where` picks the rows of a `demographic_change`. Give both."
            )
        definition = self.definition
        data = self.inputs.households.data
        wording = Wording([], [], approximate=data.tobit)
        prices = options.new_prices(self.inputs, wording.notes)
        if demographic_change:
            data = self.inputs.data_after(demographic_change, demographic_where, wording.notes)
            definition.require_other_households(data)
            wording.assumptions.append(
                "Welfare is that of the change in prices, at the new demographics."
            )
        asked = data._replace(log_prices=data.log_prices + np.log(prices.factor))
        definition.require_price_response(asked)
        if rebate:
            definition.claims.require(claims.BUDGET_MOVES, "A rebate")
        welfare = options.moves_prices and definition.has_utility(asked)
        if options.moves_prices and (not welfare or data.tobit):
            wording.notes.append(_APPROXIMATE if welfare else _NO_WELFARE)
        if self.inputs.options["form"] == "linear":
            wording.assumptions.append("In the linear form, shares do not change with the budget.")
        if given_shares and not self._can_draw_errors:
            given_shares = False
            wording.notes.append(_NEW_ERRORS)
        setting = Setting(prices, data, given_shares, welfare, not demographic_change, wording)
        return self._incidence(posterior, question, setting)

    @property
    def _can_draw_errors(self) -> bool:
        """Whether the errors can be drawn given the observed shares."""
        definition = self.definition
        if definition.data.one_index is not None:
            return definition.has_one_index
        return definition.claims.holds(GAP_DENSITY)

    def _gaps(self, draws: Draws, seed: int) -> jax.Array:
        """Under free slopes, as [draw, zero]."""
        flat = self.definition.claims.holds(FLAT_GAPS)
        key = jax.random.key(seed)
        return likelihood.draw_gaps(self.program, draws, key, self.definition.data, flat)

    def with_latents(self, draws: Draws, seed: int) -> Draws:
        if self.definition.data.one_index is not None:
            return draws
        return draws | {"gap": np.asarray(self._gaps(draws, seed))}

    def engel_curves(
        self, posterior: Draws, *, groups: int = 10, draws: int = 100, seed: int = 0
    ) -> pd.DataFrame:
        """Each good's mean share, expected and `observed`, from small budgets to large.

        Args:
            groups: How many groups of equal weight to make, by real spending.
            draws: How many posterior draws to use.
            seed: The seed for the simulated errors.

        Examples:
            >>> fit.engel_curves(groups=5)
        """
        self.definition.require_generating()
        whole_number("groups", groups, 2)
        data = self.definition.data
        households = self.inputs.households
        goods = self.inputs.goods
        y = real_spending(data)
        weights = households.weights
        ranked = quantile_groups(y, weights, groups, "group")
        people = population(households, ranked.codes)
        work = self.simulators.expected
        chosen = spaced(posterior, draws)
        means = simulate(work, len(goods), self.program, chosen, seed, people)
        columns = pd.DataFrame(np.column_stack([y, data.shares]) * weights[:, None])
        sums = columns.groupby(ranked.codes).sum().to_numpy()
        observed = sums / np.bincount(ranked.codes, weights)[:, None]
        table = labelled(means["share"], ranked.index, goods)
        table.insert(0, "observed", observed[:, 1:].ravel())
        table.insert(0, "relative_budget", np.exp(observed[:, 0]).repeat(len(goods)))
        return with_notes(ranked_on("real spending", table), self.unsolved_notes(means))
