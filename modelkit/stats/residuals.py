"""Tests on the residuals of a fit."""

import math

import numpy as np
from scipy import optimize, special

from modelkit.analysis.gate import RULES, admit_regression, is_model
from modelkit.analysis.resampling import rows_in_order
from modelkit.errors import ModelError, check_count, check_flag
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.numerics.distributions import chi2_pvalue
from modelkit.numerics.least_squares import least_squares
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.results.base import Results
from modelkit.results.hypotheses import column_space
from modelkit.results.regression import RegressionResults
from modelkit.stats.samples import ROUNDING, Sample, read
from modelkit.stats.sides import Side
from modelkit.timeseries.correlogram import autocorrelations

EXACT_BELOW = 100  # lmtest's number of rows from which Durbin and Watson's statistic is taken to be normal


def white_residuals(fit: object, function: str) -> tuple[RegressionResults, IntArray, FloatArray]:
    """The fit, its rows in order of time, and their residuals as the model takes them to be white noise."""
    fit = admit_regression(fit, function if function in RULES else "tests of residuals", function)
    with np.errstate(all="ignore"):
        rows, white, raw = rows_in_order(fit), fit.response.white_residuals(), fit.response.residuals()
    rows = rows[np.isfinite(white[rows])]
    if len(rows) < 2 or np.ptp(raw[rows]) <= 10 * ROUNDING * np.abs(fit.response.observed).max():
        raise ModelError("The fit passes through its data, so its residuals are only rounding and cannot be tested.")
    return fit, rows, white[rows]


def sample_or_residuals(x: object, data: object, least: int) -> Sample:
    if not is_model(x):
        return read(x, data=data).sample(least)
    if data is not None:
        raise ModelError("A fit brings its own data. Pass it alone, and any options by keyword.")
    fit, _, residuals = white_residuals(x, "This function")
    sample = Sample(residuals, f"residuals of {fit.formula}")
    sample.require(least)
    return sample


def breusch_pagan_test(fit: Results, *, studentize: bool = True) -> HypothesisTest:
    """The test that the errors' variance does not change with the predictors: n·R² of the squared residuals on them.

    That is Koenker's form. Without `studentize` it is Breusch and Pagan's own, which relies on normal errors.

    >>> import modelkit as mk
    >>> fit = mk.Model("count ~ spray", mk.datasets.load("InsectSprays")).fit()
    >>> mk.stats.breusch_pagan_test(fit).df
    5
    """
    fit, rows, residuals = white_residuals(fit, "breusch_pagan_test")
    squares = (residuals / np.abs(residuals).max()) ** 2
    centred, matrix = squares - squares.mean(), _variance_predictors(fit).take(rows)
    solution = least_squares(matrix, centred)
    df = solution.rank - 1
    if not df:
        raise ModelError(f"{fit.formula} has no predictor that the variance could change with.")
    if np.ptp(squares) < 1e-10 or len(rows) <= solution.rank + 1:
        raise ModelError(
            f"The residuals of {fit.formula} are too few, or all of one size, to show a change in variance."
        )
    variance = np.mean(centred**2) if check_flag("studentize", studentize) else 2 * squares.mean() ** 2
    statistic = float(np.sum((matrix @ solution.coef) ** 2) / variance)
    return HypothesisTest(
        method="studentized " * studentize + "Breusch-Pagan test",
        data_name=fit.formula,
        statistic_name="BP",
        statistic=statistic,
        parameters={"df": df},
        pvalue=float(chi2_pvalue(statistic, df)),
    )


def _variance_predictors(fit: RegressionResults) -> ModelMatrix:
    """The model matrix with a constant. Smooth terms are not in it: their numbers and the fitted values stand in."""
    design, matrix = fit.design, fit.design.matrix
    if design.formula.smooths:
        inputs = [value for name, value in design.inputs.items() if name not in ("weights", "offset")]
        for column in [fit.response.mu, *(value for value in inputs if isinstance(value, np.ndarray))]:
            matrix = matrix.with_column(column)
    return matrix if matrix.intercept else matrix.with_column(np.ones(matrix.n))


def durbin_watson_test(fit: Results, *, alternative: str = "greater", exact: bool | None = None) -> HypothesisTest:
    """The test that a linear model's errors have no autocorrelation at lag 1: d = Σ (eₜ − eₜ₋₁)² / Σ eₜ².

    The rows are taken in their order. "greater" looks for positive autocorrelation, which makes d less than 2. The
    p-value is exact for fewer than 100 rows and normal from there, unless `exact` says otherwise.

    >>> import modelkit as mk
    >>> fit = mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit()
    >>> round(mk.stats.durbin_watson_test(fit).statistic, 3)
    2.561
    """
    side, (fit, rows, residuals) = Side.of(alternative), white_residuals(fit, "durbin_watson_test")
    if fit.df_resid < 2:
        raise ModelError("With one residual degree of freedom, the statistic does not depend on the response.")
    exact = len(rows) < EXACT_BELOW if exact is None else check_flag("exact", exact)
    d, basis = float(np.sum(np.diff(residuals) ** 2) / np.sum(residuals**2)), _weighted_basis(fit, rows)
    smaller, larger = (_exact_tails if exact else _normal_tails)(d, basis)
    return HypothesisTest(
        method="Durbin-Watson test",
        data_name=fit.formula,
        statistic_name="DW",
        statistic=d,
        pvalue=side.pvalue(less=larger, greater=smaller),
        alternative=side.phrase("autocorrelation", 0).replace("not equal to", "not"),
    )


