"""Draws of a Gaussian field with mean 0."""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import safely_cast_index_arrays
from scipy.sparse.linalg import spsolve_triangular

from modelkit.numerics.arrays import FloatArray
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.likelihood import Observations, covariance_triangle
from modelkit.spatial.sites import Sites
from modelkit.spatial.vecchia import VecchiaLikelihood

MOST_EXACT = 5000  # distinct sites
NEIGHBORS = 50  # for more sites than that
JITTER = 1e-9  # noise, as a share of the partial sill, that keeps a smooth field's neighbourhoods regular


def draw_field(model: CovarianceModel, sites: Sites, count: int, rng: np.random.Generator) -> FloatArray:
    """`count` columns of the field without its nugget. Repeats of a site get the same value."""
    order = sites.sorted_order()
    is_new = ~sites[order].repeats()
    distinct = sites[order[is_new]]
    normals = rng.standard_normal((len(distinct), count))
    draws = np.zeros((len(sites), count))
    if model.field_variance:
        colour = _exactly if len(distinct) <= MOST_EXACT else _site_by_site
        draws[order] = colour(model, distinct, normals)[np.cumsum(is_new) - 1]
    return draws


def _exactly(model: CovarianceModel, sites: Sites, normals: FloatArray) -> FloatArray:
    """L·normals. Pivoting lets the factor stop where a smooth field has no variance left."""
    L, pivots, rank, _ = lapack.dpstrf(covariance_triangle(model, sites, 0.0), lower=True, overwrite_a=True)
    field = np.empty_like(normals)
    field[pivots - 1] = np.tril(L[:, :rank]) @ normals[:rank]
    return field


def _site_by_site(model: CovarianceModel, sites: Sites, normals: FloatArray) -> FloatArray:
    """Sequential simulation: each site given its nearest earlier ones, which is solving W·field = normals."""
    nothing = Observations(sites, np.zeros((len(sites), 0)), np.zeros(len(sites)))
    vecchia = VecchiaLikelihood(nothing, False, NEIGHBORS)
    W = vecchia.whitening(model.with_nugget(JITTER * model.field_variance)).W[:, vecchia.order]
    W.eliminate_zeros()
    W.indices, W.indptr = safely_cast_index_arrays(W, np.intc)  # scipy before 1.17 solves with no others
    field = np.empty_like(normals)
    field[vecchia.order] = spsolve_triangular(W, normals)
    return field
