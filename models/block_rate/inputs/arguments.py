"""Reading the tables of `dz.BlockRate`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import Numbers
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.inputs.data import (
    ABSORBED,
    BY_LEVEL,
    DEFAULT_COMPONENTS,
    MIXTURE_SITES,
    BillData,
    Bills,
    Perception,
    take_rows,
)
from demandzoo.models.block_rate.inputs.description import described_bills, described_options
from demandzoo.models.block_rate.inputs.factors import (
    Factor,
    absorbed_codes,
    absorbed_factors,
    elasticity_factor,
    indicators,
    unexplained,
)
from demandzoo.models.block_rate.inputs.households import Households, read_households, read_quantity
from demandzoo.models.block_rate.inputs.identification import (
    absorbed_covariates,
    identification_warnings,
    untested_levels,
)
from demandzoo.models.block_rate.inputs.screens import BillScreens
from demandzoo.models.block_rate.tariffs.assignment import Assignment, assign
from demandzoo.models.block_rate.tariffs.periods import Periods, read_periods
from demandzoo.models.block_rate.tariffs.rate_files import Tariffs, as_one_table
from demandzoo.models.common.inputs import Axes, Inputs, Priors, Program
from demandzoo.models.common.screens.findings import Screens
from demandzoo.models.common.screens.repeats import Sequence
from demandzoo.models.tables.errors import DataError, one_of, whole_number
from demandzoo.models.tables.filters import filtered
from demandzoo.models.tables.ids import Names
from demandzoo.models.tables.table import Source, Table

_MOST_COMPONENTS = 12


def _component_counts(heterogeneity: str, count: int | None) -> np.ndarray | None:
    """The prior counts of the mixture's weights, or None for normal heterogeneity."""
    one_of("heterogeneity", heterogeneity, ("normal", "mixture"))
    if heterogeneity == "normal":
        if count is not None:
            raise DataError('`components` needs heterogeneity="mixture". Set it, or leave it out.')
        return None
    whole_number("components", DEFAULT_COMPONENTS if count is None else count, 1)
    if (count or 0) > _MOST_COMPONENTS:
        raise DataError(f"`components` is {count}. Give {_MOST_COMPONENTS} or fewer.")
    return np.ones(count or DEFAULT_COMPONENTS)


def _fitted_groups(labels: np.ndarray, column: str, table: Table) -> pd.Series:
    """How many bills each group has."""
    sizes = pd.Series(labels).value_counts(sort=False)
    if len(sizes) < 2:
        raise DataError(
            f"{table.name}: every bill has the same '{column}', so there is nothing for `groups` "
            "to compare. Leave it out."
        )
    if sizes.max() == 1:
        raise DataError(
            f"{table.name}: every bill has its own '{column}'. For `groups`, give a column that "
            "many bills share, such as their town."
        )
    return sizes


