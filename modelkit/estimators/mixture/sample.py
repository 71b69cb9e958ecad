"""What the finite and the Dirichlet-process mixture share: standard units, first clusters, and a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, counted
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.normal_mixture import Normals
from modelkit.results.variables import checked_variables, variable_names

VARIANCES = ("separate", "common")


@dataclass(frozen=True)
class StandardSample:
    """The rows in standard units and sorted, so that neither units nor their order can affect a fit."""

    points: FloatArray
    centre: FloatArray
    spread: FloatArray

    @staticmethod
    def of(design: Design, estimator: str) -> "StandardSample":
        values = checked_variables(design, estimator)
        n, d = values.shape
        if n <= d:
            raise ModelError(f"{estimator} needs more than {counted(d, 'row')} for {d} variables, and has {n}.")
        values = values[np.lexsort(values.T[::-1])]
        origin = values[n // 2]
        span = np.ptp(values, axis=0)
        if not ((span > 1e-100) & (span < 1e100)).all():
            raise ModelError("The range of a variable is too large or too small to be squared. Rescale it.")
        offset, spread = (values - origin).mean(axis=0), (values - origin).std(axis=0)
        points = (values - origin - offset) / spread
        unexplained = np.abs(np.diagonal(np.linalg.qr(points, mode="r"))) / np.sqrt(n)
        if (unexplained < 1e-6).any():
            name = variable_names(design)[int((unexplained < 1e-6).argmax())]
            raise ModelError(f"{name} is a linear function of other variables, so they have no density. Leave it out.")
        return StandardSample(np.asfortranarray(points), origin + offset, spread)

    @property
    def log_jacobian(self) -> float:
        """What the log likelihood gains on the way back to the data's units."""
        return -len(self.points) * float(np.log(self.spread).sum())

    def in_data_units(self, normals: Normals) -> Normals:
        covariances = normals.covariances * np.outer(self.spread, self.spread)
        return Normals(normals.weights, self.centre + self.spread * normals.means, covariances)


def k_means(points: FloatArray, count: int, rng: np.random.Generator, far_apart: bool = True) -> IntArray:
    """Cluster labels after a few steps of k-means from random rows; with `far_apart`, chosen as in k-means++."""
    centres = [points[rng.integers(len(points))]]
    distances = np.sum((points - centres[0]) ** 2, axis=1)
    while len(centres) < count and distances.any():
        chances = distances if far_apart else np.sign(distances)
        centres.append(points[rng.choice(len(points), p=chances / chances.sum())])
        distances = np.minimum(distances, np.sum((points - centres[-1]) ** 2, axis=1))
    means = np.array(centres)
    for _ in range(5 if far_apart else 1):
        # The small term settles a row midway between two means, which rounding would otherwise decide.
        closeness = 2 * points @ means.T - np.sum(means**2, axis=1) + 1e-9 * np.arange(len(means))
        labels: IntArray = closeness.argmax(axis=1)
        means = label_means(points, labels, len(means))
    return labels


def label_sums(points: FloatArray, labels: IntArray, count: int) -> FloatArray:
    """The sum of the points under each of `count` labels."""
    return np.column_stack([np.bincount(labels, column, count) for column in points.T])


def label_means(points: FloatArray, labels: IntArray, count: int) -> FloatArray:
    """Their means; zero for a label that no point has."""
    return label_sums(points, labels, count) / np.maximum(np.bincount(labels, minlength=count), 1)[:, None]


def distinct_rows(points: FloatArray) -> int:
    """The number of different rows among sorted ones."""
    return 1 + int(np.diff(points, axis=0).any(axis=1).sum())


def component_frame(weights: FloatArray, means: FloatArray, sds: FloatArray, variables: list[str]) -> pd.DataFrame:
    """Columns `weight`, `mean` and `sd`; with several variables, `mean_x` and `sd_x` for each variable x."""
    suffixes = [""] if len(variables) == 1 else [f"_{name}" for name in variables]
    names = ["weight", *(kind + suffix for kind in ("mean", "sd") for suffix in suffixes)]
    index = pd.RangeIndex(1, len(weights) + 1, name="component")
    return pd.DataFrame(np.column_stack([weights, means, sds]), index, names)