def _weighted_basis(fit: RegressionResults, rows: IntArray) -> FloatArray:
    """Orthonormal columns that span √W·X."""
    require_memory(5 * len(rows) * fit.parameters.rank, "The Durbin-Watson test", "Use ljung_box_test.")
    basis, weights = fit.design.matrix.take(rows) @ column_space(fit).unscaled.full_root(), fit.design.weights
    return basis if weights is None else basis * np.sqrt(weights[rows, None])


def _normal_tails(d: float, basis: FloatArray) -> tuple[float, float]:
    """d = e'Ae / e'e with A = D'D for differences D, and e = Mε. Its moments follow from tr(MA) and tr(MAMA)."""
    (n, p), steps = basis.shape, np.diff(basis, axis=0)
    inner = steps.T @ steps
    first = 2 * (n - 1) - np.trace(inner)
    second = 2 * (3 * n - 4) - 2 * np.sum(np.diff(steps, axis=0, prepend=0, append=0) ** 2) + np.sum(inner**2)
    mean = first / (n - p)
    z = (d - mean) / math.sqrt(2 * (second - first * mean) / ((n - p) * (n - p + 2)))
    return float(special.ndtr(z)), float(special.ndtr(-z))


def _exact_tails(d: float, basis: FloatArray) -> tuple[float, float]:
    """P(D ≤ d) = P(Σ (λⱼ − d)·zⱼ² ≤ 0), for the eigenvalues λ of A on the space of the residuals."""
    n, p = basis.shape
    require_memory(6 * n * n, f"The exact p-value for {n:,} rows", "Pass exact=False.")
    steps = np.diff(np.linalg.qr(basis, mode="complete")[0][:, p:], axis=0)
    weights = np.linalg.eigvalsh(steps.T @ steps) - d
    if np.ptp(weights) < 1e-10:
        raise ModelError("With these few rows, the statistic does not depend on the response.")
    return _chance_of_negative(weights), _chance_of_negative(-weights)


def _chance_of_negative(weights: FloatArray) -> float:
    """P(Σ wⱼ·zⱼ² < 0) for normal z: the integral of M(−s)/s up a vertical line, M being the generating function.

    The line passes through the saddlepoint, where the integrand does not oscillate, so far tails keep their digits.
    """
    if weights.min() > -1e-13:
        return 0.0
    pole = -1 / (2 * weights.min())

    def slope(s: float) -> float:
        return float(np.sum(weights / (1 + 2 * s * weights)) + 1 / s)

    saddle = optimize.brentq(slope, 1e-20 * pole, (1 - 1e-10) * pole)
    width = 1 / math.sqrt(2 * np.sum((weights / (1 + 2 * saddle * weights)) ** 2) + saddle**-2)
    grid, step = np.linspace(0, 40, 801, retstep=True)
    line = saddle + 1j * width * np.sinh(grid)
    heights = (np.exp(-np.log(1 + 2 * np.outer(line, weights)).sum(axis=1) / 2) / line).real
    return float(np.trapezoid(heights * width * np.cosh(grid), dx=float(step)) / math.pi)


def ljung_box_test(
    x: object, data: object = None, *, lags: int | None = None, fitdf: int | None = None
) -> HypothesisTest:
    """The test that a series, or a fit's residuals, has no autocorrelation: Q = n(n + 2)·Σ rₖ² / (n − k) up to `lags`.

    `lags` is by default 10 (two periods of a seasonal model), or n/5 if that is less, and at least fitdf + 3 for a
    fitted series. The test has lags − fitdf degrees of freedom; `fitdf` is by default the fit's ARMA coefficients.

    >>> import modelkit as mk
    >>> mk.stats.ljung_box_test(mk.datasets.load("faithful").waiting, lags=5).df
    5
    """
    series, name, fitted = _series(x, data)
    sample = Sample(series[~np.isnan(series)], name, 0 if is_model(x) else int(np.isnan(series).sum()))
    sample.require(3)
    sample.require_spread()
    n, fitdf = sample.n, fitted if fitdf is None else check_count("fitdf", fitdf, least=0)
    usual = 2 * period if isinstance(x, Results) and (period := x.assumptions.period) else 10
    lags = max(min(usual, n // 5), fitdf + 3 if fitdf else 1) if lags is None else check_count("lags", lags)
    if not fitdf < lags < n:
        raise ModelError(f"lags must be more than fitdf, {fitdf}, and less than the {n} values, not {lags}.")
    q = float(n * (n + 2) * np.sum(autocorrelations(series, lags)[1:] ** 2 / (n - np.arange(1, lags + 1))))
    if math.isnan(q):
        raise ModelError(f"At some lags up to {lags}, {name} has no pair of values that are both present.")
    return HypothesisTest(
        method="Box-Ljung test",
        data_name=name,
        statistic_name="X-squared",
        statistic=q,
        parameters={"df": lags - fitdf},
        pvalue=float(chi2_pvalue(q, lags - fitdf)),
        notes=sample.notes,
    )


def _series(x: object, data: object) -> tuple[FloatArray, str, int]:
    """The values in order of time with NaN in any gaps, their name, and the number of fitted ARMA coefficients."""
    if not is_model(x):
        given = read(x, data=data)
        given.require_single()
        return given.numbers(), given.name, 0
    name, fit = sample_or_residuals(x, data, least=3).name, admit_regression(x, "tests of residuals")
    return fit.residual_series(), name, fit.assumptions.serial_parameters
