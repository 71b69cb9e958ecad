"""Read a design's response for a family, and refuse what lies outside the family's range."""

import numpy as np

from modelkit.errors import ModelError, counted, listing, warn
from modelkit.families.family import Binomial, Family, Gaussian, Outcome, Poisson
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.formula.misreads import explain_text
from modelkit.formula.values import Matrix
from modelkit.numerics.arrays import BoolArray, FloatArray, row_blocks


def read_outcome(design: Design, family: Family) -> Outcome:
    """The response and the prior weights (ones if there are none)."""
    label, response = str(design.formula.response), design.response
    weights = np.ones(design.n) if design.weights is None else design.weights
    if isinstance(family, Binomial):
        if isinstance(response, Matrix):
            outcome = _from_counts(label, response.values, weights, family)
            if not (design.is_part or outcome.count()):
                raise ModelError(f"The response {label} has no trials.")
            return outcome
        if isinstance(response, Factor):
            return _from_levels(label, response, weights)
        remedy = "Give 0/1, a proportion with weights, or cbind(successes, failures)."
        _refuse(label, (design.y < 0) | (design.y > 1), "outside [0, 1]", family, remedy)
        _warn_if_fractional(
            f"{label} times the weights", design.y if design.weights is None else design.y * weights, family
        )
    elif isinstance(family, Poisson):
        _refuse(label, design.y < 0, "negative", family, "Counts must be 0 or more.")
        _warn_if_fractional(label, design.y, family)
    elif not isinstance(family, Gaussian):
        _refuse(label, design.y <= 0, "zero or negative", family, "It must be positive.")
    return Outcome(design.y, weights)


def _from_counts(label: str, counts: FloatArray, weights: FloatArray, family: Family) -> Outcome:
    if counts.shape[1] != 2:
        raise ModelError(f"The response {label} must have two columns: cbind(successes, failures).")
    _refuse(label, np.asarray((counts < 0).any(axis=1)), "negative", family, "Give cbind(successes, failures).")
    _warn_if_fractional(label, counts, family)
    trials = counts.sum(axis=1)
    return Outcome(counts[:, 0] / np.where(trials > 0, trials, 1), weights * trials, trials)


def _from_levels(label: str, response: Factor, weights: FloatArray) -> Outcome:
    if len(response.levels) != 2:
        detail = explain_text(label, response) if len(response.levels) > 2 else f"It is {listing(response.levels)}."
        raise ModelError(
            f"A binomial response needs two levels, and {label} has {len(response.levels)}. {detail} "
            f'Say which is the event: I({label} == "{response.levels[-1]}").'
        )
    return Outcome(response.codes.astype(float), weights, event=response.levels[1])


def _refuse(label: str, bad: BoolArray, problem: str, family: Family, remedy: str) -> None:
    if bad.any():
        rows = counted(int(bad.sum()), "row")
        raise ModelError(
            f"The response {label} is {problem} in {rows}, which the {family.name} family rules out. {remedy}"
        )


def _warn_if_fractional(label: str, counts: FloatArray, family: Family) -> None:
    parts = (counts[rows] for rows in row_blocks(len(counts), width=4))
    if family.has_likelihood and any(np.abs(part - np.rint(part)).max() > 1e-3 for part in parts):
        quasi = "quasibinomial" if isinstance(family, Binomial) else "quasipoisson"
        warn(
            f"{label} is not a whole number in every row, as {family.name} counts should be. Consider '{quasi}'.",
            "not-counts",
        )
