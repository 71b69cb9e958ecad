"""Thin plate regression splines (Wood 2003, Journal of the Royal Statistical Society B 65, 95-114).

The full spline is f(x) = Σ δᵢ·η(‖x − xᵢ‖) + a polynomial of degree below m, with T'δ = 0, where T holds the polynomials
at the knots xᵢ. Its penalty, the integrated squares of all m-th derivatives, is δ'Eδ with Eᵢⱼ = η(‖xᵢ − xⱼ‖). Here δ
is confined to the k eigenvectors of E with the largest eigenvalues in size.
"""

import math
from itertools import product

import numpy as np
from scipy import interpolate, linalg
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.threads import map_blocks
from modelkit.smooths.basis import Spline, Values
from modelkit.smooths.pieces import Pieces
from modelkit.smooths.spec import Spec

MOST_KNOTS = 2000
MOST_POLYNOMIALS = 500


class ThinPlate(Spline):
    """`tp`: the same smoothness in every direction, so several variables should share their unit."""

    takes_several_variables = True

    def __init__(
        self, spec: Spec, values: Values, default_k: int | None = None, counts: FloatArray | None = None
    ) -> None:
        """With `counts`, the values are the distinct points in sorted order, and these say how often each occurs."""
        super().__init__(spec, values, default_k)
        points = np.column_stack(self.numbers(values))
        dimension = points.shape[1]
        self.order = self.one_order(default=(dimension + 1) // 2 + 1)
        self.null_size = math.comb(self.order + dimension - 1, dimension)
        if 2 * self.order <= dimension or self.null_size > MOST_POLYNOMIALS or self.order > 10:
            raise spec.refusal("m must be small, and above half the number of variables. For many variables, use te().")
        self.origin = points[0]
        self.centre = np.average(points - self.origin, axis=0, weights=counts)
        points = points - self.origin - self.centre
        distinct, counts = _distinct_rows(points) if counts is None else (points, counts)
        default = self.null_size + (8, 27, 100)[min(dimension, 3) - 1]
        self.size = self.choose_k(len(distinct), self.null_size + 1, default)
        chosen = np.linspace(0, len(distinct) - 1, min(len(distinct), max(MOST_KNOTS, self.size))).round().astype(int)
        self.knots = distinct[chosen]
        self._reduce(counts[chosen])
        self.pieces = self._as_cubic() if (dimension, self.order) == (1, 2) else None

    def _reduce(self, counts: FloatArray) -> None:
        """Set δ for each basis function, and the penalty. Each function has mean square 1 over the rows."""
        polynomials = self._polynomials(self.knots)
        sizes = np.sqrt(np.average(polynomials**2, axis=0, weights=counts))
        if not sizes.all() or np.linalg.matrix_rank(polynomials / sizes, tol=1e-8) < self.null_size:
            raise self.spec.refusal("the variables are constant or collinear, so they span no surface. Drop one.")
        values, vectors = _largest_eigenpairs(self._radial(self.knots), self.size)
        free = linalg.rq((polynomials.T @ vectors)[::-1])[1][: -self.null_size].T  # combinations with T'δ = 0
        free /= np.sqrt(np.average((vectors * values @ free) ** 2, axis=0, weights=counts))
        self.delta, self.polynomial_sizes = vectors @ free, sizes
        strengths, directions = np.linalg.eigh(free.T * values @ free)
        strengths = np.maximum(strengths, strengths[-1] * 1e-16)
        self.root = np.pad((directions * np.sqrt(strengths)).T, ((0, 0), (0, self.null_size)))

    def evaluate(self, values: Values) -> FloatArray:
        points = np.column_stack(self.numbers(values)) - self.origin - self.centre
        if self.pieces is not None:
            return self.pieces(points[:, 0])
        blocks = row_blocks(len(points), len(self.knots), least=16)
        radial = [self.delta[:0], *map_blocks(lambda rows: self._radial(points[rows]) @ self.delta, blocks)]
        return np.hstack([np.vstack(radial), self._polynomials(points) / self.polynomial_sizes])

    def _radial(self, points: FloatArray) -> FloatArray:
        """η of the distance from each point to each knot."""
        m, d = self.order, points.shape[1]
        squares = cdist(points, self.knots, "sqeuclidean")
        if d % 2:
            factor = math.gamma(d / 2 - m) / (4**m * math.pi ** (d / 2) * math.factorial(m - 1))
            shape = np.sqrt(squares)
        else:
            divisor = 4**m * math.pi ** (d / 2) * math.factorial(m - 1) * math.factorial(m - d // 2)
            factor, shape = (-1) ** (m + 1 + d // 2) / divisor, np.log(np.maximum(squares, 1e-300))
        for _ in range(m - (d + 1) // 2):
            shape *= squares
        return np.asarray(np.multiply(shape, factor, out=shape))

    def _polynomials(self, points: FloatArray) -> FloatArray:
        exponents = [
            powers[::-1] for powers in product(range(self.order), repeat=points.shape[1]) if sum(powers) < self.order
        ]
        return np.column_stack([np.prod(points ** np.array(powers), axis=1) for powers in exponents])

    def _as_cubic(self) -> Pieces:
        """With one variable and m = 2, η = |r|³/12: a natural cubic spline whose f‴ jumps by δᵢ at each knot."""
        knots = self.knots[:, 0]
        cubic = interpolate.PPoly(np.cumsum(self.delta, axis=0)[None, :-1], knots).antiderivative(3)
        coef = np.pad(cubic.c[::-1].transpose(1, 0, 2), ((0, 0), (0, 0), (0, 2)))
        distance = knots - knots[0]
        level = np.append(distance**3 @ self.delta / 12, np.array([1, knots[0]]) / self.polynomial_sizes)
        slope = np.append(-(distance**2) @ self.delta / 4, np.array([0, 1]) / self.polynomial_sizes)
        coef[:, 0] += level + distance[:-1, None] * slope
        coef[:, 1] += slope
        return Pieces(knots, np.ascontiguousarray(coef))


def _distinct_rows(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The distinct rows in sorted order, and how often each occurs."""
    ordered = np.sort(points, axis=0) if points.shape[1] == 1 else points[np.lexsort(points.T[::-1])]
    starts = np.flatnonzero(np.append(True, np.diff(ordered, axis=0).any(axis=1)))
    return ordered[starts], np.diff(starts, append=len(points)).astype(float)


def _largest_eigenpairs(matrix: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Those of the largest size, in falling order of their signed values."""
    size = np.abs(matrix[0]).max() or 1.0
    if len(matrix) < max(100, 6 * count):
        values, vectors = np.linalg.eigh(matrix / size)
    else:
        values, vectors = eigsh(matrix / size, count, v0=np.cos(np.arange(len(matrix)) ** 2.0))
    largest = np.argsort(-np.abs(values))[:count]
    order = largest[np.argsort(-values[largest])]
    return size * values[order], vectors[:, order]
