"""The pictures of a kriging fit."""

from typing import TYPE_CHECKING

import numpy as np

from modelkit.errors import ModelError
from modelkit.estimators.krige.response import FieldResponse
from modelkit.plots.diagnostics import normal_qq
from modelkit.plots.spatial import frame_map, mark_sites, surface_map, transect
from modelkit.plots.style import GREY, label_axes, panels, scatter
from modelkit.spatial.grids import grid
from modelkit.spatial.sites import read_coordinates
from modelkit.spatial.variograms import default_cutoff, of_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SITES = 5000  # for the variogram and the QQ plot


def draw_maps(response: FieldResponse, newdata: object) -> "Figure":
    return _draw_surface(response, newdata, 0)[0]


def draw_overview(response: FieldResponse) -> "Figure":
    survey = response.predictor.survey
    figure, (left, right) = _draw_surface(response, _default_places(response), 2)
    rows = np.sort(np.random.default_rng(0).permutation(response.design.n)[:MOST_SITES])
    (predicted, se), own = response.left_out(rows), survey.order[rows]
    residuals, zscores = response.residuals("trend")[own], (response.observed[own] - predicted) / se
    turned = any(part.anisotropy for part in response.predictor.surface.model.parts)
    try:
        cutoff = default_cutoff(response.design, survey.coords, survey.sites.geographic)
        of_residuals(response.design, survey.sites[rows], residuals, cutoff, turned).plot(
            response.predictor.surface.model, ax=left
        )
        left.set_title("Variogram about the trend", fontsize="medium")
    except ModelError:
        left.text(0.5, 0.5, "Too few pairs for a variogram", ha="center", transform=left.transAxes)
    if np.isfinite(zscores).sum() > 1:
        normal_qq(right, zscores[np.isfinite(zscores)])
    label_axes(right, "Normal quantiles", "z-scores", "Leave-one-out errors")
    return figure


def _default_places(response: FieldResponse) -> object:
    """A grid, at the middle height in three dimensions; but if the trend needs other columns, some of the sites."""
    design, coords = response.design, response.predictor.survey.coords
    inputs = {name: item for name, item in design.recipe.inputs.items() if item.predicts}
    data = design.data.to_pandas(design.kept)
    needs_more = "offset" in inputs or set(design.recipe.for_prediction().column_names()) & set(data) - set(coords)
    if needs_more or any(data[name].dtype.kind == "M" for name in coords):
        return None if design.n <= MOST_SITES or "offset" in inputs else data.iloc[:: design.n // MOST_SITES]
    places = grid(data, coords[:2], n=80 if len(coords) > 1 else 400)
    places = places.clip(data[list(places)].min(), data[list(places)].max(), axis=1)
    return places.assign(**{name: data[name].median() for name in coords[2:]})


def _draw_surface(response: FieldResponse, newdata: object, spare: int) -> "tuple[Figure, list[Axes]]":
    """A figure with the two maps, after `spare` empty panels."""
    coords, rows = response.predictor.survey.coords, response.predictor.read(response.design, newdata)
    points, sites = read_coordinates(rows, coords), read_coordinates(response.design, coords)
    if not rows.n:
        raise ModelError("The new data has no complete rows, so there is nothing to map.")
    if len(coords) == 3 and not spare and np.ptp(points[2]) and len(np.unique(points[:2], axis=1).T) < rows.n:
        raise ModelError(f"A map shows one level of {coords[2]!r}. Pass the rows of one level.")
    answers = response.predictor.band(rows, 0.05)
    figure, axes = panels(spare + 2, size=(5, 4))
    level = f" at {coords[2]} = {points[2, 0]:.4g}" if len(coords) == 3 and not np.ptp(points[2]) else ""
    name = "mean of " * (not response.is_linear) + response.design.response_name
    shown = (("fit", "Prediction", name, "viridis"), ("se", "Standard error", "se", "magma"))
    for ax, (column, title, label, colours) in zip(axes[spare:], shown, strict=True):
        if len(coords) == 1:
            transect(ax, points[0], answers[column], (answers["lwr"], answers["upr"]) if column == "fit" else None)
            if column == "fit":
                scatter(ax, sites[0], response.observed, GREY)
            label_axes(ax, coords[0], label, title)
            continue
        is_image = surface_map(ax, points[:2], answers[column], label, colours)
        if is_image and column == "se":
            mark_sites(ax, sites[:2])
        frame_map(ax, coords, title + level, points[1] if response.predictor.survey.sites.geographic else None)
    return figure, axes[:spare]
