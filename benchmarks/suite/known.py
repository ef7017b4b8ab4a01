"""`dz.posterior`: a fixed posterior, as a pure function of one vector."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from demandzoo.benchmarks import catalogue
from demandzoo.benchmarks.scoring import Score, score_against
from demandzoo.kernels.cores import compiled, numerics
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.posterior import LogDensity
from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.model import Model
from demandzoo.models.common.programs import free_values
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError, one_of, whole_number
from demandzoo.registry import model_class
from demandzoo.results import frames

_POOLED = ("(mean)", "(sd)")
_START_SPREAD = 1.5  # in sds of the normal approximation
_SHRINKING = 0.9
_MOST_TRIES = 200


def tuning_by_name(target: Target) -> dict[str, np.ndarray]:
    """The constants of a target's coordinates, under the names that they are stored by."""
    leaves = jax.tree.leaves_with_path(target.tuning)
    return {f"tuning{jax.tree_util.keystr(path)}": np.asarray(leaf) for path, leaf in leaves}


def pooled(values: Mapping[str, Any], latent: tuple[str, ...], leading: int = 0) -> dict[str, Any]:
    """The sites, with each `latent` one replaced by the mean and the sd of its entries.

    The first `leading` axes, such as those of chains and draws, are kept.
    """
    kept = {name: value for name, value in values.items() if name not in latent}
    for name in latent:
        if name in values:
            entries = values[name].reshape(*values[name].shape[:leading], -1)
            kept[f"{name} {_POOLED[0]}"] = entries.mean(-1)
            kept[f"{name} {_POOLED[1]}"] = entries.std(-1)
    return kept


@jax.jit
def _log_density(density: LogDensity, point: Array) -> Array:
    return density(point)


@jax.jit
def _constrain(density: LogDensity, point: Array) -> Values:
    return density.constrain(point)


def _pooled_rows(density: LogDensity, points: Array, latent: tuple[str, ...]) -> Values:
    return map_rows(lambda point: pooled(density.constrain(point), latent), points)


_compiled_pooled_rows = compiled(_pooled_rows, "latent")


@functools.partial(jax.jit, static_argnames="chains")
def _starts(
    tuned: LogDensity,
    plain: Target | None,
    modes: Array,
    floor: Array,
    key: PRNGKeyArray,
    chains: int,
) -> Array:
    """Points round each mode in turn, drawn again and nearer until the log density passes `floor`.

    With a `plain` target, they are given in its coordinates.
    """

    def start(chain: Array) -> Array:
        mode = modes[chain % len(modes)]
        spread = jnp.ones_like(mode).at[: len(tuned.root)].set(_START_SPREAD)

        def tried(number: Array) -> Array:
            own_key = jax.random.fold_in(jax.random.fold_in(key, chain), number)
            shrunk = jnp.where(number < _MOST_TRIES, _SHRINKING**number, 0)
            return mode + shrunk * spread * jax.random.normal(own_key, mode.shape)

        def fails(number: Array) -> Array:
            return (number < _MOST_TRIES) & ~(tuned(tried(number)) > floor)

        point = tried(jax.lax.while_loop(fails, lambda number: number + 1, jnp.array(0)))
        if plain is None:
            return point
        free = free_values(plain.program, plain.data, tuned.constrain(point))
        return jnp.concatenate([free[site.name].ravel() for site in plain.sites])

    return map_rows(start, jnp.arange(chains))


