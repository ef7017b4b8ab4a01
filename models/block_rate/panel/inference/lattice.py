"""Household effects integrated out by a randomly shifted lattice, which keeps the sampler exact.

Where a household's varying covariates are the same on all of its bills, its effects act through one
number, the shift in its log demand. A few nodes then estimate its likelihood without bias, whatever
their number and place. Each household's offset of the nodes is one more coordinate, so the
parameters have their exact posterior. This is the pseudo-marginal method (Andrieu and Roberts
2009). Good nodes only make it faster.
"""

import dataclasses
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from demandzoo.kernels.approximations.modes import Mode, comparable, find_modes
from demandzoo.kernels.block_rate.effects import lattice
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.layouts import STATIC, Numbers
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.normal import normal_logpdf
from demandzoo.kernels.posterior import Position
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.inference.coordinates import bulk, group_shift, linear_terms
from demandzoo.models.block_rate.inference.search import relabelled
from demandzoo.models.block_rate.panel.distribution import shift_variance
from demandzoo.models.block_rate.panel.inference import coordinates
from demandzoo.models.block_rate.panel.inference.pseudo_observations import (
    initial_pseudo_observations,
)
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel, one_shift_each
from demandzoo.models.common.programs import Trace, log_joint, recorded
from demandzoo.models.common.target import Target

_NODES = (6, 10, 20)
_MOST_NOISE = 0.5  # the sd of the estimated log likelihood; beyond it proposals are often rejected


class HouseholdMeans(NamedTuple):
    """Each household's bills, as one normal observation of its fitted mean plus its shift."""

    level: Numbers
    weight: Numbers  # its precision, in bills
    regressors: dict[str, np.ndarray]  # [..., household] averages, by the site that multiplies them


def initial_household_means(data: Panel) -> HouseholdMeans:
    pseudo = initial_pseudo_observations(data)

    def total(by_row: Numbers) -> np.ndarray:
        return np.insert(by_row, len(data.free), 0, axis=-1)[..., data.rows].sum(-1)

    weight = total(pseudo.weight)

    def mean(by_row: Numbers) -> np.ndarray:
        return total(pseudo.weight * by_row) / weight

    by_bill = pseudo.regressors | {"effect": data.covariates}
    regressors = {name: mean(x) for name, x in by_bill.items()}
    return HouseholdMeans(mean(pseudo.target), weight, regressors)


class _ShiftModel(NamedTuple):
    """The normal model of a household's shift that places its nodes."""

    prior_variance: Array
    fitted: Array  # the household's mean log demand without its shift
    bill_variance: Array


class _Terms(NamedTuple):
    log_density: Array
    by_household: Array  # the estimated log likelihoods
    trace: Trace


@pytree
class Lattice:
    """A `Target` whose position is the parameters, and then a normal score for each household."""

    inner: Target  # with the effects at zero
    means: HouseholdMeans
    nodes: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.inner.size + len(self.means.level)

    def on(self, data: object) -> "Lattice":
        return dataclasses.replace(self, inner=self.inner.on(data))

    def shift_model(self, trace: Trace) -> _ShiftModel:
        data = self.inner.data
        values = recorded(trace)
        prior = shift_variance(trace[EFFECT]["fn"], data, data.rows[:, 0])
        fitted = linear_terms(values, self.means.regressors)
        in_groups = data.by_household(group_shift(values, data)).sum(1)
        centre, variance = bulk(values)
        fitted = fitted + centre + in_groups / data.bill_counts
        return _ShiftModel(prior, fitted, variance)

    def terms(self, trace: Trace, scores: Array) -> tuple[Array, Array]:
        """The nodes, and the log of each one's part of the likelihood, as [node, household]."""
        data = self.inner.data
        readings = trace["quantity"]["fn"]
        prior_variance, fitted, bill_variance = self.shift_model(trace)
        precision = self.means.weight / bill_variance
        variance = prior_variance / (1 + prior_variance * precision)
        mean = variance * precision * (self.means.level - fitted)
        shifts, log_weights = lattice(mean, variance**0.5, scores, self.nodes)

        def bills(shift: Array) -> Array:
            by_bill = readings.shifted(shift[data.household]).log_prob(data.quantity)
            return data.by_household(by_bill).sum(1)

        log_densities = map_rows(bills, shifts) + normal_logpdf(
            shifts, 0, prior_variance[None] ** 0.5
        )
        return shifts, log_densities + log_weights

    def _terms_at(self, position: Position) -> _Terms:
        parameters, scores = jnp.split(position, [self.inner.size])
        trace, total = self.inner.trace(parameters)
        households = logsumexp(self.terms(trace, scores)[1], 0)
        total += log_joint(trace, without=("quantity", EFFECT)) - scores @ scores / 2
        total += households @ self.unit_counts
        valid = one_shift_each(self.inner.data) & ~jnp.isnan(total)
        return _Terms(jnp.where(valid, total, -jnp.inf), households, trace)

    @property
    def unit_counts(self) -> np.ndarray:
        return self.inner.counts.get(EFFECT, np.ones(len(self.means.level)))

    def by_unit(self, position: Position) -> tuple[Array, Array]:
        terms = self._terms_at(position)
        return terms.log_density, terms.by_household

    def evaluate(self, position: Position) -> tuple[Array, Values]:
        total, _, trace = self._terms_at(position)
        return total, recorded(trace, self.inner.hidden)

    def log_density(self, position: Position) -> Array:
        return self.evaluate(position)[0]

    def constrain(self, position: Position) -> Values:
        return self.inner.constrain(position[: self.inner.size])


