"""A regular grid of places to predict at."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, QhullError

from modelkit.errors import ModelError, check_count, check_flag, check_number
from modelkit.formula.design import Design
from modelkit.formula.frame import Frame
from modelkit.formula.recipe import Recipe
from modelkit.formula.terms import read_formula
from modelkit.numerics.arrays import BoolArray, FloatArray, require_memory
from modelkit.spatial.sites import check_coords, coordinate_inputs, read_coordinates


def grid(
    data: object, coords: str | Sequence[str], *, n: int | None = None, step: float | None = None, hull: bool = False
) -> pd.DataFrame:
    """Equally spaced points that cover the sites in `data`, under the same column names.

    n: the number of points along the longest side; by default 100, or 30 in three dimensions.
    step: instead of `n`, the distance between points.
    hull: whether to keep only the points in the convex hull of the sites.

    >>> grid({"x": [0, 4], "y": [0, 2]}, ["x", "y"], step=2).to_dict("list")
    {'x': [0.0, 2.0, 4.0, 0.0, 2.0, 4.0], 'y': [0.0, 0.0, 0.0, 2.0, 2.0, 2.0]}
    """
    names, frame = check_coords(coords, False), Frame.of(data)
    if n is not None and step is not None:
        raise ModelError("Give the number of points n or their step, not both.")
    recipe = Recipe(read_formula("~ 1", frame.names, ())).with_inputs(coordinate_inputs(names), frame)
    sites = read_coordinates(Design.build(recipe, frame), names)
    low, sides = sites.min(axis=1), np.ptp(sites, axis=1)
    if step is None:
        step = sides.max() / (check_count("n", (30 if len(names) == 3 else 100) if n is None else n, least=2) - 1) or 1
    step = check_number("step", step, above=0)
    counts = [math.ceil(min(float(side) / step, 1e18) - 1e-9) + 1 for side in sides]
    size = math.prod(counts)
    require_memory(3.0 * len(names) * size, f"A grid of {size:,} points", "Use a larger step or a smaller n.")
    offsets = step * np.indices(counts[::-1]).reshape(len(names), -1)[::-1]
    if check_flag("hull", hull) and len(names) > 1:
        offsets = offsets[:, _in_hull(sites - low[:, None], offsets)]
    return pd.DataFrame(dict(zip(names, low[:, None] + offsets, strict=True)))


def _in_hull(sites: FloatArray, points: FloatArray) -> BoolArray:
    try:
        faces = ConvexHull(sites.T).equations
    except QhullError:
        raise ModelError("The sites enclose no area or volume, so they have no hull. Pass hull=False.") from None
    inside = np.ones(points.shape[1], dtype=bool)
    for face in faces:
        inside &= face[:-1] @ points + face[-1] <= 1e-9 * sites.max()
    return inside
