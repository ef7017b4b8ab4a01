"""The program of a survey's model, and the refusals that its questions rely on."""

from typing import ClassVar

import numpy as np

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inputs import Data, Program
from demandzoo.models.common.surveys.inputs.households import SurveyInputs
from demandzoo.models.tables.errors import DataError


class SurveyDefinition(Definition[Data]):
    """A family's subclass refuses the questions that an edit of its program defeats."""

    inputs: SurveyInputs[Data]
    slope_sites: ClassVar[tuple[str, ...]]  # under `slopes_by`, one of them is by group

    def __init__(
        self,
        inputs: SurveyInputs[Data],
        function: Program,
        shipped: Program | None,
        outcomes: tuple[str, ...],
    ) -> None:
        super().__init__(inputs, function, shipped, outcomes)
        self._require_options()

    def _require_options(self) -> None:
        """A program that was written without an option's branch would ignore it in silence."""
        structure = self.inputs.structure_reader.structure
        shapes = {site.name: site.shape for site in self.sites}
        has_groups = any(len(shapes.get(name, ())) > 1 for name in self.slope_sites)
        ignored = {
            "slopes_by": structure.slope_groups and not has_groups,
            "clusters": structure.clusters and "centred_cluster_effect" not in shapes,
            "budget_instruments": structure.budget_equation and "budget_sd" not in shapes,
        }
        for option in filter(ignored.get, ignored):
            raise DataError(
                f"This program would ignore `{option}`. Start from the one that `demandzoo source "
                f"{self.inputs.name}` prints, or leave the option out."
            )

    def require_calibration(self) -> None:
        if self.inputs.structure_reader.structure.budget_equation is not None:
            raise DataError("No budgets are generated, so calibrate without `budget_instruments`.")

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> Data | None:
        self.require_calibration()
        return super().data_with(drawn, rng)

    def require_generating(self) -> None:
        """Refuse unless the program can draw the outcomes that it was fitted to."""
        raise NotImplementedError

    def require_other_households(self, asked: Data) -> None:
        raise NotImplementedError

    def require_derivatives(self) -> None:
        """Refuse unless demand can be differentiated in prices and in the budget."""
        raise NotImplementedError
