"""Parquet and Stata files, whose columns have types already."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.files.grids import SPLIT
from demandzoo.models.tables.limits import within

_NO_ANSWER = re.compile(
    r"\b(refus|missing|unknown|dk|n/?a\b|no (answer|response|data)|not? (know|applic|stated|avail"
    r"|answer|asked|report)|don.?t know|non.?response)",
    re.I,
)


def read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    within("rows", pyarrow.parquet.read_metadata(path).num_rows, path, SPLIT)
    return pd.read_parquet(path)


def _as_numbers(
    codes: pd.Series, labels: dict[int, str], place: str, notes: list[str]
) -> pd.Series:
    """A column of numbers of which a few have labels, such as 99 for "refused"."""
    blank = [code for code, label in labels.items() if _NO_ANSWER.search(label)]
    readings = (
        f"{code:g} ('{label}') as {'missing' if code in blank else 'that number'}"
        for code, label in labels.items()
    )
    notes.append(f"{place}: only a few values have labels. Read {first_few(readings)}.")
    return codes.mask(codes.isin(blank))


def _as_categories(
    codes: pd.Series, labels: dict[int, str], place: str, notes: list[str]
) -> pd.Categorical:
    """Codes that share a label, which pandas would refuse, are kept apart."""
    coded = pd.Categorical(codes, ordered=True)
    names = [labels.get(code, code) for code in coded.categories]
    repeated = np.flatnonzero(pd.Index(names).duplicated(keep=False))
    for each in repeated:
        names[each] = f"{names[each]} ({int(coded.categories[each])})"
    if len(repeated):
        notes.append(
            f"{place}: codes that share a label are kept apart, as "
            f"{first_few(repr(names[each]) for each in repeated)}."
        )
    return coded.rename_categories(names)


def read_stata(path: Path, notes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The table, and its columns of months. A column is categories if most values have labels."""
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = reader.value_labels()
        # Nothing public says which column has which labels, or which format.
        columns = list(zip(frame, reader._lbllist, reader._fmtlist, strict=True))
    for column, set_name, _ in columns:
        if set_name in label_sets:
            values = frame[column].dropna().unique()
            labels = {x: label_sets[set_name][x] for x in values if x in label_sets[set_name]}
            answers = [label for label in labels.values() if not _NO_ANSWER.search(label)]
            is_numbers = len(values) - len(labels) > len(answers)
            convert = _as_numbers if is_numbers else _as_categories
            if labels:
                frame[column] = convert(frame[column], labels, f"{path}, column '{column}'", notes)
    return frame, [column for column, _, style in columns if style.startswith("%tm")]
