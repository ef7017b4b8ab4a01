"""A posterior on very many bills, whose program runs on one tile of them at a time.

The program's arrays for a million bills outgrow the processor's cache. Those for a tile do not.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.posterior import Position
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.inputs.data import ROW_FIELDS, take_rows, with_fields
from demandzoo.models.common.programs import log_joint, recorded, site_log_prob
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError

_CELLS = 16_384  # blocks × bills


@pytree
class Tiled:
    inner: Target  # on the first tile
    data: dict[str, np.ndarray]  # [tile, ..., bill]: each field of the bills, and their "counts"

    @classmethod
    def of(cls, target: Target) -> "Tiled":
        """Bills are sorted into tiles as they come. The last is filled with some of no weight."""
        blocks, count = target.data.log_price.shape
        size = max(_CELLS // blocks // 64, 1) * 64
        rows = np.resize(np.arange(count), (-(-count // size), size))
        fields = {name: getattr(target.data, name) for name in ROW_FIELDS}
        tiles = {
            k: np.moveaxis(x[..., rows], -2, 0).copy() for k, x in fields.items() if x is not None
        }
        counts = target.counts.get("quantity", np.ones(count))
        tiles["counts"] = np.pad(counts, (0, rows.size - count)).reshape(rows.shape)
        return cls(target.on(take_rows(target.data, rows[0])), tiles)

    def evaluate(self, position: Position) -> tuple[Array, Values]:
        def bills(tile: Values) -> Array:
            fields = {name: x for name, x in tile.items() if name != "counts"}
            on_tile = dataclasses.replace(self.inner, data=with_fields(self.inner.data, **fields))
            return site_log_prob(on_tile.trace(position)[0]["quantity"]) @ tile["counts"]

        trace, total = self.inner.trace(position)
        total += log_joint(trace, without=("quantity",))
        total += jax.lax.map(jax.checkpoint(bills), self.data).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total), recorded(trace)

    def log_density(self, position: Position) -> Array:
        return self.evaluate(position)[0]

    def constrain(self, position: Position) -> Values:
        return self.inner.constrain(position)

    def on(self, data: object) -> "Tiled":
        raise DataError("These tiles hold the bills of `model.data`, and take no other data.")
