"""Trees of arrays."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import Array

T = TypeVar("T")
Values = dict[str, Array]
"""Arrays by name, such as the sites of a program."""


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that passes through `jax.jit`. Mark its non-array fields `STATIC`."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


def new_views(tree: T) -> T:
    """The same NumPy arrays as new objects, without copying them.

    JAX remembers an array's precision by the object's identity, and fails when one object meets
    both float32 and float64 code. Ours runs in float64, and a user's often in float32.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)