class BlockRateInputs(Inputs[BillData]):
    name = "block-rate"

    def __init__(
        self,
        households: Source,
        tariffs: Tariffs,
        *,
        quantity: str = "quantity",
        tariff: str = "tariff",
        income: str | None = "income",
        covariates: str | None = None,
        heterogeneity: str = "normal",
        components: int | None = None,
        groups: str | None = None,
        absorb: Names | None = None,
        perception: str = "marginal",
        elasticity_by: str | None = None,
        date: str | None = None,
        days: str | None = None,
        rounding: float | None = None,
        billed: str | None = None,
        where: str | None = None,
        priors: Priors = None,
        program: Program | None = None,
    ) -> None:
        """Read and check the tables.

        Args:
            households: One row a bill.
            tariffs: One row a block: tariff, upper, price, fixed, minimum, valid_from, months,
                per_days. `upper` is empty on the last block. Or one or more rate files: FILE.owrs
                in the Open Water Rate Specification, or FILE.json from the Utility Rate Database.
            quantity: The column of use.
            tariff: The column of tariff ids. It is not needed when there is one tariff.
            income: The column of income. Without it there is no income term.
            covariates: A formula, such as "members + log(area)".
            heterogeneity: "normal", or "mixture" for use that is skewed, has heavy tails or has
                empty homes. The mixture takes readings of zero.
            components: How many normals the mixture has. The default is 4.
            groups: A column such as "town". Each of its values gets an effect on log use, so that
                intervals reflect how many groups there are.
            absorb: Columns such as "town,period". Each of their levels gets a free effect on log
                use, so that only the other differences in tariffs count. "a:b" is an interaction.
            perception: The price that households follow: "marginal", "average", or "estimate" for
                a blend of the two.
            elasticity_by: A column such as "season". Each of its levels gets its own price
                elasticity, partly pooled with the others, and its own intercept.
            date: The column of each period's last day. With the tariffs' `valid_from` and `months`,
                it chooses the version and the season in force.
            days: The column of each period's length. Demand grows in proportion, and so do the
                thresholds and charges of a tariff that has `per_days`.
            rounding: The meter's step. A reading is then an interval.
            billed: The column of the amounts charged, which are checked against the tariffs. The
                default is any with a name such as amount or total_charge.
            where: Keep the rows that match, such as "kind == 'house'".
            priors: "paper", or priors by site name.
            program: An edited copy of the model function.
        """
        self.options = {
            "quantity": quantity,
            "tariff": tariff,
            "income": income,
            "covariates": covariates,
            "rounding": rounding,
            "where": where,
            "heterogeneity": heterogeneity,
            "components": components,
            "groups": groups,
            "absorb": absorb,
            "perception": perception,
            "elasticity_by": elasticity_by,
            "date": date,
            "days": days,
            "billed": billed,
        }
        self._open(households, tariffs, priors, program)

    def _open(
        self, households: Source, tariffs: Tariffs, priors: Priors, program: Program | None
    ) -> None:
        self._components = _component_counts(
            self.options["heterogeneity"], self.options["components"]
        )
        one_of("perception", self.options["perception"], ("marginal", "average", "estimate"))
        if not isinstance(groups := self.options["groups"], str | None):
            raise DataError(f'`groups` is {groups!r}. Give the name of one column, such as "town".')
        whole = Table.open(households, "households")
        notes = whole.problems.notes
        self._blocks = blocks = Table.open(as_one_table(tariffs), "tariffs", whole.problems)
        super().__init__(
            self._read(
                filtered(whole, self.options["where"], notes),
                blocks,
                self.options["covariates"],
                notes,
            ),
            tables={"households": whole.frame, "tariffs": blocks.frame},
            options=self.options,
            axes=self._axes(),
            warnings=notes,
            priors=priors,
            program=program,
        )

    def _read(self, table: Table, blocks: Table, formula: str | None, notes: list[str]) -> BillData:
        return self._read_bills(table, blocks, formula, notes)

    def _read_bills(
        self, table: Table, blocks: Table, formula: str | None, notes: list[str]
    ) -> Bills:
        options = self.options
        options["income"] = table.optional(options["income"], "income", notes)
        assignment = self._assigned(blocks, table)
        self.standard_days = assignment.standard_days()
        use = self._readings(table)
        if options["billed"] is not None:
            table.with_errors_as_blanks().numbers(options["billed"], "billed", blanks=True)
        groups = table.labels(options["groups"], "groups") if options["groups"] else None
        self.households, self.design = read_households(
            table, assignment, use, options["income"], formula, self.standard_days
        )
        self._groups = None if groups is None else _fitted_groups(groups, options["groups"], table)
        self.elasticity_factor = elasticity_factor(table, options["elasticity_by"])
        self.absorbed = self._absorbed_factors(table)
        mixed = self._components is not None
        if mixed and len(np.unique(use[use > 0])) < 2:
            raise DataError(f"{table.name}: all readings but zeros are the same. Check `quantity`.")
        bills = self._with_options(
            self.households, self.households.arrays(options["rounding"], has_empty_homes=mixed)
        )
        notes += identification_warnings(self.households, bills)
        notes += absorbed_covariates(bills, self.design.names)
        notes += untested_levels(bills, self._elasticity_levels)
        return bills

    def _absorbed_factors(self, table: Table) -> list[Factor]:
        """Those of `absorb`, and that of `elasticity_by` unless its levels have intercepts already.

        Without one, a level that uses more would be given an elasticity that explains that.
        """
        factors = absorbed_factors(table, self.options["absorb"])
        if (by := self.elasticity_factor) is None:
            return factors
        dummies = indicators(by.codes(table)[None]).T.toarray()
        left = unexplained(dummies, self.households.covariates, absorbed_codes(factors, table))
        return factors if np.abs(left).max() < 1e-7 else [*factors, by]

    @property
    def _elasticity_levels(self) -> list[str]:
        return [] if self.elasticity_factor is None else self.elasticity_factor.levels

    def require_one_choice(self, falls: "Numbers | None") -> None:
        """Refuse prices that fall, if households follow a blend of prices."""
        if falls is not None and self.options["perception"] == "estimate":
            raise DataError(
                "Where a price falls, a household that blends the marginal and the average price "
                'may be content with two amounts, so perception="estimate" cannot say what it '
                'uses. Fit with perception="marginal" and with "average", and compare the two.'
            )

    def _assigned(self, blocks: Table, table: Table) -> Assignment:
        return assign(blocks, table, self.options["tariff"], self._periods(table))

    def _periods(self, table: Table) -> Periods:
        return read_periods(table, self.options["date"], self.options["days"])

    def _readings(self, table: Table) -> np.ndarray:
        column = self.options["quantity"]
        step = self.options["rounding"]
        return read_quantity(table, column, step, zeros=self._components is not None)

    def _with_options(self, households: Households, bills: Bills) -> Bills:
        """Add the fields of the options. A group that the fitted table lacks comes last."""
        bills = bills._replace(components=self._components)
        if (perception := self.options["perception"]) != "marginal":
            self.require_one_choice(bills.falls)
            bills = bills._replace(perception=Perception(estimated=perception == "estimate"))
        if self.absorbed:
            bills = bills._replace(
                absorbed=absorbed_codes(self.absorbed, households.table),
                absorbed_share=np.concatenate([factor.share for factor in self.absorbed]),
            )
        if (by := self.elasticity_factor) is not None:
            bills = bills._replace(
                level=by.codes(households.table), level_share=by.share.to_numpy()
            )
        if self._groups is None:
            return bills
        labels = households.table.labels(self.options["groups"], "groups")
        households.table.problems.raise_any()
        every = self._groups.index.union(pd.unique(labels), sort=False)
        sizes = self._groups.reindex(every, fill_value=0).to_numpy(float)
        return bills._replace(group=every.get_indexer(labels), group_size=sizes)

    def unseen_groups(self, households: Households) -> list[str]:
        if self._groups is None:
            return []
        labels = households.table.labels(self.options["groups"], "groups")
        return [label for label in pd.unique(labels) if label not in self._groups.index]

    def _new_table(self, households: Source) -> Table:
        return self.households.table.beside(households, "households")

    def _arrays(self, households: Households, bills: Bills) -> BillData:
        return bills

    def data_for(self, households: Households) -> BillData:
        """The arrays of other households or tariffs. The priors keep the fitted table's scale."""
        bills = households.arrays(self.data.rounding, self.data.typical)
        return self._arrays(households, self._with_options(households, bills))

    def data_without(self, rows: np.ndarray) -> BillData:
        """The fitted data, with these rows left out."""
        kept = np.delete(np.arange(self.rows), rows)
        fewer = take_rows(self.data, kept)
        households = replace(self.households, table=self.households.table.afresh().take(kept))
        return self._arrays(households, Bills(*(getattr(fewer, name) for name in Bills._fields)))

    def fitted_tariffs(self) -> Table:
        """The fitted tariffs, opened again so that the fit's notes on them are not repeated."""
        return self.households.table.beside(self.tables["tariffs"], "tariffs")

    def others(self, households: Source | None, tariffs: Tariffs | None) -> Households:
        """Read other households or tariffs as the fitted ones were read. None keeps the fitted."""
        if households is None and tariffs is None:
            return self.households
        table = (
            self.households.table.afresh() if households is None else self._new_table(households)
        )
        blocks = (
            self.fitted_tariffs()
            if tariffs is None
            else Table.open(as_one_table(tariffs), "tariffs", table.problems)
        )
        assignment = self._assigned(blocks, table)
        income = self.options["income"]
        return read_households(table, assignment, None, income, self.design, self.standard_days)[0]

    def other_bills(self, households: Source, where: str | None, read_use: bool) -> Households:
        """Another table's rows that match `where`, on the fitted tariffs.

        With `read_use`, they have their readings if the table has that column.
        """
        table = self._new_table(households)
        table = filtered(table, where, table.problems.notes)
        use = self._readings(table) if read_use and self.options["quantity"] in table else None
        assignment = self._assigned(self.fitted_tariffs(), table)
        income = self.options["income"]
        bills = read_households(table, assignment, None, income, self.design, self.standard_days)[0]
        return replace(bills, quantity=use)

    def parameters(self, draws: Draws) -> Draws:
        """A component's label means nothing, so its sites are left out, like each group's."""
        left_out = (*MIXTURE_SITES, "group_effect", ABSORBED)
        scalars = super().parameters({name: x for name, x in draws.items() if name not in left_out})
        return {
            name.replace(f"{BY_LEVEL}[", "price_elasticity[", 1): x for name, x in scalars.items()
        }

    def _axes(self) -> dict[str, Axes]:
        groups = [] if self._groups is None else list(self._groups.index)
        absorbed = [f"{each.name}={level}" for each in self.absorbed for level in each.levels]
        return {
            "price_elasticity": {},
            BY_LEVEL: {"level": self._elasticity_levels},
            "price_elasticity_sd": {},
            "average_price_weight": {},
            "income_elasticity": {},
            "effect": {"covariate": self.design.names},
            "group_effect": {"group": groups},
            ABSORBED: {"absorbed": absorbed},
        }

    def _bill_screens(self, by_household: Sequence | None = None) -> BillScreens:
        return BillScreens(self.households, self._blocks, self.design, self.options, by_household)

    def screens(self) -> Screens:
        return self._bill_screens().all()

    def describe(self) -> str:
        bills = described_bills(self.households, self.data, self.design.names, self.options)
        return bills + described_options(
            self.data, self.absorbed, self.elasticity_factor, self.options
        )

    @property
    def rows(self) -> int:
        return len(self.data.free)
