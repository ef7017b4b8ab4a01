"""The families have one shape. `make lint` holds the direction of imports between the layers."""

import ast
import re
from pathlib import Path

import pytest

from demandzoo import registry

ROOT = Path(__file__).parents[1]
FAMILIES = sorted({family.package.split(".")[0] for family in registry.FAMILIES.values()})
PARTS = "program.py model.py definition.py claims.py inputs inference questions checks"


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_same_parts(family):
    assert set(PARTS.split()) <= {path.name for path in (ROOT / "models" / family).iterdir()}


@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_outside_a_family_imports_it(family):
    """The front door finds it through the registry, and names it for type checkers alone."""
    statement = re.compile(rf"(from|import) demandzoo\.models(\.| import .*){family}\b")
    importers = {
        path.relative_to(ROOT).as_posix()
        for top in ("zoo", "models", "kernels")
        for path in (ROOT / top).rglob("*.py")
        if statement.search(path.read_text(encoding="utf-8"))
    }
    outside = {path for path in importers if not path.startswith(f"models/{family}/")}
    assert outside == {"zoo/__init__.py"}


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
