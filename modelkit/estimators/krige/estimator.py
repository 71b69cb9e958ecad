"""The options of kriging, and the choice among its methods."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_choice, check_count, check_number, counted, listing
from modelkit.estimators.krige.bayesian import sample_counts, sample_gaussian
from modelkit.estimators.krige.gaussian import fit_gaussian
from modelkit.estimators.krige.generalised import LINKS, fit_counts, trend_without_field
from modelkit.estimators.krige.results import FieldResults
from modelkit.estimators.krige.survey import Survey, explaining_singularity
from modelkit.families.family import make_family
from modelkit.families.outcome import read_outcome
from modelkit.formula.design import Design
from modelkit.formula.recipe import RowInput
from modelkit.formula.terms import Formula
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.least_squares import least_squares
from modelkit.results.estimator import Abilities, Estimator
from modelkit.runtime import Seed, generator, repeatably
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.parameters import free_keys
from modelkit.spatial.posterior import DEFAULT_PRIORS
from modelkit.spatial.shapes import Exponential, Matern, as_covariance
from modelkit.spatial.sites import check_coords, coordinate_inputs

_SITES = {"coords": ["east", "north"]}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Kriging(Estimator):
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

    coords: str | Sequence[str]
    covariance: str | CovarianceModel = "exponential"
    method: str = "REML"
    neighbors: int | None = None
    beta: ArrayLike | Mapping[str, float] | None = None
    geographic: bool = False
    family: str = "gaussian"
    link: str | None = None
    offset: str | ArrayLike | None = None
    weights: str | ArrayLike | None = None
    priors: Mapping[str, tuple[float, float]] | None = None
    chains: int | None = None
    draws: int | None = None
    burnin: int | None = None
    seed: Seed = None

    name = "krige"
    abilities = Abilities(
        offsets=True,
        examples=(
            ("y ~ x + z + g", _SITES),
            ("y ~ x + g", {**_SITES, "covariance": Matern(kappa=1.5), "neighbors": 15, "method": "ML"}),
            ("count ~ x + offset(log(w))", {**_SITES, "covariance": Exponential(nugget=0), "family": "poisson"}),
        ),
    )

    def check_options(self) -> None:
        self._set("coords", list(check_coords(self.coords, self.geographic)))
        self._set("geographic", bool(self.geographic))
        self._choose("method", ("REML", "ML", "WLS", "MCMC", "MCML"))
        model = self._model
        model.check_suits(len(self.coords), self.geographic)
        if model.sill == 0:
            raise ModelError("The covariance has a partial sill and a nugget of 0, so nothing may vary. Raise one.")
        if self.neighbors is not None:
            self._set("neighbors", check_count("neighbors", self.neighbors))
        if self.beta is not None:
            self._set("beta", _checked_beta(self.beta))
        self._check_family()
        self._check_sampling()

    def _check_family(self) -> None:
        self._choose("family", LINKS)
        if self.link is not None:
            self._choose("link", LINKS[self.family])
        if self.weights is not None and self.family != "binomial":
            raise ModelError("In krige, weights are the trials of a proportion, for family='binomial'. Leave them out.")
        if self.family == "gaussian":
            if self.method == "MCML":
                raise ModelError("A Gaussian likelihood is exact, so it needs no method='MCML'. Use method='ML'.")
            if self.method == "WLS" and not free_keys(self._model):
                raise ModelError("method='WLS' has nothing to estimate, since the covariance is given. Leave it out.")
        elif self.method == "WLS":
            raise ModelError(f"method='WLS' is for a Gaussian response. For {self.family}, use 'REML' or 'ML'.")
        elif self.neighbors is not None:
            raise ModelError(f"neighbors is for a Gaussian response; the {self.family} family uses all sites at once.")

    def _check_sampling(self) -> None:
        for option in ("priors", "chains", "draws", "burnin", "seed"):
            methods = ("MCMC",) if option in ("priors", "chains") else ("MCMC", "MCML")
            if getattr(self, option) is not None and self.method not in methods:
                raise ModelError(f"{option} is for method={' or '.join(map(repr, methods))}, not {self.method!r}.")
        for option, least in (("chains", 1), ("draws", 10), ("burnin", 0)):
            if getattr(self, option) is not None:
                self._set(option, check_count(option, getattr(self, option), least=least))
        generator(self.seed)
        if self.priors is not None:
            self._set("priors", _checked_priors(self.priors))

    def row_inputs(self, formula: Formula) -> dict[str, RowInput]:
        return super().row_inputs(formula) | coordinate_inputs(tuple(self.coords))

    @property
    def _model(self) -> CovarianceModel:
        return as_covariance("covariance", self.covariance)

    def fit(self, design: Design) -> FieldResults:
        neighbors = self.neighbors if self.neighbors and self.neighbors < design.n else None
        self._require_memory(design.n, neighbors)
        with explaining_singularity(), repeatably() if self.method in ("MCMC", "MCML") else nullcontext():
            if self.family == "gaussian":
                survey = self._survey(design, design.y, lambda: least_squares(design.matrix, design.y_less_offset).coef)
                if self._model.nugget == 0:
                    survey.refuse_repeats()
                if self.method == "MCMC":
                    return sample_gaussian(self, survey, neighbors)
                return fit_gaussian(self, survey, self._model, neighbors)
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
            size = (6 + 2 * len(free_keys(self._model))) * n * neighbors + 64 * neighbors**2
            require_memory(size, f"Kriging with {neighbors:,} neighbors", "Use fewer, such as neighbors=30.")

    def _known_trend(self, design: Design) -> FloatArray:
        beta, names = self.beta, design.names
        assert isinstance(beta, list | dict)
        if len(beta) != len(names) or (isinstance(beta, dict) and set(beta) != set(names)):
            has = listing(beta) if isinstance(beta, dict) else counted(len(beta), "value")
            raise ModelError(f"beta has {has}, but needs one for each coefficient of the trend: {listing(names, 20)}.")
        return np.array([beta[name] for name in names] if isinstance(beta, dict) else beta, dtype=float)


def _checked_beta(beta: Any) -> list[float] | dict[str, float]:
    if isinstance(beta, Mapping) or (isinstance(beta, pd.Series) and not pd.api.types.is_numeric_dtype(beta.index)):
        return {str(name): check_number(f"beta[{name!r}]", value) for name, value in beta.items()}
    values = beta if np.iterable(beta) and not isinstance(beta, str | set) else [beta]
    return [check_number("Each value of beta", value) for value in values]


def _checked_priors(priors: object) -> dict[str, tuple[float, float]]:
    if not isinstance(priors, Mapping):
        raise ModelError(f"priors must be a dict such as {{'range': (100, 2000)}}, not {priors!r:.60}.")
    checked = {}
    for name, limits in priors.items():
        if not (isinstance(limits, tuple | list) and len(limits) == 2):
            raise ModelError(f"priors[{name!r}] must be the two ends of the prior's middle 95%, not {limits!r:.60}.")
        low = check_number(f"The lower end of priors[{name!r}]", limits[0], above=0)
        high = check_number(f"The upper end of priors[{name!r}]", limits[1], above=low)
        checked[check_choice("A key of priors", name, DEFAULT_PRIORS)] = low, high
    return checked
