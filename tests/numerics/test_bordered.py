"""The banded and the bordered factor against dense linear algebra."""

import numpy as np
import pytest
from scipy import linalg

from modelkit.numerics.bordered import BorderedFactor, BorderedMatrix, Patch
from tests.support import assert_close

SHAPES = [(0, 0, 6), (30, 0, 4), (37, 1, 3), (50, 3, 0), (70, 20, 5), (5, 2, 3)]  # band, its width, border


def symmetric(rng, split, width, border):
    """A positive definite matrix of this shape, written out and in storage."""
    size = split + border
    dense = rng.normal(size=(size, size))
    dense += dense.T
    dense[:split, :split] *= np.abs(np.subtract.outer(np.arange(split), np.arange(split))) <= width
    dense += (0.5 - np.linalg.eigvalsh(dense)[0]) * np.eye(size)
    band = np.array([np.pad(np.diag(dense[:split, :split], -d), (0, d)) for d in range(width + 1)])
    return dense, BorderedMatrix(band, dense[:, split:])


def constrained(rng, split, width, border, count):
    """The first constraint involves all coefficients, and the second only the border's, if there are any."""
    dense, matrix = symmetric(rng, split, width, border)
    constraints = rng.normal(size=(count, len(dense)))
    constraints[1:, : split * bool(border)] = 0
    free = linalg.null_space(constraints) if count else np.eye(len(dense))
    covariance = free @ np.linalg.inv(free.T @ dense @ free) @ free.T
    log_det = np.linalg.slogdet(free.T @ dense @ free)[1] + np.linalg.slogdet(constraints @ constraints.T)[1]
    return BorderedFactor(matrix, constraints), covariance, log_det, constraints


@pytest.mark.parametrize("count", [0, 1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_solve_determinant_variances_and_traces(shape, count):
    rng = np.random.default_rng(1)
    factor, covariance, log_det, _ = constrained(rng, *shape, count)
    values = rng.normal(size=(len(covariance), 2))
    assert_close(factor.solve(values), covariance @ values, atol=1e-12)
    assert_close(factor.solve(values[:, 0]), covariance @ values[:, 0], atol=1e-12)
    assert_close(factor.log_det, log_det)
    assert_close(factor.variances(), np.diag(covariance))

    others = [symmetric(rng, *shape) for _ in range(2)]
    patches = [Patch(np.arange(len(dense)), m.__matmul__, m.band if m.split else None) for dense, m in others]
    singles, pairs = factor.traces(patches)
    products = [covariance @ dense for dense, _ in others]
    assert_close(singles, [np.trace(a) for a in products])
    assert_close(pairs, [[np.trace(a @ b) for b in products] for a in products])


@pytest.mark.parametrize("shape", SHAPES)
def test_draws_have_the_covariance_and_keep_the_constraints(shape):
    factor, covariance, _, constraints = constrained(np.random.default_rng(2), *shape, 2)
    root, slope = factor.correlate(np.eye(factor.noise_size)), np.cos(np.arange(len(covariance)))
    assert_close(factor.slope_in_noise(slope), slope @ root, atol=1e-12)
    assert_close(root @ root.T, covariance, atol=1e-12)
    assert_close(constraints @ factor.draw(np.random.default_rng(3)), [0, 0], atol=1e-12)


def test_a_singular_matrix_needs_its_constraint():
    # Two groups and an intercept, which the sum of the groups' effects must be told from.
    matrix = BorderedMatrix(np.array([[1.0, 4.0]]), np.array([[1.0], [4.0], [5.0]]))
    with pytest.raises(np.linalg.LinAlgError):
        BorderedFactor(matrix)
    totals = np.array([1 * 2.0, 4 * 6.0, 26.0])
    assert_close(BorderedFactor(matrix, np.array([[1.0, 1, 0]])).solve(totals), [-2, 2, 4])


def test_without_replaces_rows_and_columns_by_the_identity():
    dense, matrix = symmetric(np.random.default_rng(4), 12, 3, 4)
    gone = np.array([0, 5, 11, 13])
    dense = dense.copy()
    dense[gone], dense[:, gone] = 0, 0
    dense[gone, gone] = 1
    assert_close(matrix.without(gone) @ np.eye(16), dense)
