"""A covariance σ²W whose W the user gives."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from modelkit.correlation.whitening import CorrelationRoot, IdentityRoot, TriangularRoot
from modelkit.errors import ModelError, counted
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray, require_memory

SINGULAR = 1e-14  # the reciprocal condition number below which no digit of the solution is left


def is_matrix(cov: object) -> bool:
    """Whether `cov` is more than a diagonal, which is one value for each row or a column's name."""
    if isinstance(cov, list | tuple):
        return any(map(pd.api.types.is_list_like, cov))
    return getattr(cov, "ndim", 0) > 1


def checked_matrix(cov: object, index: "pd.Index[Any]") -> FloatArray:
    """A private copy, with a row for each of the data's. A frame that has the data's labels is aligned by them."""
    n = len(index)
    if isinstance(cov, pd.DataFrame) and index.is_unique and cov.shape == (n, n):
        labels = (cov.index, cov.columns)
        if all(index.isin(axis).all() for axis in labels) and not isinstance(cov.index, pd.RangeIndex):
            cov = cov.loc[index, index]
    shape = getattr(cov, "shape", (n, n))
    if shape == (n, n):
        require_memory(4 * n * n, f"A covariance matrix of {n:,} rows", "Describe it with correlation= instead.")
        try:
            matrix = np.asarray(cov.toarray() if hasattr(cov, "toarray") else cov).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise ModelError("cov must be a square matrix of real numbers, or its diagonal.") from None
        shape = matrix.shape
    if shape != (n, n):
        raise ModelError(
            f"cov has the shape {shape}, but the data has {n} rows. Give a matrix of shape {(n, n)} or its diagonal, "
            "and include any rows that have missing values."
        )
    _require_symmetric(matrix)
    matrix.flags.writeable = False
    return matrix


def _require_symmetric(matrix: FloatArray) -> None:
    if not np.isfinite(matrix).all():
        raise ModelError("cov has missing or infinite entries. Each must be a finite number.")
    spread = _deviations(np.diag(matrix))
    asymmetry = np.abs(matrix - matrix.T) / spread / spread[:, None]
    if asymmetry.max() > 1e-8:
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise ModelError(
            f"cov must be symmetric positive definite, but cov[{i}, {j}] is {matrix[i, j]:.9g} and cov[{j}, {i}] is "
            f"{matrix[j, i]:.9g}. Give the covariance matrix itself, not a factor or a triangle of it."
        )


def _deviations(variances: FloatArray) -> FloatArray:
    if bad := int(np.count_nonzero(variances <= 0)):
        raise ModelError(
            f"cov is not positive definite: its diagonal is zero or negative in {counted(bad, 'row')}. "
            "Each row's variance must be above 0."
        )
    return np.sqrt(variances)


def known_parts(cov: object, design: Design) -> tuple[CorrelationRoot, FloatArray]:
    """W = D·R·D on the design's rows: the root of R, and the diagonal of D."""
    if not isinstance(cov, np.ndarray) or cov.ndim < 2:
        return IdentityRoot(), _deviations(design.inputs["cov"])
    rows = design.inputs["cov"].astype(int)
    spread = _deviations(np.diag(cov)[rows])
    correlation = cov[np.ix_(rows, rows)]
    correlation /= spread
    correlation /= spread[:, None]
    norm = float(np.linalg.norm(correlation, 1))
    upper, failed = lapack.dpotrf(correlation.T, overwrite_a=True)
    if failed or lapack.dpocon(upper, norm)[0] < SINGULAR:
        raise ModelError(
            "cov is not positive definite: it gives some combination of the rows a variance of zero or less. "
            "Look for rows that it treats as copies of each other, or add a little to its diagonal."
        )
    return TriangularRoot(upper.T), spread
