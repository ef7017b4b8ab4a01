"""The arrays that the panel's program takes."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from demandzoo.kernels.layouts import STATIC, Numbers
from demandzoo.models.block_rate.inputs.data import Perception, Typical
from demandzoo.models.tables.errors import DataError, first_few

if TYPE_CHECKING:
    from jax import Array

EFFECT = "household_effect"


@dataclass(frozen=True, eq=False)
class Kind:
    """Which of the paper's models it is, and whether v follows an AR(1) process."""

    fixed_effects: bool = field(metadata=STATIC)
    random_choice: bool = field(metadata=STATIC)
    serial: bool = field(metadata=STATIC)


class Panel(NamedTuple):
    """`model.data`: the fields of `Bills`, with the panel's. A row is one bill."""

    quantity: Any
    log_price: np.ndarray
    log_income: np.ndarray | None
    log_upper: np.ndarray
    free: np.ndarray
    covariates: np.ndarray
    rounding: np.float64 | None
    cone: np.ndarray | None
    typical: Typical
    household: np.ndarray  # [row]
    # [latent, row]: the varying terms, and under AR(1) the bill's place in time
    loading: np.ndarray
    rows: np.ndarray  # [household, bill]: its rows in time order, padded with the number of rows
    periods: np.ndarray  # [household, bill]: whole periods since its first bill
    varying: np.ndarray  # [varying]: places among the covariates
    varying_size: np.ndarray  # [varying]: root mean squares
    kind: Kind
    components: np.ndarray | None = None
    group: np.ndarray | None = None
    group_size: Any = None
    falls: np.ndarray | None = None
    log_length: np.ndarray | None = None
    absorbed: np.ndarray | None = None
    absorbed_share: Any = None
    level: np.ndarray | None = None
    level_share: Any = None
    perception: Perception | None = None

    @property
    def bill_counts(self) -> np.ndarray:
        """How many bills each household has."""
        return (self.rows < len(self.free)).sum(1)

    def by_household(self, by_row: Numbers) -> "Array":
        """From [row, ...] to [household, bill, ...], with zeros for padding."""
        import jax.numpy as jnp  # late, so that `check` does without it

        return jnp.take(by_row, self.rows, axis=0, mode="fill", fill_value=0)

    def shift(self, latent: Numbers) -> "Array":
        """What the households' latent vectors add to each bill's log demand."""
        import jax.numpy as jnp

        return (jnp.asarray(latent).T[:, self.household] * self.loading).sum(0)


def one_shift_each(data: Panel) -> Numbers:
    """Whether each household's effects move all of its bills alike."""
    return (data.loading == data.loading[:, data.rows[:, 0]][:, data.household]).all()


def varying_places(varying: list[str], covariates: list[str]) -> np.ndarray:
    """The place of each varying term among the covariates."""
    if not varying:
        raise DataError(
            "`varying` is empty. For a model with no household effects, use block-rate."
        )
    if odd := [name for name in varying if name not in covariates]:
        raise DataError(
            f"`varying` has {first_few(odd)}, which `covariates` lacks. Add it there too."
        )
    return np.array([covariates.index(name) for name in varying])
