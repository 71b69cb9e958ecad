"""The covariance of regression quantiles, τ(1 − τ)·H⁻¹JH⁻¹ with J = Σ wᵢ²xᵢxᵢ' and H = Σ wᵢfᵢxᵢxᵢ'.

fᵢ is the density of yᵢ at its quantile, and the methods differ in how they estimate it.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from modelkit.errors import ModelError, warn
from modelkit.estimators.quantreg.interior import weighted_gram
from modelkit.estimators.quantreg.problem import CheckLossProblem, Vertex
from modelkit.estimators.quantreg.simplex import descend
from modelkit.estimators.quantreg.solver import minimise, sampling_share
from modelkit.numerics.arrays import BoolArray, FloatArray, require_memory
from modelkit.runtime import run_tasks


@dataclass(frozen=True)
class Errors:
    """A square root of the covariance, and the method that gave it."""

    root: FloatArray
    method: str
    n_crossed: int = 0  # the rows at which nid found no positive density


def hall_sheather(n: int, tau: float) -> float:
    """The bandwidth in τ that is best for a 95% interval."""
    z = special.ndtri(tau)
    return float((special.ndtri(0.975) ** 2 * 1.5 * _normal_density(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3))


def sandwich_errors(
    problem: CheckLossProblem, tau: float, vertex: Vertex, residuals: FloatArray, method: str
) -> Errors:
    """By "nid", "iid" or "ker". The kernel stands in, with a warning, where another method finds no density."""
    estimate = {"nid": _local_densities, "iid": _common_density, "ker": _kernel_densities}[method]
    densities = estimate(problem, tau, vertex, residuals)
    n_crossed = int(np.count_nonzero(densities == 0)) if method == "nid" else 0
    if method != "ker" and not _determines_all(problem, densities > 0):
        warn(
            f"At tau = {tau:g} the rows are too few or too often tied for cov_type={method!r}, so the standard errors "
            "are those of 'ker'. They are rough; compare them with cov_type='boot'.",
            "ties",
        )
        return sandwich_errors(problem, tau, vertex, residuals, "ker")
    H = weighted_gram(problem.X, problem.weights * densities)
    J = weighted_gram(problem.X, problem.weights**2) if np.ptp(problem.weights) else np.eye(len(H))  # X'X = I
    values, vectors = np.linalg.eigh(J)
    root = np.linalg.solve(H, vectors * np.sqrt(np.maximum(values, 0)))
    return Errors(math.sqrt(tau * (1 - tau)) * root, method, n_crossed)


def bootstrap_errors(
    problem: CheckLossProblem, tau: float, vertex: Vertex, draws: int, rng: np.random.Generator
) -> Errors:
    """The spread of the fits to resampled rows."""
    require_memory(draws * (20 + 4 * len(vertex.coef)), f"Keeping {draws:,} resamples", "Ask for fewer draws.")
    fits = run_tasks(partial(_resampled_fit, problem, tau, vertex), rng.integers(2**62, size=draws).tolist(), "boot")
    coefs = np.array([coef for coef in fits if coef is not None])
    if len(coefs) < max(draws / 4, 2):
        raise ModelError(
            f"Only {len(coefs)} of {draws} resamples determine all coefficients, as happens with rare levels. "
            "Merge those levels, or use another cov_type than 'boot'."
        )
    if len(coefs) < draws:
        warn(
            f"{draws - len(coefs)} of {draws} resamples did not determine all coefficients, and were left out.",
            "failed-replicates",
        )
    deviations = coefs - coefs.mean(axis=0)
    if np.linalg.svd(deviations, compute_uv=False)[-1] <= 10 * math.sqrt(draws) * vertex.noise:
        warn(
            f"At tau = {tau:g} some estimates do not vary between resamples, as happens with many ties or few draws, "
            "so their standard errors are too small. Compare them with cov_type='ker'.",
            "ties",
        )
    return Errors(deviations.T / math.sqrt(len(coefs) - 1), "boot")


def _resampled_fit(problem: CheckLossProblem, tau: float, near: Vertex, seed: int) -> FloatArray | None:
    n = len(problem.y)
    counts = np.bincount(np.random.default_rng(seed).integers(n, size=n), minlength=n)
    if not _determines_all(problem, counts > 0):
        return None
    rows = np.flatnonzero(counts)
    share = sampling_share(tau * (1 - tau), len(near.coef), n)
    return minimise(problem.take(rows, problem.weights[rows] * counts[rows]), tau, near, share).coef


def _determines_all(problem: CheckLossProblem, rows: BoolArray) -> bool:
    """Whether these rows have full rank. The columns are orthonormal on all rows."""
    return bool(rows.all() or np.linalg.eigvalsh(weighted_gram(problem.X, rows.astype(float)))[0] > 1e-12)


def _local_densities(problem: CheckLossProblem, tau: float, vertex: Vertex, residuals: FloatArray) -> FloatArray:
    """fᵢ = 2h / xᵢ'(β(τ + h) − β(τ − h)), or 0 where those two planes touch or cross (Hendricks and Koenker)."""
    h = _inner_bandwidth(len(residuals), tau)
    share = h + sampling_share(h, len(vertex.coef), len(residuals))
    upper, lower = minimise(problem, tau + h, vertex, share), minimise(problem, tau - h, vertex, share)
    rise = problem.X @ (upper.coef - lower.coef)
    apart = rise > np.maximum((upper.noise + lower.noise) * problem.norms, 1e-7 * np.abs(rise).mean())
    return np.where(apart, 2 * h / rise, 0)


