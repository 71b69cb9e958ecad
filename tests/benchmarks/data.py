"""Seeded data for the workloads. Each function takes the number of rows."""

import numpy as np
import pandas as pd
from scipy import signal, special

import modelkit as mk


def _responses(rng, eta):
    return {"y": eta + rng.normal(size=len(eta)), "event": rng.binomial(1, special.expit(eta))}


def _numbered(columns):
    return {f"x{j}": column for j, column in enumerate(columns, start=1)}


def _levels(codes):
    return pd.Series(codes).map("L{:04d}".format)


def table(n, numbers=10, levels=20):
    """Normal predictors, two factors, and heavy-tailed noise."""
    rng = np.random.default_rng(1)
    x, g, h = rng.normal(size=(numbers, n)), rng.integers(levels, size=n), rng.integers(10, size=n)
    eta = np.linspace(-1.6, 1.6, numbers) / np.sqrt(numbers) @ x + g / levels - 0.5
    responses = _responses(rng, eta) | {"y": eta + rng.standard_t(5, n)}
    return pd.DataFrame(_numbered(x) | {"g": _levels(g), "h": _levels(h)} | responses)


def curves(n, count=4):
    """Uniform predictors with effects from wavy to none."""
    rng = np.random.default_rng(2)
    x = rng.uniform(size=(count, n))
    eta = np.cos(8 * x[0]) + 6 * (x[1] - 0.4) ** 2 + 2 * np.sqrt(x[2]) - 2
    return pd.DataFrame(_numbered(x) | _responses(rng, eta))


def panel(n, unequal=False):
    """Groups of five with a random intercept; if `unequal`, sizes from one row to about a seventh of all."""
    rng = np.random.default_rng(3)
    group = np.sort((n ** rng.random(n) ** 1.2).astype(int)) if unequal else np.arange(n) // 5
    x, crossed = rng.normal(size=(3, n)), rng.integers(200, size=n)
    eta = np.array([0.5, -0.3, 0.2]) @ x + rng.normal(size=n + 1)[group]
    data = pd.DataFrame(_numbered(x) | {"id": group, "item": crossed} | _responses(rng, eta))
    return data.assign(t=data.groupby("id").cumcount() + 1, rating=data.y + rng.normal(0, 0.5, 200)[crossed])


def series(n):
    """A regression with AR(1) errors, and an ARIMA(2, 1, 2) series."""
    x, first, second = np.random.default_rng(4).normal(size=(3, n))
    level = signal.lfilter([1, 0.4, 0.2], [1, -0.5, 0.3], second).cumsum()
    return pd.DataFrame({"t": np.arange(1, n + 1), "x": x, "y": x + signal.lfilter([1], [1, -0.7], first), "z": level})


def field(n, targets=0, clustered=False):
    """A field with exponential covariance of range 0.1 and a nugget of 0.1. The targets are further rows with no z."""
    rng = np.random.default_rng(5)
    sites = rng.uniform(size=(n + targets, 2))
    if clustered:
        sites[:n] = sites[rng.integers(20, size=n)] + rng.normal(0, 0.01, (n, 2))
    z = rng.normal(0, np.sqrt(0.1), n)
    for _ in range(400):  # waves whose frequencies follow the covariance's spectrum, a Cauchy distribution
        frequency = rng.normal(size=2) / abs(rng.normal()) / 0.1
        z += np.sqrt(2 / 400) * np.cos(sites[:n] @ frequency + rng.uniform(0, 2 * np.pi))
    return pd.DataFrame({"east": sites[:, 0], "north": sites[:, 1], "z": np.append(z, np.full(targets, np.nan))})


def bundled(name):
    return lambda n: mk.datasets.load(name)
