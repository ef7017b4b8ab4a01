"""The questions that a translog fit answers, as labelled tables."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import (
    Draws,
    Groups,
    check_table,
    intervals,
    labelled,
    spaced,
    stacked,
    with_notes,
)
from demandzoo.models.common.model import Model, question
from demandzoo.models.common.programs import Program, each_draw, trace_at
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.table import Amounts, Source, Table, amounts_by
from demandzoo.models.translog import economics
from demandzoo.models.translog.data import Survey
from demandzoo.models.translog.inputs import TranslogInputs

_COPIES = 200  # sets of errors for each household, in a table by household


def _replicate(program: Program, values: Values, key: jax.Array, data: Survey) -> Values:
    shares = trace_at(program, data, values)["shares"]["fn"].sample(key)
    return {"statistics": _statistics(shares)}


def _statistics(shares: Any) -> Any:
    zero = jnp.where(jnp.isnan(shares), jnp.nan, shares == 0)
    return jnp.stack([jnp.nanmean(zero, 0), jnp.nanmean(shares, 0), jnp.nanstd(shares, 0)])


def _unsolved(found: Draws) -> list[str]:
    if not found["unsolved"].any():
        return []
    return [
        f"In {(found['unsolved'] > 0).mean():.0%} of draws, some simulated households "
        f"({found['unsolved'].mean():.2%} of them) have no coherent choice, and are left out. "
        'Local coherency holds at the observed data only; coherency="global" holds more widely.'
    ]


def _noted(table: pd.DataFrame, found: Draws) -> pd.DataFrame:
    for note in _unsolved(found):
        warnings.warn(note, stacklevel=4)
    return table


class Questions(TranslogInputs, Model):
    def _notes_on(self, table: Table) -> list[str]:
        """Those on the fitted table are among the fit's warnings already."""
        return [] if table is self._table else table.problems.notes

    @question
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
        """
        table, data, budget = self._others(households)
        groups = Groups.each(table) if each else Groups.of(table, by)
        people = economics.population(data, budget, groups.codes, _COPIES if each else 2)
        found = economics.elasticities(self.program, spaced(posterior, draws), seed, people)
        prices = self._goods.rename("with_respect_to")
        parts = {
            name: labelled(found[name], groups.index, self._goods, columns)
            for name, columns in (
                ("marshallian", prices),
                ("hicksian", prices),
                ("budget", pd.Index(["budget"], name=prices.name)),
            )
        }
        at = f"total demand of {len(table):,} households" + f", by {by}" * (by is not None)
        whole = pd.concat(parts, names=["elasticity"])
        whole = _noted(whole.assign(at="each household's prices" if each else at), found)
        return with_notes(whole, [*self._notes_on(table), *groups.notes])

    @question
    def predict(
        self, posterior: Draws, households: Source | None = None, *, draws: int = 100, seed: int = 0
    ) -> pd.DataFrame:
        """Each household's expected `share` and `probability_of_zero`, by good.

        Both are averages over the posterior, from simulated errors. Observed shares are not read.
        """
        table, data, budget = self._others(households)
        people = economics.population(data, budget, np.arange(len(table)), 20)
        found = economics.shares(self.program, spaced(posterior, draws), seed, people)
        index = labelled(found["share"][:2], table.index, self._goods).index
        means = {
            name: np.nanmean(found[name], 0).ravel() for name in ("share", "probability_of_zero")
        }
        return with_notes(_noted(pd.DataFrame(means, index), found), self._notes_on(table))

    @question
    def predictive_check(
        self, posterior: Draws, *, draws: int = 400, seed: int = 0
    ) -> pd.DataFrame:
        """Each good's rate of zeros, mean share and sd, observed and in replicated data."""
        blank, key = self.blank, jax.random.key(seed)
        chosen = spaced(posterior, draws)
        found = each_draw(_replicate, self.program, chosen, key, blank)["statistics"]
        index = pd.MultiIndex.from_product(
            [["zeros", "mean", "sd"], self._goods], names=["statistic", "good"]
        )
        observed = compiled(_statistics)(self.data.shares).ravel()
        return check_table(found.reshape(len(found), -1), observed, index)

    @question
    def virtual_prices(self, posterior: Draws, *, draws: int = 200, seed: int = 0) -> pd.DataFrame:
        """For each zero, the price at which the household would just start to buy."""
        if self.data.tobit:
            raise DataError('There are no virtual prices under corners="tobit".')
        (table, data, budget), zeros = self._others(None), self.data.zeros
        gaps = economics.draw_gaps(
            self.program, spaced(posterior, draws), jax.random.key(seed), self.data
        )
        prices = np.exp(data.log_prices + data.typical.log_prices) * budget[:, None]
        market = prices[zeros.row, zeros.good]
        index = pd.MultiIndex.from_arrays([table.index[zeros.row], self._goods[zeros.good]])
        return intervals(market * np.exp(-np.asarray(gaps)), index).assign(market_price=market)

    @question
    def coherency(self, posterior: Draws) -> pd.Series:
        """How often coherency rejected a proposal, and how many draws are not globally coherent.

        These are the statistics of the paper's Tables 2 and 7. Only `gibbs` counts rejections.
        """
        rejected = posterior.get("sample_stats.incoherent_proposal")
        return economics.coherency(self.program, posterior, self.data, rejected)

    @question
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
        """Shares, zeros, tax revenue and compensating variation at other prices.

        Args:
            price_change: Proportional changes by good: meat=0.1 makes meat 10% dearer.
            tax: Tax rates by good, as in meat=0.1. Buyers pay all of the tax.
            by: A column to total by.
            draws: How many posterior draws to use.
            seed: The seed for the simulated errors.
        """
        if not price_change and not tax:
            raise DataError("Give `price_change` or `tax`, by good, as in meat=0.1.")
        respelt: list[str] = []
        change, rates = (
            amounts_by(given, self._goods, keyword, respelt, above=-1)
            for keyword, given in (("price_change", price_change), ("tax", tax))
        )
        table, data, budget = self._others(None)
        groups, chosen = Groups.of(table, by), spaced(posterior, draws)
        people = economics.population(data, budget, np.arange(len(table)))
        found = economics.changes(self.program, chosen, seed, people, change, rates)
        notes = [*_unsolved(found), *respelt, *groups.notes]
        failed = float((found["unsolved"] > 0).mean())
        money: Draws = {
            k: found[k] for k in ("tax_revenue", "compensating_variation") if k in found
        }
        if data.tobit:
            notes.append(
                "There is no compensating variation: tobit corners have no utility function."
            )
        tables = {
            "total": stacked({name: np.nansum(x, 1) for name, x in money.items()}),
            "by_good": self._by_good(found, np.log1p(change) + np.log1p(rates)),
            "by_household": stacked(money, table.index),
        }
        if by is not None:
            sums: Draws = {}
            groups.add(sums, np.arange(len(table)), {k: np.nan_to_num(x) for k, x in money.items()})
            tables["by_group"] = stacked(sums, groups.index)
        if data.tobit:  # what the old purchases would now cost
            loss = found["spending_before"] @ ((1 + change) * (1 + rates) - 1)
        else:
            loss = found["compensating_variation"]
        title = "Saving on today's purchases" if data.tobit else "Gain for each household"
        return Counterfactual(
            tables, notes, failed, pd.Series(-np.nanmean(loss, 0), table.index, name=title)
        )

    def _by_good(self, found: Mapping[str, np.ndarray], shift: np.ndarray) -> pd.DataFrame:
        before, after = (np.nansum(found[f"spending_{x}"], 1) for x in ("before", "after"))
        budget = np.nansum(found["budget"], 1)
        outcomes = {
            "share_before": before / budget,
            "share_after": after / budget,
            "share_change": (after - before) / budget,
            "relative_quantity_change": after / before / np.exp(shift) - 1,
            "zeros_before": np.nanmean(found["zero_before"], 1),
            "zeros_after": np.nanmean(found["zero_after"], 1),
        }
        return stacked(outcomes, self._goods)
