"""Sandwich covariances, B·M·B, for estimates that solve Σ ψᵢ(β) = 0.

The bread B is the inverse of −Σ ∂ψᵢ/∂β, and the meat M estimates the variance of the sum of the scores ψᵢ.
With B = LL', the meat is formed from the scores L'ψᵢ, whose size does not depend on the columns' units or origins.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import lapack

from modelkit.errors import ModelError, check_choice, check_count, counted
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory, row_blocks
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.results.base import COV_TYPES
from modelkit.results.estimator import Estimator


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SandwichEstimator(Estimator):
    """An estimator with the options `cov_type`, `groups` and `lags`."""

    cov_type: str | None = None
    groups: str | ArrayLike | None = None
    lags: int | None = None

    def check_options(self) -> None:
        if self.cov_type is not None:
            self._choose("cov_type", COV_TYPES)
        needs = (("cluster", "groups", "the column that names the clusters"), ("HAC", "lags", "such as lags=4"))
        for cov_type, option, meaning in needs:
            if self.cov_type == cov_type and getattr(self, option) is None:
                raise ModelError(f"cov_type={cov_type!r} needs {option}=, {meaning}.")
            if self.cov_type != cov_type and getattr(self, option) is not None:
                raise ModelError(f"{self.name} uses {option}= only with cov_type={cov_type!r}. Add that, or drop it.")
        if self.lags is not None:
            self._set("lags", check_count("lags", self.lags, least=0))


def sandwich(bread: Covariance, scores: FloatArray) -> Covariance:
    """B·(Σ ψᵢψᵢ')·B, for independent scores in the rows of `scores`: one for each observation or cluster."""
    root = bread.full_root()
    return _around(Covariance(root), _squares(Covariance(root), [_Scores(scores @ root)]))


def robust_covariance(
    bread: Covariance | FloatArray,
    matrix: ModelMatrix | FloatArray,
    residuals: FloatArray,
    kind: str,
    *,
    leverage: FloatArray | None = None,
    groups: Factor | None = None,
    lags: int | None = None,
    nobs: int | None = None,
) -> Covariance:
    """The sandwich of one of COV_TYPES for the scores ψᵢ = xᵢ·uᵢ, where u is `residuals`; `to_array()` writes it out.

    For scores of any other form, pass them as `matrix`, with residuals of 1.
    HC2 and HC3 need `leverage`, "cluster" `groups`, and "HAC" `lags`. HC1 counts `nobs` rows, by default all of them.
    """
    bread = bread if isinstance(bread, Covariance) else Covariance.from_matrix(np.asarray(bread))
    matrix = matrix if isinstance(matrix, ModelMatrix) else ModelMatrix.from_array(np.asarray(matrix))
    kind, n = check_choice("cov_type", kind, COV_TYPES), matrix.n if nobs is None else nobs
    check_lags(lags if kind == "HAC" else None, n)
    return from_meat(bread, meat(bread, matrix, residuals, kind, leverage, groups, lags), kind, n)


def meat(
    bread: Covariance,
    matrix: ModelMatrix,
    residuals: FloatArray,
    kind: str,
    leverage: FloatArray | None,
    groups: Factor | None,
    lags: int | None,
) -> "FloatArray | _Scores":
    """The pass over the rows: S'S for the scores S, or each cluster's score. Except for HAC, those of parts add up."""
    require_memory(4 * matrix.p**2, f"A sandwich for {matrix.p:,} coefficients", "Use fewer terms or levels.")
    if kind == "cluster" and groups is not None:
        return _cluster_sums(bread, matrix, residuals, groups)
    if kind == "HAC" and lags is not None:
        root = bread.full_root()
        return _squares(Covariance(root), _moving_sums(root, matrix, residuals, lags))
    if kind in ("HC2", "HC3") and leverage is not None:
        if exact := int((leverage >= 1).sum()):
            raise ModelError(
                f"{kind} is not defined, as the fit passes through {counted(exact, 'row')} whatever the response "
                "(leverage 1, such as a level with one row). Drop those rows or use HC1."
            )
        residuals = residuals / (1 - leverage) ** (0.5 if kind == "HC2" else 1)
    elif kind not in ("HC0", "HC1"):
        needed = {"cluster": "groups", "HAC": "lags"}.get(kind, "leverage")
        raise ModelError(f"cov_type={kind!r} needs {needed}=.")
    return _squares(bread, (scores for _, scores in _row_scores(bread, matrix, residuals)))


def from_meat(bread: Covariance, sums: "FloatArray | _Scores", kind: str, n: int) -> Covariance:
    """The sandwich, from the `meat` of all `n` rows."""
    if isinstance(sums, _Scores):
        if (count := len(sums.dense)) < 2:
            raise ModelError("Clustered errors need at least two clusters, and groups has one.")
        return _around(bread, _squares(bread, [sums])).scaled(count / (count - 1))
    covariance = _around(Covariance(bread.full_root()) if kind == "HAC" else bread, sums)
    return covariance.scaled(n / (n - np.count_nonzero(bread.variances()))) if kind == "HC1" else covariance


def check_lags(lags: int | None, n: int) -> None:
    if lags is not None and lags >= n:
        usual = min(int(4 * (n / 100) ** (2 / 9)), n - 1)
        raise ModelError(f"lags={lags} is too many for {counted(n, 'row')}. About {usual} is usual.")


class _Scores(NamedTuple):
    """Rows of scores times L, where L = [root, √diagonal]. The part for the diagonal, a factor's levels, is sparse."""

    dense: FloatArray
    levels: "sparse.csr_array[Any, tuple[int, int]] | None" = None


def _level_columns(bread: Covariance) -> tuple[IntArray, FloatArray]:
    """The columns that have a share in the bread's diagonal part, and its square root there."""
    diagonal = np.zeros(0) if bread.diagonal is None else bread.diagonal
    return np.flatnonzero(diagonal), np.sqrt(diagonal[diagonal != 0])


def _row_scores(
    bread: Covariance, matrix: ModelMatrix, residuals: FloatArray, least: int = 0
) -> Iterator[tuple[slice, _Scores]]:
    """The scores of each block of at least `least` rows."""
    root, (columns, scales) = matrix.to_centred(bread.root), _level_columns(bread)
    factor = matrix.select(np.isin(np.arange(matrix.p), columns))
    for rows in row_blocks(matrix.n, root.shape[1], least=max(8192, least)):
        scores = _Scores(matrix.block(rows).times(root) * residuals[rows, None])
        if columns.size:
            levels = sparse.diags_array(residuals[rows]) @ factor.take(rows).to_sparse() @ sparse.diags_array(scales)
            scores = _Scores(scores.dense, sparse.csr_array(levels))
        yield rows, scores


def _cluster_sums(bread: Covariance, matrix: ModelMatrix, residuals: FloatArray, groups: Factor) -> _Scores:
    count = len(groups.levels)
    require_memory(4 * count * bread.root.shape[1], f"A sandwich for {count:,} clusters", "Use fewer terms.")
    dense, levels = np.zeros((count, bread.root.shape[1])), None
    for rows, scores in _row_scores(bread, matrix, residuals, least=count):
        codes = groups.codes[rows]
        members = sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(count, len(codes)))
        dense += members @ scores.dense
        if scores.levels is not None:
            sums = sparse.csr_array(members @ scores.levels)
            levels = sums if levels is None else levels + sums
    return _Scores(dense, levels)


