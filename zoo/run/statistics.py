"""Effective sample sizes and R-hat, for all parameters at once, from [parameter, chain, draw].

They are those of Vehtari and others (2021), and the tests hold them to ArviZ's. ArviZ takes 0.8 s
to import, which is longer than a small fit takes to sample. It then takes 0.33 s on 100 parameters
of 4,000 draws, against 0.07 s here.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri


def halves(draws: np.ndarray) -> np.ndarray:
    """Split each chain in two, so that a drift shows as a difference between chains."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Rank-normalise each parameter over all chains. Equal draws share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    order = np.argsort(flat, axis=1)
    count = flat.shape[1]
    scores = np.empty(flat.shape)
    ranks = np.arange(2 * count - 1) / 2 + 1
    by_rank = ndtri((ranks - 3 / 8) / (count + 1 / 4))
    for row, values, places in zip(scores, flat, order, strict=True):
        firsts = np.flatnonzero(np.diff(values[places], prepend=np.nan) != 0)
        ties = np.diff(firsts, append=count)
        row[places] = np.repeat(by_rank[2 * firsts + ties - 1], ties)
    return scores.reshape(draws.shape)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The ESS of the mean, by Geyer's initial monotone sequence. Split the chains first."""
    count = len(draws)
    chains, length = draws.shape[1:]
    padded = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(draws - draws.mean(2, keepdims=True), padded)
    covariance = fft.irfft((np.abs(spectrum) ** 2).mean(1), padded)[:, :length] / length
    pooled = covariance[:, :1] + draws.mean(2).var(1, ddof=1, keepdims=True)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / pooled
    correlation[:, 0] = 1
    pairs = correlation[:, : 2 * max((length - 1) // 2, 1)].reshape(count, -1, 2).sum(2)
    last = np.cumprod(pairs[:, :-1] > 0, axis=1).sum(1)
    before = np.arange(pairs.shape[1]) < last[:, None]
    even = correlation[np.arange(count), 2 * last]
    final = pairs[np.arange(count), last]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * before).sum(1) - 1
    time += even * ((even > 0) | (final >= 0))
    size = chains * length
    return np.where(pooled[:, 0] == 0, size, size / np.maximum(time, 1 / np.log10(size)))


def tail_size(draws: np.ndarray) -> np.ndarray:
    """The tail ESS: the smaller of those for the 5% and 95% quantiles."""
    ends = np.quantile(draws, [0.05, 0.95], axis=(1, 2))
    return np.minimum(*(effective_size(halves(draws <= x[:, None, None]) * 1.0) for x in ends))


def _r_hat(scores: np.ndarray) -> np.ndarray:
    within = scores.var(2, ddof=1).mean(1)
    length = scores.shape[2]
    return np.sqrt(scores.mean(2).var(1, ddof=1) / within + (length - 1) / length)


def _nested(scores: np.ndarray, families: int) -> np.ndarray:
    members = [scores[:, family::families] for family in range(families)]
    within = [x.mean(2).var(1, ddof=1) + x.var(2, ddof=1).mean(1) for x in members]
    between = np.var([x.mean((1, 2)) for x in members], axis=0, ddof=1)
    return np.sqrt(1 + between / np.mean(within, axis=0))


def _bulk_and_folded(draws: np.ndarray) -> list[np.ndarray]:
    folded = np.abs(draws - np.median(draws, axis=(1, 2), keepdims=True))
    return [normal_scores(draws), normal_scores(folded)]


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat: the larger of those for location and for scale."""
    return np.maximum(*map(_r_hat, _bulk_and_folded(halves(draws))))


def nested_r_hat(draws: np.ndarray, families: int) -> np.ndarray:
    """The nested R-hat (Margossian and others 2024). Chain c is of family c % `families`.

    It asks whether the families have forgotten their starts, and not whether each chain has mixed.
    A drift that all families share shows in the halves of the run, which count as families too.
    """
    half = draws.shape[2] // 2
    whole = draws[:, : draws.shape[1] // families * families, : 2 * half]
    split = whole.reshape(len(draws), -1, families, 2, half).reshape(len(draws), -1, half)
    return np.maximum(*(_nested(scores, 2 * families) for scores in _bulk_and_folded(split)))
