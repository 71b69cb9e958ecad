"""The exact posteriors of the manual's two Bayesian examples, summed on grids with none of modelkit's engines.

To write teaching.json anew: python -m tests.quadrature.teaching
"""

import itertools
import json
from pathlib import Path

import numpy as np
from scipy import interpolate, linalg, special, stats

import modelkit as mk

ANSWERS = Path(__file__).with_suffix(".json")


def log_prior(variance, shape, rate):
    """The density of a log variance whose precision has a gamma prior, up to a constant."""
    return -shape * np.log(variance) - rate / variance


def normalised(logs):
    weights = special.softmax(logs)
    edges = max(np.take(weights, [0, -1], axis).sum() for axis in range(weights.ndim))
    assert edges < 1e-5, f"the grid is too narrow: its edges have {edges:.1g} of the weight"
    return weights


def drivers(points=31):
    """Given the three variances the model is Gaussian. Its flat directions are removed by taking contrasts."""
    data = mk.datasets.load("Drivers")
    y, n = np.sqrt(data["y"].to_numpy(float)), len(data)
    steps, sums = np.diff(np.eye(n), axis=0), sum(np.eye(n - 11, n, k) for k in range(12))
    of_trend, of_season = (np.linalg.pinv(root) @ np.linalg.pinv(root).T for root in (steps, sums))
    flat = np.column_stack([data["belt"], np.ones(n), linalg.null_space(sums)])
    contrasts, to_belt = linalg.null_space(flat.T), np.linalg.pinv(flat)[0]
    trends, seasons, scales = (np.geomspace(*ends, points) for ends in ((0.02, 1.5), (0.004, 0.6), (0.6, 3.2)))
    logs, belts, belt_variances, squares = np.empty((4, points, points, points))
    errors = np.empty((points, points, points, n))
    for (i, trend), (j, season) in itertools.product(enumerate(trends), enumerate(seasons)):
        signal = trend * of_trend + season * of_season
        values, vectors = np.linalg.eigh(contrasts.T @ signal @ contrasts)
        axes, precisions = contrasts @ vectors, 1 / (values + scales[:, None])
        seen, shared = y @ axes, to_belt @ signal @ axes
        logs[i, j] = (np.log(precisions).sum(axis=1) - precisions @ seen**2) / 2 + log_prior(scales, 4, 4)
        logs[i, j] += log_prior(trend, 1, 0.0005) + log_prior(season, 1, 0.1)
        belts[i, j] = to_belt @ y - precisions @ (shared * seen)
        belt_variances[i, j] = to_belt @ signal @ to_belt + scales * (to_belt @ to_belt) - precisions @ shared**2
        errors[i, j] = scales[:, None] * (precisions * seen) @ axes.T
        squares[i, j] = np.sum(errors[i, j] ** 2, axis=1) + n * scales - scales**2 * precisions.sum(axis=1)
    weights = normalised(logs)
    belt = np.sum(weights * belts)
    trend, season, scale = (np.sum(weights * grid) for grid in np.meshgrid(trends, seasons, scales, indexing="ij"))
    at_means = n * np.log(scale) + np.sum(np.tensordot(weights, errors, 3) ** 2) / scale
    return {
        "belt": belt,
        "belt_sd": np.sqrt(np.sum(weights * (belt_variances + (belts - belt) ** 2))),
        "trend": trend,
        "season": season,
        "scale": scale,
        "p_dic": np.sum(weights * (n * np.log(scales) + squares / scales)) - at_means,
    }


def surg():
    """Given the mean logit and the variance, each hospital's effect is one integral."""
    data = mk.datasets.load("Surg")
    deaths, operations = (data[name].to_numpy()[:, None] for name in ("r", "n"))
    means, variances, logits = np.arange(-5, -0.4, 0.01), np.exp(np.arange(-9.5, 3, 0.1)), np.arange(-14, 2, 0.005)
    log_chances = stats.binom.logpmf(deaths, operations, special.expit(logits))
    integrands = np.exp(log_chances) * np.array(np.broadcast_arrays(1, logits, -2 * log_chances))
    total, of_logit, of_deviance = np.stack(
        [integrands @ stats.norm.pdf(logits[:, None], means, np.sqrt(variance)) for variance in variances], axis=-1
    )
    weights = normalised(np.log(total).sum(axis=0) + log_prior(variances, 0.001, 0.001))
    margin = weights.sum(axis=1)
    below = interpolate.CubicSpline(means, margin / 0.01).antiderivative()
    mean_logits = np.sum(weights * of_logit / total, axis=(1, 2))
    at_means = -2 * stats.binom.logpmf(deaths, operations, special.expit(mean_logits[:, None])).sum()
    return {
        "mean": margin @ means,
        "mean_sd": np.sqrt(margin @ (means - margin @ means) ** 2),
        "variance": weights.sum(axis=0) @ variances,
        "dic": 2 * np.sum(weights * of_deviance / total) - at_means,
        "lower": below.solve(0.025, extrapolate=False)[0],
        "upper": below.solve(0.975, extrapolate=False)[0],
    }


if __name__ == "__main__":
    answers = {"Drivers": drivers(), "Surg": surg()}
    rounded = {name: {key: round(float(value), 5) for key, value in each.items()} for name, each in answers.items()}
    ANSWERS.write_text(json.dumps(rounded, indent=1) + "\n", "utf-8")
