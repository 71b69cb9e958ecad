"""A fitted mixed model, with lmerTest's print-out."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from modelkit.errors import ModelError, check_alpha, check_choice, check_count, warn
from modelkit.estimators.mixed import effects, hypotheses
from modelkit.estimators.mixed.prediction import MixedPredictor, MixedResponse
from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.families.family import Family
from modelkit.latent.grouped.generalised import GeneralisedPoint
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.report.layouts import number_table
from modelkit.report.table import Table
from modelkit.results.abilities import Leverages, RandomEffects, Simulates, TermTable
from modelkit.results.assumptions import Assumptions, ErrorStructure
from modelkit.results.base import Likelihood, Parts, refit
from modelkit.results.estimator import Estimator, with_options
from modelkit.results.generalised import df_of_tests, explained_share
from modelkit.results.parameters import Parameters
from modelkit.results.regression import RegressionResults
from modelkit.runtime import Seed, generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DRAWS = 999


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixedResults(RegressionResults, Likelihood):
    """A mixed model. `llf`, `aic` and `bic` are marginal: the random effects are integrated out.

    Fitted values, residuals and the deviance hold the groups' predicted effects. In `variances` and `smooths`, the
    intercepts of g are labelled s(g) and the slopes s(x,g), as in gam.
    """

    family: Family
    _solution: MixedSolution

    @staticmethod
    def of(estimator: Estimator, family: Family, solution: MixedSolution) -> "MixedResults":
        problem, at = solution.problem, solution.at
        df_resid = problem.nobs - len(at.coef) - float(np.concatenate(solution.edf).sum())
        freedom = hypotheses.FaiCornelius if solution.correction is None else hypotheses.KenwardRoger
        parameters = Parameters.of(
            problem.design,
            np.where(problem.aliased, np.nan, solution.coef),
            Covariance(problem.transform @ solution.root),
            df_of_tests(family, df_resid),
            freedom=freedom(solution) if problem.is_linear else None,
        )
        return MixedResults(
            design=problem.design,
            estimator=estimator,
            converged=solution.maximum.converged,
            df_resid=df_resid,
            scale=solution.scale,
            parameters=parameters,
            family=at.response.family if isinstance(at, GeneralisedPoint) else family,
            _solution=solution,
        )

    @property
    def nobs(self) -> int:
        """The number of rows used, without those of zero weight or with no trials."""
        return self._solution.problem.nobs

    @property
    def llf(self) -> float:
        """The marginal log likelihood; under REML, the restricted one."""
        return self._solution.llf

    @property
    def n_params(self) -> int:
        solution = self._solution
        return len(solution.maximum.point.theta) + solution.problem.is_linear * (self.parameters.rank + 1)

    # The random effects

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the covariance matrix of one group's effects."""
        covariances = self._solution.covariances
        return {
            name: pd.DataFrame(linalg.block_diag(*(covariances[j] for j in own)), names, names)
            for name, (own, names) in effects.by_grouping(self._solution).items()
        }

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the predicted effects: a row for each group. They are R's ranef."""
        return effects.frames(self._solution, self._solution.modes)

    @property
    def conditional_variances(self) -> dict[str, pd.DataFrame]:
        """The variances of those effects given the data, with the parameters taken as known."""
        solution = self._solution
        return effects.frames(solution, [solution.conditional_variances(j) for j in range(len(solution.modes))])

    @property
    def variances(self) -> "pd.Series[Any]":
        """The variance of each random effect, in the formula's order."""
        return pd.Series(
            np.concatenate([np.diag(c) for c in self._solution.covariances]), self._solution.problem.labels
        )

    @property
    def singular(self) -> bool:
        """Whether the fit is on the boundary: a variance is 0, or some effects are perfectly correlated."""
        return not self._solution.maximum.axes.lengths.all()

    def effect(self, term: str, newdata: object = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """One random effect in each group, or in the rows of `newdata`: its variables, `fit`, `se`, `lwr` and `upr`.

        `term` is a label of `variances`, or a grouping. The errors allow for those of the fixed effects.
        """
        with np.errstate(all="ignore"):
            return effects.effect_frame(self.predictor, term, newdata, check_alpha(alpha))

    @property
    def correlation_params(self) -> "pd.Series[Any]":
        """The parameters of the errors' correlation, under nlme's names."""
        structure = self._solution.problem.structure
        return structure.series(self._solution.free)[0] if structure else pd.Series(dtype=float)

    @property
    def variance_params(self) -> "pd.Series[Any]":
        """The parameters of the errors' variance function, as in gls."""
        structure = self._solution.problem.structure
        return structure.series(self._solution.free)[1] if structure else pd.Series(dtype=float)

    # Tests and intervals

    def ranova(self) -> Table:
        """A likelihood ratio test of each random term, or of each slope in a term that has several effects."""
        with np.errstate(all="ignore"):
            return hypotheses.random_terms_table(self._solution, self.n_params)

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each random effect: `edf`; its likelihood ratio test in `ref_df`, `statistic` and `pvalue`; `sp`.

        `sp` is the smoothing parameter that the effect would have in gam.
        """
        _, df, ratio, pvalue = np.array(self._deletions).T
        figures = {"edf": np.concatenate(self._solution.edf), "ref_df": df, "statistic": ratio, "pvalue": pvalue}
        design, problem = self.design, self._solution.problem
        units = np.hstack([np.max(term.values(design.inputs, design.n) ** 2, axis=1) for term in problem.terms])
        return pd.DataFrame(figures, problem.labels).assign(sp=self.scale / (self.variances * units))

    @cached_property
    def _deletions(self) -> list[hypotheses.Deletion]:
        solution, terms = self._solution, enumerate(self._solution.problem.terms)
        with np.errstate(all="ignore"):
            return [hypotheses.deletion(solution, j, [column]) for j, term in terms for column in term.columns]

    def conf_int(
        self, alpha: float = 0.05, *, method: str = "wald", B: int | None = None, seed: Seed = None
    ) -> pd.DataFrame:
        """Intervals for the fixed effects, of level 1 − alpha, in columns `lwr` and `upr`.

        method: "wald"; "profile", from the likelihood of the fit by ML; or "bootstrap", from `B` (999) responses
        that are simulated with new random effects.
        """
        if (method := _interval_method(method, B, seed)) == "wald":
            return super().conf_int(alpha)
        limits = self._limits(method, check_alpha(alpha), B, seed, of_coef=True)
        return pd.DataFrame(limits[: len(self.parameters)], self.parameters.names, ["lwr", "upr"])

    def intervals(self, alpha: float = 0.05, *, method: str = "wald", B: int | None = None, seed: Seed = None) -> Table:
        """Intervals for the other parameters: of the errors, the correlations, and last the standard deviations.

        The methods are those of `conf_int`. Wald's are made on the scale of a log or a logit, and need many groups.
        """
        from modelkit.estimators.mixed.intervals import Quantities

        method, alpha, quantities = (
            _interval_method(method, B, seed),
            check_alpha(alpha),
            Quantities(self._solution),
        )
        lower, upper = self._limits(method, alpha, B, seed, of_coef=False)[len(self.parameters) :].T
        with np.errstate(all="ignore"):
            estimates = quantities.reported(quantities.estimates[:, None])[len(self.parameters) :, 0]
        footer = ""
        if method == "wald" and self.singular:
            footer = "The fit is singular, so Wald intervals do not hold. Use method='profile'."
        elif method == "profile" and self.assumptions.restricted:
            footer = "The estimates are by REML, and the limits are from the fit by ML."
        return number_table(
            [row.name for row in quantities.rows],
            {"lower": lower, "est.": estimates, "upper": upper},
            heading=f"{100 * (1 - alpha):g}% {method.replace('wald', 'Wald')} intervals",
            footer=footer,
        )

    def _limits(self, method: str, alpha: float, B: int | None, seed: Seed, of_coef: bool) -> FloatArray:
        from modelkit.estimators.mixed import intervals

        if not self.converged or (self.assumptions.separated and method == "bootstrap"):
            raise ModelError("The fit did not converge to a maximum, so there are no intervals. Try a simpler model.")
        count = DRAWS if B is None else check_count("B", B, least=2)
        for doubt in self.assumptions.doubts_about_draws() if method == "bootstrap" else ():
            warn(doubt)
        try:
            with np.errstate(all="ignore"):
                if method == "bootstrap":
                    return intervals.bootstrap_limits(
                        self._solution, self.response.draw_anew, alpha, count, generator(seed)
                    )
                if method == "profile":
                    return intervals.profile_limits(self._solution, alpha, of_coef)
                return intervals.wald_limits(intervals.Quantities(self._solution), alpha)
        except np.linalg.LinAlgError:
            raise ModelError(
                "The fit lies at the edge of the valid means, so it has no intervals. Use another link."
            ) from None

    # Shares of the variance

    @cached_property
    def _shares(self) -> FloatArray:
        with np.errstate(all="ignore"):
            return effects.variance_shares(self.response)

    @property
    def icc(self) -> float:
        """The intraclass correlation: the random effects' share of the variance that the fixed effects leave.

        With slopes, it is for an average row. Beyond the linear model, it is on the scale of the link.
        """
        return float(self._shares[1] / self._shares[1:].sum())

    @property
    def rsquared_marginal(self) -> float:
        """The share of the variance that is due to the fixed effects (Nakagawa and Schielzeth, 2013)."""
        return float(self._shares[0])

    @property
    def rsquared_conditional(self) -> float:
        """The share that is due to the fixed and the random effects together."""
        return float(self._shares[:2].sum())

    @cached_property
    def deviance(self) -> float:
        """The deviance given the predicted effects. The marginal one is −2·`llf`."""
        with np.errstate(all="ignore"):
            return float(self.family.row_terms(self.response.outcome, self.response.eta).deviances.sum())

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only an intercept and the offset."""
        return self.response.null_deviance(intercept=True)

    @property
    def deviance_explained(self) -> float:
        """1 − deviance / null deviance"""
        return explained_share(self.deviance, self.null_deviance)

    @property
    def rsquared_adj(self) -> float:
        """1 − the variance of the weighted residuals over that of the response, each on its degrees of freedom."""
        return self.response.rsquared_adj(self.df_resid)

    @property
    def criterion(self) -> float:
        """What the search minimises, which is −`llf`."""
        return -self.llf

    @property
    def trace(self) -> pd.DataFrame:
        """The path of the search: the criterion, the variances and the scale at each iteration."""
        problem, free = self._solution.problem, self._solution.free
        rows = [
            np.hstack(
                [-problem.llf(value), *map(np.diag, problem.covariances(factor, scale)), problem.scale(scale, free)]
            )
            for factor, value, scale in self._solution.maximum.path
        ]
        return pd.DataFrame(rows, columns=["criterion", *problem.labels, "scale"]).rename_axis("iteration")

    # Rows

    def predict(self, newdata: object = None, scale: str = "response", *, random: str = "known") -> "pd.Series[Any]":
        """The mean, or with scale="link" the linear predictor, for each row; NaN where a value is missing.

        random: "known" gives each group its effects, and refuses a group that the fit has not seen; "new" gives such a
        group the effects 0; "population" leaves all random effects out, and needs no group columns.
        """
        return self.response.treating(random).predict(newdata, scale)

    def predict_interval(
        self,
        newdata: object = None,
        kind: str = "confidence",
        alpha: float = 0.05,
        scale: str = "response",
        *,
        random: str = "known",
    ) -> pd.DataFrame:
        """Columns `fit`, `se`, `lwr` and `upr`, for the mean or, with kind="prediction", for a new observation.

        `random` is as in `predict`. The variance of a new group's effects counts in `se`. At the population level it
        counts only for a new observation.
        """
        return self.response.treating(random).predict_interval(newdata, kind, alpha, scale)

    def simulate(self, n: int = 1, seed: Seed = None, *, random: str = "known") -> pd.DataFrame:
        """`n` new responses, one to a column: in the same groups, or with random="new" with new effects, as in lme4."""
        is_new = check_choice("random", random, ("known", "new")) == "new"
        return self._simulated(self.response.draw_anew if is_new else self.response.draw, n, seed)

    # Pictures

    def plot(self, term: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """A caterpillar plot of each random effect, or of one: the groups in order, with 95% intervals.

        plot("residuals") gives the diagnostic panels of a regression.
        """
        from modelkit.estimators.mixed.pictures import draw_caterpillar, effect_panels

        if term != "residuals":
            return effect_panels(self._solution, term, draw_caterpillar, ax)
        if ax is not None:
            raise ModelError("The diagnostic plot has several panels, so it takes no ax.")
        return super().plot()

    def plot_normal(self, term: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """A normal quantile plot of each random effect, or of one."""
        from modelkit.estimators.mixed.pictures import draw_normal, effect_panels

        return effect_panels(self._solution, term, draw_normal, ax)

    def plot_groups(self, x: str | None = None, *, group: str | None = None) -> "Figure":
        """A panel for each level of `group`: its data against `x`, its fitted line, and that of the population.

        Other predictors are held at the group's own median or commonest level.
        """
        from modelkit.estimators.mixed.pictures import group_panels

        with np.errstate(all="ignore"):
            return group_panels(self.response, x, group)

    # The contract

    @cached_property
    def predictor(self) -> MixedPredictor:
        own = self.parameters
        return MixedPredictor(
            solution=self._solution, family=self.family, df=own.df, has_aliased=bool(own.aliased.any())
        )

    @cached_property
    def response(self) -> MixedResponse:
        return MixedResponse(design=self.design, predictor=self.predictor, scale=self.scale)

    @cached_property
    def assumptions(self) -> Assumptions:
        """Groups that all lie within one factor make clusters. No drawing of rows preserves crossed ones."""
        problem, structure = self._solution.problem, self._solution.problem.structure
        groups = list(dict.fromkeys(name for term in problem.terms for name in term.bar.group_inputs))
        outer = [name for name in groups if all(term.lies_in(self.design.inputs[name]) for term in problem.terms)]
        errors = (
            [ErrorStructure("correlation or variance structure", structure, structure.contains)] if structure else []
        )
        return replace(
            self.response.with_weights(super().assumptions),
            dependence="clusters" if outer else "other",
            clusters=tuple(dict.fromkeys([outer[0], *groups])) if outer else (),
            errors=tuple(errors),
            restricted=problem.is_restricted,
            separated=problem.runs_off,
        )

    @property
    def abilities(self) -> tuple[object, ...]:
        solution, response = self._solution, self.response
        terms = frozenset(frozenset(variables) for term in solution.problem.terms for variables in term.variables)
        # A factor without an intercept holds one.
        terms |= {
            frozenset(map(str, t.bar.groups))
            for t in solution.problem.terms
            if t.layout.codings and t.bar.is_correlated
        }
        table = partial(hypotheses.fixed_terms_table, self, self._df_method)
        common = (
            Simulates(response.draw, response.draw_anew),
            RandomEffects(terms, lambda: self._marginal_likelihood, True),
            *[Leverages(response.leverages)] * (solution.problem.structure is None),
        )
        return (*common, TermTable(table)) if solution.problem.is_linear else common

    @cached_property
    def _marginal_likelihood(self) -> tuple[float, float]:
        fit = self
        if self.assumptions.restricted:
            fit = refit(self, estimator=with_options(self.estimator, method="ML", df="satterthwaite"))
        if not fit.converged:
            warn(
                f"The fit of {self.formula} by ML did not converge, so its likelihood is not reliable.", "not-converged"
            )
        return fit.llf, self.n_params

    # Print-outs

    @property
    def _df_method(self) -> str:
        return "Satterthwaite" if self._solution.correction is None else "Kenward-Roger"

    @np.errstate(all="ignore")
    def _summary_parts(self) -> Parts:
        from modelkit.estimators.mixed.tables import summary_parts

        return summary_parts(self, self._solution, self._df_method, self._deleted("({})"))

    @np.errstate(all="ignore")
    def _brief_parts(self) -> Parts:
        from modelkit.estimators.mixed.tables import summary_parts

        return summary_parts(self, self._solution, None, [])

    def _glance_figures(self) -> dict[str, Any]:
        names = ("icc", "rsquared_marginal", "rsquared_conditional", "singular")
        figures = {
            name: getattr(self, name)
            for name in (*names, "rsquared_adj", "deviance_explained", "deviance", "criterion")
        }
        return figures | {"edf": self.nobs - self.df_resid} | super()._glance_figures()


def _interval_method(method: str, B: int | None, seed: Seed) -> str:
    method = check_choice("method", method, ("wald", "profile", "bootstrap"))
    if method != "bootstrap" and (B is not None or seed is not None):
        raise ModelError(f"B and seed are for method='bootstrap'; {method} draws nothing. Leave them out.")
    return method
