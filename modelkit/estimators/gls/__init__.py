"""Generalised least squares."""

from modelkit.estimators.gls.estimator import GeneralisedLeastSquares

__all__ = ["GeneralisedLeastSquares"]
