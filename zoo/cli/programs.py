"""Printing a family's program as one file, and finding the model function in a user's file."""

import ast
import inspect
import re
import runpy
import sys
from pathlib import Path
from types import FunctionType

from demandzoo.models.common.inputs import Program
from demandzoo.models.tables.errors import DataError

_RUN_NAME = "edited_program"


def _parts(module_name: str) -> tuple[str, list[ast.stmt], list[ast.FunctionDef]]:
    """A module's text, its imports and its functions."""
    text = inspect.getsource(sys.modules[module_name])
    body = ast.parse(text).body
    imports: list[ast.stmt] = [x for x in body if isinstance(x, ast.Import | ast.ImportFrom)]
    return text, imports, [x for x in body if isinstance(x, ast.FunctionDef)]


def _names_in(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def printed_source(program: Program) -> str:
    """The program's module, with the functions that it takes from another program written out.

    So every prior can be edited in the one file.
    """
    text, imports, _ = _parts(program.__module__)
    for statement in imports:
        if isinstance(statement, ast.ImportFrom) and str(statement.module).endswith(".program"):
            text = _inlined(text, statement, imports)
    return text


def _inlined(text: str, statement: ast.ImportFrom, imports: list[ast.stmt]) -> str:
    """`text`, with the functions that `statement` imports, and all that they need, in its place."""
    other_text, other_imports, functions = _parts(str(statement.module))
    needed = {alias.name for alias in statement.names}
    for _ in functions:  # a chain of calls is no longer than this
        needed = needed.union(*(_names_in(each) for each in functions if each.name in needed))
    present = {alias.asname or alias.name for each in imports for alias in vars(each)["names"]}
    lines = []
    for each in other_imports:
        wanted = [x for x in vars(each)["names"] if (x.asname or x.name) in needed - present]
        if wanted:
            vars(each)["names"] = wanted
            lines.append(ast.unparse(each) + "\n")
    text = text.replace(f"{ast.get_source_segment(text, statement)}\n", "".join(lines))
    bodies = [ast.get_source_segment(other_text, x) for x in functions if x.name in needed]
    return text + "".join(f"\n\n{body}\n" for body in bodies)


def _main_functions(functions: dict[str, FunctionType], text: str) -> list[str]:
    """The names of the functions that no other function in the file uses."""
    used: set[str] = set()
    for node in ast.parse(text).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            used |= _names_in(node) - {node.name}
    return [name for name in functions if name not in used]


def program_in(given: str) -> Program:
    """Run FILE.py, and return its model function, or the one that FILE.py:FUNCTION names."""
    path, _, name = given.rpartition(":") if re.search(r":\w+$", given) else (given, "", "")
    if not Path(path).is_file():
        raise DataError(f"--program: there is no file {path}. Start one with `demandzoo source`.")
    functions = {
        key: value
        for key, value in runpy.run_path(path, run_name=_RUN_NAME).items()
        if inspect.isfunction(value) and value.__module__ == _RUN_NAME
    }
    candidates = _main_functions(functions, Path(path).read_text(encoding="utf-8-sig"))
    if name in functions:
        return functions[name]
    if not name and len(candidates) == 1:
        return functions[candidates[0]]
    example = next(iter(candidates or functions), "FUNCTION")
    choices = f" It could be any of: {', '.join(candidates)}." * (len(candidates) > 1)
    raise DataError(f"--program: name one function of {path}, as in {path}:{example}.{choices}")
