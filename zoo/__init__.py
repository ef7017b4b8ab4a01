"""Bayesian demand estimation on JAX and NumPyro.

Names load on first use, so that the command line's help does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING

from demandzoo import released as _released
from demandzoo.registry import FAMILIES as _FAMILIES
from demandzoo.version import __version__ as __version__

if TYPE_CHECKING:
    from demandzoo import plots as plots
    from demandzoo.batches import fit_many as fit_many
    from demandzoo.benchmarks.catalogue import posteriors as posteriors
    from demandzoo.benchmarks.known import posterior as posterior
    from demandzoo.caching import keep_compilations as keep_compilations
    from demandzoo.calibration import calibrate as calibrate
    from demandzoo.comparing import compare as compare
    from demandzoo.datasets import dataset as dataset
    from demandzoo.fitting import fit as fit
    from demandzoo.loading import load as load
    from demandzoo.models.answers.draws import as_matrix as as_matrix
    from demandzoo.models.answers.draws import draws as draws
    from demandzoo.models.block_rate.model import BlockRate as BlockRate
    from demandzoo.models.block_rate.panel.model import BlockRatePanel as BlockRatePanel
    from demandzoo.models.common.model import Model as Model
    from demandzoo.models.common.priors import RootInverseGamma as RootInverseGamma
    from demandzoo.models.kuhn_tucker.model import KuhnTucker as KuhnTucker
    from demandzoo.models.market.model import Market as Market
    from demandzoo.models.tables.errors import DataError as DataError
    from demandzoo.models.tables.files.reading import read as read
    from demandzoo.models.translog.model import Translog as Translog
    from demandzoo.results.fit import Fit as Fit
    from demandzoo.simulation import simulate as simulate

_released.keep_paths_alive()

_HOMES = {
    **{family.class_name: f"models.{family.package}.model" for family in _FAMILIES.values()},
    "DataError": "models.tables.errors",
    "Model": "models.common.model",
    "Fit": "results.fit",
    "RootInverseGamma": "models.common.priors",
    "as_matrix": "models.answers.draws",
    "calibrate": "calibration",
    "compare": "comparing",
    "dataset": "datasets",
    "draws": "models.answers.draws",
    "fit": "fitting",
    "fit_many": "batches",
    "keep_compilations": "caching",
    "load": "loading",
    "posterior": "benchmarks.known",
    "posteriors": "benchmarks.catalogue",
    "read": "models.tables.files.reading",
    "simulate": "simulation",
}
__all__ = [*_HOMES, "plots"]


def __getattr__(name: str) -> object:
    if name == "plots":
        return importlib.import_module("demandzoo.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'demandzoo' has no attribute '{name}'")
    return getattr(importlib.import_module(f"demandzoo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
