"""Draws from a Dirichlet process DP(α, G₀): of the random distribution itself, and of a sample from it."""

import math
from typing import Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_count, check_number
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.normal_mixture import stick_weights
from modelkit.runtime import Seed, generator

LEFT_OVER = 1e-10  # the typical length of stick that the last atom takes


def stick_breaking(
    concentration: float, *, base: Any = None, truncation: int | None = None, seed: Seed = None
) -> pd.DataFrame:
    """One random distribution, as the `weight` and `value` of each atom.

    The weights are vₖ·Π(1 − vⱼ) over j < k with vₖ ~ Beta(1, α), and the last takes what is left of the stick. By
    default there are enough atoms to leave about 1e-10. The values come from `base`, a frozen scipy.stats
    distribution; the standard normal by default.

    >>> import modelkit as mk
    >>> round(float(mk.stats.stick_breaking(5, seed=1)["weight"].sum()), 12)
    1.0
    """
    alpha, rng = check_number("concentration", concentration, above=0, below=1e100), generator(seed)
    enough = 10 + math.ceil(-alpha * math.log(LEFT_OVER))
    count = enough if truncation is None else check_count("truncation", truncation)
    require_memory(6 * count, f"A draw with {count:,} atoms", "Lower the concentration or the truncation.")
    sticks = rng.beta(1, alpha, count - 1)
    return pd.DataFrame({"weight": stick_weights(sticks), "value": _from_base(base, count, rng)})


def polya_urn(n: int, concentration: float, *, base: Any = None, seed: Seed = None) -> pd.DataFrame:
    """`n` values from one random distribution, as each one's `cluster` (numbered from 1) and `value`.

    After i values, the next is new with probability α/(α + i), and otherwise repeats one of the i. New values come
    from `base`, a frozen scipy.stats distribution; the standard normal by default.

    >>> import modelkit as mk
    >>> mk.stats.polya_urn(100, 1e-9, seed=1)["cluster"].nunique()
    1
    """
    count, alpha, rng = check_count("n", n), check_number("concentration", concentration, above=0), generator(seed)
    require_memory(8 * count, f"An urn of {count:,} values", "Ask for fewer.")
    earlier = np.arange(count)
    new = rng.random(count) < alpha / (alpha + earlier)
    source = np.where(new, earlier, rng.integers(np.maximum(earlier, 1)))
    while not new[source].all():  # follow each chain of repeats back to its first value
        source = source[source]
    cluster = np.cumsum(new)[source]
    return pd.DataFrame({"cluster": cluster, "value": _from_base(base, int(new.sum()), rng)[cluster - 1]})


def _from_base(base: Any, count: int, rng: np.random.Generator) -> FloatArray:
    if base is None:
        return rng.standard_normal(count)
    try:
        values = np.asarray(base.rvs(size=count, random_state=rng), dtype=float)
    except (AttributeError, TypeError, ValueError):
        values = None
    if values is None or values.shape != (count,):
        raise ModelError(
            f"base must be a distribution of one variable, such as scipy.stats.gamma(2), not {base!r:.60}."
        )
    return values
