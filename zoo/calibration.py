"""`dz.calibrate`: simulation-based calibration (Talts and others 2018).

If parameters are drawn from the prior and data from them, each true value is equally likely to have
any rank among exact posterior draws. The test and its band are those of Säilynoja, Bürkner and
Vehtari (2022), made to hold for all parameters at once.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import stats

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.samplers.sampler import Sampler
from demandzoo.models.answers import pages
from demandzoo.models.answers.drawing import BLUE, GREY, axes
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.model import Model
from demandzoo.models.common.programs import each_draw
from demandzoo.models.tables.errors import DataError, one_of, whole_number
from demandzoo.run.chains import Chains
from demandzoo.run.convergence import effective_draws
from demandzoo.run.jobs import Job, Request, serve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DRAWS = 99
FALSE_ALARM = 0.01
"""The chance that an exact sampler fails."""

_HOW_TO_READ = (
    "Each data set was drawn from the prior, and its true parameters were ranked among its "
    "posterior draws. A line shows how far those ranks are from uniform. Under an exact sampler it "
    "stays in the grey band."
)
_POOL = 2000
_LEAST_THIN = 8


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
        binomial = stats.binom(len(self.ranks), self._LEVELS)
        return np.minimum(binomial.cdf(counts), binomial.sf(counts - 1)).min(-1)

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
        tail = np.quantile(self._null, FALSE_ALARM / self.ranks.shape[1])
        count = len(self.ranks)
        binomial = stats.binom(count, self._LEVELS)
        return self._LEVELS, binomial.ppf(tail) / count, binomial.isf(tail) / count

    def __repr__(self) -> str:
        return (
            f"Calibration {'passed' if self.passed else 'FAILED'} on {len(self.ranks):,} "
            f"replications ({self.unmixed} mixed poorly). The least of {self.ranks.shape[1]} "
            f"p-values is {self.p_values.min():.3g}, for {self.p_values.idxmin()}."
        )

    def report(self) -> str:
        """One self-contained HTML page, with a plot for each parameter."""
        drawn = (
            pages.figure(functools.partial(plot_ranks, self, name), name, True)
            for name in self.ranks
        )
        verdict = pages.paragraph(repr(self), "good" if self.passed else "bad")
        note = pages.paragraph(_HOW_TO_READ, "note")
        return pages.page("Calibration", [verdict, note, pages.figures(drawn, small=True)])


def plot_ranks(result: Calibration, parameter: str, ax: "Axes | None" = None) -> "Axes":
    """The distribution of the truth's rank, less the uniform one. It should stay in the band.

    Args:
        result: What `dz.calibrate` gave.
        parameter: A row of the summary, such as "price_elasticity".
        ax: The axes to draw on. The default is a new figure.
    """
    one_of("parameter", parameter, list(result.ranks))
    ax = axes(ax, "Rank of the true value", title=parameter)
    level, low, high = result.band()
    ax.fill_between(level, low - level, high - level, color=GREY, alpha=0.35, linewidth=0)
    ax.plot(
        level,
        result.below(result.ranks[parameter].to_numpy()) / len(result.ranks) - level,
        color=BLUE,
    )
    return ax


def _replicas(model: Model, rng: np.random.Generator) -> Iterator[tuple[Sampling, Draws]]:
    """The model's sampling on data drawn from the prior, with the values that made those data."""
    size = int(np.clip(2e5 // max(model.inputs.rows, 1), 10, _POOL))
    empty_pools = 0
    definition = model.definition
    while empty_pools < 100:
        key = jax.random.key(rng.integers(2**31))
        empty_pools = empty_pools + 1
        pool, allowed = jax.device_get(
            each_draw(
                definition.generate, model.program, {"": np.zeros(size)}, key, definition.blank
            )
        )
        for index in np.flatnonzero(allowed):
            drawn = jax.tree.map(lambda x, index=index: x[index], pool)
            if (data := definition.data_with(drawn, rng)) is not None:
                empty_pools = 0
                yield type(model.sampling)(definition.on(data)), drawn
    raise DataError(
        "The priors almost never give coherent, ordinary data. Calibrate with tighter priors."
    )


class _Replication(NamedTuple):
    ranks: dict[str, int]
    mixed: bool


def _thinned(model: Model, sampler: Sampler, seed: int) -> Job[tuple[Draws, bool, bool]]:
    """99 draws, thinned until they mix. Also whether they did, and whether the sampler failed."""
    settings = {"seed": seed, "chains": 1, "warmup": sampler.default_warmup, "thin": _LEAST_THIN}
    run = Chains(sampler, **settings, method="vmap", rows=model.inputs.rows, room=DRAWS)
    for every in (1, 4, 16):
        yield Request(run, DRAWS * every)
        posterior, facts = run.collected()
        draws = model.parameters({name: x[:, every - 1 :: every] for name, x in posterior.items()})
        if mixed := bool(effective_draws(np.stack(list(draws.values()), -1)).min() > DRAWS / 5):
            break
    return draws, mixed, bool(sampler.failure(facts))


def _replication(
    model: Model, replica: Sampling, drawn: Draws, sampler: str, rng: np.random.Generator
) -> Job[_Replication]:
    plan = replica.plan(sampler, rng)
    seeds = rng.integers(2**30, size=2)
    draws, mixed, failed = yield from _thinned(model, plan.sampler, seeds[0])
    if plan.fallback and (failed or not mixed):  # as in `dz.fit`
        draws, mixed, _ = yield from _thinned(model, plan.fallback(), seeds[1])
    arrays = {name: x for name, x in drawn.items() if isinstance(x, np.ndarray | np.generic)}
    truth = model.parameters({name: np.asarray(x)[None, None] for name, x in arrays.items()})
    ranks = {name: int((x < truth[name].item()).sum()) for name, x in draws.items()}
    return _Replication(ranks, mixed)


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
    rng = np.random.default_rng(seed)
    with numerics():
        replicas = list(itertools.islice(_replicas(model, rng), replications))
    streams = zip(replicas, rng.spawn(replications), strict=True)
    found = serve(
        [_replication(model, *replica, sampler, stream) for replica, stream in streams], progress
    )
    ranks = pd.DataFrame([each.ranks for each in found])
    return Calibration(ranks, sum(not each.mixed for each in found))
