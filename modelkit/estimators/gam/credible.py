"""What a Bayesian additive fit offers, by MCMC or by INLA."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from modelkit.estimators.gam.additive import AdditiveResults
from modelkit.estimators.gam.posterior_prediction import PosteriorPredictor, PosteriorResponse
from modelkit.estimators.gam.priors import SCALE, Priors
from modelkit.latent.columns import Columns
from modelkit.latent.hyperposterior import Hyperposterior
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.marginals import Marginals
from modelkit.report.layouts import named_values
from modelkit.results.abilities import ModelEvidence, RandomEffects, Simulates
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Parts
from modelkit.results.posterior import Bayesian, PosteriorParameters
from modelkit.smooths.walks import step_lines


class Inference(Protocol):
    """What a method of inference knows of the engine's coefficients."""

    @property
    def psi(self) -> FloatArray:
        """The log precisions, with a row for each component of the marginals."""

    @property
    def has_every_draw(self) -> bool:
        """Whether the components are the chains' draws, all of them."""

    def marginals(self, columns: Columns) -> Marginals: ...

    def draw(self, rng: np.random.Generator) -> tuple[FloatArray, float]:
        """One draw of the coefficients, with its scale."""

    def log_marginal(self) -> float: ...

    def lines(self) -> list[str]:
        """For the summary."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianAdditiveResults(Bayesian, AdditiveResults):
    """`params`, `variances`, `scale` and `fittedvalues` are posterior means, and intervals have equal tails.

    With random="new", a prediction averages over the effects that a new group may have.
    """

    parameters: PosteriorParameters
    _priors: Priors
    _hyperposterior: Hyperposterior
    _inference: Inference

    @property
    def p_dic(self) -> float:
        """The effective number of parameters: the posterior mean of D = −2 log f(y | θ), less D(θ̄)."""
        at_means, mean, _, _ = self.response.log_densities.sum(axis=1)
        return float(2 * at_means - 2 * mean)

    @property
    def dic(self) -> float:
        """D(θ̄) + 2·p_dic, where θ̄ holds the posterior means of the linear predictor and of the error variance."""
        return -2 * float(self.response.log_densities[0].sum()) + 2 * self.p_dic

    @property
    def p_waic(self) -> float:
        """The sum over the rows of the posterior variance of log f(yᵢ | θ)."""
        return float(self.response.log_densities[2].sum())

    @property
    def waic(self) -> float:
        """−2·Σ log E f(yᵢ | θ) + 2·p_waic (Watanabe 2010)."""
        return -2 * float(self.response.log_densities[3].sum()) + 2 * self.p_waic

    @property
    def log_marginal(self) -> float:
        """log p(y), by bridge sampling or by INLA. A flat prior counts as a density of 1; see `bayes_factor`."""
        return self._inference.log_marginal() + self._log_jacobian

    @property
    def draws(self) -> dict[str, FloatArray]:
        """Arrays by chain and draw, as ArviZ takes them: one for each row of `posterior`.

        Unless the draws of a large model were thinned, "effect of <term>" also has the term at the points of `effect`.
        """
        draws = super().draws
        for j, term in self._structure.effects if self._inference.has_every_draw else ():
            columns = self.predictor.term_columns(j, term, term.basis.grid(term.values(self.design.inputs)))
            draws[f"effect of {term.label}"] = self._inference.marginals(columns).means.reshape(
                *self._samples.shape[:2], -1
            )
        return draws

    # The contract

    @cached_property
    def predictor(self) -> PosteriorPredictor:
        names = [*self._structure.penalty_labels, SCALE]
        variances = self._priors.variances(self._structure, self._hyperposterior, self._inference.psi).T[:, :, None]
        return PosteriorPredictor(
            **self._common_to_predictors,
            marginals=self._inference.marginals,
            shift=self._priors.shift,
            component_variances=dict(zip(names, variances, strict=True)),
        )

    @cached_property
    def response(self) -> PosteriorResponse:
        return PosteriorResponse(design=self.design, predictor=self.predictor, scale=self.scale)

    @property
    def assumptions(self) -> Assumptions:
        return replace(super().assumptions, tests="nothing", bayesian=True)

    @property
    def abilities(self) -> tuple[object, ...]:
        vague = frozenset(name for name, prior in self._priors.gammas.items() if prior is None)
        return (
            Simulates(self._draw, self.response.draw_anew),
            ModelEvidence(lambda: self.log_marginal, self._flat_directions, vague),
            *[RandomEffects(self._random_terms)] * bool(self._random_terms),
        )

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        """From the posterior predictive distribution."""
        coef, scale = self._inference.draw(rng)
        return self.response.draw_at(self.family.link.inverse(self._hyperposterior.model.eta(coef)), scale, rng)

    @property
    def _log_jacobian(self) -> float:
        """A flat prior has density 1 for the model matrix's coefficients, and the engine's for an orthonormal basis."""
        return 0.0 if self._priors.coefficients else -self.design.column_space.log_det / 2

    def _flat_directions(self) -> tuple[FloatArray, float]:
        """An orthonormal basis of the linear predictors whose prior is flat, and that prior's log density on it."""
        model = self._hyperposterior.model
        blocks = zip(model.layout.blocks, model.layout.positions, strict=True)
        flat = np.hstack([own[: block.size * (not block.precision and not block.is_centring)] for block, own in blocks])
        chosen = 1.0 * (np.arange(model.layout.size)[:, None] == flat)
        basis, triangle = np.linalg.qr((model.columns @ chosen)[self.response.counted])
        return basis, self._log_jacobian - float(np.log(np.abs(np.diag(triangle))).sum())

    # Print-outs

    def _summary_parts(self) -> Parts:
        criteria = f"DIC = {self.dic:.1f}  pD = {self.p_dic:.1f}  WAIC = {self.waic:.1f}  n = {self.nobs}"
        steps = step_lines(term.basis for term in self._structure.terms)
        return [
            self._family_lines(),
            "",
            *self.parameters.tables(
                "Parametric coefficients:",
                "Variances and correlations:" if self._structure.correlated else "Variances:",
            ),
            "\n".join(self._priors.lines(self._structure)),
            "",
            "\n".join([criteria, *self._inference.lines(), *steps, *self._deleted()]),
        ]

    def _brief_parts(self) -> Parts:
        means = self.parameters.moments()[0]
        table = named_values(self.parameters.unknowns, means, 4, heading="Posterior means:", gap=2)
        parts: Parts = [table, ""] if len(means) else []
        return [self._family_lines(), "", *parts, "\n".join(self._inference.lines())]

    def _glance_figures(self) -> dict[str, Any]:
        return super()._glance_figures() | {name: getattr(self, name) for name in ("dic", "p_dic", "waic", "p_waic")}
