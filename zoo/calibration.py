"""`dz.calibrate`: simulation-based calibration (Talts and others 2018).

If parameters are drawn from the prior and data from them, each true value is equally likely to have
any rank among exact posterior draws. The test and its band are those of Säilynoja, Bürkner and
Vehtari (2022), made to hold for all parameters at once.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import stats
from tqdm.auto import tqdm

from demandzoo.chains import advance, first_state
from demandzoo.diagnostics import effective_draws
from demandzoo.kernels.cores import across_cores, numerics, with_static
from demandzoo.kernels.samplers.sampler import Report, Sampler
from demandzoo.models.answers import pages
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.model import Model
from demandzoo.models.common.programs import each_draw
from demandzoo.models.common.sampling import Sampling
from demandzoo.models.tables.errors import DataError, whole_number

DRAWS = 99
FALSE_ALARM = 0.01
"""The chance that an exact sampler fails."""

_GROUP, _POOL, _MOST_THIN = 25, 2000, 128


@dataclass(frozen=True, repr=False)
class Calibration:
    """`ranks` has a row for each replication: how many of its 99 draws were below the truth.

    `unmixed` counts the replications whose draws stayed too correlated to trust their ranks.
    """

    ranks: pd.DataFrame
    unmixed: int

    _LEVELS = np.arange(5, DRAWS + 1, 5) / (DRAWS + 1)

    def below(self, ranks: np.ndarray) -> np.ndarray:
        return ((ranks[..., None] + 0.5) / (DRAWS + 1) < self._LEVELS).sum(-2)

    def _least_tail(self, counts: np.ndarray) -> np.ndarray:
        law = stats.binom(len(self.ranks), self._LEVELS)
        return np.minimum(law.cdf(counts), law.sf(counts - 1)).min(-1)

    @functools.cached_property
    def _null(self) -> np.ndarray:
        cells = np.diff([0, *self._LEVELS, 1])
        counts = np.random.default_rng(0).multinomial(len(self.ranks), cells, 50_000).cumsum(1)
        return np.sort(self._least_tail(counts[:, :-1]))

    @property
    def p_values(self) -> pd.Series:
        """For each parameter alone, the chance that uniform ranks stray this far."""
        tails = self._least_tail(self.below(self.ranks.to_numpy().T))
        return pd.Series(
            np.searchsorted(self._null, tails, "right") / len(self._null), self.ranks.columns
        )

    @property
    def passed(self) -> bool:
        return bool(self.p_values.min() > FALSE_ALARM / self.ranks.shape[1])

    def band(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Levels of rank, and the ends of the band for the share of ranks below each."""
        tail, count = np.quantile(self._null, FALSE_ALARM / self.ranks.shape[1]), len(self.ranks)
        law = stats.binom(count, self._LEVELS)
        return self._LEVELS, law.ppf(tail) / count, law.isf(tail) / count

    def __repr__(self) -> str:
        return (
            f"Calibration {'passed' if self.passed else 'FAILED'} on {len(self.ranks):,} "
            f"replications ({self.unmixed} mixed poorly). The least of {self.ranks.shape[1]} "
            f"p-values is {self.p_values.min():.3g}, for {self.p_values.idxmin()}."
        )

    def report(self) -> str:
        """One self-contained HTML page, with a plot for each parameter."""
        from demandzoo.plots import calibration

        drawn = (
            pages.figure(functools.partial(calibration, self, name), name, True)
            for name in self.ranks
        )
        verdict = pages.paragraph(repr(self), "good" if self.passed else "bad")
        return pages.page("Calibration", [verdict, pages.figures(drawn, small=True)])


