"""The simplex method for the check loss: from vertex to vertex, along the edge that falls most steeply."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from modelkit.estimators.quantreg.problem import CheckLossProblem, Vertex
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, row_blocks

# Relative rounding errors. The next is assumed whenever rounding has sent the walk in a circle.
ROUNDING_LEVELS = (2e-15, 1e-13, 1e-11, 1e-9)
INDEPENDENT = 1e-7  # the least share of a row's length that must lie outside the span of the other basic rows


def nearest_basis(problem: CheckLossProblem, residuals: FloatArray) -> IntArray:
    """The p independent rows with the smallest residuals, by Gram-Schmidt in that order."""
    n, p = problem.X.shape
    order = np.argsort(np.abs(residuals) / problem.norms)
    nearest = problem.X[order[:p]] / problem.norms[order[:p], None]
    if n >= p and np.abs(lapack.dgeqrf(nearest.T)[0].diagonal()).min() > INDEPENDENT:
        return order[:p]
    basis: list[int] = []
    span = np.empty((0, p))
    for block in row_blocks(n, p, least=64):
        rows = order[block]
        outside = problem.X[rows] / problem.norms[rows, None]
        for _ in range(2):  # the second pass removes the rounding error of the first
            outside -= outside @ span.T @ span
        while (new := np.linalg.norm(outside, axis=1) > INDEPENDENT).any():
            rows, outside = rows[new], outside[new]
            unit = outside[0] / np.linalg.norm(outside[0])
            basis.append(int(rows[0]))
            if len(basis) == p:
                return np.array(basis)
            span, outside = np.vstack([span, unit]), outside - np.outer(outside @ unit, unit)
    raise np.linalg.LinAlgError("the rows do not determine all coefficients")


def descend(problem: CheckLossProblem, tau: float, basis: IntArray) -> Vertex:
    """Walk from the vertex through the rows in `basis` to the optimal one."""
    X, weights, p = problem.X, problem.weights, len(basis)
    column_sizes = weights @ np.abs(X)
    for rounding in ROUNDING_LEVELS:
        visited: set[bytes] = set()
        while (label := np.sort(basis).tobytes()) not in visited and len(visited) < 200 + 30 * p:
            visited.add(label)
            vertex, inverse = _vertex_through(problem, basis, rounding)
            residuals = problem.residuals(vertex)
            below = problem.below(vertex, residuals)
            scores = weights * (tau - below)
            scores[basis] = 0

            # Along each of the 2p edges one basic row leaves the plane, which rises above it or sinks below it.
            edges = np.hstack([inverse, -inverse])
            slopes = np.concatenate([(1 - tau) * weights[basis], tau * weights[basis]]) - problem.total(scores) @ edges
            level = 10 * rounding * column_sizes @ np.abs(edges)
            flat = np.abs(slopes) <= level
            tilted = problem.tilt @ edges < -1e-11 * np.abs(problem.tilt) @ np.abs(edges)
            falling = np.flatnonzero(np.where(flat, tilted, slopes < 0))
            if not falling.size:
                return replace(vertex, flat=bool(flat.any()), optimal=True)

            edge = falling[np.argmin(slopes[falling] / np.linalg.norm(edges[:, falling], axis=0))]
            entering = _lowest_point(problem, vertex, residuals, below, edges[:, edge], slopes[edge] + level[edge])
            basis = basis.copy()
            basis[edge % p] = basis[edge % p] if entering is None else entering
    return vertex


def _vertex_through(problem: CheckLossProblem, basis: IntArray, rounding: float) -> tuple[Vertex, FloatArray]:
    """The vertex, and the inverse of its rows."""
    rows, y = problem.X[basis], problem.y[basis]
    inverse = np.linalg.inv(rows)
    coef = inverse @ y
    coef += inverse @ (y - rows @ coef)
    amplified = np.abs(inverse) @ (np.abs(y) + problem.norms[basis] * np.linalg.norm(coef))
    return Vertex(basis, coef, inverse @ problem.nudge[basis], rounding * float(np.linalg.norm(amplified))), inverse


def _lowest_point(
    problem: CheckLossProblem, vertex: Vertex, residuals: FloatArray, below: BoolArray, edge: FloatArray, slope: float
) -> int | None:
    """The row at which the loss stops falling along an edge. Each row that the plane crosses adds to the slope."""
    speed = problem.X @ edge
    speed[vertex.basis] = 0
    approaching = np.where(below, -speed, speed) > 1e-10 * np.linalg.norm(edge) * problem.norms
    rows = np.flatnonzero(approaching)
    if not rows.size:
        return None
    tied, others = rows[residuals[rows] == 0], rows[residuals[rows] != 0]
    tied = tied[np.argsort(problem.nudged_residuals(vertex, tied) / speed[tied])]
    crossed = np.concatenate([tied, others[np.argsort(residuals[others] / speed[others])]])
    slopes = slope + np.cumsum(problem.weights[crossed] * np.abs(speed[crossed]))
    return int(crossed[min(int(np.searchsorted(slopes, 0)), len(crossed) - 1)])
