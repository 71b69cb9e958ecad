"""Ties in any unit. In floating point 1.2 − 1.1 is not 2.6 − 2.5, though 12 − 11 is 26 − 25."""

import numpy as np

from modelkit.numerics.arrays import FloatArray

LAST_BITS = 4 * float(np.finfo(float).eps)  # what a change of unit and a subtraction lose, as a share of the operands
TIES = "There are ties, so the p-value is approximate."


def has_ties(values: FloatArray) -> bool:
    return len(np.unique(values)) < len(values)


def merge_ties(values: FloatArray, operands: FloatArray | float = 0.0) -> FloatArray:
    """The values, with those that differ only by rounding set to the least of them.

    `operands` is the size of the numbers that each value was computed from, where that is known.
    """
    sizes = np.maximum(np.abs(values), operands)
    if sizes.max() < 2**53 and (values == np.rint(values)).all():  # whole numbers are exact
        return values
    distinct = np.unique(values)
    # Values and operands may themselves be differences of larger, unknown numbers. Then ties still agree to 11 digits,
    # and are far closer than chance brings any two of so many values.
    errors = np.maximum(LAST_BITS * sizes, np.minimum(1e-11 * sizes, 1e-9 * np.ptp(distinct) / len(distinct)))
    if (np.diff(distinct) > errors.max()).all():
        return values
    position, close = np.searchsorted(distinct, values), np.zeros(len(distinct))
    np.maximum.at(close, position, errors)
    starts_tie = np.append(True, np.diff(distinct) > np.maximum(close[:-1], close[1:]))
    starts, tie = np.flatnonzero(starts_tie), np.cumsum(starts_tie) - 1
    # A long chain of near neighbours is dense data, not one value.
    is_narrow = np.maximum.reduceat(distinct, starts) - distinct[starts] <= 2 * np.maximum.reduceat(close, starts)
    return np.where(is_narrow[tie], distinct[starts][tie], distinct)[position]


def shifts_from(value: float, values: FloatArray, operands: FloatArray) -> FloatArray:
    """values − value: exactly 0, or exactly as far from 0 as another, where only rounding says otherwise."""
    shifts = values - value
    distances = merge_ties(np.append(np.abs(shifts), 0), np.append(np.maximum(operands, abs(value)), 0))
    return np.asarray(np.sign(shifts) * distances[:-1])