def _common_density(problem: CheckLossProblem, tau: float, vertex: Vertex, residuals: FloatArray) -> FloatArray:
    """One density for all weighted residuals: 1/f is the slope of the smallest ones, in order, against their rank."""
    n, p = problem.X.shape
    weighted = problem.weights * residuals
    count = max(p + 1, math.ceil(n * hall_sheather(n, tau))) + 1
    sizes = np.abs(weighted)
    order = np.lexsort((weighted, sizes.astype(np.float32)))  # neither rounding nor row order decides between ±r
    on_plane = int(np.count_nonzero(sizes == 0))
    nearest = np.sort(weighted[order[on_plane:][:count]])
    if len(nearest) < 2:
        return np.zeros(n)
    ranks = (on_plane + 1 + np.arange(len(nearest))) / (n - p)
    sparsity = _median_slope(ranks, nearest / np.abs(nearest).max())
    return problem.weights / (sparsity * np.abs(nearest).max()) if sparsity > 1e-9 else np.zeros(n)


def _median_slope(x: FloatArray, y: FloatArray) -> float:
    """The slope of the median regression of y on a positive x.

    With evenly spaced x there are often several. Barrodale and Roberts's start, which frees one coefficient of β = 0
    after the other, leads to the one that R reports.
    """
    X = np.column_stack([np.ones_like(x), x])
    first, second = X.T if abs(np.sign(y).sum()) >= abs(np.sign(y) @ x) else X.T[::-1]
    row = _median_row(y, first)
    residuals, direction = (values - values[row] * (first / first[row]) for values in (y, second))
    basis = np.array([row, _median_row(residuals, direction)])
    return float(descend(CheckLossProblem.of(X, y, np.ones_like(x), tilt=np.zeros(2)), 0.5, basis).coef[1])


def _median_row(residuals: FloatArray, direction: FloatArray) -> int:
    """The first row, on the way downhill, at which Σ |residualᵢ − t·directionᵢ| is least."""
    rows = np.flatnonzero(direction)
    downhill = 1 if np.sign(residuals) @ direction >= 0 else -1
    rows = rows[np.argsort(downhill * residuals[rows] / direction[rows])]
    passed = np.cumsum(np.abs(direction[rows]))
    return int(rows[np.searchsorted(passed, passed[-1] * (0.5 - 1e-12))])


def _kernel_densities(problem: CheckLossProblem, tau: float, vertex: Vertex, residuals: FloatArray) -> FloatArray:
    """Powell's estimate: a normal kernel in the weighted residuals."""
    h, weighted = _inner_bandwidth(len(residuals), tau), problem.weights * residuals
    first, third = np.quantile(weighted, [0.25, 0.75])
    sd = float(weighted.std(ddof=1))
    width = (special.ndtri(tau + h) - special.ndtri(tau - h)) * (min(sd, (third - first) / 1.34) or sd)
    return np.asarray(problem.weights * _normal_density(weighted / width) / width)


def _inner_bandwidth(n: int, tau: float) -> float:
    """Hall and Sheather's, halved until τ ± h are both quantiles."""
    h = hall_sheather(n, tau)
    while h >= min(tau, 1 - tau):
        h /= 2
    return h


def _normal_density(z: FloatArray | float) -> FloatArray:
    return np.asarray(np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
