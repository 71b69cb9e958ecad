"""Best linear prediction from any autocovariance, by the innovations algorithm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from modelkit.errors import ModelError, check_count, check_number
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.report.display import Composite, Display
from modelkit.report.layouts import number_table
from modelkit.timeseries.inputs import read_coefficients, read_series

SHOWN = 10


@dataclass(frozen=True, repr=False, eq=False)
class Innovations(Composite):
    """The predictions x̂ₜ = μ + Σₛ theta[t, s]·(xₛ − x̂ₛ), summed over the observed s before t."""

    predictions: pd.DataFrame  # `observed`, `fit` and `se` for each time from 0, and then for the steps ahead
    theta: FloatArray

    def _parts(self) -> list[Display | str]:
        last = self.predictions.tail(SHOWN)
        which = f", the last {SHOWN} of {len(self.predictions)}" if len(self.predictions) > SHOWN else ""
        columns = {str(name): column.tolist() for name, column in last.items()}
        return [number_table(list(map(str, last.index)), columns, 4, heading=f"Best linear predictions{which}:")]


def innovations(
    series: ArrayLike, autocovariance: ArrayLike | Callable[[int], float], *, steps: int = 0, mean: float = 0
) -> Innovations:
    """Predict each value from those before it, and `steps` more from them all.

    autocovariance: γ(0), γ(1), … for all n + steps lags; a function γ(h); or, for a process that is not stationary,
        the covariance matrix of the n + steps values.
    mean: the known mean of the process.

    The innovations algorithm is the factorisation Γ = ΘVΘ', with Θ unit lower triangular: the diagonal V holds the
    mean squared errors, and Θ⁻¹(x − μ) the innovations.

    >>> innovations([1.0, 2.0], lambda h: 0.5**h, steps=2).predictions["fit"].round(3).tolist()
    [0.0, 0.5, 1.0, 0.5]
    """
    values, level = read_series(series).to_numpy(), check_number("mean", mean)
    if np.isnan(values).any():
        raise ModelError("The series has missing values. Drop them, and give the covariance matrix of the rest.")
    n, total = len(values), len(values) + check_count("steps", steps, least=0)
    if not n:
        raise ModelError("The series has no values to predict from.")
    require_memory(4 * total**2, f"The covariance matrix of {total:,} values", "For a long series, fit 'arima'.")
    try:
        root = np.linalg.cholesky(_covariance_matrix(autocovariance, total))
    except np.linalg.LinAlgError:
        raise ModelError(
            "autocovariance is not positive definite: either no process has it, or some values determine others."
        ) from None
    deviations = root.diagonal()[:n]
    errors = deviations * linalg.solve_triangular(root[:n, :n], values - level, lower=True)
    theta = np.tril(root[:, :n] / deviations, -1)
    se = np.append(deviations, np.linalg.norm(root[n:, n:], axis=1))
    observed = np.append(values, np.full(total - n, np.nan))
    return Innovations(pd.DataFrame({"observed": observed, "fit": level + theta @ errors, "se": se}), theta)


def _covariance_matrix(autocovariance: Any, size: int) -> FloatArray:
    given = [autocovariance(lag) for lag in range(size)] if callable(autocovariance) else autocovariance
    if np.asarray(given, dtype=object).ndim == 2:
        matrix = read_coefficients("autocovariance", np.ravel(given)).reshape(len(given), -1)
        if matrix.shape != (size, size) or np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
            raise ModelError(f"As a matrix, autocovariance must be symmetric, with {size} rows and columns.")
        return matrix
    gamma = read_coefficients("autocovariance", given)
    if len(gamma) < size:
        raise ModelError(f"autocovariance needs lags 0 to {size - 1}, and has {len(gamma)} values. Add any zeros.")
    return np.asarray(linalg.toeplitz(gamma[:size]))
