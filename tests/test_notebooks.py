"""Run the teaching notebooks in a real kernel. Their prose quotes the stored outputs, so those must stay true."""

import os
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def kernel_environment(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])))


def shown(cell):
    """Each output as its text. Pictures, and the digits in a cell tagged "random", may differ between machines."""
    outputs = [output.data for output in cell.outputs if "data" in output]
    is_random = "random" in cell.metadata.get("tags", [])
    return ["picture" if "image/png" in data else "text" if is_random else data["text/plain"] for data in outputs]


def run(notebook):
    nbclient.execute(notebook, timeout=600)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", sorted((ROOT / "docs/notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_shows_what_is_stored_in_it(path):
    notebook = nbformat.read(path, as_version=4)
    stored = [shown(cell) for cell in notebook.cells if cell.cell_type == "code"]
    assert ["picture"] in stored
    assert [shown(cell) for cell in run(notebook)] == stored


def test_a_figure_is_shown_once_whether_or_not_it_is_the_cells_value():
    start = "import modelkit as mk; fit = mk.Model('extra ~ group', mk.datasets.load('sleep')).fit()"
    sources = [start, "fit.plot_fit()", "figure = fit.plot_fit()", "figure", "fit.plot_fit(); fit.plot_fit()"]
    cells = run(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources]))
    assert [shown(cell) for cell in cells] == [[], ["picture"], ["picture"], ["picture"], ["picture", "picture"]]