def _replicas(model: Model, rng: np.random.Generator) -> Iterator[tuple[Sampling, Draws]]:
    """The model's sampling on data drawn from the prior, with the values that made those data."""
    size, barren = int(np.clip(2e5 // max(model.inputs.rows, 1), 10, _POOL)), 0
    definition = model.definition
    while barren < 100:
        key, barren = jax.random.key(rng.integers(2**31)), barren + 1
        pool, allowed = jax.device_get(
            each_draw(
                definition.generate, model.program, {"": np.zeros(size)}, key, definition.blank
            )
        )
        for index in np.flatnonzero(allowed):
            drawn = jax.tree.map(lambda x, index=index: x[index], pool)
            if (data := definition.data_with(drawn, rng)) is not None:
                barren = 0
                yield model.parts.sampling(definition.on(data)), drawn
    raise DataError(
        "The priors almost never give coherent, ordinary data. Calibrate with firmer ones."
    )


@with_static("warmup")
def _run_all(samplers: Sampler, seeds: Array, thin: int, warmup: int) -> Report:
    def one(sampler: Sampler, seed: Array) -> Report:
        def phase(state: object, span: Array) -> tuple[object, Report]:
            return advance(sampler, seed, seed, state, span, warmup=warmup, room=DRAWS)

        spans = jax.numpy.array([[0, 1, warmup], [warmup, DRAWS, thin]])
        reports = jax.lax.scan(phase, first_state(sampler, seed, seed), spans)[1]
        return jax.tree.map(lambda x: x[1], reports)

    return jax.vmap(one)(samplers, seeds)


class _Run(NamedTuple):
    parameters: Draws
    stats: Draws
    mixed: bool


def _draws_of(model: Model, samplers: list[Sampler], rng: np.random.Generator) -> list[_Run]:
    """Samplers of one shape are vmapped."""
    alike: dict[object, list[int]] = {}
    for index, sampler in enumerate(samplers):
        leaves, tree = jax.tree.flatten(sampler)
        alike.setdefault((tree, *map(np.shape, leaves)), []).append(index)
    found: dict[int, _Run] = {}
    for left in alike.values():
        size, thin, warmup = min(len(left), _GROUP), 8, samplers[left[0]].default_warmup
        while left:
            groups = [np.resize(left[i : i + size], size) for i in range(0, len(left), size)]

            def run(
                job: tuple[np.ndarray, np.ndarray], thin: int = thin, warmup: int = warmup
            ) -> Report:
                stacked = jax.tree.map(
                    lambda *parts: np.stack(parts), *(samplers[i] for i in job[0])
                )
                return _run_all(stacked, job[1], thin, warmup)

            jobs = [(group, rng.integers(2**30, size=size)) for group in groups]
            for group, (draws, facts) in zip(
                groups, [run(jobs[0]), *across_cores(run, jobs[1:])], strict=True
            ):
                parameters = model.parameters(jax.device_get(draws))
                least = effective_draws(np.stack(list(parameters.values()), -1)).min(1)
                for row, index in enumerate(group):
                    own = {name: np.asarray(x[row : row + 1]) for name, x in facts.items()}
                    found[index] = _Run(
                        {k: x[row] for k, x in parameters.items()},
                        own,
                        least[row] > DRAWS / 5,
                    )
            thin *= 4
            left = [index for index in left if not found[index].mixed and thin <= _MOST_THIN]
    return [found[index] for index in range(len(samplers))]


def calibrate(
    model: Model,
    *,
    sampler: str = "auto",
    replications: int = 200,
    seed: int = 0,
    progress: bool = True,
) -> Calibration:
    """Check that a sampler gives exact posteriors for this model's program and priors.

    Each replication keeps the model's prices, tariffs and covariates, draws new outcomes, and fits
    them. So give it a small table: a few dozen households, or a few markets.

    Args:
        model: A model with proper, fairly firm priors.
        sampler: "auto", "nuts" or "gibbs".
        replications: How many data sets to draw and fit.
        seed: It fixes the data and the draws.
        progress: Show a progress bar on long runs.

    Examples:
        >>> dz.calibrate(model, replications=100).passed
    """
    whole_number("replications", replications, 20)
    rng, plans, truths = np.random.default_rng(seed), [], []
    with numerics():
        replicas = _replicas(model, rng)
        for _ in tqdm(
            range(replications), "calibrating", delay=3, leave=False, disable=not progress
        ):
            replica, drawn = next(replicas)
            plans.append(replica.plan(sampler, rng))
            truths.append(drawn)
        found = _draws_of(model, [plan.sampler for plan in plans], rng)
        # As in `dz.fit`, a sampler that fails gives way to its second.
        again = [
            i
            for i, plan in enumerate(plans)
            if plan.fallback and (plan.sampler.failure(found[i].stats) or not found[i].mixed)
        ]
        seconds = [fallback() for i in again if (fallback := plans[i].fallback)]
        for index, second in zip(again, _draws_of(model, seconds, rng), strict=True):
            found[index] = second

    rows = []
    for drawn, (draws, _, _) in zip(truths, found, strict=True):
        truth = model.parameters(
            {
                k: np.asarray(x)[None, None]
                for k, x in drawn.items()
                if isinstance(x, np.ndarray | np.generic)
            }
        )
        rows.append({name: int((x < truth[name].item()).sum()) for name, x in draws.items()})
    return Calibration(pd.DataFrame(rows), sum(not mixed for _, _, mixed in found))
