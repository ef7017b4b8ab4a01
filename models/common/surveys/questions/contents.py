"""What the goods contain, such as sugar or carbon."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from demandzoo.models.common.surveys.inputs.households import SurveyInputs
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.ids import Amounts, amounts_by, is_by_id
from demandzoo.models.tables.table import Source, Table

Contents: TypeAlias = Amounts | Mapping[str, Amounts] | Source


def _in_table(source: Source, notes: list[str]) -> dict[str, Amounts]:
    """The goods are named by the column `good`, or else by the index."""
    if isinstance(source, pd.DataFrame) and "good" not in source:
        source = source.rename_axis("good").reset_index()
    table = Table.open(source, "content")
    goods = table.labels("good")
    names = [name for name in table.frame if name != table.header("good")]
    found = {name: dict(zip(goods, table.numbers(name), strict=True)) for name in names}
    table.refuse(pd.Index(goods).duplicated(), "good", "the good is repeated", "Keep one row.")
    table.problems.raise_any()
    notes += table.problems.notes
    if not found:
        raise DataError(f"{table.name}: there is only `good`. Add a column for each content.")
    return dict(found)


def read_contents(given: Contents | None, inputs: SurveyInputs, notes: list[str]) -> pd.DataFrame:
    """The amount in one unit of each good, as [good, content]. A good that is left out has none."""
    if given is None:
        return pd.DataFrame(np.zeros((len(inputs.goods), 0)))
    if isinstance(given, Mapping) and all(map(is_by_id, given.values())):
        by_name: Mapping = given
    elif is_by_id(given):
        by_name = {"content": given}
    else:
        by_name = _in_table(given, notes)
    columns = {
        str(name): amounts_by(x, inputs.goods, "content", notes) for name, x in by_name.items()
    }
    return pd.DataFrame(columns, inputs.goods).rename_axis(columns="content")
