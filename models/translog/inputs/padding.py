"""A survey with households of no weight added, so that its arrays have common sizes."""

import numpy as np

from demandzoo.kernels.layouts import Regimes, padded_size
from demandzoo.models.common.padding import Padded, counts_for, filled_size, repeated
from demandzoo.models.translog.inputs.data import Survey, Zeros


def _filled(entries: np.ndarray) -> np.ndarray:
    """Entries repeated up to a common length, for a use in which a repeat changes nothing."""
    return np.resize(entries, padded_size(len(entries)))


def _padded_regimes(regimes: Regimes) -> Regimes:
    count = len(regimes.count)
    places = _filled(np.arange(count))
    return Regimes(regimes.goods[:, places], np.pad(regimes.count, (0, len(places) - count)))


def _padded_zeros(zeros: Zeros, households: int) -> Zeros:
    """A repeated zero has the same gap, and is not updated again."""
    beyond_the_rows = filled_size(households)
    slots = zeros.by_good.shape[1]
    by_good = np.full((len(zeros.by_good), padded_size(slots)), beyond_the_rows)
    by_good[:, :slots] = np.where(zeros.by_good < households, zeros.by_good, beyond_the_rows)
    regimes = tuple(map(_padded_regimes, zeros.regimes))
    return Zeros(_filled(zeros.row), _filled(zeros.good), by_good, regimes)


def padded_survey(data: Survey) -> Padded | None:
    """With gaps, the copies are of a household that has none, so that they add no wall.

    The density of such shares is one number, which cannot leave the copies out. So those data serve
    only to generate shares, and for the Gibbs sampler, which reads the counts.
    """
    count = len(data.shares)
    counts = dict.fromkeys(("shares", *data.structure.row_sites), counts_for(count))
    if data.one_index is not None:
        return Padded(data.take(repeated(count)), counts)
    buys_all = (data.shares > 0).all(1)
    if not buys_all.any():
        return None
    rows = np.where(counts["shares"], repeated(count), buys_all.argmax())
    grid = data.grid and data.grid._replace(households=_filled(data.grid.households))
    return Padded(data.take(rows, zeros=_padded_zeros(data.zeros, count), grid=grid), counts)
