"""Reading the table of `dz.Translog`."""

import itertools

import numpy as np
import pandas as pd

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Axes, Priors, Program
from demandzoo.models.common.screens.findings import Screens
from demandzoo.models.common.screens.scales import Amount
from demandzoo.models.common.surveys.inputs.households import (
    Households,
    SurveyInputs,
    describe_goods,
    read_weights,
    weights_if_present,
)
from demandzoo.models.common.surveys.inputs.screens import Layout, SurveyScreens
from demandzoo.models.common.surveys.inputs.structure import (
    Situation,
    Structure,
    StructureReader,
    share_loadings,
)
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.filters import filtered
from demandzoo.models.tables.formulas import Design, refuse_collinear
from demandzoo.models.tables.ids import Amounts, Names, names_in
from demandzoo.models.tables.limits import require_memory, within
from demandzoo.models.tables.table import Source, Table
from demandzoo.models.translog.inputs.columns import Columns
from demandzoo.models.translog.inputs.data import (
    OneIndex,
    Survey,
    grid_round,
    real_spending,
    sites_by_group,
    typical_of,
    zeros_of,
)
from demandzoo.models.translog.inputs.options import (
    DEFAULT_PRICE_RANGE,
    require_compatible,
    require_suits_slopes,
)
from demandzoo.models.translog.inputs.suitability import data_warnings


def _require_one_of_each(amounts: list[str], prices: list[str], labels: list[str]) -> None:
    sizes = {len(amounts), len(set(amounts)), len(labels), len(set(labels)), len(prices)}
    if len(sizes) > 1 or len(amounts) < 2:
        raise DataError(
            f"There are {len(amounts)} columns of amounts, {len(prices)} of prices and "
            f"{len(labels)} labels. Give two or more distinct goods, with one of each."
        )


def _engel_scales(data: Survey, degree: int) -> np.ndarray:
    """The factors that put each power of log real spending in its standard deviations."""
    y = real_spending(data)
    if len(np.unique(y.round(8))) <= degree:
        raise DataError(
            f'form="easi" needs more than {degree} different real budgets. Give `budget`, or lower '
            "`degree`."
        )
    return y.std() ** -np.arange(1.0, degree + 1)


def _groups_needing_intercepts(matrix: np.ndarray, structure: Structure) -> list[int]:
    """The groups of `slopes_by` whose own mean shares the formula's `matrix` cannot give."""
    needing = []
    for group in range(1, max(structure.group_shape, default=0)):
        wider = np.column_stack([matrix, structure.group == group])
        if np.linalg.matrix_rank(wider / np.linalg.norm(wider, axis=0), 1e-9) == wider.shape[1]:
            matrix = wider
            needing.append(group)
    return needing


