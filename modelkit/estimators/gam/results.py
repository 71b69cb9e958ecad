"""An additive model at its estimated smoothing parameters, with mgcv's summary."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from modelkit.errors import warn
from modelkit.estimators.gam.additive import AdditiveResults
from modelkit.estimators.gam.prediction import PenalisedPredictor
from modelkit.families.family import NegativeBinomial, OutcomeTotals
from modelkit.formula.frame import Frame
from modelkit.formula.nodes import names_in
from modelkit.latent.model import Mode
from modelkit.latent.selection import Selection
from modelkit.latent.significance import MOST_COMPONENTS, MOST_WRITTEN_OUT, Significance, TermTest, is_small
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.report.display import Paragraph, Summary
from modelkit.report.layouts import coefficient_table, named_values, number_table
from modelkit.report.numbers import format_number
from modelkit.report.table import Column, Table
from modelkit.results.abilities import Deviance, Leverages, RandomEffects, Simulates, Smooths
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Likelihood, Parts, refit
from modelkit.results.estimator import with_options
from modelkit.results.generalised import explained_share, log_likelihood
from modelkit.results.parameters import ParameterBlock, Parameters
from modelkit.smooths.basis import Spline
from modelkit.smooths.walks import step_lines

NEARLY_FULL = 0.9  # the share of a spline's coefficients at which its penalty has almost stopped mattering


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GamResults(AdditiveResults, Likelihood):
    """Errors and bands come from the posterior covariance φ·(X'WX + S)⁻¹, which allows for the penalty's bias."""

    deviance: float
    criterion: float  # minus the log marginal likelihood (REML, ML), or GCV, or UBRE
    _method: str
    _mode: Mode
    _at_zero: BoolArray  # which of θ stand for a variance of zero
    _traces: tuple[FloatArray, FloatArray]  # tr(ΣSⱼ) and tr(ΣSⱼΣSₖ); 0 for a correlation
    _selection: Selection | None
    _likelihood_scale: float  # φ as the criterion estimates it
    _path: FloatArray
    _remarks: tuple[str, ...] = ()  # on how the fit was found

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each term: `edf`, `ref_df`, `statistic` (F, or χ² if the scale is known), `pvalue`, `sp`.

        `sp` is mgcv's smoothing parameter; a tensor product has a tuple of them, and correlated effects have NaN.
        """
        terms, owners = self._structure.terms, self._structure.penalty_terms
        sp = [(np.exp(self._mode.theta[owners == j]) / term.units).tolist() for j, term in enumerate(terms)]
        for _, _, own in self._structure.correlated:
            sp[owners[own[0]]] = [math.nan]
        ref_df, chi2, pvalue = np.reshape(self._tests, (-1, 3)).T
        figures = {
            "edf": self._edf,
            "ref_df": ref_df,
            "statistic": chi2 if self.family.scale_is_known else chi2 / ref_df,
            "pvalue": pvalue,
            "sp": [tuple(values) if len(values) > 1 else float(sum(values)) for values in sp],
        }
        return pd.DataFrame(figures, [term.label for term in terms], copy=True)

    @property
    def trace(self) -> pd.DataFrame:
        """The path of the search: the criterion, the variances and the scale at each iteration."""
        index = pd.RangeIndex(len(self._path), name="iteration")
        return pd.DataFrame(self._path, index, ["criterion", *self._structure.penalty_labels, "scale"], copy=True)

    @property
    def singular(self) -> bool:
        """Whether random effects are on the boundary: a variance is 0, or some are perfectly correlated."""
        terms = self._structure.terms
        return any(terms[j].spec.basis == "re" for j in self._structure.penalty_terms[self._at_zero])

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only an intercept and the offset, even if the formula has no intercept."""
        return self.response.null_deviance(intercept=True)

    @property
    def deviance_explained(self) -> float:
        """1 − deviance / null deviance"""
        return explained_share(self.deviance, self.null_deviance)

    @cached_property
    def rsquared_adj(self) -> float:
        """1 − the variance of the weighted residuals over that of the response, each on its degrees of freedom."""
        return self.response.rsquared_adj(self.df_resid)

    @cached_property
    def llf(self) -> float:
        """The log likelihood given the fitted terms, as in mgcv. The marginal one is −`criterion`."""
        return share_of_llf(self, self.response.outcome.totals)

    @cached_property
    def n_params(self) -> float:
        """The effective degrees of freedom, with an allowance for the choice of smoothing, and the scale."""
        edf = self.parameters.rank + float(self._edf.sum())
        allowed = min(edf + self._selection_df, self.parameters.rank + float(self._upper_edf.sum()))
        return allowed + self._estimates_dispersion

    @property
    def _estimates_dispersion(self) -> bool:
        return not self.family.scale_is_known or isinstance(self.family, NegativeBinomial)

    @cached_property
    def _marginal_likelihood(self) -> tuple[float, float]:
        fit = self if self._method == "ML" else refit(self, estimator=with_options(self.estimator, method="ML"))
        if not fit.converged:
            message = f"The fit of {self.formula} by ML did not converge, so its marginal likelihood is not reliable."
            warn(message, "not-converged")
        layout = self._structure.layout
        return -fit.criterion, layout.flat_size + int(np.isnan(layout.given_theta).sum()) + self._estimates_dispersion

    # Degrees of freedom. With F = Σ·X'WX = I − ΣS, a term has tr F of them, and at most tr(2F − F²).

    def _by_term(self, values: FloatArray) -> FloatArray:
        return np.bincount(self._structure.penalty_terms, values, len(self._structure.terms)).astype(float)

    @cached_property
    def _sizes(self) -> IntArray:
        """The number of each term's coefficients, after centring."""
        return np.array([term.diagonals.shape[1] + term.free.shape[1] for term in self._structure.terms], dtype=int)

    @cached_property
    def _edf(self) -> FloatArray:
        return np.maximum(self._sizes - self._by_term(self._traces[0]), 0)

    @cached_property
    def _upper_edf(self) -> FloatArray:
        return np.maximum(self._sizes - self._by_term(self._traces[1].sum(axis=1)), self._edf)

    @property
    def _selection_df(self) -> float:
        structure, selection = self._structure, self._selection
        if selection is None or not selection.curvatures.size:
            return 0.0
        if structure.layout.size > MOST_WRITTEN_OUT:  # the second part, a fraction of 1 for each term, needs all of Σ
            return selection.mean_df
        coordinates = [(structure.positions(j), term.to_centred_basis()) for j, term in enumerate(structure.terms)]
        parametric = (structure.layout.positions[0], np.eye(self.parameters.rank))
        return selection.mean_df + selection.spread_df(self._mode, [parametric, *coordinates])

    @cached_property
    def _tests(self) -> list[Significance]:
        with np.errstate(all="ignore"):
            return [self._test(j) for j in range(len(self._structure.terms))]

    def _test(self, j: int) -> Significance:
        structure, term, size = self._structure, self._structure.terms[j], int(self._sizes[j])
        if not (size and self.scale > 0):
            return Significance(size, math.nan, math.nan)
        df_resid = math.inf if self.family.scale_is_known else max(round(self.df_resid), 1)
        test, owners = TermTest(self._mode, structure.positions(j), self.scale, df_resid), structure.penalty_terms
        if term.penalised is None and not is_small(size, structure.layout.size):
            if term.free.size and self._upper_edf[j] < MOST_COMPONENTS:
                return test.large_wald(float(self._upper_edf[j]))
            singles, pairs = self._traces
            own = owners == j
            squares = size - 2 * singles[own].sum() + pairs[own][:, own].sum()
            return test.large_variance_component(float(self._edf[j]), squares)
        if term.free.size:
            first = np.linalg.pinv(term.to_centred_basis())[:, 0]
            return test.wald(float(self._upper_edf[j]), first)
        layout = structure.layout
        slopes = compress(zip(layout.slopes(self._mode.theta), owners, strict=True), layout.are_weights)
        return test.variance_component([s for s, k in slopes if k != j and structure.terms[k].spec.basis == "re"])

    # The contract

    @cached_property
    def predictor(self) -> PenalisedPredictor:
        return PenalisedPredictor(**self._common_to_predictors, factor=self._mode.factor, scale=self.scale)

    @property
    def assumptions(self) -> Assumptions:
        return replace(super().assumptions, tests="deviance")

    @property
    def abilities(self) -> tuple[object, ...]:
        response, marginal = self.response, (lambda: self._marginal_likelihood) if self._has_bars else None
        return (
            Deviance(self.deviance, response.measure, self._df_between_fits),
            Leverages(self._leverages),
            self._smooths,
            *[RandomEffects(self._random_terms, marginal)] * bool(self._random_terms),
            *[Simulates(response.draw, response.draw_anew)] * self.family.has_likelihood,
        )

    @property
    def _has_bars(self) -> bool:
        """Whether it is written as a mixed model, with a term such as (1 | g)."""
        return any(term.spec.is_bar for term in self._structure.terms)

    def _leverages(self) -> FloatArray:
        """hᵢ = wᵢ·Var(ηᵢ)/φ"""
        hat = self.response.working.weights * self.predictor.moments(self.design)[1] / self.scale
        return np.where(hat > 1 - 1e-10, 1, hat)

    @property
    def _smooths(self) -> Smooths:
        specs = {term.label: term.spec for term in self._structure.terms if term.spec.basis != "re"}
        used = self.design.used_columns.__contains__
        return Smooths(
            {label: [n for node in s.variables for n in filter(used, names_in(node))] for label, s in specs.items()},
            {label: list(filter(used, names_in(s.by) if s.by else ())) for label, s in specs.items()},
            frozenset(label for label, s in specs.items() if s.by is None or label != s.label),  # a level's is longer
            frozenset(label for label, s in specs.items() if s.basis in ("cc", "season")),
            lambda: self.smooths[["ref_df", "statistic", "pvalue"]],
            self._term_matrix,
            self._joined,
        )

    def _term_matrix(self, label: str, data: Frame) -> FloatArray:
        j, term = self._structure.find(label)
        rows = self._term_rows(term.spec.row_inputs(), data)
        require_memory(2 * rows.n * len(self._latent), f"{label} on the grid of means", "Use fewer values.")
        columns = self.predictor.term_columns(j, term, term.values(rows.inputs), term.multiplier(rows.inputs))
        return rows.spread(columns.to_array())

    def _joined(self, combinations: FloatArray) -> Parameters:
        own, count = self._structure.layout.positions[0], len(combinations)
        chosen = np.vstack([own[:, None] == np.arange(len(self._latent)), combinations])
        cov = Covariance.from_matrix(self.scale * chosen @ self._mode.factor.solve(chosen.T))
        return Parameters(
            blocks=(*self.parameters.blocks, ParameterBlock("smooths", [f"f{j}" for j in range(count)])),
            estimates=np.append(self.parameters.estimates, combinations @ self._latent),
            cov=cov.transformed(linalg.block_diag(self._structure.transform, np.eye(count))),
            df=self.parameters.df,
        )

    def _df_between_fits(self) -> float:
        """A test of nested fits counts tr(2F − F²), and the allowance for the choice of smoothing on top of it."""
        upper, edf = float(self._upper_edf.sum()), float(self._edf.sum())
        return self.nobs - self.parameters.rank - upper - min(self._selection_df, upper - edf)

    # Print-outs

    def _summary_parts(self) -> Parts:
        parts: Parts = [self._family_lines(), ""]
        if self.parameters.names:
            parts += [self.parameters.table("Parametric coefficients:"), ""]
        if self._structure.terms:
            parts += [self._smooth_table(), ""]
        if len(self._variances):
            parts += [self._variance_table(), ""]
        explained = format_number(100 * self.deviance_explained, 3)
        lines = [
            f"R-sq.(adj) = {format_number(self.rsquared_adj, 3):>6}   Deviance explained = {explained:>4}%",
            f"{self._criterion_name} = {self.criterion:>6.5g}  Scale est. = {self.scale:<8.5g}  n = {self.nobs}",
        ]
        if self.family.has_likelihood:
            lines.append(self._criteria_line())
        lines += step_lines(term.basis for term in self._structure.terms)
        remarks = [Paragraph(f"Note: {note}") for note in _notes(self)]
        return [*parts, "\n".join([*lines, *self._deleted()]), *([""] if remarks else []), *remarks]

    def _criteria_line(self) -> str:
        return (
            f"AIC = {self.aic:.1f}  BIC = {self.bic:.1f}"
            + "  (conditional on the random effects, not marginal as in lme4)" * self._has_bars
        )

    def _framed(self, parts: Parts) -> Summary:
        notes = [Paragraph(f"Note: {note}") for note in self._remarks]
        return super()._framed([*parts, *([""] if notes else []), *notes])

    def _brief_parts(self) -> Parts:
        parts: Parts = [self._family_lines(), "", *super()._brief_parts(), ""]
        if terms := self._structure.terms:
            labels, edf = [*(term.label for term in terms), "total"], [*self._edf, self.nobs - self.df_resid]
            parts += [named_values(labels, np.round(edf, 2), heading="Estimated degrees of freedom:", gap=2), ""]
        parts += [self._variance_table(), ""] if self._has_bars else []
        return [*parts, f"{self._criterion_name.lstrip('-')} score: {format_number(self.criterion)}"]

    @property
    def _criterion_name(self) -> str:
        if self._method == "GCV":
            return "UBRE" if self.family.scale_is_known else "GCV"
        return "-ML" if self._method == "ML" else "-REML"

    def _smooth_table(self) -> Table:
        smooths = self.smooths
        headers = ("edf", "Ref.df", "Chi.sq" if self.family.scale_is_known else "F", "p-value")
        shown = smooths.assign(edf=smooths["edf"].where(smooths["edf"] > 1e-3, 0))
        columns = {header: shown[name] for header, name in zip(headers, smooths.columns, strict=False)}
        only_random = self._has_bars and len(self.predictor.random_effects) == len(smooths)
        heading = f"Approximate significance of {'random effects' if only_random else 'smooth terms'}:"
        return coefficient_table(list(smooths.index), columns, heading=heading)

    def _variance_table(self) -> Table:
        variances = self.variances
        if not self.family.scale_is_known:
            variances["Residual" if self.family.name == "gaussian" else "Scale"] = self.scale
        columns = {"Variance": variances, "Std.Dev.": np.sqrt(variances)}
        sizes = dict.fromkeys(f"{basis.group_name}, {len(basis.levels)}" for _, basis in self.predictor.random_effects)
        footer = f"Number of obs: {self.nobs}, groups:  {'; '.join(sizes)}" * self._has_bars
        table = number_table(list(variances.index), columns, 4, heading="Variance components:", footer=footer)
        return replace(table, columns=[*table.columns, *self._correlation_columns(len(variances))])

    def _correlation_columns(self, rows: int) -> list[Column]:
        """Each effect's correlations with the earlier ones of its term, as lme4 prints them."""
        structure = self._structure
        shown, row_of = structure.with_correlations(self._variances), np.cumsum(structure.layout.are_weights) - 1
        width = max((precision.width - 1 for _, precision, _ in structure.correlated), default=0)
        values, cells = np.full((width, rows), np.nan), np.full((width, rows), "", dtype=object)
        for _, precision, own in structure.correlated:
            for a, b, value in zip(*precision.pairs, shown[own[precision.width :]], strict=True):
                values[b, row_of[own[a]]] = value
                cells[b, row_of[own[a]]] = "NaN" if math.isnan(value) else f"{round(value, 2) + 0.0:.2f}"
        return [Column("" if k else "Corr", values[k], list(cells[k])) for k in range(width)]

    def _glance_figures(self) -> dict[str, Any]:
        names = ("rsquared_adj", "deviance_explained", "deviance", "criterion")
        return (
            {name: getattr(self, name) for name in names}
            | {"edf": self.nobs - self.df_resid}
            | super()._glance_figures()
        )


def share_of_llf(fit: GamResults, whole: OutcomeTotals) -> float:
    """What the fit's rows, which may be some of the `whole`, add to its log likelihood."""
    deviance = fit.deviance if fit.family.name == "gaussian" else fit._likelihood_scale * whole.weight
    return log_likelihood(fit.family, fit.response.outcome, fit.response.mu, deviance, whole)


def _notes(fit: GamResults) -> list[str]:
    """Sentences for the summary."""
    lines, terms, variances = [], fit._structure.terms, fit.variances
    if zero := list(variances.index[variances == 0]):
        lines.append(
            f"The variance of {', '.join(zero)} is estimated as zero: only what its penalty leaves free remains."
        )
    for slopes, precision, own in fit._structure.correlated:
        if 0 < fit._at_zero[own].sum() < precision.width:
            lines.append(
                f"The fit is singular: the effects of {slopes.bar.group_name} are perfectly correlated. That is a "
                "proper maximum, at the edge of what is possible. A simpler random term may fit as well."
            )
    full = [
        term.label
        for term, edf, most in zip(terms, fit._edf, fit._sizes, strict=True)
        if isinstance(term.basis, Spline)
        and term.units.size
        and not term.spec.sp
        and most > 3
        and edf > NEARLY_FULL * most
    ]
    if full:
        lines.append(f"k limits {', '.join(full)}, which uses nearly all its degrees of freedom. Try a larger k.")
    if fit._has_bars and not fit.response.is_linear:
        lines.append(
            "This is mgcv's Laplace approximation, with the fixed effects at the joint mode. In small groups they are "
            "nearer 0 than glmer's, and their standard errors smaller. 'mixed' fits random terms alone as glmer does."
        )
    if with_prior := [term.label for term in terms if term.spec.prior]:
        lines.append(f"{fit._method} uses no priors. Those of {', '.join(with_prior)} count with MCMC and INLA.")
    return lines
