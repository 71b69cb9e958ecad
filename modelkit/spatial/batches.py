"""Thousands of small covariance matrices at once, one for each neighbourhood.

The last axis of every array runs over the batch, so that each line of the textbook algorithm is one long operation.
That is twice as fast as calling LAPACK for each matrix.
"""

from collections.abc import Iterator

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.likelihood import LEAST_PIVOT
from modelkit.spatial.sites import Lags, Sites

BATCH_VALUES = 2**20


def batches(count: int, size: int, extra: int = 0) -> list[slice]:
    """Slices that cover `count` neighbourhoods of `size` sites, each with `extra` further columns."""
    step = int(np.clip(BATCH_VALUES // (size * (size + extra)), 4, 8192))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def lower_columns(groups: Sites) -> Iterator[Lags]:
    """For each j, the separations of site j from sites j, j + 1, … of its group."""
    return (Lags(groups[j:], groups[j : j + 1], matched=True) for j in range(len(groups)))


def factorise(model: CovarianceModel, groups: Sites, noise: FloatArray | float) -> FloatArray:
    """The upper Cholesky factors R, with R'R each group's covariance. Below the diagonal, R is not filled in.

    The last site of a group is the one to be predicted, so its variance given the others may be 0.
    """
    size, count = groups.points.shape[1:]
    R, noises = np.empty((size, size, count)), np.broadcast_to(noise, (size, count))
    for j, lags in enumerate(lower_columns(groups)):
        row = model._at(lags)
        row[0] += noises[j]
        least = LEAST_PIVOT * row[0]
        row -= np.einsum("kib,kb->ib", R[:j, j:], R[:j, j])
        if j == size - 1:
            R[j, j] = np.sqrt(np.maximum(row[0], 0))
        elif (row[0] > least).all():
            np.multiply(row, 1 / np.sqrt(row[0]), out=R[j, j:])
        else:
            raise np.linalg.LinAlgError("the covariance matrix is singular")
    return R


def forward(R: FloatArray, values: FloatArray) -> FloatArray:
    """R⁻ᵀ·values, for as many rows as `values` has. Axes between its first and last are further right-hand sides."""
    solved = np.empty(values.shape)
    for j in range(len(values)):
        solved[j] = (values[j] - np.einsum("kb,k...b->...b", R[:j, j], solved[:j])) / R[j, j]
    return solved


def backward(R: FloatArray, values: FloatArray) -> FloatArray:
    """R⁻¹·values, in the same way."""
    solved, size = np.empty(values.shape), len(values)
    for j in reversed(range(size)):
        solved[j] = (values[j] - np.einsum("kb,k...b->...b", R[j, j + 1 : size], solved[j + 1 :])) / R[j, j]
    return solved
