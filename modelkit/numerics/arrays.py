"""Array types, row blocks and the memory guard."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from modelkit.errors import ModelError
from modelkit.numerics.memory import memory_limit

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]

BLOCK_VALUES = 2**16  # half a megabyte of float64, which stays in a core's cache
_ALWAYS_FITS = 2**28


def row_blocks(n: int, width: int = 1, least: int = 1024) -> Iterator[slice]:
    """Slices that cover `n` rows in blocks of about BLOCK_VALUES values, but of no fewer than `least` rows."""
    step = max(BLOCK_VALUES // max(width, 1), least)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def require_memory(values: float, what: str, advice: str) -> None:
    """Refuse work that needs more float64 `values` than this process may hold, before anything is allocated."""
    needed = 8.0 * min(values, 1e300)  # a product of whole numbers may be beyond any float
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise ModelError(f"{what} needs {needed / 1e9:,.1f} GB of memory, and there are {limit / 1e9:.1f} GB. {advice}")
