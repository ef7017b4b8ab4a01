"""`dz.simulate`."""

import inspect
from typing import Any

import numpy as np

from demandzoo.kernels.cores import numerics
from demandzoo.models.common.designs import Simulation
from demandzoo.models.tables.errors import DataError, suggestion, whole_number
from demandzoo.models.tables.limits import within
from demandzoo.registry import design_function


def simulate(design: str, *, seed: int = 0, **sizes: Any) -> Simulation:
    """Simulate a design: its tables, the true values and a model ready to fit.

    `sizes` change the design, as in `households=5000`.

    Args:
        design: One of those that `demandzoo simulate --help` lists.
        seed: It fixes the tables.
        sizes: The design's own keywords.

    Examples:
        >>> bills = dz.simulate("tokyo", seed=0, households=1000)
    """
    function = design_function(design)
    whole_number("seed", seed, 0)
    known = dict(list(inspect.signature(function).parameters.items())[1:])
    for name, value in sizes.items():
        if name not in known:
            raise DataError(
                f"The design '{design}' has no `{name}`.{suggestion(name, known)} It has: "
                f"{', '.join(known)}."
            )
        if known[name].annotation is int or (
            value is not None and known[name].annotation == int | None
        ):
            whole_number(name, value, 1)
            if name != "market_size":  # the others each set the size of a table
                within("rows", value, f"`{name}`", "Give fewer.")
    with numerics():
        return function(np.random.default_rng(seed), **sizes)
