"""`dz.plots`: each function draws on `ax`, or on new axes, and returns them.

A family's own pictures are here too: `fitted_use`, `tariff`, `cone`, `elasticity_matrix`,
`engel_curves`, `zeros`, `markups`, `shares`, `first_stage` and `evidence`.
"""

from collections.abc import Callable

from matplotlib.axes import Axes

from demandzoo.calibration import plot_ranks as calibration
from demandzoo.models.answers.counterfactual import gains_and_losses
from demandzoo.registry import FAMILIES, plots_module
from demandzoo.results.plots import prior_and_posterior, ranks, trace

__all__ = ["calibration", "gains_and_losses", "prior_and_posterior", "ranks", "trace"]


def __getattr__(name: str) -> Callable[..., Axes]:
    for family in FAMILIES:
        for picture in plots_module(family).PICTURES:
            if picture.__name__ == name:
                return picture
    raise AttributeError(f"There is no plot '{name}'.")
