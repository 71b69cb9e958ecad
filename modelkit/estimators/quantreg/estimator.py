"""Quantile regression: its options and its fit."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_count, warn
from modelkit.estimators.quantreg.problem import Vertex, check_loss
from modelkit.estimators.quantreg.program import Program
from modelkit.estimators.quantreg.results import QuantileResults, check_tau
from modelkit.estimators.quantreg.solver import is_unique, minimise
from modelkit.estimators.quantreg.standard_errors import Errors, bootstrap_errors, sandwich_errors
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.parameters import Parameters
from modelkit.runtime import Seed, generator

DEFAULT_DRAWS = 200


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantileRegression(Estimator):
    """The τ-quantile of y as Xβ: β is the exact minimiser of Σ wᵢ·ρ(yᵢ − xᵢ'β), with ρ(r) = r·(τ − 1[r < 0]).

    tau: the quantile, between 0 and 1; 0.5, the median, by default.
    weights: a column's name or an array; wᵢ multiplies row i's loss.
    cov_type: "nid" (the default) for the sandwich τ(1 − τ)·H⁻¹JH⁻¹ with a density for each row, "iid" for one
        density, "ker" for a kernel estimate of the densities, "boot" for the bootstrap of rows.
    draws, seed: for "boot", the number of resamples (200) and their seed.

    >>> import modelkit as mk
    >>> fit = mk.Model("foodexp ~ income", mk.datasets.load("engel"), "quantreg", tau=0.9).fit()
    >>> fit.params.round(4).tolist()
    [67.3509, 0.6863]
    """

    tau: float = 0.5
    weights: str | ArrayLike | None = None
    cov_type: str = "nid"
    draws: int | None = None
    seed: Seed = None

    name = "quantreg"
    abilities = Abilities(
        examples=(
            ("y ~ x + z + g", {}),
            ("y ~ x * g", {"tau": 0.8, "weights": "w", "cov_type": "ker"}),
        )
    )

    def check_options(self) -> None:
        self._set("tau", check_tau(self.tau))
        self._choose("cov_type", ("nid", "iid", "ker", "boot"))
        for option in ("draws", "seed"):
            if getattr(self, option) is not None and self.cov_type != "boot":
                raise ModelError(f"{option} is used only with cov_type='boot'. Add that, or leave {option} out.")
        if self.draws is not None:
            self._set("draws", check_count("draws", self.draws, least=10))
        generator(self.seed)

    def fit(self, design: Design) -> QuantileResults:
        program = Program.of(design)
        problem, (n, rank) = program.problem, program.problem.X.shape
        vertex = minimise(problem, self.tau)
        residuals = problem.residuals(vertex)
        errors = self._errors(program, vertex, residuals)
        total_weight = n if design.weights is None else float(design.weights.sum())
        objective = float(np.mean(problem.weights * check_loss(residuals, self.tau))) * total_weight * program.unit
        cov = Covariance(program.transform @ errors.root)
        return QuantileResults(
            design=design,
            estimator=self,
            converged=vertex.optimal,
            tau=self.tau,
            objective=objective,
            unique=is_unique(problem, self.tau, vertex),
            df_resid=n - rank,
            scale=objective / n,
            parameters=Parameters.of(design, program.coefficients(vertex), cov, n - rank),
            _cov_type=errors.method,
            _n_crossed=errors.n_crossed,
        )

    def _errors(self, program: Program, vertex: Vertex, residuals: FloatArray) -> Errors:
        n, rank = program.problem.X.shape
        if not residuals.any():
            warn("The fit passes through every row, so no standard errors or tests can be estimated.", "exact-fit")
            return Errors(np.full((rank, rank), math.nan), self.cov_type)
        if n * min(self.tau, 1 - self.tau) < 1:
            warn(
                f"{n} rows are too few for tau = {self.tau:g}: less than one is expected beyond that quantile. "
                "The fit is the edge of the data, and its standard errors are not reliable.",
                "few-rows",
            )
        if self.cov_type == "boot":
            draws = self.draws or DEFAULT_DRAWS
            return bootstrap_errors(program.problem, self.tau, vertex, draws, generator(self.seed))
        return sandwich_errors(program.problem, self.tau, vertex, residuals, self.cov_type)
