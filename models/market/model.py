"""`dz.Market`."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.samplers.independence import independence_or_nuts
from demandzoo.kernels.samplers.modes import Mode, constrain_each, scatter
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.gibbs import (
    USE_AUTO,
    log_prior_of,
    refuse_other_sites,
    refuse_unless_conjugate,
)
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.common.programs import site_log_prob, trace_at
from demandzoo.models.common.target import Target
from demandzoo.models.market import gibbs, search
from demandzoo.models.market.data import Markets, padded
from demandzoo.models.market.nuts import NutsWithNodes
from demandzoo.models.market.program import market
from demandzoo.models.market.questions import Questions
from demandzoo.models.tables.errors import DataError, first_few

jax.tree_util.register_dataclass(Markets)


class Market(Questions):
    """Random-coefficient logit demand with Bertrand supply (Yonetani and others 2010).

    Consumer i's utility from product j is a price term + x_j'β_i + ξ_j + a logit error, where β_i
    is normal about `taste_mean`. Firms set Bertrand prices, with log cost = z_j'`cost_effect` +
    η_j. The shocks ξ and η are normal. The default priors are weak, and follow the tables' scales.

    >>> import demandzoo as dz
    >>> tables = dz.simulate("many-markets", seed=0)
    >>> model = dz.Market(
    ...     tables.products, tables.agents, characteristics="x1 + x2", costs="x1 + w"
    ... )
    """

    outcomes = ("shares", "sales")
    default_program = staticmethod(market)

    def parameters(self, draws: Values) -> dict[str, np.ndarray]:
        left_out = (
            "shocks",
            "prices",
            "shares",
            "mean_utility",
            "taste_covariance",
            "nodes",
            "tastes",
            "implied",
        )
        found = super().parameters({name: x for name, x in draws.items() if name not in left_out})
        found = {"taste_mean[price]" if k == "price_taste" else k: x for k, x in found.items()}
        if "taste_covariance" in draws:
            covariance, names = np.asarray(draws["taste_covariance"]), self._reader.names("random")
            for i, j in itertools.combinations(range(len(names)), 2):
                scale = np.sqrt(covariance[..., i, i] * covariance[..., j, j])
                found[f"taste_corr[{names[i]},{names[j]}]"] = covariance[..., i, j] / scale
        return found

    def review(self, posterior: Draws) -> list[str]:
        found, data = super().review(posterior), self.data
        if len(data.slots) < 3 * (len(data.on_price) + 1) + data.arrays.characteristics.shape[2]:
            found.append(
                f"{len(data.slots)} products say little about how tastes vary or how large the "
                "shocks are, so those posteriors are close to their priors. Try other priors to "
                "see how much."
            )
        return found

    def _single_precision_serves(self) -> bool:
        """Inversion then stops at errors of 2e-4, and large counts lose their last digits."""
        data = self.data
        return len(data.slots) <= 500 and (data.sales is None or data.market_size.sum() <= 20_000)

    def _data_with(self, drawn: Values, rng: np.random.Generator) -> Any:
        data, shape = self.data, self.data.arrays.sold.shape
        prices, shares = (
            padded(drawn[name], data.slots, shape, fill)
            for name, fill in (("prices", 1), ("shares", 0))
        )
        if not np.isfinite(prices).all():
            return None
        data = data._replace(arrays=data.arrays._replace(prices=prices))
        if data.sales is None:
            ordinary = (
                data.rows(shares).min() > 1e-8
                and (shares.sum(1) < 0.99 * data.arrays.weight.sum(1)).all()
            )
            return data._replace(shares=shares) if ordinary else None
        sales = rng.multinomial(
            data.market_size.astype(int), np.pad(shares * (1 - 1e-12), ((0, 0), (0, 1)))
        )
        return data._replace(sales=sales[:, :-1] * 1.0) if sales[:, -1].all() else None

    def _paper_priors(self) -> Mapping[str, Prior]:
        """Appendix C.1. Those of the empirical study belong to its own eight characteristics."""
        size = len(self.data.on_price)
        scale = np.where(np.arange(size) == 5, 0.9, 1.2)
        return {
            "price_taste": dist.Normal(20.0, 10.0),
            **dict.fromkeys(("taste_mean", "cost_effect"), dist.Normal(0.0, 10.0)),
            **(
                {"taste_covariance": dist.InverseWishart(size + 4.0, np.diag(scale))}
                if size
                else {}
            ),
            "taste_sd": RootInverseGamma(2.5, scale / 2),
            "demand_shock_sd": RootInverseGamma(2.5, 0.0006),
            "cost_shock_sd": RootInverseGamma(2.5, 0.00045),
        }

    @functools.cached_property
    def _given_nodes(self) -> tuple[Target, list[Mode]]:
        target = search.target_of(self.program, self._sites, self.data)
        return target, search.modes_of(target, self._products.markets, np.random.default_rng(0))

    def _search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        """Every site in one vector, with any latent nodes last."""
        target, modes = self._given_nodes
        if not self.data.latent_nodes:
            return target, modes
        tuning, nodes = dict(target.tuning), np.ravel(target.tuning["nodes"])
        del tuning["nodes"]
        sites = tuple(
            s._replace(free_shape=s.shape) if s.name == "nodes" else s for s in target.sites
        )
        whole = dataclasses.replace(target, sites=sites, tuning=tuning)
        return whole, [mode._replace(position=np.append(mode.position, nodes)) for mode in modes]

    def _nuts(self, rng: np.random.Generator) -> Sampler:
        return (NutsWithNodes if self.data.latent_nodes else Nuts).around(*self._given_nodes, rng)

    def _auto(self, rng: np.random.Generator) -> Plan:
        target, modes = self._given_nodes
        if (head := search.fitted_coordinates(target)) is None:
            return Plan(self._nuts(rng), [])
        return independence_or_nuts(target, modes, rng, head)

    def _gibbs(self, rng: np.random.Generator, **options: Any) -> gibbs.Gibbs:
        data, names = self.data, self._reader.names
        means = [*names("characteristics"), "price"]
        if not data.latent_nodes or data.correlated_shocks or set(means) != set(names("random")):
            raise DataError(
                "sampler='gibbs' is the paper's scheme. It needs sales counts, nodes=\"latent\", "
                f"uncorrelated shocks, and `random` to list just these: {first_few(means, 20)}. "
                f"{USE_AUTO}"
            )
        families = gibbs.families(data)
        refuse_other_sites(self._sites, [*families, "nodes", "mean_utility"])
        target, modes = self._given_nodes
        starts = constrain_each(target, scatter(target, modes, rng))
        latent = {"nodes": data.arrays.nodes, "mean_utility": starts["mean_utility"][0]}
        if self.edited or isinstance(self.priors, dict):
            values = {name: starts[name][0] for name in families} | latent
            ours, paper = (trace_at(each, data, values) for each in (self.program, market))
            for name in gibbs.LIKELIHOOD:
                if name not in ours or not np.allclose(
                    site_log_prob(ours[name]), site_log_prob(paper[name])
                ):
                    raise DataError(
                        f"sampler='gibbs' cannot follow a change to the site '{name}'. {USE_AUTO}"
                    )
            log_prior = log_prior_of(self.program, data, gibbs.LIKELIHOOD, latent)
            points = {name: starts[name] for name in families}
            refuse_unless_conjugate(log_prior, families, points)
        order = np.array([means.index(name) for name in names("random")])
        return gibbs.Gibbs(target, jax.device_get(starts), order)