class TranslogInputs(SurveyInputs[Survey]):
    name = "translog"

    def __init__(
        self,
        households: Source,
        *,
        shares: Names | None = None,
        spending: Names | None = None,
        prices: Names,
        budget: str | None = None,
        log_prices: bool = False,
        goods: Names | None = None,
        demographics: str | None = None,
        slopes: str = "free",
        form: str = "linear",
        degree: int | None = None,
        errors: str = "normal",
        weights: str | None = None,
        coherency: str = "local",
        price_range: float | None = None,
        corners: str = "virtual-prices",
        nodes: int | None = None,
        slopes_by: str | None = None,
        clusters: str | None = None,
        budget_instruments: str | None = None,
        average_prices: str | None = None,
        fill_prices: Names | None = None,
        where: str | None = None,
        priors: Priors = None,
        program: Program | None = None,
    ) -> None:
        """Read and check the tables.

        Args:
            households: One row a household.
            shares: The columns of budget shares, as fractions or in per cent.
            spending: The columns of spending, in place of `shares`.
            prices: The columns of prices, in the same order.
            budget: The column of total spending. It defaults to the sum of `spending`; with
                `shares` and no budget, prices are taken as already divided by it.
            log_prices: Prices and budget are logarithms already.
            goods: Labels for the goods. They default to the names of the share or spending columns.
            demographics: A formula for what shifts alpha.
            slopes: "free" gives each pair of goods its own price effect. "one-index" gives each
                good one slope, and suits many goods that few households buy.
            form: "linear", whose budget elasticities are all one; "nonlinear"; or "easi", which
                has free Engel curves.
            degree: Of the polynomials that are EASI's Engel curves. The default is 3.
            errors: "normal", or "student" for heavy tails.
            weights: A column of survey weights, for totals and elasticities.
            coherency: "local" imposes curvature at the observed rows, or nowhere under tobit
                corners. "grid" also imposes it at prices round those observed, and "global"
                everywhere. "mean", for tobit corners, imposes it at the shares of total spending.
            price_range: How far the grid reaches. The default, 0.5, multiplies and divides each
                price by 1.5.
            corners: "virtual-prices", or "tobit" for goods whose demand is inelastic.
            nodes: Of the quadrature that one-index slopes need. The default is 15 for normal
                errors and 25 for Student ones.
            slopes_by: A column whose groups each get their own response to prices. Numbers with
                many values are cut into thirds.
            clusters: A column, such as the village, whose households share effects on tastes.
                "prices" stands for the sets of households whose prices are nearly equal.
            budget_instruments: A formula, such as "log(income)", for what moves the budget and not
                tastes. It corrects for error in the budget.
            average_prices: A column, such as the village. Each price is replaced by its geometric
                mean there, which removes the quality that unit values include.
            fill_prices: Grouping columns, finest first, or "all" for the whole table. A missing
                price for an unbought good gets the geometric mean of the first group that has one.
            where: Keep the rows that match, such as "year == 2022".
            priors: "paper", or priors by site name.
            program: An edited copy of the model function.
        """
        require_compatible(form, degree, errors, coherency, price_range, corners)
        require_suits_slopes(slopes, form, corners, nodes)
        if (shares is None) == (spending is None):
            raise DataError("Give the goods' columns as `shares` or as `spending`, and not both.")
        amounts = names_in(spending if shares is None else shares)
        labels = amounts if goods is None else list(map(str, names_in(goods)))
        columns = Columns(
            amounts,
            spending is None,
            names_in(prices),
            budget,
            log_prices,
            fill_prices,
            average_prices,
        )
        _require_one_of_each(amounts, columns.prices, labels)
        within("goods", len(amounts), "The model", "Group the goods into fewer.")
        if slopes == "free":
            remedy = 'Group the goods into fewer, or use slopes="one-index".'
            within("goods with free slopes", len(amounts), "The model", remedy)
        whole = Table.open(households, "households")
        notes = whole.problems.notes
        table = filtered(whole, where, notes)
        bought = columns.read_amounts(table)
        log_budget = columns.read_budget(table, bought)
        logs_of_prices = columns.read_prices(table, bought, notes)
        log_relative = logs_of_prices - log_budget[:, None]
        survey_weights = read_weights(table, weights)
        fractions = columns.shares_of(table, bought, log_budget, notes)
        self.design, matrix = Design.learn(demographics, "demographics", table, intercept=True)
        refuse_collinear(matrix, self.design.names, "demographics", table)
        table.problems.raise_any()
        self.shares = fractions
        self.modelled_columns = [*amounts, *columns.prices, *filter(None, [weights])]
        self.situation = Situation.of(table, logs_of_prices, log_budget, matrix[:, 1:])
        one_index = None if slopes == "free" else OneIndex.of(fractions)
        scales = fractions.std(0) if one_index is None else one_index.buyers_share
        self.structure_reader = StructureReader(
            self.situation,
            share_loadings(scales, fractions.mean(0)),
            slopes_by=slopes_by,
            clusters=clusters,
            budget_instruments=budget_instruments,
        )
        structure = self.structure_reader.structure
        self._own_intercepts = _groups_needing_intercepts(matrix, structure)
        terms = self._terms(matrix, structure)
        if budget_instruments is not None and form == "linear":
            notes.append(
                "In the linear form every budget elasticity is one, so `budget_instruments` "
                'corrects none of them. Use form="easi".'
            )

        for_each_cell = 4 * len(labels) if slopes == "free" else 40
        require_memory(for_each_cell * fractions.size, "This survey", "Fit a sample of it.")
        typical = typical_of(fractions, log_relative, terms)
        standard = (terms - typical.demographics) / typical.demographic_sd
        data = Survey(
            shares=fractions,
            log_prices=log_relative - typical.log_prices,
            demographics=standard,
            zeros=zeros_of(fractions[:0]) if one_index else zeros_of(fractions, structure),
            typical=typical,
            linear=form != "nonlinear",
            tobit=corners == "tobit",
            local=coherency != "global",
            student=errors == "student",
            one_index=one_index,
            nodes=nodes,
            structure=structure,
        )
        if coherency == "grid":
            reach = DEFAULT_PRICE_RANGE if price_range is None else price_range
            data = data._replace(grid=grid_round(data.log_prices, reach))
        if form == "easi":
            degree = 3 if degree is None else degree
            data = data._replace(engel_scales=_engel_scales(data, degree))
        spent = survey_weights * np.exp(log_budget - log_budget.max())
        self.aggregate_shares = np.average(fractions, 0, spent)
        if coherency == "mean":
            data = data._replace(curved_at=self.aggregate_shares)
        self._columns = columns
        self.households = Households(
            table, data._replace(shares=None), logs_of_prices, log_budget, survey_weights, []
        )
        self.goods = pd.Index(labels, name="good")
        super().__init__(
            data,
            tables={"households": whole.frame},
            options={
                "shares": amounts if spending is None else None,
                "spending": amounts if shares is None else None,
                "prices": columns.prices,
                "budget": budget,
                "log_prices": log_prices,
                "goods": labels,
                "demographics": demographics,
                "form": form,
                "coherency": coherency,
                "corners": corners,
                "fill_prices": fill_prices,
                "where": where,
                "degree": degree,
                "errors": errors,
                "weights": weights,
                "slopes": slopes,
                "price_range": price_range,
                "nodes": nodes,
                "average_prices": average_prices,
                **self.structure_reader.options,
            },
            axes=self._axes(data, degree or 0),
            warnings=notes + data_warnings(data, labels),
            priors=priors,
            program=program,
        )

    def _terms(self, matrix: np.ndarray, structure: Structure) -> np.ndarray:
        """The formula's terms without its intercept, and the intercepts that `slopes_by` adds."""
        added = [structure.group == group for group in self._own_intercepts]
        return np.column_stack([matrix[:, 1:], *added])

    def _axes(self, data: Survey, degree: int) -> dict[str, Axes]:
        reader = self.structure_reader
        labels = list(self.goods)
        terms = self.design.names[1:]
        if reader.levels:
            terms += [
                f"{reader.levels.column}={reader.levels.labels[x]}" for x in self._own_intercepts
            ]
        by_good = {"good": labels}
        square = {"good": labels, "other_good": labels}
        axes = {
            "alpha": by_good,
            "beta": square,
            "effect": by_good | {"demographic": terms},
            "engel": by_good | {"power": [str(n + 1) for n in range(degree)]},
            "error_sd": by_good,
            "error_corr": square,
            "slope": by_good,
            "taste_sd": by_good,
        }
        by_group = {name: reader.group_axis | axes[name] for name in sites_by_group(data)}
        return axes | by_group | reader.axes(labels)

    def _standardised(self, matrix: np.ndarray, structure: Structure) -> np.ndarray:
        typical = self.data.typical
        return (self._terms(matrix, structure) - typical.demographics) / typical.demographic_sd

    def data_after(self, change: Amounts, where: str | None, notes: list[str]) -> Survey:
        """The households, once these amounts are added to columns, in the rows that match."""
        data = self.households.data
        matrix = self.terms_after(self.households.table, change, where, "demographic", notes)
        return data._replace(demographics=self._standardised(matrix, data.structure))

    def screens(self) -> Screens:
        columns = self._columns
        table, _, log_prices, log_budget, *_ = self.households
        prices = [Amount(name, x) for name, x in zip(columns.prices, log_prices.T, strict=True)]
        budget = Amount(columns.budget or columns.amounts[0], log_budget)
        return SurveyScreens(self, Layout(table, columns.amounts, prices, budget, [])).all()

    def describe(self) -> str:
        shares = self.data.shares
        options = self.options
        columns = {"mean share": shares, "zeros": shares == 0}
        weights = self.households.weights
        means = {name: np.average(x, 0, weights) for name, x in columns.items()}
        one_index = self.data.one_index is not None
        applies = {
            "one-index slopes": one_index,
            "tobit corners": self.data.tobit,
            "Student errors": self.data.student,
            f"{options['coherency']} coherency": not (self.data.unconstrained or one_index),
            f"weighted by {options['weights']}": options["weights"],
        }
        kind = ", ".join(phrase for phrase in applies if applies[phrase])
        return (
            f"Translog demand, {options['form']} form, {kind}: {len(shares):,} households, "
            f"{(shares == 0).any(1).mean():.0%} with a zero.\n"
            f"{describe_goods(means, self.goods)}\n"
            f"Demographics: {', '.join(self.design.names[1:]) or 'none'}."
            f"{self.structure_reader.describe()}"
        )

    def others(self, households: Source, weighted: bool) -> Households:
        table = self.households.table.beside(households, "households")
        typical = self.data.typical
        log_budget = self._columns.read_budget(table, None)
        log_prices = self._columns.read_prices(table, None, [])
        matrix = self.design.matrix(table)
        weights = weights_if_present(table, self.options["weights"] if weighted else None)
        table.problems.raise_any()
        situation = Situation.of(table, log_prices, log_budget, matrix[:, 1:])
        structure = self.structure_reader.of_others(situation)
        data = self.households.data._replace(
            log_prices=log_prices - log_budget[:, None] - typical.log_prices,
            demographics=self._standardised(matrix, structure),
            structure=structure,
        )
        return Households(table, data, log_prices, log_budget, weights, table.problems.notes)

    def held_fixed(self) -> list[str]:
        columns = self._columns
        header = self.households.table.header
        budget = [columns.budget] if columns.budget else columns.amounts
        moving = {header(name) for name in [*columns.prices, *budget]}
        return [
            f"`demographics` reads '{name}'. Those terms are held fixed when prices or the budget "
            'move. For Engel curves that move, use form="easi".'
            for name in self.design.columns
            if header(name) in moving
        ]

    def parameters(self, draws: Draws) -> Draws:
        """The scalars in the user's units, without those that symmetry repeats."""
        reported = [name for name in draws if not name.startswith("centred_") and name != "gap"]
        scalars = super().parameters({name: draws[name] for name in reported})
        groups = [f"{label}," for label in self.structure_reader.group_axis.get("group", ())]
        for place, one in enumerate(self.goods):
            for group, other in itertools.product(groups or [""], self.goods[:place]):
                name = f"beta[{group}{one},{other}]"
                mirror = scalars.get(f"beta[{group}{other},{one}]")
                if mirror is not None and np.allclose(scalars[name], mirror, equal_nan=True):
                    del scalars[name]
            # With two goods the errors are opposite, so their correlation is no parameter.
            for other in self.goods[: place + 1 if len(self.goods) > 2 else 2]:
                scalars.pop(f"error_corr[{one},{other}]", None)
        return scalars
