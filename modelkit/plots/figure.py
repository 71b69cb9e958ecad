"""A figure that a notebook shows once. Importing this module imports matplotlib."""

from typing import Any

import matplotlib
from matplotlib import pyplot
from matplotlib.figure import Figure


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> None:
        # A notebook shows every open figure when the cell ends, so one that is being shown already is closed.
        if "inline" in matplotlib.get_backend().lower():
            pyplot.close(self)


def new_figure(width: float, height: float) -> Figure:
    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)