@compiled
def _refined_means(
    target: Lattice, parameters: Position, scores: Array
) -> tuple[HouseholdMeans, Array]:
    """Means that match each shift's posterior, and the sd of the estimated log likelihood."""
    trace = target.inner.trace(parameters)[0]
    shifts, terms = map_rows(lambda row: target.terms(trace, row), scores)
    chance = jax.nn.softmax(terms, (0, 1))
    mean = (chance * shifts).sum((0, 1))
    variance = (chance * (shifts - mean[None, None]) ** 2).sum((0, 1))
    prior_variance, fitted, bill_variance = target.shift_model(trace)
    old = target.means.weight
    weight = jnp.clip((1 / variance - 1 / prior_variance) * bill_variance, old / 8, 8 * old)
    level = fitted + mean * (1 + bill_variance / (weight * prior_variance))
    noise = (logsumexp(terms, 1).var(0, ddof=1) @ target.unit_counts) ** 0.5
    return target.means._replace(level=level, weight=weight), noise


def _measured(
    integrated: Lattice, mode: Mode, rng: np.random.Generator
) -> tuple[HouseholdMeans, float]:
    """`_refined_means` at a mode, from four sets of offsets."""
    scores = rng.normal(size=(4, len(integrated.inner.data.rows)))
    parameters = mode.position[: integrated.inner.size]
    return jax.device_get(_refined_means(integrated, parameters, scores))


def _placed_for(integrated: Lattice, mode: Mode, rng: np.random.Generator) -> Lattice:
    """The lattice with its nodes moved to where the shifts' posteriors are at this mode."""
    for _ in range(3):
        means, noise = _measured(integrated, mode, rng)
        if noise < _MOST_NOISE / 5:
            break
        integrated = dataclasses.replace(integrated, means=means)
    return integrated


def search(
    target: Target, starts: list[np.ndarray], rng: np.random.Generator
) -> tuple[Lattice, list[Mode]] | None:
    """The smallest lattice that is precise at all its comparable modes, and its modes, if any is.

    A climb also moves the offsets, so a lattice's noise raises the density at a mode, and can even
    make a mode of its own. That happens where heterogeneity is small.
    """
    inner = coordinates.without_effects(target)
    integrated = Lattice(inner, initial_household_means(target.data), _NODES[0])
    with_offsets = [np.pad(start, (0, len(target.data.rows))) for start in starts]
    modes = relabelled(inner, find_modes(integrated, with_offsets, rng, inner.size), integrated)
    for nodes in _NODES:
        integrated = _placed_for(dataclasses.replace(integrated, nodes=nodes), modes[0], rng)
        modes = find_modes(integrated, [mode.position for mode in modes], rng, inner.size)
        if all(_measured(integrated, mode, rng)[1] < _MOST_NOISE for mode in comparable(modes)):
            return integrated, modes
    return None
