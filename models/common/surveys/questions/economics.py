"""The questions that every model of a survey answers in the same way."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.draws import Parts
from demandzoo.models.answers.results import (
    Draws,
    Groups,
    check_table,
    labelled,
    sites_of,
    spaced,
    with_notes,
)
from demandzoo.models.common.economics import Economics, Pointwise
from demandzoo.models.common.programs import Program, each_draw
from demandzoo.models.common.surveys.definition import SurveyDefinition
from demandzoo.models.common.surveys.inputs.households import Households
from demandzoo.models.common.surveys.questions.contents import Contents, read_contents
from demandzoo.models.common.surveys.questions.incidence import (
    Incidence,
    Wording,
    counterfactual_of,
)
from demandzoo.models.common.surveys.questions.policies import Change
from demandzoo.models.common.surveys.questions.population import COPIES, population, simulate
from demandzoo.models.common.surveys.questions.ranking import deciles_of
from demandzoo.models.common.surveys.questions.taxes import NewPrices, PriceOptions
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.ids import Names, names_in
from demandzoo.models.tables.table import Source

_NEGLIGIBLE = 1e-4  # a share of the households
_WIDE_PRICE_LEVELS = 0.25  # the sd of the log price index, as when many years are pooled


class Question(NamedTuple):
    """The keywords of `counterfactual` that every model of a survey has."""

    prices: PriceOptions
    rebate: bool
    rebate_by: str | None
    content: Contents | None
    rank_by: str | None
    equivalence_scale: str | None
    by: Names | None
    draws: int
    seed: int


class Setting(NamedTuple):
    """What a family adds to a `Question`."""

    prices: NewPrices
    after: object  # as in `Change`
    given_shares: bool
    welfare: bool
    prices_alone: bool  # whether nothing but prices bears on welfare
    wording: Wording


class Simulators(NamedTuple):
    """A family's work in one draw. Each takes the program, the values, a key and a `Population`."""

    expected: Callable[..., Values]  # each group's mean outcomes, by good
    elasticities: Callable[..., Values]
    changes: Callable[..., Values]  # it also takes a `Change`
    replicated: Callable[..., Array]  # a new survey. It takes blank data, and no `Population`


def _statistics(amounts: Array, counted: Array) -> Array:
    """Each good's rate of zeros, mean and sd, over the households that have a choice."""
    amounts = jnp.where(counted, amounts, jnp.nan)
    zero = jnp.where(jnp.isnan(amounts), jnp.nan, amounts == 0)
    return jnp.stack([jnp.nanmean(zero, 0), jnp.nanmean(amounts, 0), jnp.nanstd(amounts, 0)])


def _replicated_statistics(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    blank: object,
    replicate: Partial,
    counted: Array,
) -> Values:
    amounts = replicate(program, values, key, blank)
    unsolved = jnp.isnan(amounts).any(1).mean()
    return {"statistics": _statistics(amounts, counted), "unsolved": unsolved}