def _moving_sums(root: FloatArray, matrix: ModelMatrix, residuals: FloatArray, lags: int) -> Iterator[_Scores]:
    """Sums of lags + 1 consecutive scores, over √(lags + 1), with zeros beyond both ends.

    Scores k rows apart share lags + 1 − k of the sums. So the sums' squares add up to Newey and West's meat, which
    weights lag k by 1 − k/(lags + 1), at a cost that does not grow with the lags.
    """
    padding = np.zeros((lags, root.shape[1]))
    blocks = (scores.dense for _, scores in _row_scores(Covariance(root), matrix, residuals, least=lags))
    earlier = np.zeros((lags + 1, root.shape[1]))
    for block in itertools.chain(blocks, [padding]):
        window = np.vstack([earlier, block])
        running, earlier = np.cumsum(window, axis=0), window[-lags - 1 :]
        yield _Scores((running[lags + 1 :] - running[: -lags - 1]) / np.sqrt(lags + 1))


def _squares(bread: Covariance, blocks: Iterable[_Scores]) -> FloatArray:
    """The lower triangle of S'S, for the scores S in the blocks."""
    width = bread.root.shape[1]
    squares = np.zeros((width + len(_level_columns(bread)[0]),) * 2, order="F")
    for dense, levels in blocks:
        squares[:width, :width] += dense.T @ dense
        if levels is not None:
            squares[width:, :width] += levels.T @ dense
            among = (levels.T @ levels).tocoo()
            squares[width + among.row, width + among.col] += among.data
    return squares


def _around(bread: Covariance, squares: FloatArray) -> Covariance:
    """L·(S'S)·L'"""
    width, (columns, scales) = bread.root.shape[1], _level_columns(bread)
    half = _semidefinite_root(squares)
    root = bread.root @ half[:width]
    root[columns] += scales[:, None] * half[width:]
    return Covariance(root)


def _semidefinite_root(matrix: FloatArray) -> FloatArray:
    """H with HH' = matrix and as many columns as its rank, by Cholesky with pivoting."""
    if not (matrix.size and np.isfinite(matrix).all()):
        return np.full(matrix.shape, np.nan)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, lower=1, overwrite_a=1)
    return np.asarray(np.tril(factor[:, :rank])[np.argsort(pivots)])
