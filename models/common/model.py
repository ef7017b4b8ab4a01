"""What every model offers to `dz.fit`, to the command line and to a JAX pipeline."""

import copy
import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from demandzoo.models.common.checks import Check, run_each
from demandzoo.models.common.cores import is_float64, numerics
from demandzoo.models.common.errors import DataError, one_of, suggestion
from demandzoo.models.common.independence import independence_or_nuts
from demandzoo.models.common.inputs import Inputs, Priors
from demandzoo.models.common.modes import Mode, constrain, find_modes, mode_warnings
from demandzoo.models.common.nuts import Nuts
from demandzoo.models.common.priors import Prior, WithPriors, from_text
from demandzoo.models.common.programs import (
    Program,
    Trace,
    Values,
    fresh,
    latent_sites,
    log_joint,
    prior_cdfs,
    recorded,
    trace_at,
)
from demandzoo.models.common.results import Draws
from demandzoo.models.common.sampler import Kernel, Plan, Sampler
from demandzoo.models.common.target import LogDensity, Target

F = TypeVar("F", bound=Callable[..., Any])
SAMPLERS = ("auto", "nuts", "gibbs")
_FAR_TAIL = 1e-4
_LARGEST_SUMMARISED = 200  # a site of a user's own that is larger than this is not summarised


def question(method: F) -> F:
    """Mark a method whose first argument is the posterior. A `Fit` offers it as its own."""
    method.is_question = True  # type: ignore[attr-defined]
    return method


class Pointwise(NamedTuple):
    """A log likelihood by observation, for comparing models."""

    draws: np.ndarray  # [draw, observation]
    at_mean: np.ndarray  # [observation], at the posterior mean
    of: str  # which likelihood it is
    observed: np.ndarray  # fits are to the same data when this is the same

    def dic(self) -> dict[str, float]:
        mean, at_mean = -2 * self.draws.sum(1).mean(), -2 * self.at_mean.sum()
        return {"deviance_at_mean": at_mean, "p_dic": mean - at_mean, "dic": 2 * mean - at_mean}


