"""The distribution of the quantities that households buy."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from demandzoo.kernels.corners.censored import Rule
from demandzoo.kernels.corners.shocks import SHOCKS
from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.kuhn_tucker import density
from demandzoo.kernels.kuhn_tucker.demand import Consumers, demand, draw_worth, draw_worth_given
from demandzoo.kernels.kuhn_tucker.density import Offer, Preferences
from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program, trace_at
from demandzoo.models.kuhn_tucker.inputs.data import Purchases

jax.tree_util.register_dataclass(Purchases)


def offer_in(data: Purchases) -> Offer:
    return Offer(jnp.asarray(data.price), jnp.asarray(data.budget), jnp.asarray(data.available))


class Quantities(dist.Distribution):
    """Each household's quantities, when it maximises Bhat's (2008) gamma profile of utility.

    Prices, budgets and the kind of errors come from `data`. Every other argument may differ by
    household.

    Args:
        taste: log ψ apart from its error, as [household, good].
        satiation: γ, by good.
        curvature: α, which must be below one.
        scale: σ. It is one number, or one for each good with the outside good first.
        data: The survey.
    """

    support = dist.constraints.independent(dist.constraints.nonnegative, 1)
    pytree_data_fields = ("preferences", "data")
    pytree_aux_fields = ("has_closed_form",)

    def __init__(
        self,
        taste: ArrayLike,
        satiation: ArrayLike,
        curvature: ArrayLike,
        scale: ArrayLike,
        data: Purchases,
    ) -> None:
        households, goods = data.price.shape
        self.data = data
        self.has_closed_form = data.errors == "gumbel" and jnp.shape(scale)[-1:] in ((), (1,))
        self.preferences = Preferences(
            jnp.broadcast_to(taste, (households, goods)),
            jnp.broadcast_to(satiation, (households, goods)),
            jnp.broadcast_to(curvature, (households,)),
            jnp.broadcast_to(scale, (households, goods + 1)),
        )
        super().__init__(batch_shape=(households,), event_shape=(goods,))

    @property
    def rule(self) -> Rule:
        return Rule(SHOCKS[self.data.errors], self.data.nodes)

    def consumers(self, key: PRNGKeyArray, given: Goods | None = None) -> Consumers:
        """The households with new errors, or with errors that lead to the `given` quantities."""
        preferences = self.preferences
        offer = offer_in(self.data)
        if given is None:
            worth = draw_worth(key, self.rule.shocks, preferences)
        else:
            worth = draw_worth_given(key, self.rule, given, preferences, offer)
        return Consumers(worth, preferences.satiation, preferences.curvature, offer)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        drawn = jax.lax.map(lambda key: demand(self.consumers(key)).quantity, keys)
        return drawn.reshape(self.shape(sample_shape))

    def log_prob(self, value: Goods) -> Rows:
        arguments = jnp.asarray(value), self.preferences, offer_in(self.data)
        if self.has_closed_form:
            log_density = density.gumbel_log_density(*arguments)
        else:
            log_density = density.log_density(self.rule, *arguments)
        possible = (self.preferences.curvature < 1) & ~jnp.isnan(log_density)
        return jnp.where(possible, log_density, -jnp.inf)


def distribution_at(program: Program, data: Purchases, values: Values) -> Quantities:
    """The program's distribution of 'quantity'. A stand-in for its value spares drawing it."""
    nothing = jnp.zeros(data.price.shape)
    return trace_at(program, data, values | {"quantity": nothing})["quantity"]["fn"]
