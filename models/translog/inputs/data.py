"""A household survey as the arrays that the program takes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from demandzoo.kernels.layouts import STATIC, Regimes
from demandzoo.models.common.surveys.inputs.structure import Structure
from demandzoo.models.tables.errors import DataError

_ORDINARY_HOUSEHOLDS = 16  # in a grid, besides those whose prices are extreme


class Typical(NamedTuple):
    """Averages and spreads of the fitted table. They centre the model and scale its priors."""

    log_prices: np.ndarray  # [good]
    demographics: np.ndarray  # [demographic]
    demographic_sd: np.ndarray
    share_spread: np.ndarray  # [good − 1, good − 1], a covariance that treats all goods alike


class Zeros(NamedTuple):
    """Where the zeros are."""

    row: np.ndarray  # [zero]
    good: np.ndarray  # [zero]
    by_good: np.ndarray  # [good, slot]: each good's rows, padded with the number of rows
    regimes: tuple[Regimes, ...]


class Grid(NamedTuple):
    """The points at which coherency is imposed: each of these households, after each move."""

    households: np.ndarray  # their rows
    moves: np.ndarray  # [move, good], in log prices


class OneIndex(NamedTuple):
    """What slopes="one-index" takes from the fitted table."""

    mean_share: np.ndarray  # [good]: the weights of the price index in real spending
    buyers_share: np.ndarray  # [good]: the median among its buyers, which scales its priors
    placing: np.ndarray  # [good − 1, good]: the identity, without the largest good's row

    @classmethod
    def of(cls, shares: np.ndarray) -> "OneIndex":
        mean = shares.mean(0)
        median = np.nanmedian(np.where(shares > 0, shares, np.nan), 0)
        return cls(mean, median, np.delete(np.eye(len(mean)), mean.argmax(), 0))


@dataclass(frozen=True, eq=False)
class Survey:
    """`model.data`. To generate data, use `data._replace(shares=None)`."""

    shares: np.ndarray  # [household, good]
    log_prices: np.ndarray  # [household, good]: log(price/budget), less its mean
    demographics: np.ndarray  # [household, demographic], standardised
    zeros: Zeros
    typical: Typical
    linear: bool = field(metadata=STATIC)  # whether β's rows add to zero, as they do under EASI too
    tobit: bool = field(metadata=STATIC)
    local: bool = field(metadata=STATIC)  # whether coherency is not "global"
    student: bool = field(default=False, metadata=STATIC)
    engel_scales: np.ndarray | None = None  # [power], under EASI: one over that power of y's sd
    curved_at: np.ndarray | None = None  # [good], under coherency="mean": the aggregate shares
    one_index: OneIndex | None = None  # with it there are no gaps to sample, so `zeros` is empty
    nodes: int | None = field(default=None, metadata=STATIC)  # of its quadrature
    grid: Grid | None = None  # under coherency="grid"
    structure: Structure = field(default_factory=Structure)

    @property
    def unconstrained(self) -> bool:
        """Whether no coherency is imposed."""
        return self.tobit and self.local and self.curved_at is None

    def _replace(self, **changes: object) -> "Survey":
        """A copy with these fields changed. New `shares` bring their own `zeros`."""
        fields = vars(self).copy()
        fields.update(changes)
        same_zeros = fields["shares"] is None or fields["shares"] is self.shares
        if same_zeros or "zeros" in changes or self.one_index is not None:
            return Survey(**fields)
        try:
            shares = np.asarray(fields["shares"])
        except TypeError:
            raise DataError(
                "The zeros of `shares` set the size of the site 'gap', so new `shares` cannot be "
                "traced. Replace them outside `jit`, `vmap` and `grad`."
            ) from None
        if shares.shape != (shape := np.shape(fields["log_prices"])):
            raise DataError(
                f"`shares` has shape {shares.shape}. Give it the shape of the prices, {shape}."
            )
        return Survey(**fields)._replace(zeros=zeros_of(shares, fields["structure"]))

    def take(self, rows: np.ndarray, **changes: object) -> "Survey":
        """These households. The priors keep the scales of the whole table."""
        fields = ("shares", "log_prices", "demographics")
        taken = {name: x[rows] for name in fields if (x := getattr(self, name)) is not None}
        return self._replace(**taken, structure=self.structure.take(rows), **changes)


def zeros_of(shares: np.ndarray, structure: Structure | None = None, padded: bool = False) -> Zeros:
    """Find the zeros. With `padded`, shapes depend only on the survey's size and their count.

    Under `slopes_by`, the regimes number each group's goods after those of the group before.
    """
    zero = shares == 0
    goods = shares.shape[1]
    by_good = np.sort(np.where(zero.T, np.arange(len(zero)), len(zero)), axis=1)
    row, good = np.nonzero(zero)
    numbers = np.arange(goods)
    beyond = goods
    if structure and (groups := structure.slope_groups):
        numbers = numbers + goods * groups.codes[:, None]
        beyond = goods * len(groups.sizes)
    unbought = np.where(zero, numbers, beyond)
    if padded:
        return Zeros(row, good, by_good, (Regimes(unbought.T, np.ones(len(zero))),))
    _, first, counts = np.unique(
        (beyond - unbought)[zero.any(1)], axis=0, return_index=True, return_counts=True
    )
    listed = np.sort(unbought[zero.any(1)][first], axis=1)
    sizes = (listed < beyond).sum(1)
    # Many regimes go in groups of similar size, so that little work is spent on padding.
    group = np.zeros(len(sizes))
    if len(sizes) > 200:
        group = np.ceil(np.log(np.maximum(sizes, 3)) / np.log(1.45))
    regimes = tuple(
        Regimes(listed[group == g, : sizes[group == g].max()].T.copy(), counts[group == g] * 1.0)
        for g in np.unique(group)
    )
    return Zeros(row, good, by_good[:, : max(zero.sum(0).max(), 1)].copy(), regimes)


def typical_of(shares: np.ndarray, log_prices: np.ndarray, demographics: np.ndarray) -> Typical:
    variance = np.maximum(shares.var(0), 1e-4 * shares.mean(0) ** 2)
    spread = np.diag(variance) - np.outer(variance, variance) / variance.sum()
    return Typical(log_prices.mean(0), demographics.mean(0), demographics.std(0), spread[:-1, :-1])


def real_spending(data: Survey) -> np.ndarray:
    """The log budget over a price index with the mean shares, less its mean."""
    weights = data.shares.mean(0) if data.one_index is None else data.one_index.mean_share
    return -data.log_prices @ weights


def grid_round(log_prices: np.ndarray, price_range: float) -> Grid:
    """Households that span the observed prices, and moves of each price and of all together."""
    households, goods = log_prices.shape
    columns = np.column_stack([log_prices, log_prices.mean(1)])
    ordinary = np.linspace(0, households - 1, _ORDINARY_HOUSEHOLDS).astype(int)
    rows = np.unique([*columns.argmin(0), *columns.argmax(0), *ordinary])
    rises = np.log1p(price_range) * np.vstack([np.eye(goods), np.ones(goods)])
    return Grid(rows, np.vstack([rises, -rises]))


def site_shapes(data: Survey) -> dict[str, tuple[int, ...]]:
    """The latent sites that the shipped program has for this survey."""
    goods = data.log_prices.shape[1]
    free = goods * (goods - 1 if data.linear else goods + 1) // 2
    shapes = data.structure.site_shapes() | {
        "centred_alpha": (goods - 1,),
        "centred_beta": (*data.structure.group_shape, free),
        "centred_covariance": (goods - 1, goods - 1),
        "gap": data.zeros.row.shape,
    }
    if data.demographics.shape[1]:
        shapes["centred_effect"] = (data.demographics.shape[1], goods - 1)
    if data.engel_scales is not None:
        shapes["centred_engel"] = (len(data.engel_scales), goods - 1)
    if data.student:
        shapes["error_freedom"] = ()
    return shapes


def sites_by_group(data: Survey) -> tuple[str, ...]:
    """The reported sites that have an entry for each group of `slopes_by`."""
    if data.one_index is not None:
        return ("alpha", "beta", "error_sd", "slope", "taste_sd")
    return ("alpha", "beta") if data.linear else ("alpha", "beta", "effect", "error_sd")
