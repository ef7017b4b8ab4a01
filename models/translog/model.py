"""`dz.Translog`."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.samplers.modes import Mode, constrain
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.gibbs import (
    USE_AUTO,
    log_prior_of,
    refuse_other_sites,
    refuse_unless_conjugate,
    same_site,
)
from demandzoo.models.common.priors import Prior
from demandzoo.models.common.programs import (
    Program,
    log_joint,
    recorded,
    site_log_prob,
    trace_at,
    unconstrain,
)
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog import coordinates
from demandzoo.models.translog.data import (
    Survey,
    inelastic_goods,
    zeros_of,
)
from demandzoo.models.translog.distribution import BudgetShares
from demandzoo.models.translog.gibbs import FAMILIES, Gibbs
from demandzoo.models.translog.nuts import NutsWithGaps, holding, settle
from demandzoo.models.translog.program import translog
from demandzoo.models.translog.questions import Questions

jax.tree_util.register_dataclass(Survey)


class Translog(Questions):
    """Translog demand with zero purchases (Millimet and Tchernis 2008).

    With x = log(price/budget), and z the log gap between the market price and the virtual price
    of each unbought good, budget shares s satisfy

        s·D = alpha + effect·demographics + beta·(x − z) + error,    D = 1 + e'·beta·(x − z).

    The linear form has D = 1. The default priors are weak normals on the coefficients at mean
    prices, and an inverse Wishart on the scale of the shares. They treat all goods alike.

    >>> import demandzoo as dz
    >>> survey = dz.simulate("linear-1", seed=0).households
    >>> shares, prices = "s1,s2,s3,s4,s5,s6", "p1,p2,p3,p4,p5,p6"
    >>> model = dz.Translog(survey, shares=shares, prices=prices, budget="budget")
    """

    outcomes = ("shares",)
    default_program = staticmethod(translog)

    def parameters(self, draws: Values) -> dict[str, np.ndarray]:
        found = super().parameters(
            {k: x for k, x in draws.items() if not k.startswith("centred_") and k != "gap"}
        )
        for place, one in enumerate(self._goods):
            for other in self._goods[:place]:
                found.pop(f"beta[{one},{other}]", None)
            # With two goods the errors are opposite, so their correlation is no parameter.
            for other in self._goods[: place + 1 if len(self._goods) > 2 else 2]:
                found.pop(f"error_corr[{one},{other}]", None)
        return found

    def review(self, posterior: Draws) -> list[str]:
        found = super().review(posterior)
        if "beta" in posterior:  # the user's D, at mean prices
            total = 1 + posterior["beta"].sum(1) @ self.data.typical.log_prices
            if total.min() <= 0 or total.max() > 5 * total.min():
                found.append(
                    "The non-linear form fixes its scale where each price equals the budget, far "
                    "from these data. So alpha, beta and error_sd share a poorly known factor. "
                    "Elasticities do not. To avoid it, divide each price/budget by its mean."
                )
        return found

    @staticmethod
    def _generate(program: Program, _: Values, key: Any, blank: Any) -> tuple[Values, Any]:
        prior_key, error_key = jax.random.split(key)
        trace = trace_at(program, blank, {}, prior_key)
        choice, coherent = trace["shares"]["fn"].choice(error_key)
        allowed = coherent & jnp.isfinite(log_joint(trace, without=["shares"]))
        return recorded(trace) | {"shares": choice.shares}, allowed

    def _data_with(self, drawn: Values, rng: np.random.Generator) -> Any:
        shares, small = drawn["shares"], self.rows <= 100
        if not shares.any(0).all() or (small and (shares == 0).sum() != len(self.data.zeros.row)):
            return None  # small surveys keep one count of zeros, so that they share a compilation
        return self.data._replace(shares=shares, zeros=zeros_of(shares, padded=small))

    def _replica(self, data: Any) -> Any:
        other = super()._replica(data)
        zeros = data.zeros.row.shape
        other._sites = tuple(
            site._replace(shape=zeros, free_shape=zeros) if site.name == "gap" else site
            for site in self._sites
        )
        return other

    def _paper_priors(self) -> Mapping[str, Prior]:
        """The paper names its families and gives no values. These are diffuse members of them."""
        size = len(self._goods) - 1
        normal = dict.fromkeys(
            ("centred_alpha", "centred_effect", "centred_beta"), dist.Normal(0.0, 10.0)
        )
        return normal | {"centred_covariance": dist.InverseWishart(size + 0.0, 1e-4 * np.eye(size))}

    @functools.cached_property
    def _gaps_are_standard(self) -> bool:
        """Whether the gaps enter an edited program only through the built-in density."""
        if not self.edited and not (isinstance(self.priors, dict) and "gap" in self.priors):
            return True
        values = self._probe()
        if "gap" not in values:
            return False
        trace, other = self._trace(values), self._trace(values | {"gap": 2 * values["gap"]})
        law = trace.get("shares", {}).get("fn")
        if type(law) is not BudgetShares:
            return False
        intercept, beta, covariance = other["shares"]["fn"].system[:3]
        rebuilt = BudgetShares(intercept, beta, covariance, self.data, values["gap"])
        rest = [
            name for name, site in trace.items() if site["type"] == "sample" and name != "shares"
        ]
        return same_site(
            trace["shares"], {"fn": rebuilt, "value": self.data.shares, "scale": None}
        ) and all(
            np.allclose(site_log_prob(trace[name]), site_log_prob(other[name])) for name in rest
        )

    @functools.cached_property
    def _has_paper_likelihood(self) -> bool:
        if not self.edited or not self._gaps_are_standard:
            return self._gaps_are_standard
        values = self._probe()
        start = coordinates.start(self.data, np.random.default_rng(0))
        if any(np.shape(values.get(name, 0.0)) != value.shape for name, value in start.items()):
            return False
        return same_site(
            *(trace_at(f, self.data, values)["shares"] for f in (self.program, translog))
        )

    def _settle(self, rng: np.random.Generator, spread: float) -> tuple[Target, Mode]:
        """The posterior given the gaps, near a mode."""
        data = self.data
        values = coordinates.start(data, rng, spread)
        real = {site.name for site in self._sites if site.support == "real"}
        definite = (
            "centred_beta" in real
            and self._has_paper_likelihood
            and coordinates.must_be_definite(data)
        )
        place = coordinates.definite if definite else coordinates.plain
        held = values["gap"] * np.asarray(coordinates.shares_per_gap(values, data))[data.zeros.good]
        target = holding(Target(self.program, self._sites, place, data, {}, hidden=("gap",)), held)
        free = unconstrain(self.program, data, values)
        if not definite:
            return settle(target, target.join(free), rng, self._gaps_are_standard)
        for _ in range(2):  # the second time, in the order that the first one found
            free["centred_beta"], order = coordinates.definite_start(values["centred_beta"], data)
            target = dataclasses.replace(target, tuning=target.tuning | {"order": order})
            target, mode = settle(target, target.join(free), rng, redrawing=True)
            free, values = target.split(mode.position), constrain(target, mode.position)
        return target, mode

    def _search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        """All sites in one vector, with the log gaps last."""
        target, mode = self._settle(rng, 0.3)
        sites = tuple(sorted(self._sites, key=lambda site: site.name == "gap"))
        tuning = {name: value for name, value in target.tuning.items() if name != "held"}
        whole = dataclasses.replace(target, sites=sites, tuning=tuning)
        position = np.append(mode.position, np.log(target.tuning["held"]))[: whole.size]
        return whole, [mode._replace(position=position)]

    def _search_warnings(self) -> list[str]:
        return []

    def _nuts(self, rng: np.random.Generator) -> Sampler:
        if self._gaps_are_standard:
            # Data that contradict the model give it a mode for each ranking of the goods' effects.
            spreads = [1.5] * 4 if inelastic_goods(self.data, list(self._goods)) else [0.3] * 2
            return NutsWithGaps.around([self._settle(rng, spread) for spread in spreads], rng)
        target, [mode] = self._found
        return Nuts(target, mode.position, mode.root, np.zeros((1, target.size)))

    def _gibbs(self, rng: np.random.Generator, **options: Any) -> Gibbs:
        starts = [coordinates.start(self.data, rng) for _ in range(8)]
        refuse_other_sites(self._sites, starts[0])
        if not self._has_paper_likelihood:
            raise DataError(
                f"sampler='gibbs' cannot follow a change to the site 'shares'. {USE_AUTO}"
            )
        stacked = jax.tree.map(lambda *values: np.stack(values), *starts)
        if self.edited or self.priors:
            families = {name: family for name, family in FAMILIES.items() if name in stacked}
            points = stacked | {
                name: stacked[name] + rng.normal(0, 0.1, stacked[name].shape)
                for name in families
                if name != "centred_covariance"
            }
            log_prior = log_prior_of(self.program, self.data, ["shares", "gap"])
            refuse_unless_conjugate(log_prior, families, points)
        return Gibbs(Target(self.program, self._sites, None, self.data, {}), stacked)

    def _auto(self, rng: np.random.Generator) -> Plan:
        if not inelastic_goods(self.data, list(self._goods)):
            with contextlib.suppress(DataError):  # a program that Gibbs refuses goes to NUTS
                return Plan(self._gibbs(rng), [], lambda: self._nuts(rng))
        return Plan(self._nuts(rng), [])
