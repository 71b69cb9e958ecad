"""The slip of test(values, groups), which R's kruskal.test allows, where two samples are expected."""

import numpy as np

from modelkit.numerics.arrays import FloatArray


def are_group_codes(codes: FloatArray, values: FloatArray) -> bool:
    """Whether `codes` seem to say which group each of `values` is in.

    Ratings and small counts also repeat a few whole numbers, so that alone is not enough.
    """
    if len(codes) != len(values) or len(np.unique(codes[:1000])) > 500:
        return False
    present = ~(np.isnan(codes) | np.isnan(values))
    codes, values = codes[present], values[present]
    levels, sizes = np.unique(codes, return_counts=True)
    n, k = len(codes), len(levels)
    if k < 2 or n < 2 * k:
        return False
    distinct = len(np.unique(values))
    if sizes.min() > 1 and _is_laid_out(codes, k):
        is_sorted = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
        if distinct >= max(2 * k, 6) or (n >= 10 and not is_sorted and not _is_laid_out(values, distinct)):
            return True
    if not _are_whole(levels) or distinct < 2 * k:
        return False
    if not _are_whole(2 * values):  # measurements, which not even a scale of half points gives
        return True
    # Two samples of counts also differ, but seldom by this much, and their values are seldom equally frequent.
    is_far = values.min() > 5 * np.abs(levels).max() or (n >= 20 and np.ptp(values) > 4 * k and distinct >= 3 * k)
    return bool((is_far and sizes.min() >= n / (3 * k)) or (n >= 12 and not np.ptp(sizes)))


def _is_laid_out(codes: FloatArray, k: int) -> bool:
    """As a design has its k groups: one after another, or in turns."""
    return bool(np.count_nonzero(np.diff(codes)) == k - 1 or (2 * k <= len(codes) and (codes[k:] == codes[:-k]).all()))


def _are_whole(values: FloatArray) -> bool:
    return bool((values == np.rint(values)).all())
