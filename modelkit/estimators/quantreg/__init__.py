"""Quantile regression."""

from modelkit.estimators.quantreg.estimator import QuantileRegression

__all__ = ["QuantileRegression"]
