"""The families have one shape. `make lint` holds the direction of imports."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FAMILIES = ("block_rate", "translog", "market")
FILES = (
    "inputs data program definition coordinates sampling gibbs economics questions checks model "
    "plots simulate replicate"
)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_same_files(family):
    assert set(FILES.split()) <= {path.stem for path in (ROOT / "models" / family).glob("*.py")}
