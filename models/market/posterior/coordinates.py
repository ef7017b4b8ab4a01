"""Coordinates for each kind of data.

With many sales, shares pin the mean utilities down. The two regressions are then placed about
their least-squares fits, where they are nearly standard normal whatever the tastes. With few
sales the demand shocks are close to their prior, and are placed as multiples of their sd.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag

from demandzoo.kernels.samplers.conjugate import bartlett
from demandzoo.models.common.target import Placing
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import Implied, Tastes, implied_by, mean_utilities, spread


class Equation(NamedTuple):
    """The names of one regression's two sites, and of its regressors in `data.arrays`."""

    effect: str
    sd: str
    regressors: str

    def design(self, data: Markets) -> np.ndarray:
        return data.rows(getattr(data.arrays, self.regressors))


DEMAND = Equation("taste_mean", "demand_shock_sd", "characteristics")
COST = Equation("cost_effect", "cost_shock_sd", "costs")
REGRESSION_SITES = ("taste_mean", "cost_effect", "demand_shock_sd", "cost_shock_sd", "shock_corr")
_SHARPNESS = 10.0  # of the softplus that keeps a taste's sd positive
Placed = tuple[Array, Array] | None


class PlacedSite(NamedTuple):
    name: str
    shape: tuple[int, ...]
    after: str  # the site that its coordinates read


def placed_after(data: Markets) -> list[PlacedSite]:
    """The sites that get these coordinates only if the program has reached another site first."""
    taste_mean = PlacedSite(DEMAND.effect, data.typical.taste_mean.shape, "mean_utility")
    if data.instruments is not None:
        sites = [taste_mean] if data.has_moments else []
        if data.has_supply_moments:
            cost_effect = PlacedSite(COST.effect, data.typical.cost_effect.shape, "log_cost")
            sites = [taste_mean._replace(after="log_cost"), cost_effect]
        return [site for site in sites if site.shape != (0,)]
    sites = [
        taste_mean,
        PlacedSite(DEMAND.sd, (), "mean_utility"),
        PlacedSite(COST.effect, data.typical.cost_effect.shape, "implied"),
        PlacedSite(COST.sd, (), "implied"),
    ]
    if data.sales is not None:
        sites.append(PlacedSite("mean_utility", data.slots.shape, "tastes"))
    return sites


def _equations(data: Markets) -> list[Equation]:
    """Those that have moments."""
    return [DEMAND, COST] if data.has_supply_moments else [DEMAND]


def tuning_for(data: Markets) -> dict[str, Any]:
    """Each regression's projection, and a root of its inverse moment matrix; and any nodes."""
    counted = 1 if data.row_counts is None else data.row_counts[:, None]
    if data.instruments is not None:
        if not data.has_moments:
            return {}
        bases = [
            x for x in (data.instruments.basis, data.instruments.supply_basis) if x is not None
        ]
        basis = block_diag(*(counted * data.rows(x) for x in bases))
        terms = block_diag(*(equation.design(data) for equation in _equations(data)))
        whitened = np.linalg.solve(data.instruments.root, basis.T)
        across, triangle = np.linalg.qr(whitened @ terms)
        return {"taste_mean": (whitened.T @ across, np.linalg.inv(triangle))}
    tuning: dict[str, object] = {"nodes": data.arrays.nodes} if data.latent_nodes else {}
    for equation in (DEMAND, COST):
        basis, triangle = np.linalg.qr(counted * equation.design(data))
        tuning[equation.effect] = basis, np.linalg.inv(triangle)
    return tuning


def _regression(name: str, equation: Equation, y: Array, at: Placing) -> Placed:
    """Place a regression's effects, or its sd, about the least-squares fit to `y`."""
    effect = equation.effect
    sd = equation.sd
    basis, root = at.tuning[effect]
    standard = at.are("real", effect) and at.are("positive", sd) and not at.sites[sd].shape
    if not standard or at.sites[effect].shape != root.shape[:1]:
        return None
    projection = basis.T @ y
    freedom = at.data.total(np.ones(len(y))) - len(root) + 1
    # The floor stands in for the prior where the fit is nearly perfect.
    squares = at.data.total((y - basis @ projection) ** 2) + 5e-4
    log_sd = jnp.log(squares / freedom) / 2 + at.free[sd] / (2 * freedom) ** 0.5
    if name == sd:
        return jnp.exp(log_sd), log_sd
    return root @ (projection + jnp.exp(log_sd) * at.free[effect]), len(root) * log_sd


