"""Vecchia's approximation: the joint density as a product of each site's density given its k nearest earlier sites.

That makes Σ⁻¹ ≈ W'W, where row i of W has k + 1 entries: the standardised error of predicting site i from its
neighbours. The sites are taken in a fixed shuffled order, which mixes long and short distances.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from modelkit.numerics.aliasing import triangular_inverse
from modelkit.numerics.arrays import FloatArray, IntArray, row_blocks
from modelkit.numerics.threads import map_blocks
from modelkit.spatial.batches import backward, batches, factorise, forward, lower_columns
from modelkit.spatial.covariances import NUGGET, CovarianceModel
from modelkit.spatial.likelihood import LEAST_PIVOT, Cholesky, ExactLikelihood, Observations, Trend, slope_products
from modelkit.spatial.parameters import CovarianceParameters
from modelkit.spatial.search import Score
from modelkit.spatial.sites import Sites


def earlier_neighbours(sites: Sites, k: int) -> IntArray:
    """For each site from the (k + 1)-th on, a column with its k nearest earlier sites and then itself."""
    n = len(sites)
    edges = [k]
    while edges[-1] < n:
        edges.append(min(edges[-1] + edges[-1] // 3 + 1, n))

    def among_first(stage: int) -> IntArray:
        """Most of the first `stop` sites are earlier than those from `start` on, so a few spare neighbours do."""
        start, stop = edges[stage : stage + 2]
        pool, found = sites[:stop], np.empty((k + 1, stop - start), dtype=np.intp)
        found[k] = np.arange(start, stop)
        for part in row_blocks(stop - start, k // 8):
            waiting, asked = found[k, part], k + k // 3 + 4
            while len(waiting):
                near = pool.nearest(sites[waiting], min(asked, stop))
                earlier = near < waiting
                enough = earlier.sum(axis=0) >= k
                chosen = earlier & (np.cumsum(earlier, axis=0) <= k) & enough
                found[:k, waiting[enough] - start] = near.T[chosen.T].reshape(-1, k).T
                waiting, asked = waiting[~enough], 2 * asked
        return found

    return np.hstack(list(map_blocks(among_first, range(len(edges) - 1))))


@dataclass(frozen=True, eq=False)
class SparseWhitening:
    """W, with its rows in the shuffled order and its columns in the data's."""

    W: "sparse.csr_array[Any, tuple[int, int]]"
    log_det: float

    def whiten(self, values: FloatArray) -> FloatArray:
        return np.asarray(self.W @ values)


