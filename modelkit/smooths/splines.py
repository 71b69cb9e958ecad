"""Splines in one variable."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np
from scipy import interpolate

from modelkit.numerics.arrays import FloatArray
from modelkit.smooths.basis import Spline, Values
from modelkit.smooths.pieces import Pieces
from modelkit.smooths.spec import Spec

HIGHEST_ORDER = 10


class Curve(Spline):
    """A piecewise polynomial in x − origin, so that a distant origin costs no digits."""

    pieces: Pieces

    def __init__(self, spec: Spec, values: Values, default_k: int | None = None) -> None:
        super().__init__(spec, values, default_k)
        if max(spec.m, default=0) > HIGHEST_ORDER:
            raise spec.refusal(f"m can be at most {HIGHEST_ORDER}.")
        if (np.diff(spec.knots) <= 0).any():
            raise spec.refusal("the knots must rise.")
        distinct = np.unique(self.numbers(values)[0])
        self.origin = float(distinct[0])
        self.learn(distinct - self.origin, np.array(spec.knots) - self.origin)
        self.size = self.pieces.coef.shape[2]

    @abstractmethod
    def learn(self, distinct: FloatArray, given_knots: FloatArray) -> None:
        """Set `pieces`, `root` and `null_size`."""

    def evaluate(self, values: Values) -> FloatArray:
        return self.pieces(self.numbers(values)[0] - self.origin)

    def place_knots(self, distinct: FloatArray, given: FloatArray, least: int) -> FloatArray:
        """The given knots, or else k of them at even steps through the distinct values."""
        if not given.size:
            k = self.choose_k(len(distinct), least)
            return np.interp(np.linspace(0, len(distinct) - 1, k), np.arange(len(distinct)), distinct)
        if len(given) < least or self.spec.k not in (None, len(given)):
            raise self.spec.refusal(f"there must be k knots, and at least {least}.")
        return given

    def require_cover(self, distinct: FloatArray, ends: FloatArray) -> None:
        if len(ends) != 2 or ends[0] > distinct[0] or ends[1] < distinct[-1]:
            raise self.spec.refusal("knots must be the two ends of a range that covers the data.")


def _interpolants(knots: FloatArray, values: FloatArray, ends: str) -> Pieces:
    spline = interpolate.CubicSpline(knots, values, bc_type="periodic" if ends == "periodic" else "natural")
    return Pieces(knots, np.ascontiguousarray(spline.c[::-1].transpose(1, 0, 2)))


class CubicSpline(Curve):
    """`cr`: the natural cubic spline through its values at the knots, with the penalty ∫f″²."""

    arguments: ClassVar[tuple[str, ...]] = ("k", "knots", "fx")
    coefficients_are_values = True

    def learn(self, distinct: FloatArray, given_knots: FloatArray) -> None:
        knots = self.place_knots(distinct, given_knots, least=3)
        self.pieces = _interpolants(knots, np.eye(len(knots)), "natural")
        self.root, self.null_size = self.pieces.curvature_root(), 2


class CyclicSpline(CubicSpline):
    """`cc`: as `cr`, but its ends join smoothly, and it repeats beyond them. Two knots give just the ends."""

    def learn(self, distinct: FloatArray, given_knots: FloatArray) -> None:
        if len(given_knots) == 2:
            self.require_cover(distinct, given_knots)
            distinct, given_knots = np.union1d(distinct, given_knots), given_knots[:0]
        knots = self.place_knots(distinct, given_knots, least=4)
        identity = np.eye(len(knots) - 1)
        self.pieces = _interpolants(knots, np.vstack([identity, identity[0]]), "periodic")
        self.root, self.null_size = self.pieces.curvature_root(), 1

    def evaluate(self, values: Values) -> FloatArray:
        first, last = self.pieces.breaks[[0, -1]]
        return self.pieces(first + (self.numbers(values)[0] - self.origin - first) % (last - first))


class PSpline(Curve):
    """`ps`: B-splines of degree m₁ + 1 on even knots, with a penalty on the coefficients' differences of order m₂."""

    arguments: ClassVar[tuple[str, ...]] = ("k", "m", "knots", "fx")

    def learn(self, distinct: FloatArray, given_knots: FloatArray) -> None:
        orders = self.spec.m or (2,)
        if len(orders) > 2:
            raise self.spec.refusal("m is one order, or two: of the spline and of the differences.")
        degree, differences = orders[0] + 1, orders[-1]
        k = self.choose_k(len(distinct), max(degree, differences, 2) + 1, limited=False)
        if given_knots.size:
            self.require_cover(distinct, given_knots)
        low, high = (given_knots if given_knots.size else distinct)[[0, -1]]
        margin = (high - low) / 1000
        knots = low - margin + (high - low + 2 * margin) / (k - degree) * np.arange(-degree, k + 1)
        self.pieces = Pieces.from_derivatives(
            knots[degree : k + 1], degree, interpolate.BSpline(knots, np.eye(k), degree)
        )
        self.root, self.null_size = np.diff(np.eye(k), differences, axis=0), differences


class TruncatedPowers(Curve):
    """`trunc`: a polynomial of degree m, plus Σ uⱼ·(x − κⱼ)₊ᵐ with the penalty Σ uⱼ²."""

    arguments: ClassVar[tuple[str, ...]] = ("k", "m", "knots", "fx")

    def learn(self, distinct: FloatArray, given_knots: FloatArray) -> None:
        degree, span, knots = self.one_order(default=3), distinct[-1], given_knots
        if not knots.size:
            count = self.choose_k(len(distinct), degree + 2) - degree - 1
            knots = np.quantile(distinct, np.linspace(0, 1, count + 2)[1:-1])
        elif knots[0] <= 0 or knots[-1] >= span or self.spec.k not in (None, len(knots) + degree + 1):
            raise self.spec.refusal("the knots must lie inside the range of the data, and k is their number + m + 1.")
        starts = np.append(np.zeros(degree + 1), knots)
        powers = np.append(np.arange(degree + 1), np.full(len(knots), degree))

        def derivative(x: FloatArray, order: int) -> FloatArray:  # of ((x − start)/span)₊ to its power
            distance = (x[:, None] - starts) / span
            factors = [math.perm(power, order) / span**order for power in powers]
            return np.asarray((distance >= 0) * distance ** np.maximum(powers - order, 0) * factors)

        self.pieces = Pieces.from_derivatives(np.r_[0, knots, span], degree, derivative)
        self.root, self.null_size = np.eye(len(starts))[degree + 1 :] / span**degree, degree + 1
