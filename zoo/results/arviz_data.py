"""Handing draws to ArviZ, in the form that the installed version takes."""

import warnings
from types import ModuleType
from typing import Any

import xarray as xr


def arviz() -> ModuleType:
    """ArviZ, loaded late because it is slow to import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0, and we support both
        import arviz

    return arviz


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """These groups, as the installed ArviZ takes them."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
