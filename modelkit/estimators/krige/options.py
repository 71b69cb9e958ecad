"""The options of kriging, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_choice, check_count, check_number
from modelkit.estimators.krige.survey import Survey
from modelkit.families.family import make_family
from modelkit.formula.recipe import RowInput
from modelkit.formula.terms import Formula
from modelkit.results.estimator import Estimator
from modelkit.runtime import Seed, generator
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.parameters import free_keys
from modelkit.spatial.posterior import DEFAULT_PRIORS
from modelkit.spatial.shapes import as_covariance
from modelkit.spatial.sites import check_coords, coordinate_inputs

# A Gaussian field can take any value, so the link must too; and these make the likelihood log-concave.
LINKS = {"gaussian": ("identity",), "poisson": ("log",), "binomial": ("logit", "probit", "cloglog")}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class KrigingOptions(Estimator):
    """See `Kriging` for their meanings."""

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

    def check_options(self) -> None:
        self._set("coords", list(check_coords(self.coords, self.geographic)))
        self._set("geographic", bool(self.geographic))
        self._choose("method", ("REML", "ML", "WLS", "MCMC", "MCML"))
        model = self.model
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
            if self.method == "WLS" and not free_keys(self.model):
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
    def model(self) -> CovarianceModel:
        return as_covariance("covariance", self.covariance)

    def for_predictor(self, survey: Survey) -> dict[str, Any]:
        """What the predictor of every method is made with."""
        has_aliased = not survey.trend_is_known and bool(survey.design.column_space.aliased.any())
        return {"family": make_family(self.family, self.link), "survey": survey, "has_aliased": has_aliased}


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
