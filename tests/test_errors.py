import ast
import pickle
from pathlib import Path

import pytest

import modelkit as mk

PASSED_ON = {"message", "doubt", "notice"}  # the names of warnings that were made, with their codes, elsewhere


def test_every_warning_is_given_a_code():
    sources = {path: ast.parse(path.read_text("utf-8")) for path in Path(mk.__file__).parent.rglob("*.py")}
    calls = [(name, node) for name, tree in sources.items() for node in ast.walk(tree) if isinstance(node, ast.Call)]
    bare = [(name, call) for name, call in calls if ast.unparse(call.func) == "warn" and len(call.args) < 2]
    assert [f"{name}:{call.lineno}" for name, call in bare if ast.unparse(call.args[0]) not in PASSED_ON] == []


def test_a_warning_keeps_its_code_in_the_fit_and_in_a_pickle():
    with pytest.warns(mk.ModelWarning) as raised:
        fit = mk.Model("mpg ~ wt", mk.datasets.load("mtcars"), cov_type="cluster", groups="carb").fit()
    assert [warning.message.code for warning in raised] == ["few-clusters"]
    assert [notice.code for notice in pickle.loads(pickle.dumps(fit)).warnings] == ["few-clusters"]
