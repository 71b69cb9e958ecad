"""Kriging: a linear trend plus a Gaussian random field, observed with error or through a family."""

from modelkit.estimators.krige.estimator import Kriging

__all__ = ["Kriging"]
