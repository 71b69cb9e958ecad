"""Tensor products of splines (Wood 2006, Biometrics 62, 1025-1036)."""

import math
from functools import reduce

import numpy as np

from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.smooths.basis import Spline, Values
from modelkit.smooths.catalogue import MARGINS
from modelkit.smooths.spec import Spec

DEFAULT_K = 5


class _ByValues(Spline):
    """A spline whose coefficients are its values at even steps, so that all margins' penalties mean the same."""

    def __init__(self, source: Spline, values: Values) -> None:
        super().__init__(source.spec, values)
        (x,) = self.numbers(values)
        self.source, self.size, self.null_size = source, source.size, source.null_size
        self.transform = np.linalg.pinv(source.evaluate([np.linspace(x.min(), x.max(), self.size)]))
        self.root = source.root @ self.transform

    def evaluate(self, values: Values) -> FloatArray:
        return self.source.evaluate(values) @ self.transform


class TensorProduct(Spline):
    """`te`: all products of the margins' functions, with a penalty for each variable. Units do not matter."""

    def __init__(self, spec: Spec, values: Values) -> None:
        super().__init__(spec, values)
        self.margins: list[Spline] = []
        for margin, value in zip(spec.margins, values, strict=True):
            spline = MARGINS[margin.basis](margin, [value], DEFAULT_K)
            if not spline.null_size:
                raise spec.refusal("m must be at least 1.")
            self.margins.append(spline if spline.coefficients_are_values else _ByValues(spline, [value]))
        self.size = math.prod(margin.size for margin in self.margins)
        self.null_size = math.prod(margin.null_size for margin in self.margins)
        require_memory(16.0 * self.size**2, f"The term {spec.text}", "Use a smaller k or fewer variables.")

    def evaluate(self, values: Values) -> FloatArray:
        def row_products(slow: FloatArray, fast: FloatArray) -> FloatArray:
            return (slow[:, :, None] * fast[:, None, :]).reshape(len(slow), slow.shape[1] * fast.shape[1])

        return reduce(
            row_products, (margin.evaluate([value]) for margin, value in zip(self.margins, values, strict=True))
        )

    def penalties(self) -> list[FloatArray]:
        identities: list[FloatArray] = [np.eye(margin.size) for margin in self.margins]
        return _each_in_turn([margin.penalties()[0] for margin in self.margins], identities)

    def spectrum(self) -> tuple[FloatArray, FloatArray]:
        """S₁ ⊗ I and I ⊗ S₂ share their eigenvectors."""
        vectors, values = zip(*(margin.spectrum() for margin in self.margins), strict=True)
        return reduce(np.kron, vectors), np.vstack(_each_in_turn(list(values), [np.ones_like(row) for row in values]))


def _each_in_turn(factors: list[FloatArray], neutral: list[FloatArray]) -> list[FloatArray]:
    """For each margin, the Kronecker product of its own factor and the others' neutral ones."""
    return [reduce(np.kron, [*neutral[:j], factor, *neutral[j + 1 :]]) for j, factor in enumerate(factors)]
