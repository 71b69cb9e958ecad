import ast
import graphlib
from pathlib import Path

import modelkit

ROOT = Path(modelkit.__file__).parent
MODULES = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imported_by(path):
    """Imports inside functions and for type checkers count too. A package's own __init__ only passes names on."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)} & set(MODULES)


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set(imported_by(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)
