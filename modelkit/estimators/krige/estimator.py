"""The krige estimator: the choice among its methods."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from modelkit.errors import ModelError, counted, listing
from modelkit.estimators.krige.bayesian import sample_counts, sample_gaussian
from modelkit.estimators.krige.gaussian import fit_gaussian
from modelkit.estimators.krige.generalised import fit_counts, trend_without_field
from modelkit.estimators.krige.options import KrigingOptions
from modelkit.estimators.krige.results import FieldResults
from modelkit.estimators.krige.survey import Survey, explaining_singularity
from modelkit.families.family import make_family
from modelkit.families.outcome import read_outcome
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.least_squares import least_squares
from modelkit.results.estimator import Abilities
from modelkit.runtime import repeatably
from modelkit.spatial.parameters import free_keys
from modelkit.spatial.shapes import Exponential, Matern

_SITES = {"coords": ["east", "north"]}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Kriging(KrigingOptions):
    """Kriging: g(E y) = Xβ + offset + S(site), where the formula is the trend and S is a Gaussian random field.

    For a Gaussian response y = Xβ + S(site) + ε, and the nugget is the variance of the measurement error ε.

    coords: the names of one to three columns.
    covariance: a model from mk.spatial, or its name (default "exponential"). What it leaves out is estimated.
    method: "REML" (the default), "ML", "WLS" (on the variogram), "MCMC" (Bayesian) or, for counts, "MCML".
    neighbors: predict from this many nearest sites, and estimate by Vecchia's approximation. By default all are used.
    beta: the trend's coefficients, if they are known (simple kriging): a list, or a dict by name.
    geographic: whether coords are longitude and latitude in degrees (default False). Distances are then in km.
    family, link: "gaussian" (the default), "poisson" (log) or "binomial" (logit, probit or cloglog).
    offset: a column's name or an array, added to Xβ with no coefficient.
    weights: for a binomial proportion, its numbers of trials; or write cbind(successes, failures).
    priors: for MCMC, the middle 95% of log-normal priors, as in {"range": (100, 2000)}.
    chains, draws, burnin, seed: for MCMC (4 chains, each of 1000 draws after 500) and MCML (2000 draws after 200).

    >>> import modelkit as mk
    >>> fit = mk.Model("log(zinc) ~ sqrt(dist)", mk.datasets.load("meuse"), "krige", coords=["x", "y"]).fit()
    >>> round(fit.covariance.range)
    193
    >>> fit.predict_interval(mk.datasets.load("meuse_grid")).shape
    (3103, 4)
    """

    name = "krige"
    abilities = Abilities(
        offsets=True,
        examples=(
            ("y ~ x + z + g", _SITES),
            ("y ~ x + g", {**_SITES, "covariance": Matern(kappa=1.5), "neighbors": 15, "method": "ML"}),
            ("count ~ x + offset(log(w))", {**_SITES, "covariance": Exponential(nugget=0), "family": "poisson"}),
        ),
    )

    def fit(self, design: Design) -> FieldResults:
        neighbors = self.neighbors if self.neighbors and self.neighbors < design.n else None
        self._require_memory(design.n, neighbors)
        with explaining_singularity(), repeatably() if self.method in ("MCMC", "MCML") else nullcontext():
            if self.family == "gaussian":
                survey = self._survey(design, design.y, lambda: least_squares(design.matrix, design.y_less_offset).coef)
                if self.model.nugget == 0:
                    survey.refuse_repeats()
                if self.method == "MCMC":
                    return sample_gaussian(self, survey, neighbors)
                return fit_gaussian(self, survey, self.model, neighbors)
            family = make_family(self.family, self.link)
            outcome = read_outcome(design, family)
            survey = self._survey(design, outcome.y, lambda: trend_without_field(design, family, outcome))
            return (sample_counts if self.method == "MCMC" else fit_counts)(self, survey, family, outcome)

    def _survey(self, design: Design, y: FloatArray, first_estimate: Callable[[], FloatArray]) -> Survey:
        known = self.beta is not None
        baseline = self._known_trend(design) if known else first_estimate()
        return Survey.of(design, tuple(self.coords), self.geographic, y, baseline, known)

    def _require_memory(self, n: int, neighbors: int | None) -> None:
        if self.family != "gaussian":
            size = 14 * n * n + (12 * n * (self.draws or 2000) if self.method == "MCML" else 0)
            require_memory(size, f"Kriging {self.family} data from {n:,} rows", "Add up the counts in cells of a grid.")
        elif neighbors is None:
            advice = "Pass neighbors=30 to use the nearest sites only."
            require_memory(2.2 * n * n, f"Kriging from all {n:,} sites at once", advice)
        else:
            size = (6 + 2 * len(free_keys(self.model))) * n * neighbors + 64 * neighbors**2
            require_memory(size, f"Kriging with {neighbors:,} neighbors", "Use fewer, such as neighbors=30.")

    def _known_trend(self, design: Design) -> FloatArray:
        beta, names = self.beta, design.names
        assert isinstance(beta, list | dict)
        if len(beta) != len(names) or (isinstance(beta, dict) and set(beta) != set(names)):
            has = listing(beta) if isinstance(beta, dict) else counted(len(beta), "value")
            raise ModelError(f"beta has {has}, but needs one for each coefficient of the trend: {listing(names, 20)}.")
        return np.array([beta[name] for name in names] if isinstance(beta, dict) else beta, dtype=float)
