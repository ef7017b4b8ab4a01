"""The translog's program, and the tests of what an edit to it has kept."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inference.gibbs import same_site
from demandzoo.models.common.priors import Prior
from demandzoo.models.common.programs import Program, log_joint, recorded, site_log_prob, trace_at
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog.distribution import BudgetShares, keeps, law_at
from demandzoo.models.translog.inputs.arguments import TranslogInputs
from demandzoo.models.translog.inputs.data import Survey, zeros_of

T = TypeVar("T")
_CANNOT_RUN = (TypeError, ValueError, AttributeError, IndexError, NotImplementedError)
_close = functools.partial(np.allclose, equal_nan=True)


def _tested(test: Callable[["TranslogDefinition"], T]) -> "functools.cached_property[T]":
    """A property that is worked out once, in float64, even if it is first read inside `jit`."""

    @functools.wraps(test)
    def run(definition: "TranslogDefinition") -> T:
        with jax.core.eval_context(), numerics():
            return test(definition)

    return functools.cached_property(run)


class TranslogDefinition(Definition[Survey]):
    inputs: TranslogInputs

    def __init__(
        self,
        inputs: TranslogInputs,
        function: Program,
        shipped: Program | None,
        outcomes: tuple[str, ...],
    ) -> None:
        super().__init__(inputs, function, shipped, outcomes)
        asked = {"engel": self.data.engel_scales is not None, "freedom": self.data.student}
        for name, option in (("engel", 'form="easi"'), ("freedom", 'errors="student"')):
            system = getattr(self.law, "system", None) if self.edited and asked[name] else None
            if system is not None and getattr(system, name) is None:
                raise DataError(
                    f"This program gives BudgetShares no `{name}`, so it would ignore {option}. "
                    "Start from the one that `demandzoo source translog` prints."
                )

    def paper_priors(self) -> Mapping[str, Prior]:
        """The paper names its families and gives no values. These are diffuse members of them."""
        size = len(self.inputs.goods) - 1
        normal = dict.fromkeys(
            ("centred_alpha", "centred_effect", "centred_beta"), dist.Normal(0.0, 10.0)
        )
        return normal | {"centred_covariance": dist.InverseWishart(size + 0.0, 1e-4 * np.eye(size))}

    @staticmethod
    def generate(
        program: Program, _: Values, key: PRNGKeyArray, blank: Survey
    ) -> tuple[Values, Array]:
        prior_key, error_key = jax.random.split(key)
        trace = trace_at(program, blank, {}, prior_key)
        law = trace["shares"]["fn"]
        allowed = jnp.isfinite(log_joint(trace, without=["shares"]))
        if not keeps(law, "sample"):
            return recorded(trace), allowed & jnp.isfinite(trace["shares"]["value"]).all()
        choice, coherent = law.choice(error_key)
        return recorded(trace) | {"shares": choice.shares}, allowed & coherent

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> Survey | None:
        self.require_generating()
        shares = drawn["shares"]
        small = self.inputs.rows <= 100
        if not shares.any(0).all() or (small and (shares == 0).sum() != len(self.data.zeros.row)):
            return None  # small surveys keep one count of zeros, so that they share a compilation
        return self.data._replace(shares=shares, zeros=zeros_of(shares, padded=small))

    @_tested
    def _values(self) -> Values:
        return self.probe()

    @_tested
    def law(self) -> dist.Distribution | None:
        """The law of the observed shares at arbitrary values, if the program has one."""
        site = self.trace(self._values).get("shares", {})
        observed = site.get("is_observed") and np.array_equal(site["value"], self.data.shares)
        return site["fn"] if observed else None

    def _demand(self, data: Survey) -> np.ndarray:
        """Numbers that move with each household's demand, at fixed errors, coherent or not."""
        law = law_at(self.program, data, self._values)
        if not isinstance(law, BudgetShares):
            return np.asarray(law.sample(jax.random.key(0)))
        normal = jnp.ones_like(law.gaps[:, 1:])
        return np.asarray(law.system.at_market_prices(law.errors_from(normal)))

    def _effect_of(self, field: str, shift: np.ndarray) -> np.ndarray:
        moved = self.blank._replace(**{field: getattr(self.data, field) + shift})
        return self._demand(moved) - self._demand(self.blank)

    @_tested
    def _cannot_generate(self) -> str:
        if self.law is None:
            return "a site 'shares' with obs=data.shares"
        if keeps(self.law, "errors_from", "choice", "sample") and not keeps(self.law, "log_prob"):
            return "a law whose draws match its own `log_prob`: override `errors_from` or `sample`"
        needs = "a program that draws each household's 'shares', without reading `data.shares`"
        try:
            drawn = self._demand(self.blank)
            fitted = self._demand(self.data)
        except _CANNOT_RUN as error:
            return f"{needs} ({error})"
        return "" if drawn.shape == self.data.shares.shape and _close(drawn, fitted) else needs

    def _is_separate(self, field: str) -> bool:
        """Whether a change to this field in some households leaves the others alone."""
        shift = np.random.default_rng(0).uniform(0.2, 0.6, getattr(self.data, field).shape)
        odd = np.arange(len(shift)) % 2 == 1
        effects = (self._effect_of(field, shift * rows[:, None])[~rows] for rows in (odd, ~odd))
        return not any((np.abs(effect) > 1e-9).any() for effect in effects)

    @_tested
    def _prices_are_separate(self) -> bool:
        return self._is_separate("log_prices")

    @_tested
    def _takes_other_households(self) -> bool:
        data = self.blank
        rows = np.arange(-2, self.inputs.rows)
        more = data._replace(log_prices=data.log_prices[rows], demographics=data.demographics[rows])
        try:
            runs = self._demand(more).shape == more.log_prices.shape
        except _CANNOT_RUN:
            return False
        return runs and self._prices_are_separate and self._is_separate("demographics")

    @_tested
    def _copies_budget(self) -> bool:
        """Whether the demand of households that are alike in `data` still ranks as budgets do."""
        data = self.blank
        log_budget = self.inputs.households.log_budget
        alike = data._replace(
            log_prices=np.ones_like(data.log_prices).cumsum(1) / 10,
            demographics=np.ones_like(data.demographics),
        )
        rows = np.unique(log_budget, return_index=True)[1]
        steps = np.sign(np.diff(self._demand(alike)[rows], axis=0))
        return len(rows) > 10 and bool((np.abs(steps.mean(0)) == 1).any())

    def require_generating(self) -> None:
        if self.edited and self._cannot_generate:
            raise DataError(f"This answer needs {self._cannot_generate}.")

    def require_other_households(self) -> None:
        self.require_generating()
        if self.edited and not self._takes_other_households:
            raise DataError(
                "Other households need a program that makes each one's demand from its own row of "
                "`data`. This one holds values for the fitted households, or mixes their rows."
            )

    def require_price_response(self) -> None:
        self.require_generating()
        if self.edited and not self._prices_are_separate:
            raise DataError(
                "A price change needs a program in which each household responds to its own prices "
                "alone. Centre or scale `data.log_prices` by constants, not by its own columns."
            )

    def require_derivatives(self) -> None:
        """In prices and in the budget."""
        self.require_price_response()
        if self.edited and not getattr(self.law, "has_rsample", False):
            raise DataError("Derivatives need a law of 'shares' whose draws are reparametrised.")
        if self.edited and self._copies_budget:
            raise DataError(
                "The program holds its own copy of the budget, which cannot move. Make it from "
                "`data.log_prices`, which is log(price/budget), as in -data.log_prices.mean(1)."
            )

    @_tested
    def has_virtual_prices(self) -> bool:
        """Whether prices act only through β, as the gaps do, so that a gap is a change of price."""
        tobit = getattr(self.law, "data", self.data).tobit if self.edited else self.data.tobit
        return not tobit and self._prices_act_through_beta

    @_tested
    def _prices_act_through_beta(self) -> bool:
        if not self.edited:
            return True
        if self.law is None or not keeps(self.law, "choice", "choice_at", "sample"):
            return False
        shift = np.random.default_rng(0).normal(size=self.data.log_prices.shape)
        return _close(self._effect_of("log_prices", shift), shift @ self.law.system.beta)

    @_tested
    def has_utility(self) -> bool:
        """Whether demand comes from a translog utility, at least away from tobit corners."""
        if not self.edited or not self._prices_act_through_beta or self.law is None:
            return self._prices_act_through_beta
        beta = self.law.system.beta
        return _close(beta, beta.T) and _has_its_form(self.law) and not self._copies_budget

    @_tested
    def has_gap_density(self) -> bool:
        """Whether `gap` and the shares have the built-in joint density, for some system."""
        if not self.edited:
            return True
        gap = self._values.get("gap", jnp.zeros(()))
        law = self.law
        if gap.shape != self.data.zeros.row.shape or type(law) is not BudgetShares:
            return False
        other = law_at(self.program, self.data, self._values | {"gap": 2 * gap})
        data = self.data._replace(log_prices=other.system.log_prices)
        intercept, beta, covariance = other.system[:3]
        engel = other.system.engel and other.system.engel.coefficients
        rebuilt = BudgetShares(intercept, beta, covariance, data, gap, engel, other.system.freedom)
        standard = {"fn": rebuilt, "value": data.shares, "scale": None}
        return same_site(self.trace(self._values)["shares"], standard) and _has_its_form(law)

    @_tested
    def gaps_are_flat(self) -> bool:
        """Whether no prior or factor reads the gaps."""
        if not self.edited and not (isinstance(self.priors, dict) and "gap" in self.priors):
            return True
        terms = []
        for scale in (1e-3, 1.0, 1e3) if "gap" in self._values else ():
            trace = self.trace(self._values | {"gap": scale * self._values["gap"]})
            sites = [site for site in trace.values() if site["type"] == "sample"]
            terms.append([site_log_prob(site).sum() for site in sites if site["name"] != "shares"])
        return _close(terms[:-1], terms[1:])


def _has_its_form(law: BudgetShares) -> bool:
    """The linear form's short cuts need a D that the gaps cannot move."""
    return law.data.tobit or not law.data.linear or _close(law.system.beta.sum(1), 0)
