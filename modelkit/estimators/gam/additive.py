"""What every additive fit offers, however it was inferred: predictions, the terms' effects, and their plots."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from modelkit.clock.calendars import TimeType
from modelkit.errors import ModelError, check_alpha, check_choice
from modelkit.estimators.gam.pictures import draw_term
from modelkit.estimators.gam.structure import Structure
from modelkit.families.family import NegativeBinomial
from modelkit.formula.design import Rows
from modelkit.formula.factor import Factor
from modelkit.formula.nodes import Name, Node
from modelkit.formula.values import Variable
from modelkit.latent.columns import Columns
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.distributions import critical_value
from modelkit.plots.style import one_panel, panels
from modelkit.results.generalised import GeneralisedResults
from modelkit.smooths.basis import Lattice
from modelkit.smooths.groups import RandomEffect
from modelkit.smooths.spec import input_name
from modelkit.smooths.term import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Shares = dict[str, FloatArray | float]  # of noise in each row, as multiples of the variances with these names

MOST_PANELS = 24
PREDICTED_AT_ONCE = 50_000  # rows, which bounds the memory of a prediction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveResults(GeneralisedResults):
    """A fit of g(μ) = Xβ + Σ fⱼ + offset. `params` and their kin describe β alone."""

    _structure: Structure
    _latent: FloatArray  # the estimate of x, all the coefficients
    _fitted_eta: FloatArray
    _variances: FloatArray  # one for each element of θ
    _random: str = "known"  # how predictions treat random effects

    @property
    def variances(self) -> "pd.Series[Any]":
        """The variance that goes with each penalty, unscaled: of one group's effect, or of one step of a walk."""
        return pd.Series(self._variances, self._structure.penalty_labels, dtype=float, copy=True)

    def predict(self, newdata: object = None, scale: str = "response", *, random: str = "known") -> "pd.Series[Any]":
        """The mean, or with scale="link" the linear predictor, for each row; NaN where a value is missing.

        random: "known" gives each group its effect, and refuses a group that the fit has not seen; "new" gives such a
        group the effect 0; "population" leaves all random effects out, and needs no group columns.
        """
        return GeneralisedResults.predict(self._treating(random), newdata, scale)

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
        return GeneralisedResults.predict_interval(self._treating(random), newdata, kind, alpha, scale)

    def effect(self, term: str, newdata: object = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """One term on the scale of the link, with its pointwise band: its variables, then `fit`, `se`, `lwr`, `upr`.

        `term` is a label from the summary, or a variable. The points are a grid over the data, all time points, or all
        groups; or else the rows of `newdata`, which needs only the term's variables. `by` is taken to be 1.
        """
        alpha, j = check_alpha(alpha), self._structure.find(term)
        found = self._structure.terms[j]
        with np.errstate(all="ignore"):
            if newdata is None:
                return self._effect_at(j, found.basis.grid(found.values(self.design.inputs)), alpha)
            rows = self._term_rows(found, newdata)
            if isinstance(found.basis, RandomEffect):
                found.basis.refuse_new_groups(found.values(rows.inputs))
            effect = self._effect_at(j, found.values(rows.inputs), alpha)
        return effect.set_axis(rows.positions).reindex(range(len(rows.data))).set_axis(rows.data.index)

    def plot(self, term: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """A panel for each term, or for one: a curve with its band and a rug, a surface, or the groups in order.

        plot("residuals") gives the four diagnostic panels of a regression.
        """
        terms = self._structure.terms
        if term == "residuals" or (term is None and not terms):
            if ax is not None:
                raise ModelError("The diagnostic plot has four panels, so it takes no ax.")
            return super().plot()
        shown = range(len(terms)) if term is None else [self._structure.find(term)]
        if len(shown) == 1:
            figure, only = one_panel(ax)
            axes = [only]
        elif ax is not None or len(shown) > MOST_PANELS:
            raise ModelError(f"There are {len(terms)} terms. Name the one to draw: plot({terms[0].label!r}).")
        else:
            figure, axes = panels(len(shown), columns=2 if len(shown) <= 4 else 3)
        for j, panel in zip(shown, axes, strict=True):
            draw_term(panel, terms[j], self.effect(terms[j].label), self.design)
        return figure

    # What a method of inference fills in, or may change.

    @abstractmethod
    def _latent_variances(self, columns: Columns) -> FloatArray:
        """The posterior variance of X·x in each row."""

    def _band(self, columns: Columns, shares: Shares, alpha: float) -> dict[str, FloatArray]:
        """`fit`, `se`, `lwr` and `upr` of X·x plus independent noise."""
        fit, se = columns @ self._latent, np.sqrt(self._latent_variances(columns) + self._variance_of(shares))
        margin = critical_value(alpha, self._test_df) * se
        return {"fit": fit, "se": se, "lwr": fit - margin, "upr": fit + margin}

    # Prediction

    def _treating(self, random: str) -> Self:
        random = check_choice("random", random, ("known", "new", "population"))
        if random != "known" and not self._random_effects:
            raise ModelError(f"random={random!r} is for random effects such as (1 | g), and the fit has none.")
        return self if random == self._random else replace(self, _random=random)

    @property
    def _random_effects(self) -> list[tuple[Term, RandomEffect]]:
        return [(term, term.basis) for term in self._structure.terms if isinstance(term.basis, RandomEffect)]

    @property
    def _predicting_terms(self) -> dict[int, Term]:
        terms = enumerate(self._structure.terms)
        return {j: term for j, term in terms if self._random != "population" or term.spec.basis != "re"}

    def _rows(self, newdata: object) -> Rows:
        if newdata is None or self._random != "population":
            return super()._rows(newdata)
        unused = {name for _, basis in self._random_effects for name in basis.group_inputs}
        unused -= {input_name(term.spec.by) for term in self._structure.terms if term.spec.by is not None}
        unused -= {name for term in self._predicting_terms.values() for name in term.spec.row_inputs()}
        inputs = {name: item for name, item in self.design.recipe.inputs.items() if name not in unused}
        return replace(self.design, recipe=replace(self.design.recipe, inputs=inputs)).new_rows(newdata)

    def _column_blocks(self, rows: Rows) -> Iterator[Columns]:
        """X for these rows, a part at a time."""
        for term, basis in self._random_effects if self._random == "known" else ():
            basis.refuse_new_groups(term.values(rows.inputs))
        if rows is not self.design and self._aliased.any():
            self._warn_if_not_estimable(rows)
        for part in list(row_blocks(rows.n, PREDICTED_AT_ONCE, least=PREDICTED_AT_ONCE)) or [slice(0, 0)]:
            inputs = {name: values[part] for name, values in rows.inputs.items()}
            given = {
                j: term.columns(term.basis.evaluate(term.values(inputs)), term.multiplier(inputs))
                for j, term in self._predicting_terms.items()
            }
            yield self._structure.columns(part.stop - part.start, given, rows.matrix.take(part))

    @cached_property
    def _eta(self) -> FloatArray:
        return self._linear_predictor(self.design) if self._random == "population" else self._fitted_eta

    def _linear_predictor(self, rows: Rows) -> FloatArray:
        return rows.plus_offset(np.concatenate([columns @ self._latent for columns in self._column_blocks(rows)]))

    def _predictor_variance(self, rows: Rows) -> FloatArray:
        return self._predictor_moments(rows)[1]

    def _predictor_moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        parts = [(columns @ self._latent, self._latent_variances(columns)) for columns in self._column_blocks(rows)]
        eta, variance = np.hstack(parts)
        return rows.plus_offset(eta), variance + self._variance_of(self._unknown_shares(rows))

    def _unknown_shares(self, rows: Rows) -> Shares:
        """What the fit cannot know: new groups' effects, and the future steps of walks and seasons."""
        return {
            term.label: _squared_multiplier(term, rows) * term.basis.novelty(term.values(rows.inputs))
            for term in self._predicting_terms.values()
            if isinstance(term.basis, Lattice)
        }

    def _left_out_shares(self, rows: Rows) -> Shares:
        """The random effects that a prediction for the population leaves out."""
        return {
            term.label: _squared_multiplier(term, rows)
            * basis.slopes([rows.inputs.get(name) for name in term.spec.input_names]) ** 2
            for term, basis in (self._random_effects if self._random == "population" else ())
        }

    def _variance_of(self, shares: Shares) -> FloatArray | float:
        return sum((float(self.variances[label]) * share for label, share in shares.items()), 0.0)

    def _noise_variance(self, rows: Rows) -> FloatArray | float:
        return super()._noise_variance(rows) + self._variance_of(self._left_out_shares(rows))

    # Effects

    def _term_rows(self, term: Term, newdata: object) -> Rows:
        """New rows that have only the term's variables."""
        recipe = self.design.recipe
        formula = replace(recipe.formula, terms=(), variables={}, offsets=(), intercept=True)
        alone = replace(recipe, formula=formula, inputs={name: recipe.inputs[name] for name in term.spec.input_names})
        layout = type(self.design.layout).learn(formula, {}, {})
        return replace(self.design, recipe=alone, layout=layout).new_rows(newdata)

    def _term_columns(self, j: int, values: list[Variable]) -> Columns:
        term = self._structure.terms[j]
        return self._structure.columns(len(values[0]), {j: term.columns(term.basis.evaluate(values), None)})

    def _effect_at(self, j: int, values: list[Variable], alpha: float) -> pd.DataFrame:
        term = self._structure.terms[j]
        shares = {term.label: term.basis.novelty(values)} if isinstance(term.basis, Lattice) else {}
        band = self._band(self._term_columns(j, values), shares, alpha)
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
        return "\n".join([f"Family: {name} ", f"Link function: {family.link.name} ", *self._event_lines()])

    # What functions of fits ask.

    def _draw_anew(self, rng: np.random.Generator) -> FloatArray:
        """One simulated response, with new random effects, walks, seasons and fields. The splines stay as fitted."""
        structure, inputs, eta = self._structure, self.design.inputs, self._eta.copy()
        for j, term in enumerate(structure.terms):
            if isinstance(basis := term.basis, Lattice):
                change = np.sqrt(self.variances[term.label]) * basis.draw(rng)
                change[basis.unpinned] -= self._latent[structure.layout.positions[structure.blocks_of(j).start]]
                by_row, multiplier = (
                    basis.evaluate(term.values(inputs)) @ term.random_part(change),
                    term.multiplier(inputs),
                )
                eta += by_row if multiplier is None else by_row * multiplier
        if not np.isfinite(self.family.deviance(self._outcome, self._link.inverse(eta))):
            raise ModelError(
                f"New random effects give means that the {self.family.name} family rules out. Use another link."
            )
        return self._draw_at(self._link.inverse(eta), self.scale, rng)

    @property
    def _clusters(self) -> tuple[str, ...]:
        groups = list(dict.fromkeys(name for _, basis in self._random_effects for name in basis.group_inputs))
        in_all = [
            name for name in groups if all(_is_nested(term, name, self.design) for term, _ in self._random_effects)
        ]
        return (in_all[0], *(name for name in groups if name != in_all[0])) if in_all else ()

    @property
    def _dependence(self) -> Literal["none", "clusters", "series", "other"]:
        lattices = [term for term in self._structure.terms if isinstance(term.basis, Lattice)]
        if not lattices:
            return "none"
        return "clusters" if self._clusters and len(lattices) == len(self._random_effects) else "other"


def _squared_multiplier(term: Term, rows: Rows) -> FloatArray | float:
    multiplier = term.multiplier(rows.inputs)
    return 1.0 if multiplier is None else multiplier**2


def _is_nested(term: Term, outer: str, rows: Rows) -> bool:
    """Whether each of a random effect's groups lies within one level of the factor `outer`."""
    groups = term.basis.evaluate(term.values(rows.inputs))
    assert not isinstance(groups, np.ndarray)
    codes, parents = rows.inputs[outer].codes, np.zeros(groups.size, dtype=np.intp)
    parents[groups.codes[0]] = codes
    return bool((parents[groups.codes[0]] == codes).all())
