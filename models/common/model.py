"""`dz.Model`: the parts that a model holds, and what it offers to a JAX pipeline."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Concatenate, NamedTuple, ParamSpec, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import ArrayLike

from demandzoo.kernels.cores import full_precision, is_float64
from demandzoo.kernels.posterior import LogDensity
from demandzoo.kernels.trees import Values
from demandzoo.models.answers import pages
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.checks.base import Checks
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.economics import Economics
from demandzoo.models.common.inference.gibbs import GibbsStep
from demandzoo.models.common.inference.kernel import Kernel, known_to_equal
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.inputs import Inputs, Priors, Program
from demandzoo.models.tables.errors import DataError, require_arguments

P = ParamSpec("P")


class Parts(NamedTuple):
    """A family, beside the `Inputs` that read its tables."""

    program: Program | None = None
    definition: type[Definition] = Definition
    sampling: type[Sampling] = Sampling
    economics: type[Economics] = Economics
    checks: type[Checks] = Checks


class Model:
    """A NumPyro program and its data. A subclass sets `name` and `default_program`.

    Its constructor passes on `data`, a pytree of arrays, with any `priors` and `program`.
    """

    name: ClassVar[str]
    default_program: ClassVar[Any]  # a `Program`, which mypy would take for a method
    outcomes: ClassVar[tuple[str, ...]] = ()  # the fields of `data` that the program explains
    parts: ClassVar[Parts] = Parts()

    def __init__(
        self, data: object, *, priors: Priors = None, program: Program | None = None, **rest: Any
    ) -> None:
        """Hold a program's data.

        Args:
            data: A pytree of arrays, which the program takes.
            priors: Priors by site name, in place of the program's.
            program: A function in place of `default_program`.
            rest: Any `axes`, which label the sites' entries, and `warnings` about the data.
        """
        self._assemble(Inputs(data, priors=priors, program=program, **rest))

    def _parts_for(self, inputs: Inputs) -> Parts:
        """A family overrides this if one of its options needs other parts."""
        return self.parts

    def _assemble(self, inputs: Inputs) -> None:
        parts = self._parts_for(inputs)
        default = type(self).default_program
        function = default if inputs.program is None else inputs.program
        self.inputs = inputs
        inputs.name = self.name
        self.definition = parts.definition(inputs, function, parts.program, self.outcomes)
        self.sampling = parts.sampling(self.definition)
        self.economics = parts.economics(self.definition)
        self.checks = parts.checks(self.sampling, self.economics)
        self.program = self.definition.program
        self.tables = inputs.tables
        self.options = inputs.options

    @functools.cached_property
    def warnings(self) -> list[str]:
        """Faults that the screens found in the tables, and notes on how those were read."""
        return self.inputs.all_warnings

    @property
    def data(self) -> Any:
        """The pytree of arrays that `program` takes."""
        return self.definition.data

    def describe(self) -> str:
        """The data, in a few lines."""
        return self.inputs.describe()

    def parameters(self, draws: Mapping[str, ArrayLike]) -> Draws:
        """The population-level scalars, by label, from arrays that start [chain, draw]."""
        order = [*(site.name for site in self.definition.sites if site.name in draws), *draws]
        return self.inputs.parameters({name: np.asarray(draws[name]) for name in order})

    def start(self) -> Draws:
        """A value for every latent site, at or near the posterior mode and inside the support.

        It searches for the mode, so call it outside `jit`.
        """
        return self.sampling.start()

    @functools.cached_property
    def gibbs_steps(self) -> dict[str, GibbsStep]:
        """The paper's conditional moves, by name, for NumPyro's `HMCGibbs` and `CustomGibbs`."""
        return self.sampling.gibbs_steps()

    def kernel(self, sampler: str = "auto", **options: bool) -> Kernel:
        """A NumPyro kernel: `MCMC(model.kernel("gibbs"), ...).run(key, model.data)`.

        Args:
            sampler: "auto", or the name of a sampler, as for `dz.fit`.
            options: Those of a family's Gibbs sampler, such as `scale_move`.
        """
        self._require_precision()
        sampling = self.sampling.unpadded
        return Kernel(sampling, sampling.plan(sampler, np.random.default_rng(0), **options))

    def log_density(self) -> tuple[LogDensity, np.ndarray]:
        """The log posterior of one unconstrained, well-scaled vector, and a start at its mode."""
        self._require_precision()
        target, (best, *_) = self.sampling.unpadded.found
        return LogDensity(target, best.position, best.root), np.zeros(len(best.position))

    def reparametrised(self) -> tuple[Program, Draws]:
        """The same posterior as a program that suits plain NUTS and SVI, and a start for it.

        Its one latent site, `standard`, is the vector of `log_density`. The model's own sites are
        deterministic in it.
        """
        density, start = self.log_density()
        fitted = self.data

        def program(data: object) -> None:
            if not known_to_equal(data, fitted):
                raise DataError(
                    "This program is scaled to `model.data`. It takes no other, nor a traced copy. "
                    "For other data, build another model."
                )
            unweighted = dist.Normal().expand(start.shape).to_event(1).mask(False)
            log_density, values = density.evaluate(numpyro.sample("standard", unweighted))
            numpyro.factor("posterior", log_density)
            for name, value in values.items():
                numpyro.deterministic(name, value)

        return program, {"standard": start}

    def scenario(self) -> Any:
        """What policy can move, as it stands in the data: a NamedTuple of arrays."""
        return self.economics.scenario()

    def respond(self, values: Mapping[str, ArrayLike], scenario: tuple[object, ...]) -> Values:
        """What the program expects under `scenario`, with its latent sites at `values`.

        It is a pure function: `jit`, `vmap` and `grad` go through both arguments.

        Args:
            values: A value for each latent site: `start()`, or one posterior draw.
            scenario: What `scenario()` gives, with any of its fields replaced.

        Examples:
            >>> now = model.scenario()
            >>> model.respond(model.start(), now._replace(price=1.1 * now.price))["revenue"]
        """
        with full_precision():
            return self.economics.respond(jax.tree.map(jnp.asarray, dict(values)), scenario)

    def _require_precision(self) -> None:
        if not is_float64() and not self.sampling.single_precision_serves():
            raise DataError(
                "In float32, rounding error would distort the posterior for data of this size. "
                'First call jax.config.update("jax_enable_x64", True).'
            )

    def __dir__(self) -> list[str]:
        """What a user may rely on. The other names are for `dz.fit`, and may change."""
        for_pipelines = "gibbs_steps kernel log_density reparametrised respond scenario start"
        return ["data", "describe", "name", "program", "warnings", *for_pipelines.split()]

    def __repr__(self) -> str:
        return "\n".join([self.describe(), *pages.notice_lines(self.warnings)])

    def _repr_html_(self) -> str:
        return pages.preformatted(self.describe()) + pages.notices(self.warnings)


def reading(inputs: Callable[P, Inputs]) -> Callable[Concatenate[Model, P], None]:
    """A family's constructor. It has the arguments and the help of its `Inputs`."""

    @functools.wraps(inputs.__init__)
    def __init__(self: Model, /, *args: P.args, **keywords: P.kwargs) -> None:
        require_arguments(type(self).__name__, inspect.signature(inputs), args, keywords)
        self._assemble(inputs(*args, **keywords))

    return __init__


class Fitted(Protocol):
    """What a family's plots read of a fit."""

    @property
    def model(self) -> Any: ...

    def summary(self) -> pd.DataFrame: ...

    def _draws(self) -> Draws: ...
