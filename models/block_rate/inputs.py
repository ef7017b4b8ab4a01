"""Reading the tables of `dz.BlockRate`."""

from typing import Any

import numpy as np

from demandzoo.models.block_rate.assignment import assign
from demandzoo.models.block_rate.data import (
    Bills,
    Households,
    identification_warnings,
    read_households,
    read_quantity,
)
from demandzoo.models.common.inputs import Inputs, Priors, Program
from demandzoo.models.common.tables import Source, Table


class BlockRateInputs(Inputs):
    name = "block-rate"

    def __init__(
        self,
        households: Source,
        tariffs: Source,
        *,
        quantity: str = "quantity",
        tariff: str = "tariff",
        income: str | None = "income",
        covariates: str | None = None,
        rounding: float | None = None,
        where: str | None = None,
        priors: Priors = None,
        program: Program | None = None,
    ) -> None:
        """Read and check the tables.

        Args:
            households: One row a bill.
            tariffs: One row a block: tariff, upper, price, fixed. `upper` is empty on the last
                block. Or a file in the Open Water Rate Specification, FILE.owrs.
            quantity: The column of use.
            tariff: The column of tariff ids. It is not needed when there is one tariff.
            income: The column of income. Without it there is no income term.
            covariates: A formula, such as "members + log(area)".
            rounding: The meter's step. A reading is then an interval, and may be zero.
            where: Keep the rows that match, such as "kind == 'house'".
            priors: "paper", or priors by site name.
            program: An edited copy of the model function.
        """
        self.options = {"quantity": quantity, "tariff": tariff, "income": income}
        self.options |= {"covariates": covariates, "rounding": rounding, "where": where}
        self._open(households, tariffs, priors, program)

    def _open(
        self, households: Source, tariffs: Source, priors: Priors, program: Program | None
    ) -> None:
        whole = Table.open(households, "households")
        notes = whole.problems.notes
        blocks = Table.open(tariffs, "tariffs", whole.problems)
        super().__init__(
            self._read(
                whole.where(self.options["where"], notes), blocks, self.options["covariates"], notes
            ),
            tables={"households": whole.frame, "tariffs": blocks.frame},
            options=self.options,
            axes=self._axes(),
            warnings=notes,
            priors=priors,
            program=program,
        )

    def _read(self, table: Table, blocks: Table, formula: str | None, notes: list[str]) -> Any:
        options = self.options
        options["income"] = table.optional(options["income"], "income", notes)
        self._tariffs, ids = assign(blocks, table, options["tariff"])
        use = read_quantity(table, options["quantity"], options["rounding"])
        self._households, self._design = read_households(
            table, (self._tariffs, ids), use, options["income"], formula
        )
        bills = self._households.arrays(options["rounding"])
        notes += identification_warnings(self._households, bills)
        return bills

    def _new_table(self, households: Source) -> Table:
        return self._households.table.beside(households, "households")

    def _arrays(self, households: Households, bills: Bills) -> Any:
        return bills

    def _axes(self) -> dict[str, dict[str, list[str]]]:
        return {
            "price_elasticity": {},
            "income_elasticity": {},
            "effect": {"covariate": self._design.names},
        }

    def describe(self) -> str:
        households, data = self._households, self._data
        blocks = np.isfinite(households.schedule.upper).sum(0) + 1
        span = " to ".join(map(str, dict.fromkeys([blocks.min(), blocks.max()])))
        low, middle, high = np.quantile(data.quantity, [0, 0.5, 1])
        return (
            f"Block-rate demand: {len(blocks):,} bills.\n"
            f"Tariffs: {len(set(households.tariff)):,}, with {span} blocks; "
            f"{data.free.sum():,} bills have a free first block.\n"
            f"Use: {low:.4g} to {high:.4g}, median {middle:.4g}; "
            f"{(data.quantity == 0).sum():,} readings are zero.\n"
            f"The bills add up to {households.schedule.bill(data.quantity).sum():,.2f}.\n"
            f"Income: {self.options['income'] or 'no column, so no income term'}.\n"
            f"Covariates: {', '.join(self._design.names)}."
        )

    @property
    def rows(self) -> int:
        return len(self._data.free)