class KnownPosterior:
    """A fixed posterior with a reference answer. `dz.posterior` opens one.

    Its functions work in JAX's current precision. The reference is that of float64.

    Attributes:
        name: Its name in `dz.posteriors()`.
        coordinates: "tuned" or "plain".
        dimension: The length of a point.
        model: The model, whose `program` and `data` suit samplers that take a NumPyro program.
    """

    def __init__(self, name: str, coordinates: str) -> None:
        description = catalogue.read_json(name, catalogue.DESCRIPTION)
        with np.load(catalogue.FOLDER / name / catalogue.ARRAYS, allow_pickle=False) as stored:
            arrays = dict(stored)
        tables = {k: frames.unpack(x, k, arrays) for k, x in description["tables"].items()}
        family: Callable[..., Model] = model_class(description["family"])
        self.name = name
        self.coordinates = coordinates
        self.dimension: int = description["dimension"]
        self.model = family(**tables, **description["options"])
        self._latent = tuple(description["latent_variables"])
        self._arrays = arrays

    def _showing_latents(self, target: Target) -> Target:
        hidden = tuple(name for name in target.hidden if name not in self._latent)
        return dataclasses.replace(target, hidden=hidden)

    @functools.cached_property
    def _tuned(self) -> LogDensity:
        with numerics(), jax.ensure_compile_time_eval():
            target = jax.device_get(self.model.sampling.unpadded.untuned())
        stored = [self._arrays[name] for name in tuning_by_name(target)]
        tuning = jax.tree.unflatten(jax.tree.structure(target.tuning), stored)
        target = self._showing_latents(dataclasses.replace(target, tuning=tuning))
        return LogDensity(target, self._arrays["centre"], self._arrays["root"])

    @functools.cached_property
    def _plain(self) -> Target:
        hidden = self._tuned.target.hidden  # type: ignore[attr-defined]
        return dataclasses.replace(self.model.definition.plain_target(), hidden=hidden)

    @property
    def _density(self) -> LogDensity:
        if self.coordinates == "tuned":
            return new_views(self._tuned)
        return new_views(LogDensity(self._plain, np.zeros(self.dimension), np.eye(0)))

    def _point(self, x: ArrayLike) -> Array:
        if jnp.shape(x) != (self.dimension,):
            raise DataError(
                f"`x` has shape {jnp.shape(x)}. Give one point, of shape ({self.dimension},), and "
                "use jax.vmap for several."
            )
        return jnp.asarray(new_views(x), float)

    def log_density(self, x: ArrayLike) -> Array:
        """The log posterior density, up to a constant. It is −∞ beyond a wall.

        `jit`, `vmap` and `grad` go through it.

        Args:
            x: A point, of shape (dimension,).
        """
        return _log_density(self._density, self._point(x))

    def constrain(self, x: ArrayLike) -> Values:
        """The value of each of the program's sites, by name.

        Args:
            x: A point, of shape (dimension,).
        """
        return _constrain(self._density, self._point(x))

    def initial(self, key: PRNGKeyArray, chains: int) -> Array:
        """Dispersed starting points with finite density, of shape (chains, dimension).

        They lie round the posterior's modes, and are the same points in both coordinates.

        Args:
            key: A JAX random key.
            chains: The number of points.
        """
        whole_number("chains", chains, 1)
        plain = self._plain if self.coordinates == "plain" else None
        floor = self._arrays["mode_log_densities"].min() - 10 - 3 * self.dimension
        fixed = new_views((self._tuned, plain, self._arrays["modes"], floor))
        return _starts(*fixed, key, int(chains))

    @property
    def _whole_reference(self) -> pd.DataFrame:
        return pd.read_csv(catalogue.FOLDER / self.name / catalogue.REFERENCE, index_col=0)

    @property
    def reference(self) -> pd.DataFrame:
        """Each parameter's mean, sd and quantiles. Columns that end in `_se` are standard errors.

        Its `attrs` hold the command, seeds, versions and diagnostics of the runs that made it.
        """
        whole = self._whole_reference
        table = whole[~whole.index.str.endswith(_POOLED)].copy()
        table.attrs = catalogue.read_json(self.name, catalogue.PROVENANCE)
        return table

    def _quantities(self, draws: ArrayLike | Mapping[str, ArrayLike]) -> tuple[Draws, Draws]:
        """The draws of the parameters, and of the summaries of any latent variables, by label."""
        if isinstance(draws, Mapping):
            sites = pooled({k: np.asarray(x, float) for k, x in draws.items()}, self._latent, 2)
        else:
            sites = self._sites_at(np.asarray(draws, float))
        summaries = {name: sites.pop(name) for name in list(sites) if name.endswith(_POOLED)}
        return self.model.parameters(sites), summaries

    def _sites_at(self, points: np.ndarray) -> Draws:
        if points.ndim != 3 or points.shape[2] != self.dimension or not points.size:
            raise DataError(
                f"The draws have shape {points.shape}. Give (chains, draws, {self.dimension})."
            )
        with numerics():
            rows = points.reshape(-1, self.dimension)
            sites = _compiled_pooled_rows(self._density, rows, latent=self._latent)
        return {k: np.asarray(x).reshape(*points.shape[:2], *x.shape[1:]) for k, x in sites.items()}

    def score(
        self,
        draws: ArrayLike | Mapping[str, ArrayLike],
        *,
        evaluations: float | None = None,
        seconds: float | None = None,
    ) -> Score:
        """Compare draws with the reference.

        Args:
            draws: Points after warm-up, of shape (chains, draws, dimension). A sampler of
                `model.program` may give its sites instead, by name, each as (chains, draws, ...).
            evaluations: How many densities or gradients the draws took.
            seconds: How long the draws took.

        Examples:
            >>> target = dz.posterior("two-block")
            >>> normal_approximation = np.random.default_rng(0).normal(size=(4, 1000, 6))
            >>> target.score(normal_approximation).worst_z
        """
        _require_draws(draws)
        parameters, summaries = self._quantities(draws)
        if missing := [name for name in self.reference.index if name not in parameters]:
            raise DataError(
                f"The draws have no '{missing[0]}'. Give the program's deterministic sites too."
            )
        parameters = {name: parameters[name] for name in self.reference.index}
        return score_against(self._whole_reference, parameters, summaries, evaluations, seconds)

    def __dir__(self) -> list[str]:
        functions = ["constrain", "initial", "log_density", "score"]
        return ["coordinates", "dimension", "model", "name", "reference", *functions]

    def __repr__(self) -> str:
        return (
            f"The posterior '{self.name}', in {self.dimension:,} {self.coordinates} coordinates.\n"
            f"{self.model.describe()}"
        )


