"""What a program computes between its steps, as text that can be compared with another's.

The steps' results are taken as given. So nothing is inverted or solved, and nothing is compiled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.trees import Values
from demandzoo.models.common.claims import computation_of
from demandzoo.models.common.inputs import Program
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import Implied
from demandzoo.models.market.tracing.runs import Run, run

_SITES_READ = ("implied", "outcome", "shocks", "moments", "prices", "shares")


class Outline(NamedTuple):
    """Two programs with equal outlines give every question the same answers from the same draws."""

    structure: object  # of the steps' arguments and the sites' distributions, with their classes
    computation: str


def _unknown_results(data: Markets) -> dict[str, object]:
    """Shapes for the results of the costly steps."""

    def unknown(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    rows = unknown(len(data.slots))
    implied = Implied._make([unknown(*data.arrays.sold.shape), rows, unknown(), unknown()])
    results = {"mean_utilities": rows, "log_costs": rows, "implied_by": implied}
    return results | {"bertrand": (rows, rows)}


def _read_by_questions(traced: Run) -> dict[str, object]:
    found: dict[str, object] = {
        step: [vars(call) for call in calls] for step, calls in traced.calls.items()
    }
    for name in _SITES_READ:
        site = traced.trace.get(name)
        if site and site["type"] == "sample":
            found[f"site {name}"] = site["value"], site["fn"], site["scale"]
        elif site:
            found[f"site {name}"] = site["value"]
    return found


def outline_of(program: Program, values: Values, data: Markets) -> Outline:
    """The outline for all values and data of these shapes. Priors are no part of it."""
    structures = []

    def compute(values: Values, key: PRNGKeyArray, data: Markets, results: Values) -> list[Array]:
        arrays, structure = jax.tree.flatten(
            _read_by_questions(run(program, values, key, data, **results))
        )
        structures.append(structure)
        return arrays

    key = jax.eval_shape(jax.random.key, 0)
    computation = computation_of(compute, values, key, data, _unknown_results(data))
    return Outline(structures[0], computation)


def names_in_order(program: Program, values: Values, data: Markets) -> list[str]:
    """The program's sites in the order that it reaches them, and then the steps that it calls."""
    names: list[str] = []

    def note(values: Values, data: Markets, results: Values) -> None:
        traced = run(program, values, jax.random.key(0), data, **results)
        names.extend([*traced.trace, *traced.calls])

    jax.eval_shape(note, values, data, _unknown_results(data))
    return names
