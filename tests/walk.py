"""A fit of every estimator, with each kind of weights and covariance that it takes."""

import warnings
from functools import cache

import modelkit as mk

DATA = mk.testing.example_data().assign(times=lambda data: 1 + data.index % 3)
TERMS = "g + x + z"
CLUSTERED = {"cov_type": "cluster", "groups": "id"}
PANEL = {"groups": "id", "time": "t"}
SITES = {"coords": ["east", "north"]}

CASES = {
    "lm": ("lm", f"y ~ {TERMS}", {}),
    "lm, weights": ("lm", f"y ~ {TERMS}", {"weights": "w"}),
    "lm, HC3": ("lm", f"y ~ {TERMS}", {"cov_type": "HC3", "weights": "w"}),
    "lm, clustered": ("lm", f"y ~ {TERMS}", CLUSTERED),
    "lm, HAC": ("lm", f"y ~ {TERMS}", {"cov_type": "HAC", "lags": 3}),
    "aov": ("aov", f"y ~ {TERMS}", {}),
    "aov, Error()": ("aov", f"y ~ {TERMS} + Error(factor(id))", {}),
    "glm, binomial": ("glm", f"event ~ {TERMS}", {"family": "binomial"}),
    "glm, gamma with weights": ("glm", f"y ~ {TERMS}", {"family": "gamma", "link": "log", "weights": "w"}),
    "glm, poisson with weights": ("glm", f"count ~ {TERMS}", {"family": "poisson", "weights": "times"}),
    "glm, quasipoisson": ("glm", f"count ~ {TERMS}", {"family": "quasipoisson"}),
    "glm, HC0": ("glm", f"count ~ {TERMS}", {"family": "poisson", "cov_type": "HC0"}),
    "glm, clustered": ("glm", f"count ~ {TERMS}", {"family": "poisson", **CLUSTERED}),
    "gls, known variances": ("gls", f"y ~ {TERMS}", {"cov": "w", "method": "ML"}),
    "gls, REML in groups": ("gls", f"y ~ {TERMS}", {"correlation": "exchangeable", "groups": "id"}),
    "gls, ML of a series": ("gls", f"y ~ {TERMS}", {"correlation": "ar1", "time": "day", "method": "ML"}),
    "gee": ("gee", f"y ~ {TERMS}", {"correlation": "exchangeable", "weights": "w", **PANEL}),
    "gee, binomial and naive": ("gee", f"event ~ {TERMS}", {"family": "binomial", "cov_type": "naive", **PANEL}),
    "quantreg": ("quantreg", f"y ~ {TERMS}", {}),
    "quantreg, tau 0.7 with weights": ("quantreg", f"y ~ {TERMS}", {"tau": 0.7, "weights": "w", "cov_type": "ker"}),
    "rlm": ("rlm", f"y ~ {TERMS}", {}),
    "rlm, sandwich": ("rlm", f"y ~ {TERMS}", {"cov_type": "sandwich"}),
    "mixed, REML with weights": ("mixed", f"y ~ {TERMS} + (1 | id)", {"weights": "w"}),
    "mixed, correlated errors": (
        "mixed",
        f"y ~ {TERMS} + (1 | id)",
        {"correlation": "ar1", "time": "t", "method": "ML"},
    ),
    "mixed, poisson": ("mixed", f"count ~ {TERMS} + (1 | id)", {"family": "poisson"}),
    "gam, splines with weights": ("gam", f"y ~ {TERMS} + s(east, k=5)", {"weights": "w"}),
    "gam, random effects": ("gam", f"y ~ {TERMS} + (1 | id)", {}),
    "gam, Bayesian": ("gam", f"y ~ {TERMS}", {"method": "INLA", "coef_prior": (0, 10)}),
    "krige, ML": ("krige", f"y ~ {TERMS}", {"method": "ML", **SITES}),
    "krige, WLS": ("krige", f"y ~ {TERMS}", {"method": "WLS", **SITES}),
    "arima": ("arima", f"y ~ {TERMS}", {"order": (1, 0, 0)}),
    "arima, differenced": ("arima", f"y ~ {TERMS}", {"order": (0, 1, 1)}),
    "pcr": ("pcr", f"y ~ {TERMS}", {"components": 4}),
    "pca": ("pca", "~ x + z", {}),
    "density": ("density", "~ x", {}),
    "mixture": ("mixture", "~ x", {"components": 1}),
    "dpm": ("dpm", "~ x", {"draws": 60, "burnin": 20, "seed": 1}),
}


def fit_of(case, formula=None, data=DATA, **changes):
    """Made from the start, and not by any function of fits."""
    name, own, options = CASES[case]
    with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):
        return mk.Model(formula or own, data, name, **options | changes).fit(progress=False)


whole_fit = cache(fit_of)
