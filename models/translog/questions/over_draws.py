"""The questions that a translog fit answers, as labelled tables."""

import warnings
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import (
    Draws,
    Groups,
    check_table,
    intervals,
    labelled,
    spaced,
    with_notes,
)
from demandzoo.models.common.economics import Economics, Observed
from demandzoo.models.common.programs import Program, each_draw
from demandzoo.models.tables.errors import DataError, whole_number
from demandzoo.models.tables.ids import Amounts, amounts_by
from demandzoo.models.tables.table import Source
from demandzoo.models.translog import claims
from demandzoo.models.translog.definition import TranslogDefinition
from demandzoo.models.translog.inference.claims import FLAT_GAPS, GAP_DENSITY
from demandzoo.models.translog.inputs.arguments import Households
from demandzoo.models.translog.inputs.data import Survey, real_spending
from demandzoo.models.translog.questions import demand, likelihood
from demandzoo.models.translog.questions.coherency import coherency_statistics
from demandzoo.models.translog.questions.incidence import counterfactual_of, quantile_groups

_COPIES = 200  # sets of errors for each household, in a table by household
_expected_shares = jax.jit(demand.expected_shares, static_argnames="program")


class Scenario(NamedTuple):
    """What each household faces, in the units of its table."""

    log_prices: ArrayLike  # [household, good]
    log_budget: ArrayLike  # [household]


def _replicated_statistics(
    program: Program, values: Values, key: PRNGKeyArray, blank: Survey
) -> Values:
    shares = demand.replicated(program, values, key, blank)
    return {"statistics": _statistics(shares), "unsolved": jnp.isnan(shares).any(1).mean()}


def _statistics(shares: Array) -> Array:
    """Each good's rate of zeros, mean and sd, over the households that have a choice."""
    zero = jnp.where(jnp.isnan(shares), jnp.nan, shares == 0)
    return jnp.stack([jnp.nanmean(zero, 0), jnp.nanmean(shares, 0), jnp.nanstd(shares, 0)])


def _unsolved(means: Draws) -> list[str]:
    """A note on the simulated households that were left out, if there are any."""
    unsolved = means["unsolved"]
    if not unsolved.any():
        return []
    return [
        f"In {100 * (unsolved > 0).mean():.3g}% of draws, some simulated households "
        f"({100 * unsolved.mean():.2g}% of them) have no coherent choice, and are left out. "
        "Curvature is imposed at the observed data at most, and EASI's cost must rise with real "
        'spending. coherency="global" holds more widely.'
    ]


