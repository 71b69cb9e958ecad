"""Tools for a series of evenly spaced values. To fit and forecast one, use Model(formula, data, "arima")."""

from modelkit.timeseries.correlogram import Correlogram, acf, pacf
from modelkit.timeseries.prediction import Innovations, innovations
from modelkit.timeseries.process import arma_acf, arma_autocovariances, psi_weights, simulate_arma
from modelkit.timeseries.trend import detrend

__all__ = [
    "Correlogram",
    "Innovations",
    "acf",
    "arma_acf",
    "arma_autocovariances",
    "detrend",
    "innovations",
    "pacf",
    "psi_weights",
    "simulate_arma",
]


def __dir__() -> list[str]:
    return list(__all__)