class SurveyEconomics(Economics):
    definition: SurveyDefinition
    saved_tables: ClassVar[dict[str, tuple[str, ...]]] = {
        "counterfactual": ("total", "by_good", "by_household")
    }
    why_unsolved: ClassVar[str]  # it completes "some simulated households ..."

    def __init__(self, definition: SurveyDefinition) -> None:
        super().__init__(definition)
        self.inputs = definition.inputs
        self.program = definition.program

    @property
    def simulators(self) -> Simulators:
        raise NotImplementedError

    @property
    def counted(self) -> np.ndarray:
        """[household, good]: the outcomes that enter a survey's statistics."""
        return np.ones(self.observed().values.shape, bool)

    def unsolved_notes(self, found: Draws) -> list[str]:
        """A note on the simulated households that were left out, unless they are very few."""
        unsolved = found["unsolved"]
        if unsolved.mean() < _NEGLIGIBLE:
            return []
        return [
            f"In {100 * (unsolved > 0).mean():.3g}% of draws, some simulated households "
            f"({100 * unsolved.mean():.2g}% of them) {self.why_unsolved}"
        ]

    def _households(self, households: Source | None, weighted: bool = False) -> Households:
        if households is None:
            return self.inputs.households
        asked = self.inputs.others(households, weighted)
        self.definition.require_other_households(asked.data)
        return asked

    def latent_values(self, values: Values, apart_from: str = "") -> Values:
        """Those of a user's `values` that the program samples. It refuses if one is missing."""
        sites = [site.name for site in self.definition.sites if site.name != apart_from]
        if missing := [name for name in sites if name not in values]:
            raise DataError(f"`values` lacks '{missing[0]}'. Give `model.start()`, or one draw.")
        return {name: values[name] for name in sites}

    def _pointwise(
        self,
        posterior: Draws,
        draws: int,
        seed: int,
        shares: np.ndarray,
        log_jacobian: np.ndarray | None = None,
    ) -> Pointwise:
        """The density of the `shares`. Give `log_jacobian` if the program's is of quantities."""
        chosen = spaced(sites_of(posterior), draws)
        with_mean = {name: np.concatenate([x, x.mean(0)[None]]) for name, x in chosen.items()}
        found = self.log_likelihood(with_mean, seed) - (0 if log_jacobian is None else log_jacobian)
        in_any_order = np.sort(shares, axis=1)
        return Pointwise(
            found[:-1], found[-1], "each household's shares", in_any_order, log_jacobian
        )

    def replicated(self, posterior: Draws, seed: int) -> np.ndarray:
        """New outcomes. A household whose choice cannot be solved gets NaN."""
        self.definition.require_generating()
        blank = self.definition.padded_blank
        key = jax.random.key(seed)
        found = each_draw(self.simulators.replicated, self.program, posterior, key, blank)
        return np.asarray(found)[:, : self.inputs.rows]

    def elasticities(
        self,
        posterior: Draws,
        households: Source | None = None,
        *,
        by: Names | None = None,
        each: bool = False,
        draws: int = 400,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Marshallian, Hicksian and budget elasticities of expected demand.

        They count households that enter and leave corners. Demand is added up over the fitted
        `households` or others, at each one's own prices, and within the groups of column `by`.
        With `each`, every household has its own. The column `at` says which it is.
        `dz.as_matrix` lays the table out for a paper.

        Args:
            households: A table with the fitted one's columns. The default is the fitted one.
            by: One or more columns, whose groups each get their own answer.
            each: Give each household's own elasticities, in place of a total's.
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.elasticities().loc["budget"]
        """
        self.definition.require_derivatives()
        asked = self._households(households, weighted=not each)
        goods = self.inputs.goods
        groups = Groups.each(asked.table) if each else asked.groups(by)
        people = population(asked, groups.codes, COPIES if each else 2)
        chosen = spaced(posterior, draws)
        cells = 2 * len(goods) ** 2
        found = simulate(self.simulators.elasticities, cells, self.program, chosen, seed, people)
        prices = goods.rename("with_respect_to")
        parts = {
            name: labelled(found[name], groups.index, goods, columns)
            for name, columns in (
                ("marshallian", prices),
                ("hicksian", prices),
                ("budget", pd.Index(["budget"], name=prices.name)),
            )
        }
        at = f"total demand of {len(asked.table):,} households"
        if by is not None:
            at += f", by {' and '.join(map(str, names_in(by)))}"
        if np.ptp(asked.weights):
            at += ", weighted"
        table = Parts(parts.values()).joined(keys=list(parts), names=["elasticity"])
        notes = [*self.unsolved_notes(found), *asked.notes, *groups.notes]
        notes += self.inputs.held_fixed()
        return with_notes(table.assign(at="each household's prices" if each else at), notes)

    def own_price_draws(self, posterior: Draws) -> np.ndarray:
        """[draw, good]: the Marshallian elasticities of total demand."""
        self.definition.require_derivatives()
        chosen = spaced(posterior, 100)
        people = population(self.inputs.households, np.zeros(self.inputs.rows, int))
        found = simulate(self.simulators.elasticities, 1, self.program, chosen, 0, people)
        return np.diagonal(found["marshallian"][:, 0], 0, 1, 2)

    def _predictions(
        self, posterior: Draws, households: Source | None, draws: int, seed: int, amount: str
    ) -> pd.DataFrame:
        """Each household's mean `amount` and chance of zero, by good."""
        self.definition.require_generating()
        asked = self._households(households)
        goods = self.inputs.goods
        people = population(asked, np.arange(len(asked.table)), 20)
        chosen = spaced(posterior, draws)
        work = self.simulators.expected
        found = simulate(work, 2 * len(goods), self.program, chosen, seed, people)
        table = pd.DataFrame(index=pd.MultiIndex.from_product([asked.table.index, goods]))
        for name in (amount, "probability_of_zero"):
            table[name] = np.nanmean(found[name], 0).ravel()
        return with_notes(table, [*self.unsolved_notes(found), *asked.notes])

    def predictive_check(
        self, posterior: Draws, *, draws: int = 400, seed: int = 0
    ) -> pd.DataFrame:
        """Each good's rate of zeros, and the mean and sd of its amounts, observed and replicated.

        Args:
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.predictive_check(draws=200)
        """
        self.definition.require_generating()
        chosen = spaced(posterior, draws)
        given = self.definition.blank, Partial(self.simulators.replicated), self.counted
        key = jax.random.key(seed)
        found = jax.device_get(each_draw(_replicated_statistics, self.program, chosen, key, *given))
        index = pd.MultiIndex.from_product(
            [["zeros", "mean", "sd"], self.inputs.goods], names=["statistic", "good"]
        )
        observed = compiled(_statistics)(self.observed().values, self.counted).ravel()
        statistics = found["statistics"].reshape(-1, len(index))
        return with_notes(check_table(statistics, observed, index), self.unsolved_notes(found))

    def with_latents(self, draws: Draws, seed: int) -> Draws:
        """The draws, with any sites that the errors behind the observed outcomes depend on."""
        return draws

    def _rebate_shares(self, question: Question, wording: Wording) -> np.ndarray | None:
        households = self.inputs.households
        if not isinstance(question.rebate, bool | np.bool_):
            raise DataError(
                f"`rebate` is {question.rebate!r}. Give True, to return all the revenue."
            )
        if not question.rebate:
            if question.rebate_by is not None:
                raise DataError("`rebate_by` says how a `rebate` is shared. Give both.")
            return None
        if not question.prices.has_tax:
            raise DataError("A `rebate` returns what a `tax` or a `unit_tax` raises. Give one.")
        if question.rebate_by is not None:
            wording.assumptions.append(
                f"The revenue is returned in proportion to {question.rebate_by}."
            )
            return households.numbers(question.rebate_by, "rebate_by", positive=True)
        wording.assumptions.append("The revenue is returned as one sum for each household.")
        if self.inputs.log_price_index.std() > _WIDE_PRICE_LEVELS:
            wording.notes.append(
                "Price levels differ widely, as between years, so an equal rebate is worth far "
                "more to some households. For equal real sums, give a price index as `rebate_by`."
            )
        return np.ones(self.inputs.rows)

    def _incidence(self, posterior: Draws, question: Question, setting: Setting) -> Counterfactual:
        inputs = self.inputs
        households = inputs.households
        wording = setting.wording
        groups = households.groups(question.by)
        deciles = deciles_of(inputs, question.rank_by, question.equivalence_scale)
        contents = read_contents(question.content, inputs, wording.notes)
        start = (
            "what it bought"
            if setting.given_shares
            else "newly drawn errors, not from what it bought"
        )
        wording.assumptions.extend(
            [f"Each household starts from {start}.", *question.prices.basis()]
        )
        change = Change(
            prices=setting.prices,
            after=setting.after,
            observed=self.definition.data if setting.given_shares else None,
            rebate=self._rebate_shares(question, wording),
            old_prices=np.exp(households.log_prices),
            contents=contents.to_numpy(float),
            welfare=setting.welfare,
        )
        people = population(households, np.arange(inputs.rows))
        chosen = spaced(posterior, question.draws)
        if setting.given_shares:  # so a household's interval holds the doubt about its own errors
            people = dataclasses.replace(people, copies=1)
            chosen = self.with_latents(chosen, question.seed)
        work = self.simulators.changes
        found = simulate(work, 4, self.program, chosen, question.seed, people, change)

        has_tax = question.prices.has_tax
        is_shown = {
            "tax_revenue": True,
            "compensating_variation": setting.welfare,
            "equivalent_variation": setting.welfare,
            "deadweight_loss": setting.welfare and has_tax and setting.prices_alone,
            "paid_by_sellers": question.prices.sellers_pay,
            "rebate": question.rebate,
        }
        incidence = Incidence(found, inputs, list(filter(is_shown.get, is_shown)), contents)
        wording.notes[:0] = [*self.unsolved_notes(found), *groups.notes, *inputs.held_fixed()]
        return counterfactual_of(incidence, groups, deciles, wording)
