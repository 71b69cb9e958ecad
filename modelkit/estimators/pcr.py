"""Regression on principal components."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_count, check_flag, counted, warn
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.numerics.components import (
    PrincipalAxes,
    centre_in_place,
    cross_product_root,
    principal_axes,
    require_components,
)
from modelkit.numerics.covariance import Covariance
from modelkit.plots.components import by_component
from modelkit.plots.style import GREY, label_axes, panels, scatter
from modelkit.report.display import Paragraph
from modelkit.report.layouts import named_values
from modelkit.report.numbers import format_number
from modelkit.report.table import Column, Table
from modelkit.results.abilities import Simulates
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Parts
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.parameters import Parameters
from modelkit.results.regression import RegressionResults
from modelkit.results.variables import checked_variables, component_names, constant_columns, variable_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_FOLDS = 10
MOST_PRINTED = 20  # cross-validated errors, besides those up to the number chosen


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PcrResults(RegressionResults):
    """A regression on leading components, with its coefficients carried back to the original variables.

    Standard errors take the components as given, and leave out the bias that dropping the others causes.
    """

    components: int
    _axes: PrincipalAxes
    _explained: FloatArray  # each component's share of the response's sum of squares
    _cv_errors: FloatArray | None
    _folds: int

    @property
    def sdev(self) -> "pd.Series[Any]":
        """The standard deviation of every component of the predictors."""
        return pd.Series(self._axes.singular / math.sqrt(self.nobs - 1), component_names(len(self._axes.singular)))

    @property
    def loadings(self) -> pd.DataFrame:
        """The directions that are used, one to a column."""
        directions = self._axes.directions[:, : self.components]
        return pd.DataFrame(directions, variable_names(self.design), component_names(self.components), copy=True)

    @property
    def rsquared(self) -> float:
        """The share of the variation about the mean that the components explain."""
        return float(self._explained[: self.components].sum())

    @property
    def cv_errors(self) -> "pd.Series[Any] | None":
        """The root mean squared error of prediction for 0, 1, 2, … components; None if their number was given."""
        if self._cv_errors is None:
            return None
        return pd.Series(self._cv_errors, name="rmsep", copy=True).rename_axis("components")

    def plot(self) -> "Figure":
        """The cross-validated error (or else R²) by the number of components, and the response against the fit."""
        figure, (first, second) = panels(2)
        if self._cv_errors is None:
            curve, label, title = np.append(0, self._explained.cumsum()), "R²", "Variance explained"
        else:
            curve, label, title = self._cv_errors, "Root mean squared error", "Cross-validation"
        by_component(first, curve, 0, self.components, ("Components", label, title))
        scatter(second, self.response.mu, self.design.y)
        second.axline(
            (float(self.response.mu[0]), float(self.response.mu[0])), slope=1, color=GREY, linewidth=0.8, linestyle="--"
        )
        label_axes(second, "Fitted values", self.design.response_name, "Observed vs fitted")
        return figure

    @property
    def assumptions(self) -> Assumptions:
        """Dropping a term changes every component, so smaller models are not nested in this one."""
        return Assumptions(tests="nothing")

    @property
    def abilities(self) -> tuple[object, ...]:
        return (Simulates(self.response.draw_normal),)

    def _summary_parts(self) -> Parts:
        k, parts = self.components, self._validation_parts()
        shares = 100 * np.array([self._axes.shares[:k].cumsum(), self._explained[:k].cumsum()])
        columns = [Column(f"{j + 1} comps", shares[:, j], [f"{x:.2f}" for x in shares[:, j]]) for j in range(k)]
        parts += [Table(["X", self.design.response_name], columns, heading="TRAINING: % variance explained"), ""]
        sigma = format_number(math.sqrt(self.scale), 4)
        lines = [f"Residual standard error: {sigma} on {self.df_resid:g} degrees of freedom", *self._deleted()]
        parts += [self.parameters.table(), "", "\n".join(lines)]
        if k < self._axes.rank:
            parts.append(Paragraph("Standard errors and tests ignore the bias from the components that are left out."))
        return [self._components_line(), "", *parts]

    def _validation_parts(self) -> Parts:
        if self._cv_errors is None:
            return []
        shown = self._cv_errors[: self.components + MOST_PRINTED]
        names = ["(Intercept)", *(f"{k} comps" for k in range(1, len(shown)))]
        return [named_values(names, shown, 4, heading=f"VALIDATION: RMSEP in {self._folds} folds"), ""]

    def _components_line(self) -> str:
        chosen = "" if self._cv_errors is None else ", chosen by cross-validation"
        return f"Components: {self.components} of {self._axes.rank}{chosen}"

    def _brief_parts(self) -> Parts:
        return [self._components_line(), "", *super()._brief_parts()]

    def _glance_figures(self) -> dict[str, Any]:
        return {"components": self.components, "rsquared": self.rsquared} | super()._glance_figures()


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ComponentRegression(Estimator):
    """Least squares on the first k principal components of the centred predictors X = UDV': β = Vₖ Dₖ⁻¹ Uₖ'y.

    components: k, or "cv" (the default) for the k of least cross-validated squared error.
    scale: whether each predictor is first divided by its standard deviation; False by default, as in R.
    folds: the number of folds for "cv", by default 10; as many as there are rows leaves out one at a time. Rows are
        dealt to the folds in the order of the response, so nothing is random.

    >>> import modelkit as mk
    >>> fit = mk.Model("mpg ~ .", mk.datasets.load("mtcars"), "pcr", components=3, scale=True).fit()
    >>> round(fit.rsquared, 3)
    0.854
    """

    components: int | str = "cv"
    scale: bool = False
    folds: int | None = None

    name = "pcr"
    abilities = Abilities(examples=(("y ~ x + z + g", {"components": 2}), ("y ~ x + z + east + g", {"scale": True})))
    other_spellings: ClassVar = {"ncomp": "components=", "validation": "components='cv' and folds="}

    def check_options(self) -> None:
        self._set("scale", check_flag("scale", self.scale))
        if isinstance(self.components, str):
            self._choose("components", ["cv"])
        else:
            self._set("components", check_count("components", self.components))
        if self.folds is not None:
            self._set("folds", check_count("folds", self.folds, least=2))
            if self.components != "cv":
                raise ModelError("folds is for choosing the number of components, so it needs components='cv'.")

    def fit(self, design: Design) -> PcrResults:
        n, (values, centre) = design.n, self._centred(design)
        root = cross_product_root(values)
        axes = principal_axes(root[:, :-1], centre[:-1], n, self.scale)
        effects = axes.left[:, : axes.rank].T @ root[:, -1]  # U'y
        require_components(1 if isinstance(self.components, str) else self.components, axes, n)
        cv_errors, folds = None, self.folds or min(DEFAULT_FOLDS, n)
        if isinstance(self.components, str):
            first_scores = values[:, :-1] @ (axes.directions[:, 0] / axes.scale)
            dealt = np.lexsort((first_scores, values[:, -1]))
            cv_errors = _cross_validate(values, centre, dealt, folds, self.scale)[: axes.rank + 1]
            k = int(cv_errors[1:].argmin()) + 1
            if cv_errors[0] <= cv_errors[k]:
                warn(
                    "In cross-validation, no number of components predicts better than the mean alone.",
                    "no-predictive-power",
                )
        else:
            k = self.components

        weights = axes.per_unit_score(k)
        slopes, df_resid = weights @ effects[:k], n - k - 1
        rss = float(np.sum((root @ np.append(-slopes, 1)) ** 2))
        if not df_resid:
            warn(
                f"{counted(k, 'component')} and the intercept fit all {n} rows, so no errors can be estimated.",
                "exact-fit",
            )
        scale = rss / df_resid if df_resid else math.nan
        unscaled = np.block([[1 / math.sqrt(n), -centre[:-1] @ weights], [np.zeros((len(weights), 1)), weights]])
        coef = np.append(centre[-1] - centre[:-1] @ slopes, slopes)
        return PcrResults(
            design=design,
            estimator=self,
            df_resid=df_resid,
            scale=scale,
            components=k,
            parameters=Parameters.of(design, coef, Covariance(unscaled).scaled(scale), df_resid),
            _axes=axes,
            _explained=effects**2 / np.sum(root[:, -1] ** 2),
            _cv_errors=cv_errors,
            _folds=folds,
        )

    def _centred(self, design: Design) -> tuple[FloatArray, FloatArray]:
        """The predictors and then the response, less their means; and those means."""
        if not design.formula.intercept:
            raise ModelError("pcr centres the predictors, and so always has an intercept. Remove the 0 or the - 1.")
        require_memory(5 * design.n * design.matrix.p, "The decomposition of these predictors", "Use fewer.")
        predictors = checked_variables(design, "pcr with scale=True" if self.scale else "pcr", varying=self.scale)
        if constant_columns(design.y[:, None])[0]:
            raise ModelError(f"{design.formula.response} is constant, so there is nothing for pcr to explain.")
        values = np.column_stack([predictors, design.y])
        return values, centre_in_place(values)


def _cross_validate(values: FloatArray, centre: FloatArray, dealt: IntArray, folds: int, scale: bool) -> FloatArray:
    """The root mean squared error for 0, 1, 2, … components, with the axes found anew without each fold.

    Each fold is reduced once to a root of its cross-products, which stands for its rows in fitting and in testing.
    """
    n, width = len(values), values.shape[1] + 1
    if folds > n:
        raise ModelError(f"folds={folds} is more than the {n} rows. folds={n} leaves out one at a time.")
    if n - math.ceil(n / folds) < 2:
        raise ModelError(f"{n} rows are too few to cross-validate in {folds} folds. Give components=1.")
    require_memory(3 * folds * width * min(n, width), f"Cross-validation in {folds:,} folds", "Use fewer folds.")
    members = [dealt[fold::folds] for fold in range(folds)]
    roots = [cross_product_root(np.column_stack([np.ones(len(rows)), values[rows]])) for rows in members]
    before = list(accumulate(roots[:-1], _merged, initial=np.zeros((0, width))))
    after = list(accumulate(roots[:0:-1], _merged, initial=np.zeros((0, width))))[::-1]
    squares = []
    for rows, test, earlier, later in zip(members, roots, before, after, strict=True):
        train = _merged(earlier, later)
        means = train[0, 1:] / train[0, 0]  # the first row of the triangle holds the means, and the others the rest
        axes = principal_axes(train[1:, 1:-1], centre[:-1] + means[:-1], n - len(rows), scale)
        effects = axes.left[:, : axes.rank].T @ train[1:, -1]
        held_out = test[:, 1:] - np.outer(test[:, 0], means)
        gains = np.zeros((len(test), min(n, width)))
        gains[:, 1 : axes.rank + 1] = held_out[:, :-1] @ axes.per_unit_score(axes.rank) * effects
        squares.append(np.sum((held_out[:, -1:] - gains.cumsum(axis=1)) ** 2, axis=0))
    return np.asarray(np.sqrt(np.sum(squares, axis=0) / n)[: n - len(members[0])])


def _merged(first: FloatArray, second: FloatArray) -> FloatArray:
    return cross_product_root(np.vstack([first, second]))
