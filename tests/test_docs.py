"""Run each page's `python` blocks in order. A `text` block right after one is what it must print."""

import re
import runpy
import sys
import types
import warnings
from pathlib import Path

import pytest

import modelkit as mk
from modelkit import registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE)


def trimmed(text):
    return "\n".join(line.rstrip() for line in text.expandtabs().strip("\n").splitlines())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_print_what_the_page_shows(page, capsys, monkeypatch, tmp_path):
    main = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))
    monkeypatch.chdir(tmp_path)
    for example in EXAMPLE.finditer(page.read_text("utf-8")):
        code, output = example.groups()
        with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):
            exec(code, vars(main))  # noqa: S102
        printed = capsys.readouterr().out
        if output is not None:
            assert trimmed(printed) == trimmed(output)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_example_script_prints_both_tables(capsys):
    runpy.run_path(ROOT / "docs/examples/first_fits.py")
    printed = capsys.readouterr().out
    assert "waiting      0.075628   0.002219   34.09   <2e-16 ***" in printed
    assert "spray        5   2669   533.8    34.7 <2e-16 ***" in printed