def _require_draws(draws: object) -> None:
    """Refuse what is neither an array of numbers nor a mapping of arrays with the same chains."""
    arrays = list(draws.values()) if isinstance(draws, Mapping) else [draws]
    try:
        shapes = {np.asarray(each, float).shape[:2] for each in arrays}
    except (TypeError, ValueError):
        raise DataError(
            f"The draws are a {type(draws).__name__} that is not an array of numbers. Give an "
            "array of shape (chains, draws, dimension)."
        ) from None
    if isinstance(draws, Mapping) and (len(shapes) != 1 or len(min(shapes)) != 2):
        raise DataError(
            "The sites' draws must all start with the same two axes, of chains and of draws. "
            "In NumPyro, use get_samples(group_by_chain=True)."
        )


def posterior(name: str, coordinates: str = "tuned") -> KnownPosterior:
    """Open a fixed posterior, on which to run and score a sampler.

    A name and its coordinates keep their density in every release.

    Args:
        name: One of those that `dz.posteriors()` lists.
        coordinates: "plain" is NumPyro's own unconstrained space, with all its walls. In "tuned",
            the walls are mapped away where that is possible, and the parameters are whitened.

    Examples:
        >>> target = dz.posterior("tokyo")
        >>> starts = target.initial(jax.random.key(0), 4)
        >>> jax.vmap(target.log_density)(starts)
    """
    one_of("coordinates", coordinates, catalogue.COORDINATES)
    return KnownPosterior(name, coordinates)
