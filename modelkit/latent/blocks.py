"""A block of a latent Gaussian model: some columns of the design, and the prior of their coefficients."""

from dataclasses import dataclass

import numpy as np

from modelkit.latent.precision import Precision
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.indexed import Indexed


@dataclass(frozen=True)
class Block:
    """Coefficients u with the prior N(0, φ·S(θ)⁻¹), or with a flat prior if there is no precision."""

    size: int
    precision: Precision | None = None
    fixed: tuple[float, ...] = ()  # θ where it is given, and NaN where it is not; empty if none is
    prior: tuple[float, float] | None = None  # the shape and rate of a gamma prior on 1/variance, if one was named
    is_scanned: bool = False  # whether a criterion may have several minima in its θ, as for any smooth

    # A flat block γ may hold the null space of a sparse penalty, whose other coefficients v are in block `partner`.
    # The term's true projection on that null space is then γ + overlap·v. If `is_centring`, it is constrained to 0.
    partner: int | None = None
    overlap: FloatArray | None = None
    is_centring: bool = False

    @property
    def count(self) -> int:
        """The number of hyperparameters."""
        return 0 if self.precision is None else self.precision.count

    @property
    def given_theta(self) -> FloatArray:
        return np.array(self.fixed) if self.fixed else np.full(self.count, np.nan)


BlockDesign = FloatArray | Indexed  # a block's columns on some rows; an array is fastest in column-major order