class TranslogEconomics(Economics):
    definition: TranslogDefinition
    saved_tables: ClassVar[dict[str, tuple[str, ...]]] = {
        "counterfactual": ("total", "by_good", "by_household")
    }
    questions: ClassVar[tuple[str, ...]] = (
        "predict",
        "predictive_check",
        "elasticities",
        "counterfactual",
        "virtual_prices",
        "coherency",
        "engel_curves",
    )

    def __init__(self, definition: TranslogDefinition) -> None:
        super().__init__(definition)
        self.inputs = definition.inputs
        self.program = definition.program

    def _households(self, households: Source | None, weighted: bool = False) -> Households:
        if households is None:
            return self.inputs.households
        asked = self.inputs.others(households, weighted)
        self.definition.require_other_households(asked.data)
        return asked

    def scenario(self) -> Scenario:
        for note in self.inputs.held_fixed():
            warnings.warn(note, stacklevel=3)
        data = self.inputs.households.data
        log_budget = self.inputs.households.log_budget
        log_prices = data.log_prices + data.typical.log_prices + log_budget[:, None]
        return Scenario(jnp.asarray(log_prices), jnp.asarray(new_views(log_budget)))

    def respond(self, values: Values, scenario: tuple[object, ...]) -> Values:
        """Each household's expected `shares` and `quantities`, over one fixed set of errors."""
        self.definition.require_derivatives()
        households = self.inputs.households
        data = new_views(households.data)
        rows, goods = households.data.log_prices.shape
        sites = [site.name for site in self.definition.sites if site.name != "gap"]
        if missing := [name for name in sites if name not in values]:
            raise DataError(f"`values` lacks '{missing[0]}'. Give `model.start()`, or one draw.")
        try:
            log_prices, log_budget = map(jnp.asarray, scenario)
            log_budget = jnp.broadcast_to(log_budget, (rows,))[:, None]
            relative = jnp.broadcast_to(log_prices, (rows, goods)) - log_budget
        except (TypeError, ValueError):
            raise DataError(
                f"A scenario needs `log_prices` of shape {rows, goods} and `log_budget` of shape "
                f"{(rows,)}. Start from `model.scenario()`."
            ) from None
        copies = int(np.clip(4e6 // (rows * goods**2), 20, _COPIES))
        people = demand.population(households, np.arange(rows), copies)
        shift = relative - (data.log_prices + data.typical.log_prices)
        latent = {name: values[name] for name in sites}
        shares = _expected_shares(self.program, latent, jax.random.key(0), people, shift)["share"]
        return {"shares": shares, "quantities": shares * jnp.exp(-relative)}

    def observed(self) -> Observed:
        return Observed("shares", ("household", "good"), self.definition.data.shares)

    def log_likelihood(self, posterior: Draws, seed: int) -> np.ndarray:
        """The density of each household's shares, with its gaps integrated out by simulation."""
        definition = self.definition
        data = self.definition.data
        has_shipped_gaps = definition.claims.holds(GAP_DENSITY, FLAT_GAPS)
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

    def replicated(self, posterior: Draws, seed: int) -> np.ndarray:
        """New shares. A household that has no coherent choice gets NaN."""
        self.definition.require_generating()
        blank = self.definition.blank
        key = jax.random.key(seed)
        return np.asarray(each_draw(demand.replicated, self.program, posterior, key, blank))

    def elasticities(
        self,
        posterior: Draws,
        households: Source | None = None,
        *,
        by: str | None = None,
        each: bool = False,
        draws: int = 400,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Marshallian, Hicksian and budget elasticities of expected demand.

        They count households that enter and leave corners. Demand is added up over the fitted
        `households` or others, at each one's own prices, and within the groups of column `by`.
        With `each`, every household has its own. The column `at` says which it is.

        Args:
            households: A table with the fitted one's columns. The default is the fitted one.
            by: A column whose groups each get their own answer.
            each: Give each household's own elasticities, in place of a total's.
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.elasticities().loc["budget"]
        """
        self.definition.require_derivatives()
        asked = self._households(households, weighted=not each)
        goods = self.inputs.goods
        groups = Groups.each(asked.table) if each else Groups.of(asked.table, by)
        people = demand.population(asked, groups.codes, _COPIES if each else 2)
        chosen = spaced(posterior, draws)
        cells = 2 * len(goods) ** 2
        means = demand.simulate(demand.elasticities, cells, self.program, chosen, seed, people)
        prices = goods.rename("with_respect_to")
        parts = {
            name: labelled(means[name], groups.index, goods, columns)
            for name, columns in (
                ("marshallian", prices),
                ("hicksian", prices),
                ("budget", pd.Index(["budget"], name=prices.name)),
            )
        }
        at = f"total demand of {len(asked.table):,} households"
        if by is not None:
            at += f", by {by}"
        if np.ptp(asked.weights):
            at += ", weighted"
        table = pd.concat(parts, names=["elasticity"])
        notes = [*_unsolved(means), *asked.notes, *groups.notes, *self.inputs.held_fixed()]
        return with_notes(table.assign(at="each household's prices" if each else at), notes)

    def own_price_draws(self, posterior: Draws) -> np.ndarray:
        """[draw, good]: the Marshallian elasticities of total demand."""
        self.definition.require_derivatives()
        households = self.inputs.households
        chosen = spaced(posterior, 100)
        people = demand.population(households, np.zeros(self.inputs.rows, int))
        found = demand.simulate(demand.elasticities, 1, self.program, chosen, 0, people)
        return np.diagonal(found["marshallian"][:, 0], 0, 1, 2)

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
        self.definition.require_generating()
        asked = self._households(households)
        goods = self.inputs.goods
        people = demand.population(asked, np.arange(len(asked.table)), 20)
        chosen = spaced(posterior, draws)
        work = demand.expected_shares
        shift = np.zeros(1)
        means = demand.simulate(work, 2 * len(goods), self.program, chosen, seed, people, shift)
        index = pd.MultiIndex.from_product([asked.table.index, goods])
        table = pd.DataFrame(index=index)
        for name in ("share", "probability_of_zero"):
            table[name] = np.nanmean(means[name], 0).ravel()
        return with_notes(table, [*_unsolved(means), *asked.notes])

    def predictive_check(
        self, posterior: Draws, *, draws: int = 400, seed: int = 0
    ) -> pd.DataFrame:
        """Each good's rate of zeros, mean share and sd, observed and in replicated data.

        Args:
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.predictive_check(draws=200)
        """
        self.definition.require_generating()
        chosen = spaced(posterior, draws)
        blank = self.definition.blank
        key = jax.random.key(seed)
        replicated = jax.device_get(
            each_draw(_replicated_statistics, self.program, chosen, key, blank)
        )
        index = pd.MultiIndex.from_product(
            [["zeros", "mean", "sd"], self.inputs.goods], names=["statistic", "good"]
        )
        observed = compiled(_statistics)(self.definition.data.shares).ravel()
        statistics = replicated["statistics"].reshape(-1, len(index))
        return with_notes(check_table(statistics, observed, index), _unsolved(replicated))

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
        for claim in (claims.PRICES_ACT_THROUGH_BETA, GAP_DENSITY):
            definition.claims.require(claim, "A virtual price")
        chosen = spaced(posterior, draws)
        key = jax.random.key(seed)
        gaps = likelihood.draw_gaps(
            self.program, chosen, key, data, definition.claims.holds(FLAT_GAPS)
        )
        table = self.inputs.households.table
        log_budget = self.inputs.households.log_budget
        row = data.zeros.row
        good = data.zeros.good
        market = np.exp((data.log_prices + data.typical.log_prices)[row, good] + log_budget[row])
        index = pd.MultiIndex.from_arrays([table.index[row], self.inputs.goods[good]])
        return intervals(market * np.exp(-np.asarray(gaps)), index).assign(market_price=market)

    def coherency(self, posterior: Draws) -> pd.Series:
        """How often coherency rejected a proposal, and how many draws are not globally coherent.

        These are the statistics of the paper's Tables 2 and 7. Only `gibbs` counts rejections.
        """
        self.definition.require_generating()
        self.definition.claims.require(claims.USES_BUDGET_SHARES, "Coherency, which is about β,")
        rejected = posterior.get("sample_stats.incoherent_proposal")
        return coherency_statistics(self.program, posterior, self.definition.blank, rejected)

    def counterfactual(
        self,
        posterior: Draws,
        *,
        price_change: Amounts | None = None,
        tax: Amounts | None = None,
        by: str | None = None,
        draws: int = 200,
        seed: int = 0,
    ) -> Counterfactual:
        """Shares, zeros, tax revenue, and who pays, at other prices.

        Args:
            price_change: Proportional changes by good: meat=0.1 makes meat 10% dearer.
            tax: Tax rates by good, as in meat=0.1. Buyers pay all of the tax.
            by: A column to total by.
            draws: How many posterior draws to use.
            seed: The seed for the simulated errors.

        Examples:
            >>> fit.counterfactual(tax={"meat": 0.1}).by_decile
        """
        if not price_change and not tax:
            raise DataError("Give `price_change` or `tax`, by good, as in meat=0.1.")
        households = self.inputs.households
        goods = self.inputs.goods
        respelt: list[str] = []
        rises = amounts_by(price_change, goods, "price_change", respelt, above=-1)
        rates = amounts_by(tax, goods, "tax", respelt, above=-1)
        log_prices = households.data.log_prices + np.log1p(rises) + np.log1p(rates)
        asked = households.data._replace(log_prices=log_prices)
        self.definition.require_price_response(asked)
        change = demand.Change(rises, rates, welfare=self.definition.has_utility(asked))
        table = households.table
        groups = Groups.of(table, by)
        chosen = spaced(posterior, draws)
        people = demand.population(households, np.arange(len(table)))
        means = demand.simulate(
            demand.changes, 4 * len(goods), self.program, chosen, seed, people, change
        )
        notes = [*_unsolved(means), *respelt, *groups.notes, *self.inputs.held_fixed()]
        return counterfactual_of(means, change, self.inputs, groups, notes)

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
        people = demand.population(households, ranked.codes)
        work = demand.expected_shares
        chosen = spaced(posterior, draws)
        means = demand.simulate(work, len(goods), self.program, chosen, seed, people, np.zeros(1))
        columns = pd.DataFrame(np.column_stack([y, data.shares]) * weights[:, None])
        sums = columns.groupby(ranked.codes).sum().to_numpy()
        observed = sums / np.bincount(ranked.codes, weights)[:, None]
        table = labelled(means["share"], ranked.index, goods)
        table.insert(0, "observed", observed[:, 1:].ravel())
        table.insert(0, "relative_budget", np.exp(observed[:, 0]).repeat(len(goods)))
        return with_notes(table, _unsolved(means))