def _shared(name: str, at: Placing) -> Placed:
    """Place a site whose coordinates are the same for every kind of data."""
    size = len(at.data.on_price)
    implied: object = at.values.get("implied")
    if name == "price_taste" and at.are("real", name):
        return at.data.typical.price_taste * jnp.exp(at.free[name]), at.free[name]
    if name == "taste_covariance" and at.free[name].shape == (size * (size + 1) // 2,):
        return bartlett(at.free[name], at.data.typical.taste_sd)
    if name == "taste_shift" and at.are("real", name) and at.data.shifts is not None:
        typical = at.data.shifts.typical
        if at.free[name].shape == typical.shape[:1]:
            return typical @ at.free[name], jnp.zeros(())
    if name == "nodes" and "nodes" in at.tuning:  # a sweep updates them apart
        return at.tuning["nodes"], jnp.zeros(())
    if name in (COST.effect, COST.sd) and isinstance(implied, Implied):
        return _regression(name, COST, implied.log_cost, at)
    return None


def _about_gmm(name: str, at: Placing) -> Placed:
    """Place the mean tastes and any effects on cost together, as their moments are correlated."""
    wanted = placed_after(at.data)
    # Both must get the same answer, so only the sites that came before either one count.
    earlier = list(itertools.takewhile(lambda site: site not in REGRESSION_SITES, at.values))
    outcomes = ["mean_utility", "log_cost"][: len(_equations(at.data))]
    is_usual = all(at.are("real", x.name) and at.free[x.name].shape == x.shape for x in wanted)
    if not (wanted and is_usual and set(outcomes) <= set(earlier)):
        return None
    basis, root = at.tuning[DEMAND.effect]
    centre = basis.T @ jnp.concatenate([at.values[outcome] for outcome in outcomes])
    effects = root @ (centre + jnp.concatenate([at.free[site.name] for site in wanted]))
    tastes, costs = jnp.split(effects, [len(at.data.typical.taste_mean)])
    return tastes if name == DEMAND.effect else costs, jnp.zeros(())


def moments(name: str, at: Placing) -> Placed:
    """The linear terms are placed about their GMM estimate, where they are standard normal."""
    free = at.free[name]
    typical = at.data.typical
    if name == "price_taste" and at.are("real", name):
        return typical.price_taste * free, jnp.zeros(())
    if name == "taste_sd" and at.are("positive", name) and free.shape == typical.taste_sd.shape:
        # A spread that the data cannot tell from zero is skewed in logs, and bounded in levels.
        sd = typical.taste_sd * jax.nn.softplus(_SHARPNESS * free) / _SHARPNESS
        return sd, jax.nn.log_sigmoid(_SHARPNESS * free)
    if name == "nesting" and free.shape == (2,):
        part, inner = jax.nn.sigmoid(free)
        jacobian = jnp.log(inner) + jax.nn.log_sigmoid(free).sum() + jax.nn.log_sigmoid(-free).sum()
        return jnp.stack([part * inner, inner]), jacobian
    if name in (equation.effect for equation in _equations(at.data)) and at.data.has_moments:
        return _about_gmm(name, at)
    return _shared(name, at)


def _latent_shares(free: Array, data: Markets) -> tuple[Array, Array]:
    """Shares whose log odds are `free` sampling errors from those observed, and the Jacobian."""
    sales, size = data.counts
    counts = (sales + 0.5) * data.arrays.sold
    others = (size - sales.sum(1) + 0.5)[:, None]
    standard = spread(free, data)
    inside = counts.sum(1, keepdims=True)
    # The outside good's count is an error that all of a market's log odds share.
    common = (
        (jnp.sqrt(1 + inside / others) - 1)
        * (jnp.sqrt(counts) * standard).sum(1, keepdims=True)
        / inside
    )
    odds = counts / others * jnp.exp(standard / jnp.sqrt(sales + 0.5) + common)
    outside = 1 / (1 + odds.sum(1, keepdims=True))
    return odds * outside, jnp.log(data.rows(odds * outside)).sum() + jnp.log(outside).sum()


def many_sales(name: str, at: Placing) -> Placed:
    """For exact shares, and for counts that nearly pin the shares down."""
    if name == "mean_utility" and at.are("real", name) and "tastes" in at.values:
        shares, jacobian = _latent_shares(at.free[name], at.data)
        tastes = Tastes._make(at.values["tastes"])
        delta = mean_utilities(shares, tastes, at.data)
        return delta, jacobian + implied_by(delta, tastes, at.data).share_jacobian
    if name in (DEMAND.effect, DEMAND.sd) and "mean_utility" in at.values:
        return _regression(name, DEMAND, at.values["mean_utility"], at)
    return _shared(name, at)


def noisy_sales(name: str, at: Placing) -> Placed:
    """Each mean utility is placed about its mode given the rest, in units of its sd there.

    That is its prior where sales are few or the shocks small, and its count's error otherwise. So
    neither zeros nor a small `demand_shock_sd` make a funnel.
    """
    if name != "mean_utility" or not _has_plain_shocks(at) or "tastes" not in at.values:
        return _shared(name, at)
    data = at.data
    variance = jnp.exp(2 * at.free["demand_shock_sd"])
    prior = data.rows(data.arrays.characteristics) @ at.free["taste_mean"]
    shares = _latent_shares(0 * prior, data)[0]
    sales = data.rows(data.sales)
    matching = mean_utilities(shares, Tastes._make(at.values["tastes"]), data)
    centre = matching + (prior - matching) / (1 + variance * (sales + 0.5))
    for _ in range(3):  # Newton's method, with Poisson sales
        expected = (sales + 0.5) * jnp.exp(centre - matching)
        precision = expected + 1 / variance
        centre += (sales - expected - (centre - prior) / variance) / precision
    return centre + at.free[name] / jnp.sqrt(precision), -jnp.log(precision) / 2


def _has_plain_shocks(at: Placing) -> bool:
    """Whether the demand regression's sites are the free value and its exponential, as usual."""
    effect = DEMAND.effect
    sd = DEMAND.sd
    standard = at.are("real", effect, "mean_utility") and at.are("positive", sd)
    return standard and at.sites[effect].shape == at.tuning[effect][1].shape[:1]


def few_sales(name: str, at: Placing) -> Placed:
    """Demand shocks are placed as multiples of their sd."""
    effect = DEMAND.effect
    sd = DEMAND.sd
    if name == "mean_utility" and _has_plain_shocks(at):
        fitted = at.data.rows(at.data.arrays.characteristics) @ at.free[effect]
        return fitted + jnp.exp(at.free[sd]) * at.free[name], len(fitted) * at.free[sd]
    return _shared(name, at)
