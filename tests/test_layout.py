"""The families have one shape. `make lint` holds the direction of imports."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FAMILIES = ("block_rate", "translog", "market")
PARTS = "program.py model.py definition.py claims.py inputs inference questions checks"


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_same_parts(family):
    assert set(PARTS.split()) <= {path.name for path in (ROOT / "models" / family).iterdir()}


def test_no_folder_is_crowded():
    for top in ("zoo", "models", "kernels"):
        for package in (ROOT / top).rglob("__init__.py"):
            assert len(list(package.parent.glob("[a-z]*.py"))) <= 14, package.parent


@pytest.mark.parametrize(
    "path", sorted((ROOT / "models").rglob("program.py")), ids=lambda path: path.parent.name
)
def test_each_function_of_a_program_is_short(path):
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.FunctionDef):
            assert ast.get_docstring(node), node.name
            assert node.end_lineno - node.body[0].end_lineno <= 40, node.name
