"""What every additive fit offers, however it was inferred: predictions, the terms' effects, and their plots."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.clock.calendars import TimeType
from modelkit.errors import ModelError, check_alpha
from modelkit.estimators.gam.group_effects import covariances, predicted_effects
from modelkit.estimators.gam.pictures import draw_term
from modelkit.estimators.gam.prediction import AdditiveResponse, TermsPredictor
from modelkit.estimators.gam.structure import Structure
from modelkit.families.family import Family, NegativeBinomial
from modelkit.formula.design import Rows
from modelkit.formula.factor import Factor
from modelkit.formula.nodes import Name, Node
from modelkit.formula.values import Variable
from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import one_panel, panels
from modelkit.results.assumptions import Assumptions, Dependence
from modelkit.results.regression import RegressionResults
from modelkit.results.storage import storage_of
from modelkit.smooths.basis import Lattice
from modelkit.smooths.correlated import CorrelatedEffects
from modelkit.smooths.groups import RandomEffect
from modelkit.smooths.term import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 24


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveResults(RegressionResults):
    """A fit of g(μ) = Xβ + Σ fⱼ + offset. `params` and their kin describe β alone."""

    family: Family
    _structure: Structure
    _latent: FloatArray  # the estimate of x, all the coefficients
    _variances: FloatArray  # one for each element of θ; for a correlation, the covariance

    @property
    def nobs(self) -> int:
        """The number of rows used, without those of zero weight or with no trials."""
        return self.response.scoring.whole.count

    @property
    def variances(self) -> "pd.Series[Any]":
        """The variance that goes with each penalty, unscaled: of one group's effect, or of one step of a walk."""
        entries = pd.Series(self._variances, self._structure.penalty_labels, dtype=float, copy=True)
        return entries[self._structure.layout.are_weights] if self._structure.correlated else entries

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """For each grouping of a term such as (x | g), the covariance matrix of one group's effects."""
        return covariances(self.predictor, self.design)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each such grouping, the predicted effects: a row for each group. They are R's ranef."""
        return predicted_effects(self.predictor, self.design)

    def predict(self, newdata: object = None, scale: str = "response", *, random: str = "known") -> "pd.Series[Any]":
        """The mean, or with scale="link" the linear predictor, for each row; NaN where a value is missing.

        random: "known" gives each group its effect, and refuses a group that the fit has not seen; "new" gives such a
        group the effect 0; "population" leaves all random effects out, and needs no group columns.
        """
        return storage_of(self.design).by_row(
            self, lambda fit, rows: fit.response.treating(random).predict(rows, scale), newdata
        )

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

        `random` is as in `predict`. The variance of a new group's effect counts in `se`. At the population level it
        counts only for a new observation.
        """
        return storage_of(self.design).by_row(
            self, lambda fit, rows: fit.response.treating(random).predict_interval(rows, kind, alpha, scale), newdata
        )

    def effect(self, term: str, newdata: object = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """One term on the scale of the link, with its pointwise band: its variables, then `fit`, `se`, `lwr`, `upr`.

        `term` is a label from the summary, or a variable. The points are a grid over the data, all time points, or all
        groups; or else the rows of `newdata`, which needs only the term's variables. `by` is taken to be 1.
        """
        alpha, (j, found) = check_alpha(alpha), self._structure.find(term)
        fit = storage_of(self.design).example(self)
        with np.errstate(all="ignore"):
            if newdata is None:
                return fit._effect_at(j, found, found.basis.grid(found.values(fit.design.inputs)), alpha)
            rows = fit._term_rows(found.spec.input_names, newdata)
            if isinstance(found.basis, RandomEffect):
                found.basis.refuse_new_groups(found.values(rows.inputs))
            effect = fit._effect_at(j, found, found.values(rows.inputs), alpha)
        return effect.set_axis(rows.positions).reindex(range(len(rows.data))).set_axis(rows.data.index)

    def plot(self, term: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """A panel for each term, or for one: a curve with its band and a rug, a surface, or the groups in order.

        plot("residuals") gives the four diagnostic panels of a regression.
        """
        storage_of(self.design).require_rows("A plot")
        terms = [effect for _, effect in self._structure.effects]
        if term == "residuals" or (term is None and not terms):
            if ax is not None:
                raise ModelError("The diagnostic plot has four panels, so it takes no ax.")
            return super().plot()
        shown = terms if term is None else [self._structure.find(term)[1]]
        if len(shown) == 1:
            figure, only = one_panel(ax)
            axes = [only]
        elif ax is not None or len(shown) > MOST_PANELS:
            raise ModelError(f"There are {len(terms)} terms. Name the one to draw: plot({terms[0].label!r}).")
        else:
            figure, axes = panels(len(shown), columns=2 if len(shown) <= 4 else 3)
        for each, panel in zip(shown, axes, strict=True):
            draw_term(panel, each, self.effect(each.label), self.design)
        return figure

    # The contract

    @cached_property
    @abstractmethod
    def predictor(self) -> TermsPredictor: ...

    @cached_property
    def response(self) -> AdditiveResponse:
        return AdditiveResponse(design=self.design, predictor=self.predictor, scale=self.scale)

    @property
    def assumptions(self) -> Assumptions:
        """Random effects within one factor make clusters. No drawing of rows preserves other effects, or a walk."""
        lattices = sum(isinstance(term.basis, Lattice) for term in self._structure.terms)
        are_clusters = self._clusters and lattices == len(self.predictor.random_effects)
        dependence: Dependence = "none" if not lattices else "clusters" if are_clusters else "other"
        return replace(self.response.with_weights(super().assumptions), dependence=dependence, clusters=self._clusters)

    @cached_property
    def _clusters(self) -> tuple[str, ...]:
        effects = self.predictor.random_effects
        groups = list(dict.fromkeys(name for _, basis in effects for name in basis.group_inputs))
        in_all = [name for name in groups if all(_is_nested(term, name, self.design) for term, _ in effects)]
        return (in_all[0], *(name for name in groups if name != in_all[0])) if in_all else ()

    @property
    def _random_terms(self) -> frozenset[frozenset[str]]:
        return frozenset(
            frozenset(map(str, variables))
            for term, basis in self.predictor.random_effects
            for variables in (
                basis.columns.variables if isinstance(basis, CorrelatedEffects) else [term.spec.variables]
            )
        )

    @property
    def _common_to_predictors(self) -> dict[str, Any]:
        return {
            "family": self.family,
            "df": self.parameters.df,
            "has_aliased": bool(self.parameters.aliased.any()),
            "structure": self._structure,
            "latent": self._latent,
            "variances": dict(zip(self._structure.penalty_labels, self._variances.tolist(), strict=True)),
        }

    # Effects

    def _term_rows(self, inputs: Iterable[str], newdata: object) -> Rows:
        """New rows that have only these inputs of a term."""
        recipe = self.design.recipe
        formula = replace(recipe.formula, terms=(), variables={}, offsets=(), intercept=True)
        alone = replace(recipe, formula=formula, inputs={name: recipe.inputs[name] for name in inputs})
        layout = type(self.design.layout).learn(formula, {}, {})
        return replace(self.design, recipe=alone, layout=layout).new_rows(newdata)

    def _effect_at(self, j: int, term: Term, values: list[Variable], alpha: float) -> pd.DataFrame:
        shares = {term.label: term.basis.novelty(values)} if isinstance(term.basis, Lattice) else {}
        band = self.predictor.term_band(self.predictor.term_columns(j, term, values), shares, alpha)
        names = [node.name if isinstance(node, Name) else str(node) for node in term.spec.variables]
        shown = [self._as_given(node, value) for node, value in zip(term.spec.variables, values, strict=True)]
        return pd.DataFrame({**{"." * (name in band) + name: v for name, v in zip(names, shown, strict=True)}, **band})

    def _as_given(self, node: Node, value: Variable) -> Any:
        """Levels as a categorical, and days since 1970 as the dates that they came from."""
        if isinstance(value, Factor):
            return value.to_pandas()
        numbers = value if isinstance(value, np.ndarray) else value.values[:, 0]
        given = TimeType.of(self.design.data, node)
        return given.as_given(numbers) if given.is_date else numbers

    def _family_lines(self) -> str:
        family = self.family
        name = family.printed_name + (f"({round(family.theta, 3):g})" if isinstance(family, NegativeBinomial) else "")
        return "\n".join([f"Family: {name} ", f"Link function: {family.link.name} ", *self.response.event_lines()])


def _is_nested(term: Term, outer: str, rows: Rows) -> bool:
    """Whether each of a random effect's groups lies within one level of the factor `outer`."""
    groups = term.basis.evaluate(term.values(rows.inputs))
    assert not isinstance(groups, np.ndarray)
    codes, parents = rows.inputs[outer].codes, np.zeros(groups.size, dtype=np.intp)
    parents[groups.codes[0]] = codes
    return bool((parents[groups.codes[0]] == codes).all())
