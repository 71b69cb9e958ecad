"""Seeded data whose criteria have several local optima. Run as a module, it writes them out for r/searches.R."""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import special


def _wave(rng, x, slowest, fastest):
    frequency, height = rng.uniform(slowest, fastest), rng.uniform(0.4, 1)
    return height * np.sin(frequency * x)


def _respond(rng, eta, family):
    match family:
        case "poisson":
            return rng.poisson(np.exp(1 + eta))
        case "binomial":
            return rng.binomial(1, special.expit(2.5 * eta))
        case "gamma":
            return rng.gamma(4, np.exp(eta) / 4)
        case "negbin":
            return rng.negative_binomial(6, 6 / (6 + np.exp(2 + eta)))
    return eta + 0.5 * rng.normal(size=len(eta))


def smooth_case(kind, family, seed):
    """A formula and its data."""
    rng = np.random.default_rng(seed)
    n, k = [(100, 20), (300, 40), (200, 30)][seed % 3]
    if kind == "one":
        x = np.arange(n) / n * 10
        formula, data, eta = f"y ~ s(x, k={k})", {"x": x}, _wave(rng, x, 1, 5)
    elif kind == "three":
        x, z, a = rng.random((3, max(n, 150))) * 10
        formula = 'y ~ s(x, bs="cr", k=25) + s(z, bs="ps", k=20) + s(a, bs="cr", k=8)'
        data, eta = {"x": x, "z": z, "a": a}, _wave(rng, x, 2, 5) + _wave(rng, z, 1, 4)
    elif kind == "two_scale":
        x = np.sort(rng.random(n)) * 10
        formula, data, eta = f'y ~ s(x, bs="cr", k={k})', {"x": x}, 0.6 * _wave(rng, x, 3, 7) + _wave(rng, x, 0.3, 1)
    else:
        x, z = rng.random((2, 250)) * 10
        eta = _wave(rng, x, 0.8, 2) * np.cos(rng.uniform(0.2, 1.5) * z)
        formula, data = "y ~ te(x, z, k=8)", {"x": x, "z": z}
    return formula, data | {"y": _respond(rng, eta, family)}


def field_case(kind, seed, n=60):
    """Values at sites in the unit square."""
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2))
    if kind == "clustered":
        sites = sites[np.arange(n) % (n // 5)] + 0.01 * rng.normal(size=(n, 2))
    distances = np.linalg.norm(sites[:, None] - sites, axis=2)

    def field(reach):
        return np.linalg.cholesky(np.exp(-distances / reach)) @ rng.normal(size=n)

    if kind == "weak":
        y = 0.6 * field(rng.uniform(0.02, 0.4)) + rng.normal(size=n)
    elif kind == "wave":
        y = _wave(rng, sites[:, 0], 8, 30) + rng.uniform(0, 2) * sites[:, 1] + 0.3 * rng.normal(size=n)
    else:
        y = field(0.01) + rng.uniform(0.3, 1.5) * field(0.6) + 0.2 * rng.normal(size=n)
    return {"u": sites[:, 0], "v": sites[:, 1], "y": y}


SMOOTHS = [
    (kind, family, seed, method)
    for kind, family, method, seeds in [
        ("one", "gaussian", "REML", (0, 5, 13, 18, 23)),
        ("one", "gaussian", "ML", (13, 24, 26)),
        ("one", "gaussian", "GCV", (6, 14, 17)),
        ("one", "poisson", "REML", (4, 24)),
        ("one", "poisson", "GCV", (0,)),
        ("one", "binomial", "REML", (16, 33, 38)),
        ("one", "binomial", "ML", (37,)),
        ("one", "gamma", "REML", (24,)),
        ("one", "negbin", "REML", (4, 6, 17)),
        ("three", "gaussian", "REML", (14, 23, 31)),
        ("three", "gaussian", "GCV", (30,)),
        ("two_scale", "gaussian", "GCV", (3, 27)),
        ("tensor", "gaussian", "GCV", (21,)),
    ]
    for seed in seeds
]
FIELDS = [
    (kind, shape, seed, method)
    for kind in ("weak", "wave", "clustered", "nested")
    for shape in ("exponential", "gaussian", "spherical")
    for seed, method in ((12, "REML"), (13, "ML"))
]


def name(*parts):
    return " ".join(map(str, parts))


def write(path, smooths, fields):
    cases = {}
    for kind, family, seed, method in smooths:
        formula, data = smooth_case(kind, family, seed)
        cases[name(kind, family, seed, method)] = {"formula": formula, "family": family, "method": method, "data": data}
    for kind, shape, seed, method in fields:
        cases[name(kind, shape, seed, method)] = {"shape": shape, "method": method, "data": field_case(kind, seed)}
    Path(path).write_text(json.dumps(cases, default=np.ndarray.tolist))


if __name__ == "__main__":
    write(sys.argv[1], SMOOTHS, FIELDS)
