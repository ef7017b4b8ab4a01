"""The claims that a part of a program is the shipped program's, from which most others follow."""

from collections.abc import Callable, Collection
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers

from demandzoo.kernels.trees import Values
from demandzoo.models.common.claims import (
    Claim,
    abstract_values,
    computation_of,
    concretely,
    same_computation,
)
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import Message, Trace, is_latent, site_log_prob, trace_at


def ask_of_structure(definition: Definition, predicate: Callable[[Trace], object]) -> bool:
    """Ask a question about the classes and shapes in the program's trace. Nothing is computed."""
    answers = []

    def ask(data: object, values: Values) -> None:
        answers.append(bool(predicate(trace_at(definition.program, data, values))))

    with concretely():
        jax.eval_shape(ask, definition.as_read, abstract_values(definition.sites))
    return answers[0]


def _distribution_types(site: Message) -> list[type]:
    """The class of a site's distribution, and those of any that it wraps."""
    distribution = site["fn"]
    types = [type(distribution)]
    while (distribution := getattr(distribution, "base_dist", None)) is not None:
        types.append(type(distribution))
    return types


def _same_sites(definition: Definition, values: Values, chosen: Callable[[Message], bool]) -> bool:
    """Whether the shipped program's chosen sites have the same classes and densities in ours."""
    names: list[str] = []

    def described(program: Program) -> tuple[list[list[type]], str]:
        types: list[list[type]] = []

        def log_densities(values: Values, data: object) -> list[Array]:
            trace = trace_at(program, data, values)
            if program is definition.shipped:
                names.extend(name for name, site in trace.items() if chosen(site))
            types.extend(_distribution_types(trace[name]) for name in names)
            return [site_log_prob(trace[name]) for name in names]

        return types, computation_of(log_densities, values, definition.as_read)

    return described(definition.shipped) == described(definition.program)


def _same_likelihood(definition: Definition, values: Values) -> bool:
    return definition.only_priors_are_swapped or _same_sites(
        definition, values, lambda site: bool(site.get("is_observed"))
    )


SAME_LIKELIHOOD = Claim(
    "same_likelihood", "the likelihood is the shipped one", _same_likelihood, exact=True
)
"""It covers the shipped program's observed sites. A `factor` that a user adds counts as a prior."""


def same_prior(name: str) -> Claim:
    """The claim that a latent site's distribution, given the other sites, is the shipped one."""

    def test(definition: Definition, values: Values) -> bool:
        if definition.only_priors_are_swapped:
            return name not in definition.swapped_sites
        return _same_sites(definition, values, lambda site: site["name"] == name)

    return Claim(f"same_prior_of_{name}", f"'{name}' has its shipped prior", test, exact=True)


def _generated(program: Program, values: Values, key: PRNGKeyArray, blank: object) -> Trace:
    """Every site without a value is drawn with the one key, so an added site disturbs no other."""

    def value_of(site: Message) -> Array | None:
        if not is_latent(site):
            return None
        return values[site["name"]] if site["name"] in values else site["fn"].sample(key)

    return handlers.trace(handlers.substitute(program, substitute_fn=value_of)).get_trace(blank)


def _same_generation(definition: Definition, values: Values) -> bool:
    if definition.only_priors_are_swapped:
        return True
    names: list[str] = []

    def outcomes(program: Program) -> Callable[..., list[Array]]:
        def generate(values: Values, key: PRNGKeyArray, blank: object) -> list[Array]:
            trace = _generated(program, values, key, blank)
            if program is definition.shipped:
                names.extend(name for name, site in trace.items() if site["type"] != "plate")
            return [trace[name]["value"] for name in names]

        return generate

    arguments = values, jax.eval_shape(jax.random.key, 0), definition.blank
    return same_computation(outcomes(definition.shipped), outcomes(definition.program), *arguments)


SAME_GENERATION = Claim(
    "same_generation",
    "new outcomes are generated from the parameters as in the shipped one",
    _same_generation,
    exact=True,
)


def other_terms_ignore(
    definition: Definition,
    values: Values,
    change: Callable[[Values, Any], tuple[Values, object]],
    *,
    apart_from: Collection[str],
    recorded: bool = True,
) -> bool:
    """Whether the priors and factors are the same after `change(values, data)`. It is exact.

    The sites in `apart_from` are not compared. With `recorded`, deterministic sites are.
    """

    def terms(values: Values, data: object) -> Values:
        found = {}
        for name, site in trace_at(definition.program, data, values).items():
            if site["type"] == "sample" and name not in apart_from:
                found[name] = site_log_prob(site)
            elif site["type"] == "deterministic" and recorded:
                found[name] = site["value"]
        return found

    def terms_after_change(values: Values, data: object) -> Values:
        return terms(*change(values, data))

    return same_computation(terms, terms_after_change, values, definition.as_read)
