"""What a Bayesian additive fit offers, by MCMC or by INLA: all of it follows from the marginals of X·x."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_choice
from modelkit.estimators.gam.additive import AdditiveResults, Shares
from modelkit.estimators.gam.predictor import Predictor
from modelkit.estimators.gam.priors import SCALE, Priors
from modelkit.families.family import Binomial
from modelkit.families.links import IDENTITY
from modelkit.formula.design import Rows
from modelkit.latent.columns import Columns
from modelkit.latent.hyperposterior import Hyperposterior
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.marginals import Marginals
from modelkit.report.layouts import named_values
from modelkit.results.base import Parts
from modelkit.results.generalised import GeneralisedResults
from modelkit.results.posterior import BayesianResults
from modelkit.smooths.walks import step_lines

VALUES_AT_ONCE = 1_000_000  # components times rows
_BAND = ("fit", "se", "lwr", "upr")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianAdditiveResults(BayesianResults, AdditiveResults):
    """`params`, `variances`, `scale` and `fittedvalues` are posterior means, and intervals have equal tails."""

    _priors: Priors
    _hyperposterior: Hyperposterior
    _psi: FloatArray  # a row for each component of the marginals

    @property
    def nobs(self) -> int:
        return int(self._counted.sum())

    @property
    def p_dic(self) -> float:
        """The effective number of parameters: the posterior mean of D = −2 log f(y | θ), less D(θ̄)."""
        return -2 * float(self._by_observation[1, self._counted].sum()) - self._deviance_at_means

    @property
    def dic(self) -> float:
        """D(θ̄) + 2·p_dic, where θ̄ holds the posterior means of the linear predictor and of the error variance."""
        return self._deviance_at_means + 2 * self.p_dic

    @property
    def p_waic(self) -> float:
        """The sum over the rows of the posterior variance of log f(yᵢ | θ)."""
        return float(self._by_observation[2, self._counted].sum())

    @property
    def waic(self) -> float:
        """−2·Σ log E f(yᵢ | θ) + 2·p_waic (Watanabe 2010)."""
        return -2 * float(self._by_observation[3, self._counted].sum()) + 2 * self.p_waic

    @property
    @abstractmethod
    def log_marginal(self) -> float:
        """log p(y). A flat prior counts as a density of 1; see `bayes_factor` for when that is of use."""

    def predict(self, newdata: object = None, scale: str = "response", *, random: str = "known") -> "pd.Series[Any]":
        """The posterior mean of each row's mean, or with scale="link" of its linear predictor.

        random: "known" gives each group its effect, and refuses a group that the fit has not seen; "new" averages over
        the effects that such a group may have; "population" sets all random effects to 0, and needs no group columns.
        """
        if self._link is IDENTITY or check_choice("scale", scale, ("response", "link")) == "link":
            return super().predict(newdata, scale, random=random)
        fit = self._treating(random)
        rows = fit._rows(newdata)
        with np.errstate(all="ignore"):
            return fit._by_row(fit._mu if rows is fit.design else fit._mean_response(rows), rows)

    # What a method of inference fills in.

    @abstractmethod
    def _marginals(self, columns: Columns) -> Marginals:
        """Of X times the engine's coefficients."""

    @abstractmethod
    def _draw_latent(self, rng: np.random.Generator) -> tuple[FloatArray, float]:
        """One draw of the engine's coefficients, with its scale."""

    @abstractmethod
    def _method_lines(self) -> list[str]: ...

    # Marginals

    @cached_property
    def _component_variances(self) -> dict[str, FloatArray]:
        """Each variance by name, as a column with a row for each component."""
        names = [*self._structure.penalty_labels, SCALE]
        return dict(zip(names, self._hyperposterior.variances(self._psi).T[-len(names) :, :, None], strict=True))

    def _in_blocks(self, columns: Columns, shares: Shares, first: int = 0) -> Iterator[Predictor]:
        """X·x plus the noise that `shares` describe. X holds their rows from `first` on."""
        for rows in row_blocks(columns.n, VALUES_AT_ONCE, least=max(VALUES_AT_ONCE // len(self._psi), 1)):
            part, among_all = columns.take(rows), slice(first + rows.start, first + rows.stop)
            noise = np.zeros((1, 1))
            for name, share in shares.items():
                if np.any(own := share[among_all] if isinstance(share, np.ndarray) and share.size > 1 else share):
                    noise = noise + self._component_variances[name] * own
            yield Predictor(among_all, self._marginals(part).shifted(part @ self._priors.shift), noise)

    def _predictors(self, rows: Rows, further: Shares | None = None) -> Iterator[Predictor]:
        shares, first = self._unknown_shares(rows) | (further or {}), 0
        for columns in self._column_blocks(rows):
            for each in self._in_blocks(columns, shares, first):
                yield each if rows.offset is None else replace(each, known=each.known.shifted(rows.offset[each.rows]))
            first += columns.n

    def _latent_variances(self, columns: Columns) -> FloatArray:
        return np.hstack([[], *(each.known.sd**2 for each in self._in_blocks(columns, {}))])

    def _band(self, columns: Columns, shares: Shares, alpha: float) -> dict[str, FloatArray]:
        return _joined(each.band(IDENTITY, alpha) for each in self._in_blocks(columns, shares))

    def _interval(self, rows: Rows, kind: str, alpha: float, on_link: bool) -> dict[str, FloatArray]:
        if kind == "confidence":
            return _joined(each.band(IDENTITY if on_link else self._link, alpha) for each in self._predictors(rows))
        further = self._left_out_shares(rows)
        if self._link is IDENTITY:
            further[SCALE] = GeneralisedResults._noise_variance(self, rows) / self.scale
            return _joined(each.band(IDENTITY, alpha) for each in self._predictors(rows, further))
        if on_link:
            raise ModelError("A new observation has an interval only on its own scale. Use scale='response'.")
        trials = self._outcome.weights if isinstance(self.family, Binomial) else None
        if trials is not None and (rows is not self.design or trials.max() <= 1):
            raise ModelError(
                "A binomial prediction interval needs several trials in each row, so it is only for the rows of a fit "
                "to counts. Use kind='confidence'."
            )
        return _joined(each.count_band(self.family, trials, alpha) for each in self._predictors(rows, further))

    def _mean_response(self, rows: Rows) -> FloatArray:
        return np.hstack([[], *(each.moments(self._link)[0] for each in self._predictors(rows))])

    @cached_property
    def _mu(self) -> FloatArray:
        if self._link is IDENTITY:
            return self._eta
        with np.errstate(all="ignore"):
            return self._mean_response(self.design) if self._random == "population" else self._by_observation[0]

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        """From the posterior predictive distribution."""
        coef, scale = self._draw_latent(rng)
        return self._draw_at(self._link.inverse(self._hyperposterior.model.eta(coef)), scale, rng)

    # Criteria

    @cached_property
    def _by_observation(self) -> FloatArray:
        """For each row of the fit, in a column: E μ, E log f, Var log f and log E f."""
        figures = np.zeros((4, self.design.n))
        scales: Any = self._component_variances[SCALE]  # a column, which broadcasts as one scale would
        with np.errstate(all="ignore"):
            for each in self._predictors(self.design):
                outcome, centre = self._outcome.take(each.rows), self._log_densities_at_means[each.rows]
                for weights, eta in each.known.nodes():
                    mu = self._link.inverse(eta)
                    excess = self.family.log_density(outcome, mu, scales) - centre
                    figures[:, each.rows] += [weights @ values for values in (mu, excess, excess**2, np.exp(excess))]
            mean, first, second, density = figures
            centre = self._log_densities_at_means
            return np.array([mean, centre + first, second - first**2, centre + np.log(density)])

    @cached_property
    def _log_densities_at_means(self) -> FloatArray:
        with np.errstate(all="ignore"):
            return self.family.log_density(self._outcome, self._link.inverse(self._fitted_eta), self.scale)

    @property
    def _deviance_at_means(self) -> float:
        return -2 * float(self._log_densities_at_means[self._counted].sum())

    # What bayes_factor asks.

    @property
    def _log_jacobian(self) -> float:
        """A flat prior has density 1 for the model matrix's coefficients, and the engine's for an orthonormal basis."""
        return 0.0 if self._priors.coefficients else -self.design.column_space.log_det / 2

    @property
    def _flat_directions(self) -> tuple[FloatArray, float]:
        """An orthonormal basis of the linear predictors whose prior is flat, and that prior's log density on it."""
        model = self._hyperposterior.model
        blocks = zip(model.layout.blocks, model.layout.positions, strict=True)
        flat = np.hstack([own[: block.size * (not block.precision and not block.is_centring)] for block, own in blocks])
        chosen = 1.0 * (np.arange(model.layout.size)[:, None] == flat)
        basis, triangle = np.linalg.qr((model.columns @ chosen)[self._counted])
        return basis, self._log_jacobian - float(np.log(np.abs(np.diag(triangle))).sum())

    @property
    def _vague_priors(self) -> set[str]:
        """The variances whose priors were left at the default."""
        return {name for name, prior in self._priors.gammas.items() if prior is None}

    # Print-outs

    def _summary_parts(self) -> Parts:
        criteria = f"DIC = {self.dic:.1f}  pD = {self.p_dic:.1f}  WAIC = {self.waic:.1f}  n = {self.nobs}"
        steps = step_lines(term.basis for term in self._structure.terms)
        return [
            self._family_lines(),
            "",
            *self._posterior_tables("Parametric coefficients:", "Variances:"),
            "\n".join(self._priors.lines(self._structure)),
            "",
            "\n".join([criteria, *self._method_lines(), *steps, *self._deleted()]),
        ]

    def _brief_parts(self) -> Parts:
        means = self._moments_of_parameters()[0]
        table = named_values(self._posterior_names, means, 4, heading="Posterior means:", gap=2)
        parts: Parts = [table, ""] if len(means) else []
        return [self._family_lines(), "", *parts, "\n".join(self._method_lines())]

    def _glance_figures(self) -> dict[str, Any]:
        return super()._glance_figures() | {name: getattr(self, name) for name in ("dic", "p_dic", "waic", "p_waic")}


def _joined(bands: Iterable[FloatArray]) -> dict[str, FloatArray]:
    return dict(zip(_BAND, np.hstack([np.zeros((len(_BAND), 0)), *bands]), strict=True))
