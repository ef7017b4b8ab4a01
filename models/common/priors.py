"""Swapping a program's priors by site name, and writing priors as text."""

import ast
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.primitives import Messenger

from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.common.programs import Message, Program
from demandzoo.models.tables.errors import DataError

Prior: TypeAlias = dist.Distribution | Callable[[Values], dist.Distribution]
"""A distribution, or a function from the earlier sites' values to a distribution."""


class RootInverseGamma(dist.Distribution):
    """A standard deviation whose square is InverseGamma(concentration, rate)."""

    arg_constraints = dict.fromkeys(("concentration", "rate"), dist.constraints.positive)
    support = dist.constraints.positive

    def __init__(
        self, concentration: ArrayLike, rate: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        """The distribution of σ, where σ² is inverse gamma.

        Args:
            concentration: The inverse gamma's shape.
            rate: Its scale.
            validate_args: Whether NumPyro checks those.

        Examples:
            >>> priors = {"noise_sd": dz.RootInverseGamma(2.0, 0.1)}
        """
        self.concentration = concentration
        self.rate = rate
        shape = jnp.broadcast_shapes(jnp.shape(concentration), jnp.shape(rate))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return dist.Gamma(self.concentration, self.rate).sample(key, sample_shape) ** -0.5

    def cdf(self, value: Array) -> Array:
        return jax.scipy.special.gammaincc(self.concentration, self.rate / value**2)

    def log_prob(self, value: Array) -> Array:
        precision = dist.Gamma(self.concentration, self.rate, validate_args=False)
        return precision.log_prob(value**-2.0) + jnp.log(2.0) - 3 * jnp.log(value)


class _Swap(Messenger):
    def __init__(self, priors: Mapping[str, Prior]) -> None:
        super().__init__()
        self.priors = priors
        self.values: dict[str, Array] = {}

    def process_message(self, msg: Message) -> None:
        if msg["type"] != "sample" or msg["name"] not in self.priors:
            return
        prior = self.priors[msg["name"]]
        old = msg["fn"]
        prior = new_views(prior) if isinstance(prior, dist.Distribution) else prior(self.values)
        try:
            new = prior.expand(old.shape()[: len(old.shape()) - prior.event_dim])
            new = new.to_event(max(old.event_dim - prior.event_dim, 0))
        except ValueError:
            new = prior
        if new.shape() != old.shape():
            raise DataError(
                f"The prior for '{msg['name']}' has shape {prior.shape()}, and the site has shape "
                f"{old.shape()}. Give a distribution of that shape, or one for a single element."
            )
        msg["fn"] = new

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "sample":
            self.values[msg["name"]] = msg["value"]


def _run_with_priors(program: Program, priors: Mapping[str, Prior], data: object) -> None:
    with _Swap(priors):
        program(data)


def with_priors(program: Program, priors: Iterable[tuple[str, Prior]]) -> Program:
    """The program with these sites' priors replaced."""
    return functools.partial(_run_with_priors, program, dict(priors))


def _family(name: str) -> Callable[..., dist.Distribution]:
    found = RootInverseGamma if name == "RootInverseGamma" else getattr(dist, name, None)
    is_class = isinstance(found, type) and issubclass(found, dist.Distribution)
    if found is None or not (is_class or name in ("TruncatedNormal", "TruncatedCauchy")):
        raise ValueError(f"NumPyro has no distribution called {name}")
    return found


def from_text(text: str, site: str) -> dist.Distribution:
    """Read `Normal(-0.4, 0.2)`: a NumPyro distribution with numbers for arguments."""

    def number(node: ast.expr) -> np.ndarray | float:
        value = np.asarray(ast.literal_eval(node), dtype=float)
        return value if value.ndim else float(value)

    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call):
            raise ValueError("it is not a distribution with its arguments")
        family = _family(ast.unparse(call.func).removeprefix("dist."))
        keywords = {str(item.arg): number(item.value) for item in call.keywords}
        return family(*map(number, call.args), **keywords, validate_args=True)
    except (SyntaxError, ValueError, TypeError, AttributeError, AssertionError) as error:
        raise DataError(
            f"The prior for '{site}' cannot be read: {text!r} ({error}). "
            "Write it like Normal(-0.4, 0.2)."
        ) from None


def to_text(prior: dist.Distribution) -> str | None:
    """The text that `from_text` turns back into this prior, if there is one."""
    if isinstance(prior, str):
        return prior
    if isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        return to_text(prior.base_dist)
    name = type(prior).__name__
    try:
        if name.endswith("TruncatedDistribution"):
            base = prior.base_dist
            name = f"Truncated{type(base).__name__}"
            arguments = {"loc": base.loc, "scale": base.scale}
            arguments |= {end: vars(prior)[end] for end in ("low", "high") if end in vars(prior)}
            _family(name)
        elif type(prior) is not _family(name):
            return None
        else:  # a matrix can be given in several ways, of which its Cholesky factor is one
            keys = inspect.signature(type(prior)).parameters
            arguments = {k: getattr(prior, k) for k in keys if not k.endswith(("_args", "_matrix"))}
        listed = (f"{key}={np.asarray(value, float).tolist()}" for key, value in arguments.items())
        text = f"{name}({', '.join(listed)})"
        from_text(text, name)
    except (ValueError, TypeError, AttributeError):
        return None
    return text
