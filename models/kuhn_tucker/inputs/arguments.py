"""Reading the table of `dz.KuhnTucker`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Axes, Priors, Program
from demandzoo.models.common.screens.findings import Screens
from demandzoo.models.common.screens.scales import Amount
from demandzoo.models.common.surveys.inputs.households import (
    Households,
    SurveyInputs,
    averaged_prices,
    describe_goods,
    read_weights,
    require_constant,
    weights_if_present,
)
from demandzoo.models.common.surveys.inputs.screens import Layout, SurveyScreens
from demandzoo.models.common.surveys.inputs.structure import Situation, Structure, StructureReader
from demandzoo.models.kuhn_tucker.inputs.data import Purchases, Typical
from demandzoo.models.kuhn_tucker.inputs.long_table import LongTable
from demandzoo.models.tables.errors import Routine, first_few, one_of
from demandzoo.models.tables.filters import filtered
from demandzoo.models.tables.formulas import Design, refuse_collinear
from demandzoo.models.tables.ids import Amounts
from demandzoo.models.tables.limits import require_nodes
from demandzoo.models.tables.table import Source, Table


class _Offers(NamedTuple):
    price: np.ndarray  # [row]
    budget: np.ndarray  # [household]


def _positive(table: Table, column: str, keyword: str, if_missing: str) -> np.ndarray:
    values = table.numbers(column, keyword, blanks=True)
    if column in table:
        table.refuse(
            table[column].isna().to_numpy(), column, f"the {keyword} is missing", if_missing
        )
    table.refuse(values <= 0, column, f"the {keyword} is not positive", if_missing)
    return values


def _read_offers(long: LongTable, price: str | None, budget: str) -> _Offers:
    prices = np.ones(len(long.table))
    if price is not None:
        remedy = (
            "Give the price that the household faced, even if it bought none. If the good was not "
            "available to it, delete the row."
        )
        prices = _positive(long.table, price, "price", remedy)
    remedy = "Correct it, or leave the household out with `where`."
    budgets = _positive(long.table, budget, "budget", remedy)
    return _Offers(prices, long.by_household(budgets, budget))


def _averaged(long: LongTable, offers: _Offers, column: str) -> _Offers:
    places = pd.factorize(long.table.labels(column, "average_prices"))[0]
    codes = places * len(long.goods) + long.good
    long.table.problems.raise_any()  # a price that is not positive has no logarithm
    log_prices = averaged_prices(np.log(offers.price), codes, column, long.table)
    return offers._replace(price=np.exp(log_prices))


def _read_quantities(long: LongTable, column: str, offers: _Offers, budget: str) -> np.ndarray:
    table = long.table
    quantity = table.numbers(column, "quantity")
    table.refuse(quantity < 0, column, "the quantity is negative", "Correct it, or write zero.")
    spending = np.bincount(long.household, offers.price * quantity)
    table.take(long.first_rows).refuse(
        spending >= offers.budget,
        budget,
        "the household's spending is at or above its budget",
        "The budget must also cover an outside good, such as all other spending. Check the units, "
        "or leave the household out with `where`.",
    )
    for good in long.goods[np.bincount(long.good, quantity != 0) == 0]:
        table.problems.append(f"{table.name}: nobody buys '{good}'. Leave it out with `where`.")
    return quantity


def _situation_of(long: LongTable, household: str, data: Purchases) -> Situation:
    logs = np.log(data.price), np.log(data.budget)
    return Situation.of(long.households(household), *logs, data.covariates.mean(1))


def _data_warnings(data: Purchases, goods: np.ndarray, price: str | None) -> list[str]:
    warnings: list[str] = []
    missing = (~data.available).sum()
    if missing and (data.quantity[data.available] > 0).all():
        warnings.append(
            "No row has a quantity of zero, and a good with no row is taken to be unavailable. If "
            "households could have bought those goods, add their rows, with prices."
        )
    elif missing:
        note = f"{missing:,} pairs of household and good have no row, and count as unavailable."
        warnings.append(Routine(note))
    offered_to = data.available.sum(0)
    if (is_stray := (offered_to <= 2) & (offered_to < len(data.budget) / 10)).any():
        warnings.append(
            f"Only one or two households have a row for: {first_few(goods[is_stray])}. Each counts "
            "as a good of its own. Check its spelling, or leave it out with `where`."
        )
    if np.allclose(np.log(data.price), data.typical.log_price):
        reason = "There is no column of prices, so every price is one"
        warnings.append(
            f"{'Every household faces the same prices' if price else reason}. So responses to "
            "prices, and welfare, rest on the form of the utility function alone."
        )
    return warnings


class KuhnTuckerInputs(SurveyInputs[Purchases]):
    name = "kuhn-tucker"

    def __init__(
        self,
        purchases: Source,
        *,
        household: str = "household",
        good: str = "good",
        quantity: str = "quantity",
        price: str | None = "price",
        budget: str = "budget",
        covariates: str | None = None,
        errors: str = "gumbel",
        scales: str = "common",
        weights: str | None = None,
        slopes_by: str | None = None,
        clusters: str | None = None,
        budget_instruments: str | None = None,
        average_prices: str | None = None,
        where: str | None = None,
        nodes: int | None = None,
        priors: Priors = None,
        program: Program | None = None,
    ) -> None:
        """Read and check the table.

        Args:
            purchases: One row for each household and each good that it could have bought.
            household: The column of household ids.
            good: The column that names the good.
            quantity: The column of quantities, which are zero for a good that was not bought.
            price: The column of prices. Without one every price is one, as in time use.
            budget: The column of budgets. What the goods leave of it buys the outside good.
            covariates: A formula for what shifts the appeal of a good. Its terms may differ by
                household and by good, as in "quality + C(good):urban".
            errors: "gumbel", whose density has a closed form, or "normal".
            scales: "common" gives all errors one scale. "by-good" gives each good its own.
            weights: A column of survey weights, for totals and elasticities.
            slopes_by: A column whose groups each get their own response to prices. Numbers with
                many values are cut into thirds.
            clusters: A column, such as the village, whose households share effects on tastes.
                "prices" stands for the sets of households whose prices are nearly equal.
            budget_instruments: A formula, such as "log(income)", for what moves the budget and not
                tastes. It corrects for error in the budget.
            average_prices: A column, such as the village. Each price is replaced by its geometric
                mean there, which removes the quality that unit values include. Spending stays as it
                was, so quantities change.
            where: Keep the rows that match, such as "year == 2022".
            nodes: Of the quadrature that normal errors and scales by good need. The default is
                15 for normal errors and 21 for Gumbel ones.
            priors: Priors by site name.
            program: An edited copy of the model function.
        """
        one_of("errors", errors, ("gumbel", "normal"))
        one_of("scales", scales, ("common", "by-good"))
        require_nodes(nodes, errors != "gumbel" or scales != "common")
        whole = Table.open(purchases, "purchases")
        notes = whole.problems.notes
        table = filtered(whole, where, notes)
        price = table.optional(price, "price", notes)
        self._long = long = LongTable.of(table, household, good)
        offers = _read_offers(long, price, budget)
        bought = _read_quantities(long, quantity, offers, budget)
        if average_prices is not None:
            spending = bought * offers.price
            offers = _averaged(long, offers, average_prices)
            bought = spending / offers.price
        survey_weights = long.by_household(read_weights(table, weights), weights or "")
        self.design, matrix = Design.learn(covariates, "covariates", table, intercept=True)
        self.terms = self.design.names[1:]
        means = long.mean_by_good(matrix)[:, 1:]
        centred = matrix[:, 1:] - means[long.good]
        # Each good has an appeal of its own, so a term must vary between its households.
        varying = np.where(np.abs(centred) > 1e-10 * np.abs(matrix[:, 1:]), centred, 0)
        refuse_collinear(varying, self.terms, "covariates", table)
        if table.header(quantity) in map(table.header, self.design.columns):
            table.problems.append(f"`covariates` reads '{quantity}', the outcome. Drop that term.")
        table.problems.raise_any()

        quantities = long.cells(bought, 0.0)
        spending = np.bincount(long.household, offers.price * bought)
        typical = Typical(
            quantity=np.nanmedian(np.where(quantities > 0, quantities, np.nan), 0),
            log_price=long.mean_by_good(np.log(offers.price))[:, 0],
            log_outside=np.log(offers.budget - spending).mean(keepdims=True).squeeze(),
            covariates=means,
            covariate_sd=centred.std(0),
        )
        data = Purchases(
            quantity=quantities,
            **self._faced(long, offers, matrix, typical),
            typical=typical,
            errors=errors,
            scale_by_good=scales == "by-good",
            nodes=nodes,
            structure=Structure(),
        )
        self.goods = long.goods
        self.shares = data.price * quantities / data.budget[:, None]
        self.modelled_columns = [quantity, household, good, *filter(None, [price, weights])]
        self.situation = _situation_of(long, household, data)
        against_outside = np.vstack([-np.ones(len(long.goods)), np.eye(len(long.goods))])
        self.structure_reader = StructureReader(
            self.situation,
            against_outside,
            slopes_by=slopes_by,
            clusters=clusters,
            budget_instruments=budget_instruments,
        )
        varying_columns = long.varying_columns()
        for keyword, read in self.structure_reader.columns.items():
            require_constant(table, varying_columns, read, keyword)
        data = data._replace(structure=self.structure_reader.structure)
        self.households = self._households_of(long, household, data, survey_weights, [])
        super().__init__(
            data,
            tables={"purchases": whole.frame},
            options={
                "household": household,
                "good": good,
                "quantity": quantity,
                "price": price,
                "budget": budget,
                "covariates": covariates,
                "errors": errors,
                "scales": scales,
                "weights": weights,
                "where": where,
                "nodes": nodes,
                "average_prices": average_prices,
                **self.structure_reader.options,
            },
            axes=self._axes(data),
            warnings=notes + _data_warnings(data, np.asarray(long.goods), price),
            priors=priors,
            program=program,
        )

    def _axes(self, data: Purchases) -> dict[str, Axes]:
        labels = list(self.goods)
        outside = "outside good" if "outside" in labels else "outside"
        groups = self.structure_reader.group_axis
        return {
            "appeal": groups | {"good": labels},
            "satiation": groups | {"good": labels},
            "outside_curvature": {},
            "error_scale": groups
            | ({"any_good": [outside, *labels]} if data.scale_by_good else {}),
            "effect": {"term": self.terms},
        } | self.structure_reader.axes(labels)

    @staticmethod
    def _standardised(long: LongTable, matrix: np.ndarray, typical: Typical) -> np.ndarray:
        centred = matrix[:, 1:] - typical.covariates[long.good]
        return long.cells(centred / typical.covariate_sd, 0.0)

    @classmethod
    def _faced(
        cls, long: LongTable, offers: _Offers, matrix: np.ndarray, typical: Typical
    ) -> dict[str, np.ndarray]:
        """The fields of `Purchases` that say what each household faces."""
        return {
            "price": long.cells(offers.price, np.exp(typical.log_price)),
            "budget": offers.budget,
            "available": long.cells(np.ones(len(long.table), bool), False),
            "covariates": cls._standardised(long, matrix, typical),
        }

    @staticmethod
    def _households_of(
        long: LongTable, id_column: str, data: Purchases, weights: np.ndarray, notes: list[str]
    ) -> Households:
        return Households(
            table=long.households(id_column),
            data=data._replace(quantity=None),
            log_prices=np.log(data.price),
            log_budget=np.log(data.budget),
            weights=weights,
            notes=notes,
            varying=long.varying_columns(),
        )

    def others(self, households: Source, weighted: bool) -> Households:
        options = self.options
        table = self._long.table.beside(households, "households")
        long = LongTable.of(table, options["household"], options["good"], self.goods)
        offers = _read_offers(long, options["price"], options["budget"])
        if options["average_prices"] is not None:
            offers = _averaged(long, offers, options["average_prices"])
        weights = weights_if_present(table, options["weights"] if weighted else None)
        weights = long.by_household(weights, options["weights"] or "")
        matrix = self.design.matrix(table)
        table.problems.raise_any()
        data = self.data._replace(**self._faced(long, offers, matrix, self.data.typical))
        situation = _situation_of(long, options["household"], data)
        data = data._replace(structure=self.structure_reader.of_others(situation))
        return self._households_of(long, options["household"], data, weights, table.problems.notes)

    def covariates_after(self, change: Amounts, where: str | None, notes: list[str]) -> np.ndarray:
        """`data.covariates`, once these amounts are added to columns, in the rows that match."""
        matrix = self.terms_after(self._long.table, change, where, "covariate", notes)
        return self._standardised(self._long, matrix, self.data.typical)

    def held_fixed(self) -> list[str]:
        header = self._long.table.header
        moving = {header(self.options[name]) for name in ("price", "budget") if self.options[name]}
        return [
            f"`covariates` reads '{name}'. Those terms are held fixed when prices or the budget "
            "move."
            for name in self.design.columns
            if header(name) in moving
        ]

    def screens(self) -> Screens:
        long = self._long
        options = self.options
        relative = np.log(self.data.price) - self.data.typical.log_price
        price = Amount(options["price"], relative[long.household, long.good])
        budget = Amount.of(options["budget"], self.data.budget[long.household])
        ids = [options["household"], options["good"]]
        prices = [price] if options["price"] else []
        return SurveyScreens(
            self, Layout(long.table, [options["quantity"]], prices, budget, ids)
        ).all()

    def describe(self) -> str:
        data = self.data
        weights = self.households.weights
        offered = weights @ data.available
        columns = {
            "mean quantity": weights @ data.quantity / offered,
            "zeros": 1 - weights @ (data.quantity > 0) / offered,
            "mean price": weights @ (data.available * data.price) / offered,
        }
        kind = f"{data.errors.replace('g', 'G')} errors"
        kind += " with a scale for each good" if data.scale_by_good else " with one scale"
        if self.options["weights"]:
            kind += f", weighted by {self.options['weights']}"
        return (
            f"Kuhn–Tucker demand, {kind}: {self.rows:,} households and {len(self.goods):,} goods, "
            f"besides the outside good.\n{describe_goods(columns, self.goods)}\n"
            f"Covariates: {first_few(self.terms, 30) or 'none'}."
            f"{self.structure_reader.describe()}"
        )

    def parameters(self, draws: Draws) -> Draws:
        """The scalars in the user's units."""
        return super().parameters({k: x for k, x in draws.items() if not k.startswith("centred_")})
