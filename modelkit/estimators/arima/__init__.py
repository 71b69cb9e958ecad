"""Regression with seasonal ARIMA errors."""

from modelkit.estimators.arima.estimator import Arima
from modelkit.estimators.arima.results import ArimaResults

__all__ = ["Arima", "ArimaResults"]
