"""The weights that firms put on each other's profits, after products change hands."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.market.demand import Square


class Owners(NamedTuple):
    """Who owns one market's products."""

    together: Square  # one where two products share an owner
    sold: Array


class NewConduct(NamedTuple):
    weights: Square
    in_doubt: Array  # whether the old weights leave the new ones undetermined


def conduct_after(weights: Square, before: Owners, after: Owners) -> NewConduct:
    """Carry the old weights on profits over to new owners.

    Rivals keep their weights. An entrant, or a product that leaves its owner, gets the least of
    those. Products that come to share an owner get the full weight.
    """
    old_pairs = jnp.outer(before.sold, before.sold)
    new_pairs = jnp.outer(after.sold, after.sold)
    rivals = old_pairs & (before.together == 0)
    full = jnp.where(old_pairs, weights, 0).max()
    least = jnp.where(rivals.any(), jnp.where(rivals, weights, full).min(), 0)
    if_apart = jnp.where(rivals, weights, least)
    if_together = jnp.where(old_pairs & ~rivals, weights, full)
    new = if_apart + after.together * (if_together - if_apart)

    members = after.together * new_pairs
    owners_average = members @ new / jnp.maximum(members.sum(1), 1)[:, None]
    aims_conflict = (new_pairs & ~jnp.isclose(owners_average, new)).any()
    firm_splits = (new_pairs & old_pairs & (after.together < before.together)).any()
    rivals_differ = (rivals & ~jnp.isclose(weights, least)).any()
    anything_moves = (new_pairs & ((after.together != before.together) | ~old_pairs)).any()
    return NewConduct(new, anything_moves & (aims_conflict | (firm_splits & rivals_differ)))
