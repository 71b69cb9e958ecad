"""The glm estimator."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from modelkit.estimators.glm.results import GlmResults
from modelkit.families.family import NegativeBinomial, make_family
from modelkit.families.irls import irls
from modelkit.families.outcome import read_outcome
from modelkit.families.theta import ThetaLikelihood
from modelkit.formula.design import Design
from modelkit.numerics.least_squares import least_squares
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.generalised import dispersion


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GeneralisedLinearModel(Estimator):
    """Maximum likelihood for g(μ) = Xβ + offset."""

    family: str = "gaussian"
    link: str | None = None
    weights: str | ArrayLike | None = None
    offset: str | ArrayLike | None = None

    name = "glm"
    abilities = Abilities(offsets=True, examples=(("event ~ x + z + g", {"family": "binomial"}),))

    def check_options(self) -> None:
        family = make_family(self.family, self.link)
        self._set("family", family.name)
        self._set("link", self.link and family.link.name)

    def fit(self, design: Design) -> GlmResults:
        family, matrix = make_family(self.family, self.link), design.matrix
        outcome = read_outcome(design, family)
        start = None
        for _ in range(100):
            fit = irls(
                family,
                outcome,
                lambda z, w: least_squares(matrix, z, w),
                matrix.__matmul__,
                offset=design.offset,
                start=start,
            )
            if not isinstance(family, NegativeBinomial):
                break
            theta, start = ThetaLikelihood(outcome).maximise(fit.working.mu, family.theta), fit.coef
            if abs(theta / family.theta - 1) < 1e-8:
                break
            family = replace(family, theta=theta)
        df_resid = int(np.count_nonzero(outcome.weights)) - fit.solution.rank
        scale = dispersion(family, fit.working, df_resid)
        return GlmResults(
            design=design,
            estimator=self,
            converged=fit.converged,
            df_resid=df_resid,
            scale=scale,
            deviance=fit.working.deviance,
            family=family,
            _outcome=outcome,
            _coef=fit.solution.estimates,
            _cov=fit.solution.unscaled.scaled(scale),
            _solution=fit.solution,
            _iterations=fit.iterations,
        )
