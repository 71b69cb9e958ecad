"""From a design to a well-scaled linear program, and from its solution back to coefficients."""

from dataclasses import dataclass

import numpy as np

from modelkit.errors import ModelError
from modelkit.estimators.quantreg.problem import CheckLossProblem, Vertex
from modelkit.formula.design import Design
from modelkit.numerics.arrays import BoolArray, FloatArray, require_memory


@dataclass(frozen=True)
class Program:
    """The problem on the rows that count: orthonormal columns, y about its middle in units of its spread."""

    problem: CheckLossProblem
    transform: FloatArray  # from the problem's coefficients to the model's
    origin: float
    unit: float
    aliased: BoolArray

    @staticmethod
    def of(design: Design) -> "Program":
        n, p = design.n, design.matrix.p
        require_memory(n * (4 * p + 20) + 10 * p**2, f"quantreg on {n:,} rows and {p:,} columns", "Use fewer levels.")
        basis = design.basis()
        if not basis.Q.shape[1]:
            raise ModelError(
                f"{design.formula} leaves quantreg no coefficient to estimate. Add a term or an intercept."
            )
        X, y, generic = basis.Q, design.y, _generic_column(design)
        weights = np.ones(n) if design.weights is None else design.weights
        if design.nobs < n:
            X, y, generic, weights = (values[weights > 0] for values in (X, y, generic, weights))
        origin = float(np.partition(y, len(y) // 2)[len(y) // 2]) if design.formula.intercept else 0.0
        unit = float(2.0 ** np.frexp(np.abs(y - origin).mean())[1])  # a power of two divides without rounding
        weights = weights / weights.mean()
        problem = CheckLossProblem.of(X, (y - origin) / unit, weights, tilt=(weights * (1 + 0.01 * generic)) @ X)
        return Program(problem, basis.transform * unit, origin, unit, basis.aliased)

    def coefficients(self, vertex: Vertex) -> FloatArray:
        """The model's coefficients: NaN where aliased, and 0 where nothing but rounding is left."""
        coef = self.transform @ vertex.coef
        rounding = 4e-15 * np.linalg.norm(vertex.coef) * np.linalg.norm(self.transform / self.unit, axis=1) * self.unit
        coef[0] += self.origin
        coef[np.abs(coef) <= rounding] = 0
        return np.where(self.aliased, np.nan, coef)


def _generic_column(design: Design) -> FloatArray:
    """A mixture of all columns, within ±1, that depends on neither their units nor the order of the rows.

    It settles the choice among minimisers that are equally low on average.
    """
    mixture = np.cos(np.arange(design.matrix.p)) * np.sqrt(design.column_space.unscaled.variances())
    if design.formula.intercept:
        mixture[0] = 0
    column = design.matrix @ mixture
    if design.formula.intercept:
        column -= column.mean()
    return column / (np.abs(column).max() or 1)
