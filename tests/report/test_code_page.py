"""What the package prints can be written in cp1252, in which Western Windows writes files and pipes."""

import ast
from pathlib import Path

import pytest

import modelkit as mk

PACKAGE = Path(mk.__file__).parent
NEVER_PRINTED = ("re.", "str.maketrans", "label_axes", "ax.")  # calls that take patterns, or text for figures


def texts(node):
    """The strings in the code, but for docstrings."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if not (is_docstring or (isinstance(node, ast.Call) and ast.unparse(node.func).startswith(NEVER_PRINTED))):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def beyond_the_page(text):
    return {character for character in text if not character.encode("cp1252", "ignore")}


def test_every_heading_note_warning_and_error_in_the_source():
    found = [
        f"{path.relative_to(PACKAGE)}, line {text.lineno}: {characters}"
        for path in PACKAGE.rglob("*.py")
        if "plots" not in path.relative_to(PACKAGE).parts
        for text in texts(ast.parse(path.read_text(encoding="utf-8")))
        if (characters := beyond_the_page(text.value))
    ]
    assert not found


@pytest.mark.parametrize("name", mk.datasets.names())
def test_descriptions_of_data_sets(name):
    assert not beyond_the_page(str(mk.datasets.describe(name)))
