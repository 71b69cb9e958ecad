"""A figure that a notebook shows once. Importing this module imports matplotlib."""

import importlib
from typing import Any

import matplotlib
from matplotlib import pyplot
from matplotlib.figure import Figure


class _ShownOnce(Figure):
    def _ipython_display_(self) -> None:
        # A notebook shows every open figure when the cell ends, so the cell's value must not show it too.
        backend = matplotlib.get_backend().lower()
        is_open = pyplot.fignum_exists(getattr(self.canvas.manager, "num", -1))
        if not (is_open and "inline" in backend):
            tools: Any = importlib.import_module("IPython.core.pylabtools")
            importlib.import_module("IPython.display").display_png(tools.print_figure(self), raw=True)


def new_figure(width: float, height: float) -> Figure:
    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)
