"""Geostatistics: covariance models, variograms and prediction grids. The estimator that uses them is "krige"."""

from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.grids import grid
from modelkit.spatial.shapes import Exponential, Gaussian, Matern, PoweredExponential, Spherical
from modelkit.spatial.variograms import Variogram, variogram

__all__ = [
    "CovarianceModel",
    "Exponential",
    "Gaussian",
    "Matern",
    "PoweredExponential",
    "Spherical",
    "Variogram",
    "grid",
    "variogram",
]
