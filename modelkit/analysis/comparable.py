"""Whether fits are of the same data, and whether their columns and their likelihoods compare."""

from collections.abc import Callable, Sequence

import numpy as np

from modelkit.errors import ModelError
from modelkit.families.family import Binomial, Family, Gaussian, Poisson
from modelkit.formula.factor import Factor
from modelkit.formula.values import Matrix, Variable
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.least_squares import Regression, solve
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.results.base import Results
from modelkit.results.hypotheses import column_space
from modelkit.results.regression import RegressionResults
from modelkit.results.storage import Pair, storage_of

OUTSIDE_SPAN = 1e-5  # the share of a vector's length that counts as more than rounding


def require_same_data(fits: Sequence[Results]) -> None:
    """Refuse fits to other rows or to another response."""
    first = fits[0]
    for number, other in enumerate(fits[1:], start=2):
        if other.design.nobs != first.design.nobs:
            raise ModelError(
                f"The fits use different rows: {first.design.nobs} in fit 1 and {other.design.nobs} in fit {number}. "
                "If missing values are the cause, drop the incomplete rows first and fit each model to the rest."
            )
        other_values, other_rows = _pair(first, other).add_up(_differences)
        if other_values and _subject(first) != _subject(other):
            raise ModelError(
                f"The fits have different responses, {_subject(first)} and {_subject(other)}, so they cannot be "
                "compared. Fit the same response in each; a link function can take the place of a transformation."
            )
        if other_values or other_rows:
            raise ModelError(
                f"Fits 1 and {number} both use {first.design.nobs} rows, but not the same rows in the same order. "
                "Fit each model to one frame, without its incomplete rows."
            )


def _pair(first: Results, second: Results) -> Pair[Results]:
    return storage_of(first.design, second.design).pair(first, second)


def _differences(first: Results, second: Results) -> tuple[bool, bool]:
    """Whether the fits explain other values, and whether they keep other rows of one frame."""
    same_frame = first.design.data.index.equals(second.design.data.index)
    other_rows = same_frame and not np.array_equal(first.design.kept, second.design.kept)
    return not _equal(_observations(first), _observations(second)), other_rows


def have_one_kind_of_likelihood(fits: Sequence[Results]) -> bool:
    """Whether all are full likelihoods, or all are restricted by the same fixed effects."""
    kinds = {fit.assumptions.restricted for fit in fits}
    return kinds == {False} or (kinds == {True} and all(_same_fixed_effects(fits[0], fit) for fit in fits[1:]))


def require_comparable_likelihoods(fits: Sequence[Results], by_ml: Sequence[Results] = ()) -> None:
    """Refuse likelihoods that are densities of different things, though the rows and the response are the same.

    Those of the fits `by_ml` are taken from new fits by ML.
    """
    first, *others = fits
    is_restricted = first.assumptions.restricted and first not in by_ml
    for other in others:
        if is_restricted != (other.assumptions.restricted and other not in by_ml):
            raise ModelError("A REML likelihood cannot be compared with a full one. Refit with method='ML'.")
        if is_restricted and not _same_fixed_effects(first, other):
            raise ModelError(
                "REML likelihoods compare only between fits with the same fixed effects, coded in the same way. "
                "Refit with method='ML'."
            )
        counts = [fit.assumptions.likelihood_rows or fit.nobs for fit in (first, other)]
        if counts[0] != counts[1] and not is_restricted:
            raise ModelError(
                f"The likelihoods are of {counts[0]} and of {counts[1]} values, as when series are "
                "differenced differently, so they cannot be compared. Compare the fits' predictions instead."
            )
        if not same_weights(first, other) and not (_is_normal(first) and _is_normal(other)):
            raise ModelError("The fits have different weights, and so count the rows differently. Use the same ones.")


def same_weights(first: Results, second: Results) -> bool:
    return not _pair(first, second).add_up(
        lambda one, other: not _equal(_weights(one)[counted_rows(one)], _weights(other)[counted_rows(other)])
    )


def is_nested(small: Results, big: Results, ignored: BoolArray | bool = False) -> bool:
    """Whether every linear predictor of `small`, but for its `ignored` columns, is one of `big`.

    One that involves all the columns stands for all.
    """
    pair, space = _pair(big, small), column_space(small).unscaled
    mixture = space.root @ np.cos(np.arange(space.root.shape[1]))
    if space.diagonal is not None:
        mixture = mixture + np.sqrt(space.diagonal) * np.cos(np.arange(len(mixture)))
    mixture = np.where(ignored, 0, mixture)
    return _spans(pair, lambda _, inner: _counted_matrix(inner) @ mixture) and _spans(pair, offset_difference)


def _spans(pair: Pair[Results], probe: Callable[[Results, Results], FloatArray]) -> bool:
    """Whether the first fit's columns span the probe, which has a value for each row that counts."""
    size = pair.add_up(lambda one, other: float(np.sum(probe(one, other) ** 2)))
    if not size:
        return True
    coef = solve(pair.passes(lambda one, other: Regression.of(_counted_matrix(one), probe(one, other), None))).coef
    outside = pair.add_up(lambda one, other: float(np.sum((probe(one, other) - _counted_matrix(one) @ coef) ** 2)))
    return outside <= OUTSIDE_SPAN**2 * size


def _counted_matrix(fit: Results) -> ModelMatrix:
    design = fit.design
    return design.matrix if design.nobs == design.n else design.matrix.take(counted_rows(fit))


def offset_difference(first: Results, second: Results) -> FloatArray:
    """The first fit's offset less the second's, on the rows that count."""
    offsets = [fit.design.plus_offset(np.zeros(fit.design.n))[counted_rows(fit)] for fit in (first, second)]
    return np.zeros(len(offsets[0])) if _equal(*offsets) else offsets[0] - offsets[1]


def counted_rows(fit: Results) -> BoolArray:
    return _weights(fit) > 0


def _same_fixed_effects(first: Results, second: Results) -> bool:
    """A restricted likelihood holds log|X'X|, so even another coding of the same terms shifts it."""
    same_volume = abs(first.design.column_space.log_det - second.design.column_space.log_det) < 1e-6
    return same_volume and is_nested(first, second) and is_nested(second, first)


def family_of(fit: Results) -> Family | None:
    return fit.predictor.family if isinstance(fit, RegressionResults) else None


def mix_probabilities_and_densities(fits: Sequence[Results]) -> bool:
    return len({isinstance(family_of(fit), Binomial | Poisson) for fit in fits}) > 1


def _is_normal(fit: Results) -> bool:
    """Whether weights are a model of the variance, which a likelihood can judge."""
    return isinstance(family_of(fit), Gaussian | None)


def _weights(fit: Results) -> FloatArray:
    return np.ones(fit.design.n) if fit.design.weights is None else fit.design.weights


def _subject(fit: Results) -> str:
    return str(fit.design.formula.response or fit.design.formula)


def _observations(fit: Results) -> FloatArray:
    """What the fit explains: its response, or the variables of a one-sided formula."""
    design = fit.design
    if isinstance(design.response, Factor) and isinstance(fit, RegressionResults):
        return fit.response.observed[counted_rows(fit), None]
    values = design.variables.values() if design.response is None else [design.response]
    return np.column_stack([_as_array(value) for value in values])[counted_rows(fit)]


def _as_array(value: Variable) -> FloatArray:
    if isinstance(value, Factor):
        return value.codes.astype(float)
    return value.values if isinstance(value, Matrix) else value


def _equal(first: FloatArray, second: FloatArray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-14, atol=0)
