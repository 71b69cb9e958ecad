"""y = Xβ + ε with Var ε = σ²W: the estimates for a given W, and the likelihood that is left as a function of W."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from modelkit.correlation.panel import Panel
from modelkit.correlation.structures import Correlation, Unstructured
from modelkit.correlation.whitening import CorrelationRoot, PatternRoot
from modelkit.errors import ModelError, counted, warn
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.least_squares import LeastSquares, least_squares
from modelkit.numerics.optimise import jacobian
from modelkit.variance import Covariate, LogSpread, Variance

MOST_PARAMETERS = 250


@dataclass(frozen=True)
class ErrorCovariance:
    """W = D·R·D, for the design's rows taken in `order`. D = diag(spread) holds relative standard deviations."""

    order: IntArray
    root: CorrelationRoot
    spread: FloatArray | None = None

    def whiten(self, columns: FloatArray) -> tuple[FloatArray, float]:
        """L⁻¹D⁻¹·columns and log |W|, for columns that are in `order` already."""
        if self.spread is None:
            return self.root.whiten(columns)
        white, log_det = self.root.whiten(columns / self.spread[:, None])
        return white, log_det + 2 * float(np.log(self.spread).sum())

    def unsorted(self, values: FloatArray) -> FloatArray:
        """From `order` back to the design's."""
        result = np.empty(len(values))
        result[self.order] = values
        return result

    @property
    def deviations(self) -> FloatArray:
        """The diagonal of D, in the design's order."""
        return np.ones(len(self.order)) if self.spread is None else self.unsorted(self.spread)

    def contains(self, other: "ErrorCovariance | ErrorModel") -> bool:
        """Whether `other` is this W but for a factor, which σ² takes up."""
        return isinstance(other, ErrorCovariance) and bool(np.abs(self.signature(3) - other.signature(3)).max() < 1e-10)

    def signature(self, count: int) -> FloatArray:
        """`count` numbers that only multiples of W share: log ratios of the whitened lengths of some fixed vectors."""
        probes = np.random.default_rng(0).standard_normal((len(self.order), count + 1))
        return np.asarray(np.diff(np.log(np.linalg.norm(self.whiten(probes[self.order])[0], axis=0))))


