"""Reading the tables of `dz.BlockRatePanel`."""

import numpy as np
import pandas as pd

from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs
from demandzoo.models.block_rate.inputs.data import Bills
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Kind, Panel, varying_places
from demandzoo.models.block_rate.panel.inputs.periods import (
    LAGS,
    Calendar,
    panel_of,
    read_calendar,
    with_lags,
    without_repeats,
)
from demandzoo.models.block_rate.panel.inputs.screens import HistoryScreens
from demandzoo.models.block_rate.tariffs.periods import Periods
from demandzoo.models.block_rate.tariffs.rate_files import Tariffs
from demandzoo.models.common.inputs import Axes, Priors, Program
from demandzoo.models.common.screens.findings import Screens
from demandzoo.models.common.screens.repeats import Sequence
from demandzoo.models.tables.errors import DataError, one_of
from demandzoo.models.tables.formulas import Design
from demandzoo.models.tables.ids import Names
from demandzoo.models.tables.table import Source, Table


class BlockRatePanelInputs(BlockRateInputs):
    name = "block-rate-panel"
    data: Panel

    def __init__(
        self,
        households: Source,
        tariffs: Tariffs,
        *,
        household: str = "household",
        period: str = "period",
        quantity: str = "quantity",
        tariff: str = "tariff",
        income: str | None = "income",
        covariates: str | None = None,
        varying: str = "1",
        effects: str = "random",
        choice: str = "utility",
        serial: str = "none",
        lag: bool = False,
        repeats: str = "error",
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
            households: One row a bill, in any order.
            tariffs: One row a block: tariff, upper, price, fixed, minimum, valid_from, months,
                per_days. Or rate files, FILE.owrs or FILE.json.
            household: The column of household ids.
            period: The column of periods: numbers, dates or labels.
            quantity: The column of use.
            tariff: The column of tariff ids. It is not needed when there is one tariff.
            income: The column of income. Without it there is no income term.
            covariates: A formula, such as "members + C(month)".
            varying: A formula for the covariates whose effects differ by household.
            effects: "random" learns the effects' spread. "fixed" gives each a wide prior of its
                own.
            choice: "utility" maximises it. "random" makes every segment and kink equally likely.
            serial: "none", or "ar1" for heterogeneity that is correlated from period to period.
            lag: Add the last period's log use as a covariate, with the household's first as a
                control.
            repeats: "sum" adds up a household's bills for one period. By default they are an
                "error".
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
        one_of("effects", effects, ("random", "fixed"))
        one_of("choice", choice, ("utility", "random"))
        one_of("serial", serial, ("none", "ar1"))
        one_of("repeats", repeats, ("error", "sum"))
        if choice == "random" and perception != "marginal":
            raise DataError(
                'Under choice="random" the block does not depend on which price households '
                "follow. Drop `perception`."
            )
        self.options = {
            "household": household,
            "period": period,
            "quantity": quantity,
            "tariff": tariff,
            "income": income,
            "covariates": covariates,
            "varying": varying,
            "effects": effects,
            "choice": choice,
            "serial": serial,
            "lag": lag,
            "heterogeneity": heterogeneity,
            "components": components,
            "groups": groups,
            "absorb": absorb,
            "perception": perception,
            "elasticity_by": elasticity_by,
            "date": date,
            "days": days,
            "billed": billed,
            "repeats": repeats,
            "rounding": rounding,
            "where": where,
        }
        self._step: float | None = None
        self.kind = Kind(effects == "fixed", choice == "random", serial == "ar1")

        self._open(households, tariffs, priors, program)

    def _read(self, table: Table, blocks: Table, formula: str | None, notes: list[str]) -> Panel:
        options = self.options
        table, self._calendar = self._arranged(table, notes, fitting=True)
        formula = " + ".join([formula or "1", *(LAGS if options["lag"] else ())])
        bills = self._read_bills(table, blocks, formula, notes)
        self.varying = Design.learn(options["varying"], "varying", table)[0].names
        self.ids = pd.Index(pd.unique(self._calendar.household), name="household")
        data = self._arrays(self.households, bills)
        if self.kind.random_choice and data.falls is not None:
            raise DataError('choice="random" is for prices that rise. Use choice="utility".')
        if data.rows.shape[1] == 1:
            notes.append(
                "No household has two bills, so household effects cannot be told from "
                "heterogeneity: the split comes from the priors. Check `household`, or use "
                "block-rate."
            )
        elif self.kind.fixed_effects and len(data.free) < 5 * len(data.rows) * len(data.varying):
            notes.append(
                "There are under five bills for each fixed effect, so their wide prior shapes the "
                'other estimates, however many households there are. Prefer effects="random".'
            )
        return data

    def _axes(self) -> dict[str, Axes]:
        return super()._axes() | {
            "noise_sd": {},
            "heterogeneity_sd": {},
            "effect_sd": {"varying": self.varying},
            "effect_covariance": {"varying": self.varying, "other_varying": self.varying},
        }

    def _arranged(self, table: Table, notes: list[str], fitting: bool) -> tuple[Table, Calendar]:
        """The table with any repeats added up and lags added, and its households and periods."""
        options = self.options
        timed = options["lag"] or options["serial"] != "none"
        calendar = read_calendar(table, options["household"], options["period"], timed)
        if fitting:
            table, calendar = without_repeats(table, calendar, options, notes)
        self._step = self._step or calendar.step()
        if options["lag"] and (fitting or not all(name in table for name in LAGS)):
            use = self._readings(table)
            table, calendar = with_lags(
                table, calendar, use, options["rounding"], options["days"], self._step, notes
            )
        return table, calendar

    def _periods(self, table: Table) -> Periods:
        periods = super()._periods(table)
        if periods.days is not None or not periods.is_readable():
            return periods
        calendar = read_calendar(table, self.options["household"], self.options["period"], False)
        if periods.last is not None:
            calendar = calendar._replace(time=periods.last, unit_days=1.0)
        return periods._replace(spacing=calendar.spacing())

    def _new_table(self, households: Source) -> Table:
        return self._arranged(super()._new_table(households), [], fitting=False)[0]

    def _arrays(self, households: Households, bills: Bills) -> Panel:
        calendar = self._calendar
        if households.table is not self.households.table:
            calendar = self._arranged(households.table, [], fitting=False)[1]
        places = varying_places(self.varying, self.design.names)
        panel = panel_of(bills, calendar, self._step or 1.0, places, self.kind)
        size = np.sqrt((self.households.covariates[places] ** 2).mean(1))  # the fitted table's
        return panel._replace(varying_size=size)

    def screens(self) -> Screens:
        calendar = self._calendar
        order = calendar.gaps()[0]
        earlier = "the same household's earlier bill, at a lag of {lag}"
        bills = self._bill_screens(Sequence(order, self.data.household[order], earlier, lags=13))
        if not calendar.ordered:
            return bills.all()
        return {**bills.all(), **HistoryScreens(bills, calendar, self._step or 1.0).all()}

    def parameters(self, draws: Draws) -> Draws:
        left_out = ("effect_covariance", EFFECT)
        return super().parameters({name: x for name, x in draws.items() if name not in left_out})

    def describe(self) -> str:
        data = self.data
        options = self.options
        bills = data.bill_counts
        text = (
            f"{super().describe()}\nPanel: {len(bills):,} households with {bills.min()} to "
            f"{bills.max()} bills each; {options['effects']} effects for "
            f"{', '.join(self.varying)}; {options['choice']} choice."
        )
        if options["lag"] or self.kind.serial:
            period = options["period"]
            text += f" One period is a step of {self._step:g} in '{period}' (days, for dates)."
        return text
