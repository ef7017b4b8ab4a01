"""Household effects integrated out by a randomly shifted lattice, which keeps the sampler exact.

Where a household's varying covariates are the same on all of its bills, its effects act through one
number, the shift in its log demand. A few nodes then estimate its likelihood without bias, whatever
their number and place. Each household's offset of the nodes is one more coordinate, so the
parameters have their exact posterior (Andrieu and Roberts 2009). Good nodes only make it faster.
"""

import dataclasses
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from demandzoo.kernels.approximations.modes import Mode, find_modes
from demandzoo.kernels.block_rate.effects import lattice
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.layouts import STATIC, Numbers
from demandzoo.kernels.normal import normal_logpdf
from demandzoo.kernels.posterior import Position
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.inference.coordinates import bulk
from demandzoo.models.block_rate.inference.search import in_order
from demandzoo.models.block_rate.panel.distribution import normal_root
from demandzoo.models.block_rate.panel.inference import coordinates
from demandzoo.models.block_rate.panel.inference.pseudo_observations import (
    first_stand_in,
    group_shift,
)
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.programs import Trace, log_joint, recorded
from demandzoo.models.common.target import Target

_NODES = (6, 10, 20)
_MOST_NOISE = 0.5  # the sd of the estimated log likelihood; beyond it proposals are often rejected


def one_shift_each(data: Panel) -> Numbers:
    """Whether each household's effects move all of its bills alike."""
    return (data.loading == data.loading[:, data.rows[:, 0]][:, data.household]).all()


class Guide(NamedTuple):
    """Each household's bills, as one normal observation of its fitted mean plus its shift."""

    level: Numbers
    weight: Numbers  # its precision, in bills
    regressors: dict[str, np.ndarray]  # [..., household] averages, by the site that multiplies them


def first_guide(data: Panel) -> Guide:
    stand_in = first_stand_in(data)
    weight = np.bincount(data.household, stand_in.weight)

    def mean(by_row: Numbers) -> np.ndarray:
        return np.bincount(data.household, stand_in.weight * by_row) / weight

    regressors = {name: mean(x) for name, x in stand_in.regressors.items()}
    regressors["effect"] = np.array([mean(x) for x in data.covariates])
    return Guide(mean(stand_in.target), weight, regressors)


@pytree
class Lattice:
    """A `Target` whose position is the parameters, and then a normal score for each household."""

    inner: Target  # with the effects at zero
    guide: Guide
    nodes: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.inner.size + len(self.guide.level)

    def on(self, data: object) -> "Lattice":
        return dataclasses.replace(self, inner=self.inner.on(data))

    def _observed(self, trace: Trace) -> tuple[Array, Array, Array]:
        """Each shift's prior variance, the guide's fitted mean, and the variance of one bill."""
        data = self.inner.data
        values = recorded(trace)
        loading = data.loading[:, data.rows[:, 0]].T
        prior = ((loading[..., None] * normal_root(trace[EFFECT]["fn"])).sum(1) ** 2).sum(1)
        fitted = sum(  # an edit may have renamed or reshaped a site, which only worsens the guide
            jnp.dot(values[name], x)
            for name, x in self.guide.regressors.items()
            if name in values and values[name].shape == x.shape[:-1]
        )
        in_groups = data.by_household(group_shift(values, data)).sum(1)
        centre, variance = bulk(values)
        return prior, fitted + centre + in_groups / (data.rows < len(data.free)).sum(1), variance

    def terms(self, trace: Trace, scores: Array) -> tuple[Array, Array]:
        """The nodes, and the log of each one's part of the likelihood, as [node, household]."""
        data = self.inner.data
        law = trace["quantity"]["fn"]
        prior, fitted, bill = self._observed(trace)
        precision = self.guide.weight / bill
        variance = prior / (1 + prior * precision)
        mean = variance * precision * (self.guide.level - fitted)
        shifts, log_widths = lattice(mean, variance**0.5, scores, self.nodes)

        def bills(shift: Array) -> Array:
            by_bill = law.shifted(shift[data.household]).log_prob(data.quantity)
            return data.by_household(by_bill).sum(1)

        heights = jax.lax.map(bills, shifts) + normal_logpdf(shifts, 0, prior[None] ** 0.5)
        return shifts, heights + log_widths

    def _terms_at(self, position: Position) -> tuple[Array, Array, Trace]:
        parameters, scores = jnp.split(position, [self.inner.size])
        trace, total = self.inner.trace(parameters)
        households = logsumexp(self.terms(trace, scores)[1], 0)
        total += log_joint(trace, without=("quantity", EFFECT)) - scores @ scores / 2
        total += households.sum()
        valid = one_shift_each(self.inner.data) & ~jnp.isnan(total)
        return jnp.where(valid, total, -jnp.inf), households, trace

    @property
    def unit_counts(self) -> np.ndarray:
        return np.ones(len(self.guide.level))

    def by_unit(self, position: Position) -> tuple[Array, Array]:
        return self._terms_at(position)[:2]

    def evaluate(self, position: Position) -> tuple[Array, Values]:
        total, _, trace = self._terms_at(position)
        return total, recorded(trace, self.inner.hidden)

    def log_density(self, position: Position) -> Array:
        return self.evaluate(position)[0]

    def constrain(self, position: Position) -> Values:
        return self.inner.constrain(position[: self.inner.size])


@compiled
def _survey(target: Lattice, parameters: Position, scores: Array) -> tuple[Guide, Array]:
    """A guide that matches each shift's posterior, and the sd of the estimated log likelihood."""
    trace = target.inner.trace(parameters)[0]
    shifts, terms = jax.lax.map(lambda row: target.terms(trace, row), scores)
    chance = jax.nn.softmax(terms, (0, 1))
    mean = (chance * shifts).sum((0, 1))
    variance = (chance * (shifts - mean[None, None]) ** 2).sum((0, 1))
    prior, fitted, bill = target._observed(trace)
    old = target.guide.weight
    weight = jnp.clip((1 / variance - 1 / prior) * bill, old / 8, 8 * old)
    level = fitted + mean * (1 + bill / (weight * prior))
    noise = logsumexp(terms, 1).var(0, ddof=1).sum() ** 0.5
    return target.guide._replace(level=level, weight=weight), noise


def first_search(
    target: Target, starts: list[np.ndarray], rng: np.random.Generator
) -> tuple[Lattice, list[Mode]]:
    """The modes under the coarsest lattice."""
    integrated = Lattice(coordinates.without_effects(target), first_guide(target.data), _NODES[0])
    padded = [np.pad(start, (0, len(target.data.rows))) for start in starts]
    return integrated, in_order(
        integrated.inner, find_modes(integrated, padded, rng, integrated.inner.size), integrated
    )


def integrate(
    target: Target, starts: list[np.ndarray], rng: np.random.Generator
) -> tuple[Lattice, list[Mode]] | None:
    """The posterior and its modes, or None if no lattice of a useful size is steady enough."""
    integrated, modes = first_search(target, starts, rng)
    size = integrated.inner.size
    households = len(target.data.rows)
    for nodes in _NODES:
        integrated = dataclasses.replace(integrated, nodes=nodes)
        for _ in range(3):
            scores = rng.normal(size=(4, households))
            guide, noise = jax.device_get(_survey(integrated, modes[0].position[:size], scores))
            if noise < _MOST_NOISE / 5:
                break
            integrated = dataclasses.replace(integrated, guide=guide)
        if noise < _MOST_NOISE:
            return integrated, find_modes(integrated, [mode.position for mode in modes], rng, size)
    return None