@dataclass(frozen=True, eq=False)
class VecchiaLikelihood:
    """−log L from `neighbors` sites at a time. The first few sites have no more before them, and are exact."""

    data: Observations
    restricted: bool
    neighbors: int

    @cached_property
    def order(self) -> IntArray:
        return np.random.default_rng(0).permutation(len(self.data))

    @cached_property
    def _head(self) -> IntArray:
        return self.order[: self.neighbors]

    @cached_property
    def _groups(self) -> IntArray:
        return self.order[earlier_neighbours(self.data.sites[self.order], self.neighbors)]

    def _rows(self, model: CovarianceModel, groups: IntArray) -> tuple[FloatArray, FloatArray]:
        """The groups' Cholesky factors, and their rows of W: the last column of R⁻¹."""
        errors = self.data.error_variance
        noise = model.noise_variance + (errors[groups] if isinstance(errors, np.ndarray) else errors)
        R = factorise(model, self.data.sites[groups], noise)
        if not (R[-1, -1] ** 2 > LEAST_PIVOT * model.field_variance).all():
            raise np.linalg.LinAlgError("the covariance matrix is singular")
        last = np.zeros(groups.shape)
        last[-1] = 1
        return R, backward(R, last)

    def _assembled(self, model: CovarianceModel, rows: FloatArray) -> SparseWhitening:
        k, n = self.neighbors, len(self.data)
        head = Cholesky.of(model, self.data.take(self._head))
        entries = np.append(triangular_inverse(head.L.T).T, rows.T)
        columns = np.append(np.tile(self._head, k), self._groups.T)
        starts = np.append(np.arange(k) * k, k * k + np.arange(n - k + 1) * (k + 1))
        W = sparse.csr_array((entries, columns, starts), shape=(n, n))
        return SparseWhitening(W, head.log_det - 2 * float(np.log(rows[-1]).sum()))

    def _batches(self, extra: int = 0) -> list[IntArray]:
        return [self._groups[:, part] for part in batches(self._groups.shape[1], self.neighbors + 1, extra)]

    def whitening(self, model: CovarianceModel) -> SparseWhitening:
        rows = map_blocks(lambda groups: self._rows(model, groups)[1], self._batches())
        return self._assembled(model, np.hstack(list(rows)))

    def trend(self, model: CovarianceModel) -> Trend:
        return Trend.fit(self.whitening(model), self.data)

    def value(self, parameters: CovarianceParameters, theta: FloatArray) -> float:
        return self.trend(parameters.model(theta)).minus_log_likelihood(self.restricted)

    def score(self, parameters: CovarianceParameters, theta: FloatArray) -> Score:
        """With Ẇ a derivative, the gradient is ½·∂log|Σ| + (Wr)'(Ẇr), and under REML tr(Q'ẆXR⁻¹) more."""
        model, k = parameters.model(theta), self.neighbors
        pieces = list(map_blocks(lambda groups: self._derivatives(model, parameters, groups), self._batches()))
        rows = np.hstack([piece[0] for piece in pieces])
        trend = Trend.fit(self._assembled(model, rows), self.data)
        plain, whitened = (self.data.y - self.data.X @ trend.coef)[:, None], trend.residuals[:, None]
        if self.restricted:
            plain, whitened = np.hstack([plain, self.data.X @ trend.root]), np.hstack([whitened, trend.Q])
        gradient = self._head_gradient(model, parameters, plain[self._head])
        start = k
        for (row, slopes, _), groups in zip(pieces, self._batches(), strict=True):
            overlap = np.einsum("kbc,bc->kb", plain[groups], whitened[start : start + row.shape[1]])
            overlap[-1] -= 1 / row[-1]  # log|Σ| is −2 Σ log Wᵢᵢ
            gradient += np.einsum("kjb,kb->j", slopes, overlap)
            start += row.shape[1]
        information = sum(piece[2] for piece in pieces) + self._head_information(parameters, theta)
        return Score(theta, trend.minus_log_likelihood(self.restricted), gradient, information)

    def _derivatives(
        self, model: CovarianceModel, parameters: CovarianceParameters, groups: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Rows w of W, their derivatives, and their expected information.

        With g = R⁻ᵀΣ̇w, the derivative of w is −R⁻¹g after the last entry of g has been halved.
        """
        R, row = self._rows(model, groups)
        products = np.zeros((len(row), len(parameters.keys), row.shape[1]))
        has_nugget = NUGGET in parameters.keys
        if has_nugget:
            products[:, 0] = parameters.variance * row
        for i, lags in enumerate(lower_columns(self.data.sites[groups])):
            for j, slope in enumerate(model._slopes(lags, parameters.field_keys)[1], start=has_nugget):
                products[i:, j] += slope * row[i]
                products[i, j] += np.einsum("kb,kb->b", slope[1:], row[i + 1 :])
        g = forward(R, products)
        information = np.einsum("kib,kjb->ij", g, g) - g[-1] @ g[-1].T / 2
        g[-1] /= 2
        return row, -backward(R, g), information

    def _head_gradient(self, model: CovarianceModel, parameters: CovarianceParameters, plain: FloatArray) -> FloatArray:
        """The share of the first sites: ½ [tr(Σ⁻¹Σ̇) − Σ a'Σ̇a], where a is Σ⁻¹ times each column of `plain`."""
        head = self.data.take(self._head)
        factor = Cholesky.of(model, head)
        vectors = factor.transpose_times(factor.whiten(plain))
        traces, products = slope_products(model, parameters, head.sites, factor.inverse_triangle(), vectors)
        return np.asarray((traces - np.einsum("jik,ik->j", products, vectors)) / 2)

    def _head_information(self, parameters: CovarianceParameters, theta: FloatArray) -> FloatArray:
        head = self.data.take(self._head)
        without_trend = Observations(head.sites, head.X[:, :0], head.y, head.error_variance)
        return ExactLikelihood(without_trend, False).score(parameters, theta).hessian
