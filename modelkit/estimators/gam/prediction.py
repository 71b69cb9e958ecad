"""From rows to the sum of an additive model's terms, with or without the effects of their groups."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from modelkit.errors import ModelError, check_choice
from modelkit.estimators.gam.structure import Structure
from modelkit.formula.design import Design, Rows
from modelkit.latent.columns import Columns
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.bordered import BorderedFactor
from modelkit.numerics.distributions import critical_value
from modelkit.results.generalised import FamilyResponse
from modelkit.results.predictor import Band, Predictor, symmetric_band
from modelkit.smooths.basis import Lattice, Values
from modelkit.smooths.groups import RandomEffect
from modelkit.smooths.spec import input_name
from modelkit.smooths.term import Term

Shares = dict[str, FloatArray | float]  # of noise in each row, as multiples of the variances with these names

PREDICTED_AT_ONCE = 50_000  # rows, which bounds the memory of a prediction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TermsPredictor(Predictor):
    """η = X·x + offset, where x holds the coefficients of all terms."""

    structure: Structure
    latent: FloatArray  # the estimate of x
    variances: Mapping[str, float]  # one for each penalty
    random: str = "known"  # how the random effects are treated

    @abstractmethod
    def latent_variances(self, columns: Columns) -> FloatArray:
        """The posterior variance of X·x in each row."""

    def term_band(self, columns: Columns, shares: Shares, alpha: float) -> Band:
        """The band of X·x plus independent noise."""
        se = np.sqrt(self.latent_variances(columns) + self.variance_of(shares))
        return symmetric_band(columns @ self.latent, se, critical_value(alpha, self.df))

    @property
    def random_effects(self) -> list[tuple[Term, RandomEffect]]:
        return [(term, term.basis) for term in self.structure.terms if isinstance(term.basis, RandomEffect)]

    @property
    def _terms(self) -> dict[int, Term]:
        terms = enumerate(self.structure.terms)
        return {j: term for j, term in terms if self.random != "population" or term.spec.basis != "re"}

    def read(self, design: Design, newdata: object) -> Rows:
        """At the level of the population, new data need no groups."""
        if newdata is None or self.random != "population":
            return super().read(design, newdata)
        unused = {name for _, basis in self.random_effects for name in basis.group_inputs}
        unused -= {input_name(term.spec.by) for term in self.structure.terms if term.spec.by is not None}
        unused -= {name for term in self._terms.values() for name in term.spec.row_inputs()}
        inputs = {name: item for name, item in design.recipe.inputs.items() if name not in unused}
        return super().read(replace(design, recipe=replace(design.recipe, inputs=inputs)), newdata)

    def linear(self, rows: Rows) -> FloatArray:
        return rows.plus_offset(np.concatenate([columns @ self.latent for columns in self._column_blocks(rows)]))

    def moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        parts = [(columns @ self.latent, self.latent_variances(columns)) for columns in self._column_blocks(rows)]
        eta, variance = np.hstack(parts)
        return rows.plus_offset(eta), variance + self.variance_of(self._unknown_shares(rows))

    def term_columns(self, j: int, term: Term, values: Values, multiplier: FloatArray | None = None) -> Columns:
        """X with the columns of term j alone, or of one of its `effects`."""
        return self.structure.columns(len(values[0]), {j: term.columns(term.basis.evaluate(values), multiplier)})

    def _column_blocks(self, rows: Rows) -> Iterator[Columns]:
        """X for these rows, a part at a time."""
        for term, basis in self.random_effects if self.random == "known" else ():
            basis.refuse_new_groups(term.values(rows.inputs))
        for part in list(row_blocks(rows.n, PREDICTED_AT_ONCE, least=PREDICTED_AT_ONCE)) or [slice(0, 0)]:
            inputs = {name: values[part] for name, values in rows.inputs.items()}
            given = {
                j: term.columns(term.basis.evaluate(term.values(inputs)), term.multiplier(inputs))
                for j, term in self._terms.items()
            }
            yield self.structure.columns(part.stop - part.start, given, rows.matrix.take(part))

    def _unknown_shares(self, rows: Rows) -> Shares:
        """What the fit cannot know: new groups' effects, and the future steps of walks and seasons."""
        return {
            label: share
            for term in self._terms.values()
            if isinstance(term.basis, Lattice)
            for label, share in _shares(term, term.basis, rows, term.basis.novelty(term.values(rows.inputs))).items()
        }

    def left_out_shares(self, rows: Rows) -> Shares:
        """The random effects that a prediction for the population leaves out."""
        shares: Shares = {}
        for term, basis in self.random_effects if self.random == "population" else ():
            slopes = basis.slopes([rows.inputs.get(name) for name in term.spec.input_names])
            shares |= _shares(term, basis, rows, slopes**2)
        return shares

    def variance_of(self, shares: Shares) -> FloatArray | float:
        return sum((self.variances[label] * share for label, share in shares.items()), 0.0)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PenalisedPredictor(TermsPredictor):
    """At given smoothing parameters, x has the posterior covariance φ·(X'WX + S)⁻¹."""

    factor: BorderedFactor
    scale: float

    def latent_variances(self, columns: Columns) -> FloatArray:
        return self.scale * columns.row_variances(self.factor)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveResponse(FamilyResponse):
    predictor: TermsPredictor

    def treating(self, random: str) -> "AdditiveResponse":
        """The same response, with predictions that treat the random effects in this way."""
        random = check_choice("random", random, ("known", "new", "population"))
        if random == "known":
            return self
        if not self.predictor.random_effects:
            raise ModelError(f"random={random!r} is for random effects such as (1 | g), and the fit has none.")
        return replace(self, predictor=replace(self.predictor, random=random))

    def noise_variance(self, rows: Rows) -> FloatArray | float:
        return super().noise_variance(rows) + self.predictor.variance_of(self.predictor.left_out_shares(rows))

    def draw_anew(self, rng: np.random.Generator) -> FloatArray:
        """One simulated response, with new random effects, walks, seasons and fields. The splines stay as fitted."""
        structure, inputs, eta = self.predictor.structure, self.design.inputs, self.eta.copy()
        for j, term in enumerate(structure.terms):
            if isinstance(basis := term.basis, Lattice):
                change = basis.new_effects(term.label, self.predictor.variances, rng)
                change[basis.unpinned] -= self.predictor.latent[
                    structure.layout.positions[structure.blocks_of(j).start]
                ]
                by_row, multiplier = (
                    basis.evaluate(term.values(inputs)) @ term.random_part(change),
                    term.multiplier(inputs),
                )
                eta += by_row if multiplier is None else by_row * multiplier
        if not np.isfinite(self.family.deviance(self.outcome, self.family.link.inverse(eta))):
            raise ModelError(
                f"New random effects give means that the {self.family.name} family rules out. Use another link."
            )
        return self.draw_at(self.family.link.inverse(eta), self.scale, rng)


def _shares(term: Term, basis: Lattice, rows: Rows, times: FloatArray | float) -> Shares:
    """Of noise that has so many `times` the term's variance."""
    multiplier = term.multiplier(rows.inputs)
    times = times if multiplier is None else multiplier**2 * times
    return {label: times * share for label, share in basis.shares(term.label, rows.inputs, rows.n).items()}
