"""Pictures of posterior distributions, and of the chains that sample them."""

from typing import TYPE_CHECKING

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import BLUE, band, label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 40
MOST_STEPS = 2000  # of a chain that are drawn


def traces(ax: "Axes", name: str, chains: FloatArray) -> None:
    """A line for each chain. A quantity that ranges over orders of magnitude gets a log axis."""
    steps = np.arange(0, chains.shape[1], -(-chains.shape[1] // MOST_STEPS))
    ax.plot(steps + 1, chains[:, steps].T, linewidth=0.5, alpha=0.7)
    if _spans_magnitudes(chains):
        ax.set_yscale("log")
    label_axes(ax, "Draw", name)


def histograms(ax: "Axes", name: str, chains: FloatArray) -> None:
    """The outline of each chain's histogram."""
    values = _on_axis(ax, name, chains)
    edges = np.histogram_bin_edges(values, BINS)
    for chain in values:
        ax.stairs(np.histogram(chain, edges, density=True)[0], edges if values is chains else np.exp(edges))


def density_from_quantiles(ax: "Axes", name: str, probabilities: FloatArray, quantiles: FloatArray) -> None:
    """The density that has these quantiles, shaded over its middle 95%."""
    density = np.gradient(probabilities, _on_axis(ax, name, quantiles))
    middle = np.abs(probabilities - 0.5) <= 0.4751
    band(ax, quantiles[middle], 0 * density[middle], density[middle])
    ax.plot(quantiles, density, color=BLUE)
    ax.set_ylim(bottom=0)


def _spans_magnitudes(values: FloatArray) -> bool:
    return bool(values.min() > 0 and values.max() > 10 * np.median(values))


def _on_axis(ax: "Axes", name: str, values: FloatArray) -> FloatArray:
    """Label the axes, and give the values on the scale on which the density is to be taken."""
    if not _spans_magnitudes(values):
        label_axes(ax, name, "Density")
        return values
    ax.set_xscale("log")
    label_axes(ax, name, "Density of the logarithm")
    return np.log(values)
