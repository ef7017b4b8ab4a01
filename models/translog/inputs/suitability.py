"""Least-squares checks of a survey, made before any time is spent on sampling."""

import numpy as np

from demandzoo.models.translog.inputs.data import Survey, real_spending


def data_warnings(data: Survey, goods: list[str]) -> list[str]:
    """Warnings of prices that do not vary, and of demand that contradicts virtual prices."""
    x = data.log_prices
    relative = x[:, :-1] - x[:, -1:] if data.linear else x
    fixed = np.column_stack([np.ones(len(x)), data.demographics])
    residuals = relative - fixed @ np.linalg.lstsq(fixed, relative, rcond=None)[0]
    warnings = []
    if (np.linalg.svd(residuals, compute_uv=False) > 1e-6 * len(x) ** 0.5).sum() < residuals.shape[
        1
    ]:
        warnings.append(
            "Some prices do not vary apart from the others, the budget and the demographics, so "
            "part of beta rests on its prior and on functional form. Add data with other prices."
        )
    if are_too_many_rare(data):
        warnings.append(
            f"{len(rare_goods(data))} goods are bought by under half of the households. With so "
            'many, free slopes seldom converge. Use slopes="one-index".'
        )
    if names := inelastic_goods(data, goods):
        warnings.append(
            f"The data contradict virtual prices: the shares of {', '.join(names)} rise with their "
            "own prices, so demand looks inelastic, and virtual prices need elastic demand for any "
            'good with zeros. The price effects will be forced towards zero. Use corners="tobit"'
            f"{'' if data.one_index is None else ', with free slopes'}."
        )
    return warnings


def rare_goods(data: Survey) -> np.ndarray:
    """The places of the goods that most households do not buy."""
    return np.flatnonzero((data.shares == 0).mean(0) > 0.5)


def are_too_many_rare(data: Survey) -> bool:
    """Whether the gaps of free slopes are likely to defeat every sampler.

    Five rare goods do so if their buyers' shares are as skewed as in real surveys.
    """
    rare = data.shares[:, rare_goods(data)]
    if data.tobit or data.one_index is not None or rare.shape[1] < 5:
        return False
    bought = np.where(rare > 0, rare, np.nan)
    mean_over_median = np.nanmean(bought, 0) / np.nanmedian(bought, 0)
    return rare.shape[1] >= 12 or np.median(mean_over_median) > 1.6


def inelastic_goods(data: Survey, goods: list[str], least_z: float = 3) -> list[str]:
    """Goods with zeros whose share rises with their own price, by `least_z` robust errors."""
    if data.tobit:
        return []
    design = np.column_stack([data.log_prices, np.ones(len(data.shares)), data.demographics])
    own_price = np.eye(len(goods), design.shape[1])  # [good, term]: picks out the own-price effects
    if data.engel_scales is not None:  # a rise in one price, at the same real spending
        powers = real_spending(data)[:, None] ** np.arange(2, len(data.engel_scales) + 1)
        design = np.column_stack([design, powers])
        own_price = np.eye(len(goods)) - data.shares.mean(0)[:, None]
        own_price = np.pad(own_price, ((0, 0), (0, design.shape[1] - len(goods))))
    least_squares = np.linalg.pinv(design, rcond=1e-8)
    coefficients = least_squares @ data.shares
    residuals = data.shares - design @ coefficients
    errors = np.linalg.norm(own_price @ least_squares * residuals.T, axis=1)
    errors *= (len(design) / max(len(design) - design.shape[1], 1e-30)) ** 0.5
    rising = (np.diag(own_price @ coefficients) > least_z * errors + 1e-9) & (data.shares == 0).any(
        0
    )
    return [good for good, flagged in zip(goods, rising, strict=True) if flagged]
