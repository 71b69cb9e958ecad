"""The options of kriging, and the choice among its methods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_count, check_number, counted, listing
from modelkit.estimators.krige.gaussian import fit_gaussian
from modelkit.estimators.krige.generalised import fit_counts, trend_without_field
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
from modelkit.runtime import Seed
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.parameters import free_keys
from modelkit.spatial.shapes import Matern, as_covariance
from modelkit.spatial.sites import check_coords, coordinate_inputs

_SITES = {"coords": ["east", "north"]}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Kriging(Estimator):
    """Kriging: y = Xβ + S(site) + ε, where S is a Gaussian random field and ε has the nugget as its variance."""

    coords: str | Sequence[str]
    covariance: str | CovarianceModel = "exponential"
    method: str = "REML"
    neighbors: int | None = None
    beta: ArrayLike | Mapping[str, float] | None = None
    geographic: bool = False
    family: str = "gaussian"
    link: str | None = None
    offset: str | ArrayLike | None = None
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
        ),
    )

    def check_options(self) -> None:
        self._set("coords", list(check_coords(self.coords, self.geographic)))
        self._set("geographic", bool(self.geographic))
        self._choose("method", ("REML", "ML", "WLS", "MCMC", "MCML"))
        model = self._model
        model._check_suits(len(self.coords), self.geographic)
        if model.sill == 0:
            raise ModelError("The covariance has a partial sill and a nugget of 0, so nothing may vary. Raise one.")
        if self.method == "WLS" and not free_keys(model):
            raise ModelError("method='WLS' has nothing to estimate, since the covariance is given. Leave it out.")
        if self.neighbors is not None:
            self._set("neighbors", check_count("neighbors", self.neighbors))
        if self.beta is not None:
            self._set("beta", _checked_beta(self.beta))

    def row_inputs(self, formula: Formula) -> dict[str, RowInput]:
        return super().row_inputs(formula) | coordinate_inputs(tuple(self.coords))

    @property
    def _model(self) -> CovarianceModel:
        return as_covariance("covariance", self.covariance)

    def fit(self, design: Design) -> FieldResults:
        neighbors = self.neighbors if self.neighbors and self.neighbors < design.n else None
        self._require_memory(design.n, neighbors)
        with explaining_singularity():
            if self.family == "gaussian":
                survey = self._survey(design, design.y, lambda: least_squares(design.matrix, design.y_less_offset).coef)
                if self._model.nugget == 0:
                    survey.refuse_repeats()
                return fit_gaussian(self, survey, self._model, neighbors)
            family = make_family(self.family, self.link)
            outcome = read_outcome(design, family)
            survey = self._survey(design, outcome.y, lambda: trend_without_field(design, family, outcome))
            return fit_counts(self, survey, family, outcome)

    def _survey(self, design: Design, y: FloatArray, first_estimate: Callable[[], FloatArray]) -> Survey:
        known = self.beta is not None
        baseline = self._known_trend(design) if known else first_estimate()
        return Survey.of(design, tuple(self.coords), self.geographic, y, baseline, known)

    def _require_memory(self, n: int, neighbors: int | None) -> None:
        if neighbors is None:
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
