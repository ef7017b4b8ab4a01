"""Data frames as plain arrays and JSON, so that saving them needs no pickle."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from demandzoo.models.tables.files import written

Arrays = dict[str, np.ndarray]
Column: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray


def _for_json(value: object) -> str | float:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | bool | int | float) else str(value)


def _pack_column(cells: pd.Series | pd.Index, key: str, arrays: Arrays) -> dict[str, object]:
    """Numbers and dates are stored as they are. Anything else is codes into a list of levels."""
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biufM":
        arrays[key] = np.asarray(cells)
        return {}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        values = pd.Categorical(cells)
        arrays[key] = values.codes
        return {"levels": list(map(_for_json, values.categories)), "ordered": bool(values.ordered)}
    codes, levels = pd.factorize(cells)
    arrays[key] = codes
    return {"levels": list(map(_for_json, levels))}


def _unpack_column(layout: Mapping[str, Any], values: np.ndarray) -> Column:
    if "levels" not in layout:
        return values
    if "ordered" in layout:
        return pd.Categorical.from_codes(values, layout["levels"], layout["ordered"])
    cells = np.array([*layout["levels"], np.nan], dtype=object)[values]
    return pd.Series(cells, dtype=object).infer_objects().array


def pack(frame: pd.DataFrame, name: str, arrays: Arrays) -> dict[str, object]:
    """Put the frame's values in `arrays`, and return the layout that reads them back."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    parts = {"index": levels, "columns": [frame[column] for column in frame]}
    layout: dict[str, object] = {
        part: [
            {"name": None if cells.name is None else _for_json(cells.name)}
            | _pack_column(cells, f"{name}.{part}.{place}", arrays)
            for place, cells in enumerate(columns)
        ]
        for part, columns in parts.items()
    }
    if written.KEY in frame.attrs:
        layout[written.KEY] = frame.attrs[written.KEY]
    return layout


def unpack(layout: Mapping[str, Any], name: str, arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The frame that `pack` stored under this name."""

    def read(part: str) -> list[tuple[object, Column]]:
        return [
            (each["name"], _unpack_column(each, arrays[f"{name}.{part}.{place}"]))
            for place, each in enumerate(layout[part])
        ]

    names, levels = zip(*read("index"), strict=True)
    index = pd.MultiIndex.from_arrays(levels, names=names)
    frame = pd.DataFrame(dict(read("columns")))
    if written.KEY in layout:
        frame.attrs[written.KEY] = layout[written.KEY]
    return frame.set_axis(index if len(names) > 1 else index.get_level_values(0))