@dataclass(frozen=True)
class ErrorModel:
    """The W that a correlation structure and a variance function give. `free` holds their parameters, in that order."""

    panel: Panel
    correlation: Correlation
    variance: LogSpread | None = None
    covariate: Covariate | None = None  # of the variance function, in the panel's order
    function: Variance | None = None  # from which `variance` was learnt

    def with_variance(self, function: Variance, covariate: Covariate) -> "ErrorModel":
        return replace(self, variance=function.learn(covariate), covariate=covariate, function=function)

    def contains(self, other: "ErrorModel | ErrorCovariance") -> bool:
        """Whether `other`, on the same rows, is a special case: in its correlation, groups, times and variances."""
        if isinstance(other, ErrorCovariance):
            return self._reaches(other)
        if not self.correlation.contains_on(self.panel, other.correlation, other.panel):
            return False
        if self.function is None or other.function is None:
            return other.function is None
        if self.function.column is None or other.function.column is None:
            return self.function.contains(other.function)
        own, others = self._log_spreads(), other._log_spreads()
        return bool(np.allclose(own @ np.linalg.lstsq(own, others)[0], others))

    @np.errstate(all="ignore")
    def _reaches(self, known: ErrorCovariance) -> bool:
        """Whether some parameters give a known W. Its signature is too long for them to match by luck."""
        from scipy.optimize import least_squares

        wanted = known.signature(2 * len(self.starts()[0]) + 3)

        def misses(free: FloatArray) -> FloatArray:
            return self.errors(free).signature(len(wanted)) - wanted

        return any(np.abs(least_squares(misses, start, gtol=1e-14).fun).max() < 1e-7 for start in self.starts())

    def _log_spreads(self) -> FloatArray:
        """Columns that span every log σ·g, in the design's order."""
        assert self.variance is not None and self.covariate is not None
        columns = [self.variance.at(unit, self.covariate) for unit in np.eye(len(self.variance_names))]
        return np.column_stack([np.ones(self.panel.n), *columns])[np.argsort(self.panel.order)]

    @cached_property
    def correlation_names(self) -> list[str]:
        return self.correlation.names(self.panel)

    @property
    def variance_names(self) -> list[str]:
        return self.variance.names if self.variance else []

    def require_rows(self, df_resid: int, estimator: str) -> None:
        count = len(self.correlation_names) + len(self.variance_names)
        if count > MOST_PARAMETERS or count >= df_resid:
            most = f"{estimator} takes at most {MOST_PARAMETERS}"
            raise ModelError(
                f"The correlation and variance have {counted(count, 'parameter')} besides sigma, and "
                f"{most if count < df_resid else f'the residual df are only {df_resid}'}. Use a simpler structure."
            )

    def split(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        count = len(self.correlation_names)
        return values[:count], values[count:]

    def starts(self) -> list[FloatArray]:
        constant = np.zeros(len(self.variance_names))
        return [np.append(start, constant) for start in self.correlation.starts(self.panel)]

    def errors(self, free: FloatArray) -> ErrorCovariance:
        of_correlation, of_variance = self.split(free)
        root = self.correlation.root(of_correlation, self.panel)
        if self.variance is None or self.covariate is None:
            return ErrorCovariance(self.panel.order, root)
        return ErrorCovariance(self.panel.order, root, np.exp(self.variance.at(of_variance, self.covariate)))

    def natural(self, free: FloatArray) -> FloatArray:
        of_correlation, of_variance = self.split(free)
        reported = self.variance.natural(of_variance) if self.variance else of_variance
        return np.append(self.correlation.parameters(of_correlation, self.panel), reported)

    def series(self, free: FloatArray) -> "tuple[pd.Series[Any], pd.Series[Any]]":
        """The reported parameters of the correlation, and those of the variance function."""
        of_correlation, of_variance = self.split(self.natural(free))
        return pd.Series(of_correlation, self.correlation_names), pd.Series(of_variance, self.variance_names)

    def bounds(self) -> FloatArray:
        """A row of the lowest values of the reported parameters, and one of the highest."""
        count = len(self.correlation_names)
        ends = np.tile([[(self.function or Variance).lowest], [np.inf]], count + len(self.variance_names))
        ends[0, :count], ends[1, :count] = self.correlation.bounds(self.panel)
        return ends

    def warn_of_doubts(self, free: FloatArray, scale: float) -> None:
        for message in self.correlation.doubts(self.split(free)[0], self.panel):
            warn(message, "correlation-doubt")
        if self.function is None or (spread := self.errors(free).spread) is None:
            return
        if spread.min() < 1e-5 * np.median(spread):
            warn(
                "The variance function gives some rows almost no variance, so the fit passes through them and its "
                f"standard errors may mislead. Check for small or constant groups of {self.function.label}.",
                "variance-undetermined",
            )
        if not 0 < scale < np.inf:
            warn(
                f"sigma is the standard deviation where the variance function is 1, too far from the values of "
                f"{self.function.label} to be written as a number. Only scale and deviance suffer; "
                "centre it to see them.",
                "out-of-range",
            )

    def origin(self, free: FloatArray) -> float:
        """The log of the factor by which `errors(free).spread` falls short of the variance function as defined."""
        return self.variance.origin(self.split(free)[1]) if self.variance else 0.0


@dataclass(frozen=True)
class Aitken:
    """β = (X'W⁻¹X)⁻¹X'W⁻¹y"""

    coef: FloatArray  # zero where aliased
    shift: FloatArray  # the same less the ordinary estimate, in the profile's own columns
    unscaled: Covariance  # (Q'W⁻¹Q)⁻¹, also in those
    deviance: float  # e'W⁻¹e
    llf: float


class GlsProfile:
    """The likelihood, maximised over β and σ².

    It works on orthonormal columns Q and the ordinary residuals, scaled to length 1, so units and origins cost no
    digits. REML is the likelihood of n − p contrasts of y that do not depend on β.
    """

    def __init__(self, design: Design, order: IntArray, restricted: bool) -> None:
        require_memory(4 * design.n * (design.matrix.p + 1), "gls on this model matrix", "Use fewer terms or levels.")
        y = design.y_less_offset
        self.ordinary = least_squares(design.matrix, y)
        residuals = y - design.matrix @ self.ordinary.coef
        self._size = float(np.linalg.norm(residuals))
        if design.n <= self.ordinary.rank or self._size <= 1e-14 * np.linalg.norm(y):
            raise ModelError(
                f"{design.formula} fits its {design.n} rows exactly, which leaves no errors for gls to describe. "
                "Use fewer terms or more rows, or use lm."
            )
        self.transform = self.ordinary.unscaled.full_root()
        self.columns = np.empty((design.n, self.ordinary.rank + 1), order="F")
        self.columns[:, :-1] = (design.matrix @ self.transform)[order]
        self.columns[:, -1] = residuals[order] / self._size
        self.restricted = restricted
        self.df = design.n - restricted * self.ordinary.rank

    def _solve(self, errors: ErrorCovariance) -> tuple[LeastSquares, FloatArray, float]:
        """The whitened regression, its residuals, and the part of −log L that depends on W."""
        white, log_det = errors.whiten(self.columns)
        if not math.isfinite(log_det + white[:, -1].sum()):
            raise np.linalg.LinAlgError("the covariance of the errors is singular")
        solution = least_squares(white[:, :-1], white[:, -1])
        residuals = np.einsum("ij,j->i", white, np.append(-solution.coef, 1))  # too small a job for BLAS's threads
        squares = float(np.sum(residuals**2))
        if solution.aliased.any() or not squares > 0:
            raise np.linalg.LinAlgError("the covariance of the errors is too nearly singular")
        return solution, residuals, (self.df * math.log(squares) + log_det + self.restricted * solution.log_det) / 2

    def objective(self, structure: ErrorModel, free: FloatArray) -> float:
        """−log L, less a constant; infinite where W is too near singular for the arithmetic."""
        try:
            return self._solve(structure.errors(free))[2]
        except (np.linalg.LinAlgError, ModelError):
            return math.inf

    def scaled_residuals(self, errors: ErrorCovariance) -> FloatArray:
        """Residuals whose sum of squares S makes up the whole objective, which is (df/2)·log S."""
        _, residuals, objective = self._solve(errors)
        return np.asarray(residuals * (math.exp(objective / self.df) / np.linalg.norm(residuals)))

    def unstructured_gradient(self, structure: ErrorModel, free: FloatArray) -> FloatArray:
        """The objective's gradient under an unstructured correlation, whose parameters are too many for differences.

        It is that of (log |W| + Σ z'W⁻¹z)/2 with z held fixed: the residuals over σ, and for REML X·(X'W⁻¹X)^−½ too.
        """
        errors, correlation = structure.errors(free), structure.correlation
        of_correlation, of_variance = structure.split(free)
        assert isinstance(correlation, Unstructured) and isinstance(errors.root, PatternRoot)
        solution, residuals, _ = self._solve(errors)
        mix = np.append(-solution.coef, 1)[:, None] * math.sqrt(self.df / np.sum(residuals**2))
        if self.restricted:
            mix = np.hstack([mix, np.pad(solution.unscaled.root, ((0, 1), (0, 0)))])
        held = self.columns @ mix
        by_pair, solved = errors.root.slopes(errors.whiten(held)[0])
        slope = jacobian(lambda x: np.sum(by_pair * correlation.matrix(x, structure.panel)), of_correlation)
        variance, covariate = structure.variance, structure.covariate
        if variance is None or covariate is None or errors.spread is None:
            return slope
        by_log_spread = 1 - np.einsum("ij,ij->i", held, solved) / errors.spread
        return np.append(slope, jacobian(lambda x: by_log_spread @ variance.at(x, covariate), of_variance))

    def aitken(self, errors: ErrorCovariance) -> Aitken:
        solution, residuals, objective = self._solve(errors)
        constant = self.df * (math.log(2 * math.pi / self.df) + 2 * math.log(self._size) + 1)
        llf = -objective - (constant + self.restricted * self.ordinary.log_det) / 2
        coef = self.ordinary.coef + self.transform @ solution.coef * self._size
        return Aitken(coef, solution.coef, solution.unscaled, float(np.sum(residuals**2)) * self._size**2, llf)

    def residuals(self, estimate: Aitken | None = None) -> FloatArray:
        """y − Xβ in the order of the columns; with no estimate, at the ordinary one."""
        scaled = self.columns[:, -1] if estimate is None else self.columns @ np.append(-estimate.shift, 1)
        return scaled * self._size
