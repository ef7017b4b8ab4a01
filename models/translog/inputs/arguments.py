"""Reading the table of `dz.Translog`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Inputs, Priors, Program
from demandzoo.models.tables.errors import DataError, one_of, whole_number
from demandzoo.models.tables.formulas import Design, refuse_collinear
from demandzoo.models.tables.ids import Names, names_in
from demandzoo.models.tables.limits import require_memory, within
from demandzoo.models.tables.table import Source, Table
from demandzoo.models.translog.inputs.columns import Columns
from demandzoo.models.translog.inputs.data import Survey, real_spending, typical_of, zeros_of
from demandzoo.models.translog.inputs.screening import data_warnings

_MOST_DEGREE = 7


class Households(NamedTuple):
    """The fitted table, or another that a question is about."""

    table: Table
    data: Survey  # without shares
    log_budget: np.ndarray
    weights: np.ndarray
    notes: list[str]


def _require_compatible(form: str, degree: int | None, coherency: str, corners: str) -> None:
    one_of("form", form, ("linear", "nonlinear", "easi"))
    one_of("coherency", coherency, ("local", "global", "mean"))
    one_of("corners", corners, ("virtual-prices", "tobit"))
    if degree is not None:
        whole_number("degree", degree, 1)
        if form != "easi" or degree > _MOST_DEGREE:
            raise DataError(f'`degree` is for form="easi", and is at most {_MOST_DEGREE}.')
    if corners == "tobit" and form == "nonlinear":
        raise DataError('corners="tobit" has the linear form, or form="easi". Choose one of those.')
    if corners != "tobit" and coherency == "mean":
        raise DataError(
            'coherency="mean" is for corners="tobit". Virtual prices need it at every household.'
        )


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


class TranslogInputs(Inputs[Survey]):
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
        form: str = "linear",
        degree: int | None = None,
        errors: str = "normal",
        weights: str | None = None,
        coherency: str = "local",
        corners: str = "virtual-prices",
        fill_prices: str | None = None,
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
            form: "linear", whose budget elasticities are all one; "nonlinear"; or "easi", which
                has free Engel curves.
            degree: Of the polynomials that are EASI's Engel curves. The default is 3.
            errors: "normal", or "student" for heavy tails.
            weights: A column of survey weights, for totals and elasticities.
            coherency: "local" imposes curvature at the observed rows, or nowhere under tobit
                corners. "global" imposes it everywhere. "mean", for tobit corners, imposes it at
                the shares of total spending.
            corners: "virtual-prices", or "tobit" for goods whose demand is inelastic.
            fill_prices: A grouping column. A missing price for an unbought good is filled with its
                group's geometric mean.
            where: Keep the rows that match, such as "year == 2022".
            priors: "paper", or priors by site name.
            program: An edited copy of the model function.
        """
        _require_compatible(form, degree, coherency, corners)
        one_of("errors", errors, ("normal", "student"))
        if (shares is None) == (spending is None):
            raise DataError("Give the goods' columns as `shares` or as `spending`, and not both.")
        amounts = names_in(spending if shares is None else shares)
        labels = amounts if goods is None else list(map(str, names_in(goods)))
        columns = Columns(
            amounts, spending is None, names_in(prices), budget, log_prices, fill_prices, weights
        )
        _require_one_of_each(amounts, columns.prices, labels)
        within("goods", len(amounts), "The model", "Group the goods into fewer.")
        whole = Table.open(households, "households")
        notes = whole.problems.notes
        table = whole.where(where, notes)
        bought = columns.read_amounts(table)
        log_budget = columns.read_budget(table, bought)
        log_relative = columns.read_prices(table, bought, notes) - log_budget[:, None]
        survey_weights = columns.read_weights(table)
        fractions = columns.shares_of(table, bought, log_budget, notes)
        self._design, matrix = Design.learn(demographics, "demographics", table, intercept=True)
        refuse_collinear(matrix, self._design.names, "demographics", table)
        table.problems.raise_any()

        require_memory(4 * len(table) * len(labels) ** 2, "This survey", "Fit a sample of it.")
        typical = typical_of(fractions, log_relative, matrix[:, 1:])
        standard = (matrix[:, 1:] - typical.demographics) / typical.demographic_sd
        data = Survey(
            shares=fractions,
            log_prices=log_relative - typical.log_prices,
            demographics=standard,
            zeros=zeros_of(fractions),
            typical=typical,
            linear=form != "nonlinear",
            tobit=corners == "tobit",
            local=coherency != "global",
            student=errors == "student",
        )
        if form == "easi":
            degree = 3 if degree is None else degree
            data = data._replace(engel_scales=_engel_scales(data, degree))
        if coherency == "mean":
            spent = survey_weights * np.exp(log_budget - log_budget.max())
            data = data._replace(curved_at=np.average(fractions, 0, spent))
        self._columns = columns
        self.households = Households(
            table, data._replace(shares=None), log_budget, survey_weights, []
        )
        self.goods = pd.Index(labels, name="good")
        square = {"good": labels, "other_good": labels}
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
            },
            axes={
                "alpha": {"good": labels},
                "beta": square,
                "effect": {"good": labels, "demographic": self._design.names[1:]},
                "engel": {"good": labels, "power": [str(n + 1) for n in range(degree or 0)]},
                "error_sd": {"good": labels},
                "error_corr": square,
            },
            warnings=notes + data_warnings(data, labels),
            priors=priors,
            program=program,
        )

    def describe(self) -> str:
        shares = self.data.shares
        options = self.options
        columns = {"mean share": shares, "zeros": shares == 0}
        weights = self.households.weights
        table = pd.DataFrame({k: np.average(x, 0, weights) for k, x in columns.items()}, self.goods)
        applies = {
            "tobit corners": self.data.tobit,
            "Student errors": self.data.student,
            f"{options['coherency']} coherency": not self.data.unconstrained,
            f"weighted by {options['weights']}": options["weights"],
        }
        kind = ", ".join(phrase for phrase in applies if applies[phrase])
        return (
            f"Translog demand, {options['form']} form, {kind}: {len(shares):,} households, "
            f"{(shares == 0).any(1).mean():.0%} with a zero.\n"
            f"{table.rename_axis(None).to_string(float_format='{:.3f}'.format)}\n"
            f"Demographics: {', '.join(self._design.names[1:]) or 'none'}."
        )

    def others(self, households: Source, weighted: bool) -> Households:
        """Read another table, on the fitted one's scale. Its weights count if `weighted`."""
        table = self.households.table.beside(households, "households")
        typical = self.data.typical
        log_budget = self._columns.read_budget(table, None)
        log_relative = self._columns.read_prices(table, None, []) - log_budget[:, None]
        centred = self._design.matrix(table)[:, 1:] - typical.demographics
        weights = np.ones(len(table))
        if weighted and self._columns.weights in table:
            weights = self._columns.read_weights(table)
        elif weighted and self._columns.weights:
            note = f"{table.name} has no column '{self._columns.weights}', so its rows count alike."
            table.problems.notes.append(note)
        table.problems.raise_any()
        data = self.households.data._replace(
            log_prices=log_relative - typical.log_prices,
            demographics=centred / typical.demographic_sd,
        )
        return Households(table, data, log_budget, weights, table.problems.notes)

    def held_fixed(self) -> list[str]:
        """A warning for each price or budget that is also a demographic, and so cannot move."""
        columns = self._columns
        header = self.households.table.header
        budget = [columns.budget] if columns.budget else columns.amounts
        moving = {header(name) for name in [*columns.prices, *budget]}
        return [
            f"`demographics` reads '{name}'. Those terms are held fixed when prices or the budget "
            'move. For Engel curves that move, use form="easi".'
            for name in self._design.columns
            if header(name) in moving
        ]

    def parameters(self, draws: Draws) -> Draws:
        """The scalars in the user's units, without those that symmetry repeats."""
        reported = [name for name in draws if not name.startswith("centred_") and name != "gap"]
        scalars = super().parameters({name: draws[name] for name in reported})
        for place, one in enumerate(self.goods):
            for other in self.goods[:place]:
                mirror = scalars.get(f"beta[{other},{one}]")
                if mirror is not None and np.allclose(
                    scalars[f"beta[{one},{other}]"], mirror, equal_nan=True
                ):
                    del scalars[f"beta[{one},{other}]"]
            # With two goods the errors are opposite, so their correlation is no parameter.
            for other in self.goods[: place + 1 if len(self.goods) > 2 else 2]:
                scalars.pop(f"error_corr[{one},{other}]", None)
        return scalars

    @property
    def rows(self) -> int:
        return len(self.data.log_prices)
