"""The models and simulated designs, by name. Nothing here loads JAX until it is asked for."""

import importlib
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from demandzoo.models.tables.errors import one_of

if TYPE_CHECKING:
    import pandas as pd

    from demandzoo.models.common.designs import Simulation
    from demandzoo.models.common.inputs import Inputs
    from demandzoo.models.common.model import Model


class Family(NamedTuple):
    package: str
    class_name: str
    summary: str
    designs: tuple[str, ...]  # functions in the package's `simulate`; `demo` runs the first
    replicates: bool = True  # whether the package has a `replicate`, with its paper's studies


FAMILIES = {
    "block-rate": Family(
        "block_rate", "BlockRate", "Demand under increasing block rates.", ("two-block", "tokyo")
    ),
    "block-rate-panel": Family(
        "block_rate.panel",
        "BlockRatePanel",
        "Block-rate demand with household effects.",
        ("tokyo-panel", "utility-panel"),
    ),
    "translog": Family(
        "translog",
        "Translog",
        "Translog demand with zero purchases.",
        (
            *(f"{form}-{n}" for form in ("linear", "nonlinear") for n in (3, 2, 1)),
            "many-goods",
            "easi",
            "one-index",
        ),
    ),
    "kuhn-tucker": Family(
        "kuhn_tucker",
        "KuhnTucker",
        "Kuhn-Tucker (MDCEV) demand with zero purchases.",
        ("recreation", "time-use"),
        replicates=False,
    ),
    "market": Family(
        "market", "Market", "Logit demand with Bertrand supply.", ("many-markets", "one-market")
    ),
}
DESIGNS = {design: family for family in FAMILIES.values() for design in family.designs}


def _module(name: str, file: str) -> ModuleType:
    one_of("model", name, list(FAMILIES))
    return importlib.import_module(f"demandzoo.models.{FAMILIES[name].package}.{file}")


def model_class(name: str) -> "type[Model]":
    return getattr(_module(name, "model"), FAMILIES[name].class_name)


def inputs_class(name: str) -> "Callable[..., Inputs]":
    """The part of a model that reads its tables, which needs no JAX."""
    return getattr(_module(name, "inputs.arguments"), f"{FAMILIES[name].class_name}Inputs")


def plots_module(name: str) -> ModuleType:
    """A family's own pictures. A variant, such as the panel, shares its family's."""
    return importlib.import_module(f"demandzoo.models.{FAMILIES[name].package.split('.')[0]}.plots")


def replication(name: str) -> "Callable[..., Iterable[tuple[str, pd.DataFrame]]]":
    return _module(name, "replicate").studies


def design_function(name: str) -> "Callable[..., Simulation]":
    one_of("design", name, list(DESIGNS))
    module = importlib.import_module(f"demandzoo.models.{DESIGNS[name].package}.simulate")
    return getattr(module, name.replace("-", "_"))
