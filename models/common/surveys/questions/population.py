"""Simulating a survey's households.

Expectations over the errors are simulated anew in each draw, and one draw at a time, so that memory
does not grow with draws × households.
"""

import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.corners.responses import Response, of_totals
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.trees import Values, new_views, pytree
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.programs import Program, each_draw
from demandzoo.models.common.surveys.inputs.households import Households
from demandzoo.models.tables.errors import DataError

T = TypeVar("T")
COPIES = 200  # sets of errors for each household, in a table by household
_SIMULATED = 10_000  # households in each draw, at least
_MOST_CELLS = 60_000_000


@pytree
class Population:
    """Households to simulate, each with `copies` sets of errors."""

    data: Any
    budget: np.ndarray  # [household]
    weight: np.ndarray  # [household]
    group: np.ndarray  # [household]
    groups: int = field(metadata=STATIC)
    copies: int = field(metadata=STATIC)

    def for_each_copy(self, work: Callable[[PRNGKeyArray], T], key: PRNGKeyArray) -> T:
        """What `work` gives for every household from one key, stacked as [household, copy, ...]."""
        return jax.vmap(work, out_axes=1)(jax.random.split(key, self.copies))

    def copied(self, make: Callable[[PRNGKeyArray], T], key: PRNGKeyArray) -> Callable[..., Any]:
        """`for_each_copy`, for any number of functions of what `make` gives, which is made once."""
        made = jax.vmap(make)(jax.random.split(key, self.copies))
        return lambda work: jax.vmap(work, out_axes=1)(made)

    def in_fitted_clusters(self, key: PRNGKeyArray) -> "Population":
        """Each cluster that was not fitted takes the effects of a fitted one, picked at random."""
        structure = self.data.structure
        if (clusters := structure.clusters) is None:
            return self
        picks = jax.random.randint(key, clusters.codes.shape, 0, len(clusters.sizes))
        codes = jnp.where(clusters.codes < 0, picks[-1 - clusters.codes], clusters.codes)
        structure = structure._replace(clusters=clusters._replace(codes=codes))
        return replace(self, data=self.data._replace(structure=structure))

    def averages(self, outcomes: Values, solved: Array) -> Values:
        """Each group's weighted mean of [household, copy, ...] arrays, over the solved choices."""

        def by_group(by_household: Array) -> Array:
            return jax.ops.segment_sum(by_household, self.group, self.groups)

        means = {"unsolved": (~solved).mean(dtype=float)}
        for name, outcome in outcomes.items():
            kept = solved.reshape(*solved.shape, *[1] * (outcome.ndim - 2))
            weight = jnp.reshape(self.weight, (-1, *[1] * (outcome.ndim - 2)))
            totals = weight * jnp.where(kept, outcome, 0).sum(1, float)
            counts = weight * kept.sum(1, float)
            means[name] = by_group(totals) / by_group(counts)
        return means

    def elasticities(self, response: Response) -> Values:
        """Those of each group's total demand, from responses as [household, copy, good]."""
        rows = jax.tree.map(lambda part: part.reshape(-1, part.shape[2]), response)
        solved = jnp.isfinite(rows.amount).all(1)
        weight = jnp.repeat(self.weight, self.copies) * solved
        found = of_totals(rows, weight, jnp.repeat(self.group, self.copies), self.groups)
        return found._asdict() | {"unsolved": (~solved).mean(dtype=float)}


def population(households: Households, codes: np.ndarray, least: int = 2) -> Population:
    """`codes` gives each household's group. Each gets at least `least` sets of errors."""
    copies = max(math.ceil(_SIMULATED / len(codes)), least)
    budget = np.exp(households.log_budget)
    return Population(
        new_views(households.data), budget, households.weights, codes, int(codes.max()) + 1, copies
    )


def _in_one_draw(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    work: Partial,
    people: Population,
    *rest: object,
) -> Values:
    return work(program, values, key, people.in_fitted_clusters(jax.random.fold_in(key, 99)), *rest)


def simulate(
    work: Callable[..., Values],
    cells: int,
    program: Program,
    draws: Draws,
    seed: int,
    people: Population,
    *rest: object,
) -> Draws:
    """`work(program, values, key, people, *rest)` in each draw, stacked.

    `cells` is about how many numbers it gives for each group. Too many in all are refused.
    """
    if cells * people.groups * len(next(iter(draws.values()))) > _MOST_CELLS:
        raise DataError(
            f"{people.groups:,} sets of results are too many. Ask for fewer, or lower `draws`."
        )
    given = Partial(work), people, *rest
    return jax.device_get(each_draw(_in_one_draw, program, draws, jax.random.key(seed), *given))