class Model(Inputs):
    """A NumPyro program and its data. A subclass sets `name` and `default_program`.

    Its constructor passes on `data`, a pytree of arrays, with any `priors` and `program`.
    """

    default_program: ClassVar[Any]  # a NumPyro function of `data`
    outcomes: ClassVar[tuple[str, ...]] = ()  # the fields of `data` that the program explains
    sampler_options: ClassVar[Mapping[str, tuple[bool, str]]] = {}  # name: (default, help)

    def __init__(
        self, data: Any, *, priors: Priors = None, program: Program | None = None, **rest: Any
    ) -> None:
        super().__init__(data, priors=priors, **rest)
        self.edited = program is not None and program is not type(self).default_program
        self.program_name = getattr(program, "__name__", "program") if self.edited else None
        self.program: Program = program or type(self).default_program
        with numerics():
            self._sites = latent_sites(self.program, self.data)
            if swaps := self._swaps(priors):
                self.program = WithPriors(self.program, swaps)
                self._sites = latent_sites(self.program, self.data)

    @property
    def data(self) -> Any:
        """The pytree of arrays that `program` takes."""
        return fresh(self._data)

    def __dir__(self) -> list[str]:
        """What a user may rely on. The other names are for `dz.fit`, and may change."""
        return ["data", "describe", "kernel", "log_density", "name", "program", "warnings"]

    def _swaps(self, priors: Priors) -> tuple[tuple[str, Prior], ...]:
        names = [site.name for site in self._sites]
        if isinstance(priors, str):
            one_of("priors", priors, ("default", "paper"))
            paper = self._paper_priors() if priors == "paper" else {}
            return tuple((name, prior) for name, prior in paper.items() if name in names)
        if not isinstance(priors, Mapping | None):
            raise DataError("`priors` must be 'paper', or a dictionary from site to distribution.")
        swaps = []
        for name, prior in (priors or {}).items():
            if name not in names:
                raise DataError(
                    f"`priors` names '{name}', which is not a site.{suggestion(name, names)} "
                    f"The sites are: {', '.join(names)}."
                )
            prior = from_text(prior, name) if isinstance(prior, str) else prior
            if isinstance(prior, type) or not callable(prior):
                raise DataError(
                    f"The prior for '{name}' is {prior!r}. Give a NumPyro distribution, "
                    "such as Normal(0, 1)."
                )
            swaps.append((name, prior))
        return tuple(swaps)

    def kernel(self, sampler: str = "auto", **options: Any) -> Kernel:
        """A NumPyro kernel: `MCMC(model.kernel("gibbs"), ...).run(key, model.data)`."""
        self._require_precision()
        return Kernel(self.plan(sampler, np.random.default_rng(0), **options).sampler, self.data)

    def log_density(self) -> tuple[LogDensity, np.ndarray]:
        """The log posterior of one unconstrained, well-scaled vector, and a start at its mode."""
        self._require_precision()
        with numerics():
            target, (best, *_) = self._found
            return LogDensity(target, best.position, best.root), np.zeros(len(best.position))

    def _require_precision(self) -> None:
        if not is_float64() and not self._single_precision_serves():
            raise DataError(
                "In float32, rounding error would distort the posterior for data of this size. "
                'First call jax.config.update("jax_enable_x64", True).'
            )

    def plan(self, sampler: str, rng: np.random.Generator, **options: Any) -> Plan:
        """Find starting values and make the named sampler ready."""
        one_of("sampler", sampler, SAMPLERS)
        for option in options:
            if option not in self.sampler_options:
                hint = suggestion(option, self.sampler_options)
                raise DataError(f"`{option}` is not an option for {self.name}.{hint} Leave it out.")
        defaults = {option: default for option, (default, _) in self.sampler_options.items()}
        with numerics():
            if sampler == "auto":
                plan = self._auto(rng)
            elif sampler == "nuts":
                plan = Plan(self._nuts(rng), [])
            else:
                plan = Plan(self._gibbs(rng, **(defaults | options)), [])
            return plan._replace(warnings=self._search_warnings() + plan.warnings)

    @property
    def blank(self) -> Any:
        """`data` without its outcomes, so that the program generates them."""
        return self.data._replace(**dict.fromkeys(self.outcomes)) if self.outcomes else self.data

    def parameters(self, draws: Values) -> dict[str, np.ndarray]:
        """The population-level scalars, by label, from arrays that start [chain, draw]."""
        order = [*self.axes, *(site.name for site in self._sites), *draws]
        scalars = {}
        for name in (name for name in dict.fromkeys(order) if name in draws):
            values = np.asarray(draws[name])
            if name not in self.axes and values[0, 0].size > _LARGEST_SUMMARISED:
                continue
            labels = self.site_axes(name, values.shape[2:]).values()
            flat = values.reshape(*values.shape[:2], -1)
            for place, label in enumerate(itertools.product(*labels)):
                scalars[f"{name}[{','.join(label)}]" if label else name] = flat[..., place]
        return scalars

    def site_axes(self, name: str, shape: tuple[int, ...]) -> Mapping[str, list[str]]:
        axes = self.axes.get(name, {})
        if tuple(map(len, axes.values())) == shape:
            return axes
        return {f"{name}_dim_{i}": list(map(str, range(size))) for i, size in enumerate(shape)}

    def _prior_tails(self, posterior: Draws) -> dict[str, float]:
        """For each scalar site, the prior's mass beyond the posterior mean."""
        means = {
            site.name: posterior[site.name].mean(0)
            if site.name in posterior
            else np.ones(site.shape)
            for site in self._sites
        }
        cdfs = prior_cdfs(self.program, self.data, means)
        return {name: float(min(below, 1 - below)) for name, below in cdfs.items()}

    def review(self, posterior: Draws) -> list[str]:
        """Warnings that only the posterior can give, and that are no check's business."""
        return []

    def held_back(self, posterior: Draws) -> list[str]:
        """A warning for each prior that holds its site back."""
        return [
            f"The posterior of {name}, near {posterior[name].mean():.3g}, lies far in the tail of "
            "its prior, which holds it back. Doubt the model for these data, or widen that prior."
            for name, tail in self._prior_tails(posterior).items()
            if not tail > _FAR_TAIL
        ]

    def _sense(self, posterior: Draws) -> Check:
        tail, held = (
            min(self._prior_tails(posterior).values(), default=0.5),
            self.held_back(posterior),
        )
        return Check(
            "sense", not held, tail, " ".join(held) or "No prior holds its parameter back."
        )

    def check(self, posterior: Draws) -> list[Check]:
        """Whether the model suits the data. A family adds its own checks to this one."""
        return run_each({"sense": lambda: self._sense(posterior)})

    @functools.cached_property
    def _found(self) -> tuple[Any, list[Mode]]:
        return self._search(np.random.default_rng(0))  # the same, whatever a fit's seed

    def pointwise(self, posterior: Draws, draws: int, seed: int) -> Pointwise:
        raise DataError(
            f"The {self.name} model offers no likelihood that can be compared observation by "
            "observation. Compare such fits by their predictive checks."
        )

    def _probe(self) -> Values:
        """Arbitrary values of every site, for finding out what an edited program does."""
        target = Target(self.program, self._sites, None, self.data, {})
        return constrain(target, np.random.default_rng(0).uniform(-0.9, 0.9, target.size))

    def _trace(self, values: Values) -> Trace:
        return trace_at(self.program, self.data, values)

    # A family overrides what follows where it knows better.

    def _single_precision_serves(self) -> bool:
        """A float32 log density of 20,000 rows is off by about 0.01."""
        return self.rows <= 20_000

    @staticmethod
    def _generate(program: Program, _: Values, key: Any, blank: Any) -> tuple[Values, Any]:
        """Every site, drawn from the prior on, and whether the model allows that draw."""
        trace = trace_at(program, blank, {}, key)
        return recorded(trace), jnp.isfinite(log_joint(trace))

    def _data_with(self, drawn: Values, rng: np.random.Generator) -> Any:
        """`data` with the drawn outcomes, or None to reject those whatever the parameters."""
        if not self.outcomes:
            raise DataError(f"To calibrate the {self.name} model, name its `outcomes`.")
        return self.data._replace(**{name: drawn[name] for name in self.outcomes})

    def _replica(self, data: Any) -> Self:
        """The same model on other outcomes. Its priors keep the scale of the first data."""
        other = copy.copy(self)
        other._data = data
        for name in [name for name in vars(other) if name.startswith(("_found", "_given"))]:
            delattr(other, name)
        return other

    def _paper_priors(self) -> Mapping[str, Prior]:
        raise DataError(f"The {self.name} model has no paper's priors. Leave `priors` out.")

    def _search(self, rng: np.random.Generator) -> tuple[Any, list[Mode]]:
        """The posterior in the family's coordinates, and its modes."""
        target = Target(self.program, self._sites, None, self.data, {})
        return target, find_modes(target, rng.uniform(-1, 1, (4, target.size)), rng)

    def _search_warnings(self) -> list[str]:
        return mode_warnings(*self._found)

    def _auto(self, rng: np.random.Generator) -> Plan:
        return independence_or_nuts(*self._found, rng)

    def _nuts(self, rng: np.random.Generator) -> Sampler:
        return Nuts.around(*self._found, rng)

    def _gibbs(self, rng: np.random.Generator, **options: Any) -> Sampler:
        raise DataError(f"The {self.name} model has no Gibbs sampler. Use sampler='auto'.")


@dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated `tables`, the `truth` behind them by parameter, and a `model` ready to fit.

    Each table is also an attribute. `options` are the model's keywords for these tables.
    """

    family: type[Model]
    tables: dict[str, pd.DataFrame]
    truth: pd.Series
    options: dict[str, Any]

    @functools.cached_property
    def model(self) -> Any:
        build: Any = self.family
        return build(**self.tables, **self.options)

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("tables", {}):
            raise AttributeError(name)
        return self.tables[name]

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} ({len(table):,} rows)" for name, table in self.tables.items())
        return f"Simulated {self.family.name} tables: {sizes}."


def truth_of(values: Mapping[str, float]) -> pd.Series:
    return pd.Series(values, name="value", dtype=float).rename_axis("parameter")
