"""Imports run one way, and the families have one shape."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FAMILIES = ("block_rate", "translog", "market")
FILES = "inputs data program coordinates gibbs model economics questions plots simulate replicate"


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("kernels", "kernels"),
        ("models/common", r"kernels|models\.common"),
        *((f"models/{name}", rf"kernels|models\.(common|{name})") for name in FAMILIES),
    ],
)
def test_imports_run_one_way(folder, allowed):
    text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / folder).rglob("*.py"))
    imported = re.findall(r"^ *(?:from|import) (demandzoo\S*)", text, re.MULTILINE)
    assert imported
    assert [name for name in imported if not re.match(rf"demandzoo\.({allowed})", name)] == []


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_same_files(family):
    assert set(FILES.split()) <= {path.stem for path in (ROOT / "models" / family).glob("*.py")}
