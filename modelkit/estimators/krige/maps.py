"""The pictures of a kriging fit."""

from typing import TYPE_CHECKING

import numpy as np

from modelkit.errors import ModelError
from modelkit.plots.diagnostics import normal_qq
from modelkit.plots.spatial import frame_map, mark_sites, surface_map, transect
from modelkit.plots.style import GREY, label_axes, panels, scatter
from modelkit.spatial.grids import grid
from modelkit.spatial.sites import read_coordinates
from modelkit.spatial.variograms import default_cutoff, of_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from modelkit.estimators.krige.results import FieldResults

MOST_SITES = 5000  # for the variogram and the QQ plot


def draw_maps(fit: "FieldResults", newdata: object) -> "Figure":
    return _draw_surface(fit, newdata, 0)[0]


def draw_overview(fit: "FieldResults") -> "Figure":
    survey = fit._survey
    figure, (left, right) = _draw_surface(fit, _default_places(fit), 2)
    rows = np.sort(np.random.default_rng(0).permutation(fit.design.n)[:MOST_SITES])
    residuals, zscores = fit._plotted_residuals(rows)
    turned = any(part.anisotropy for part in fit.covariance.parts)
    try:
        cutoff = default_cutoff(fit.design, survey.coords, survey.sites.geographic)
        of_residuals(fit.design, survey.sites[rows], residuals, cutoff, turned).plot(fit.covariance, ax=left)
        left.set_title("Variogram about the trend", fontsize="medium")
    except ModelError:
        left.text(0.5, 0.5, "Too few pairs for a variogram", ha="center", transform=left.transAxes)
    if np.isfinite(zscores).sum() > 1:
        normal_qq(right, zscores[np.isfinite(zscores)])
    label_axes(right, "Normal quantiles", "z-scores", "Leave-one-out errors")
    return figure


def _default_places(fit: "FieldResults") -> object:
    """A grid, at the middle height in three dimensions; but if the trend needs other columns, some of the sites."""
    design, coords = fit.design, fit._survey.coords
    inputs = {name: item for name, item in design.recipe.inputs.items() if item.predicts}
    data = design.data.to_pandas(design.kept)
    needs_more = "offset" in inputs or set(design.recipe.for_prediction().column_names()) & set(data) - set(coords)
    if needs_more or any(data[name].dtype.kind == "M" for name in coords):
        return None if design.n <= MOST_SITES or "offset" in inputs else data.iloc[:: design.n // MOST_SITES]
    places = grid(data, coords[:2], n=80 if len(coords) > 1 else 400)
    places = places.clip(data[list(places)].min(), data[list(places)].max(), axis=1)
    return places.assign(**{name: data[name].median() for name in coords[2:]})


def _draw_surface(fit: "FieldResults", newdata: object, spare: int) -> "tuple[Figure, list[Axes]]":
    """A figure with the two maps, after `spare` empty panels."""
    coords, rows = fit._survey.coords, fit._rows(newdata)
    points, sites = read_coordinates(rows, coords), read_coordinates(fit.design, coords)
    if not rows.n:
        raise ModelError("The new data has no complete rows, so there is nothing to map.")
    if len(coords) == 3 and not spare and np.ptp(points[2]) and len(np.unique(points[:2], axis=1).T) < rows.n:
        raise ModelError(f"A map shows one level of {coords[2]!r}. Pass the rows of one level.")
    answers = fit._interval(rows, "confidence", 0.05, False)
    figure, axes = panels(spare + 2, size=(5, 4))
    level = f" at {coords[2]} = {points[2, 0]:.4g}" if len(coords) == 3 and not np.ptp(points[2]) else ""
    shown = (("fit", "Prediction", fit._surface_name, "viridis"), ("se", "Standard error", "se", "magma"))
    for ax, (column, title, label, colours) in zip(axes[spare:], shown, strict=True):
        if len(coords) == 1:
            transect(ax, points[0], answers[column], (answers["lwr"], answers["upr"]) if column == "fit" else None)
            if column == "fit":
                scatter(ax, sites[0], fit._observed, GREY)
            label_axes(ax, coords[0], label, title)
            continue
        is_image = surface_map(ax, points[:2], answers[column], label, colours)
        if is_image and column == "se":
            mark_sites(ax, sites[:2])
        frame_map(ax, coords, title + level, points[1] if fit._survey.sites.geographic else None)
    return figure, axes[:spare]
