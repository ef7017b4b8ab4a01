"""The names of the fixed posteriors, and their files. Nothing here loads JAX."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from demandzoo.models.tables.errors import DataError, suggestion

FOLDER = Path(__file__).parent / "posteriors"
DESCRIPTION = "posterior.json"
ARRAYS = "arrays.npz"
REFERENCE = "reference.csv"
PROVENANCE = "reference.json"
COORDINATES = ("tuned", "plain")


def require_known(name: str) -> None:
    known = sorted(path.parent.name for path in FOLDER.glob(f"*/{DESCRIPTION}"))
    if name not in known:
        raise DataError(
            f"There is no posterior {name!r}.{suggestion(name, known)} "
            f"Choose one of: {', '.join(known)}."
        )


def read_json(name: str, file: str) -> dict[str, Any]:
    require_known(name)
    return json.loads((FOLDER / name / file).read_text(encoding="utf-8"))


def posteriors() -> pd.DataFrame:
    """List the fixed posteriors that `dz.posterior` opens.

    Returns:
        A table by name, with each one's `family`, `dimension`, `rows` of data, and `difficulty`:
        what makes it hard to sample.

    Examples:
        >>> dz.posteriors().query("dimension < 20")
    """
    names = [path.parent.name for path in FOLDER.glob(f"*/{DESCRIPTION}")]
    table = pd.DataFrame([read_json(name, DESCRIPTION) for name in names])
    table.index = pd.Index(names, name="name")
    columns = ["family", "dimension", "rows", "difficulty"]
    return table[columns].sort_values(["family", "rows", "name"])
