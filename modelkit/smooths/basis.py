"""The two kinds of basis: a few dense functions of numbers, or one coefficient for each of many cells."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import sparse

from modelkit.errors import counted, warn
from modelkit.formula.factor import Factor
from modelkit.formula.nodes import Node
from modelkit.formula.recipe import as_numbers
from modelkit.formula.values import Variable
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.numerics.indexed import Indexed
from modelkit.smooths.spec import Spec

Values: TypeAlias = Sequence[Variable]  # a term's variables, on some rows


class Basis(ABC):
    """Made from a term's Spec and the fit's values, from which it learns its knots or its levels."""

    arguments: ClassVar[tuple[str, ...]] = ()  # what it takes besides by, sp and a prior
    takes_several_variables: ClassVar[bool] = False
    is_centred: ClassVar[bool] = True  # whether it holds the constant, which belongs to the intercept

    size: int  # the number of basis functions

    def __init__(self, spec: Spec, values: Values) -> None:
        self.spec = spec

    @abstractmethod
    def evaluate(self, values: Values) -> FloatArray | Indexed:
        """The basis functions, one to a column."""

    @abstractmethod
    def grid(self, values: Values) -> list[Variable]:
        """The points at which to show the term, given the fit's values."""

    def numbers(self, values: Values) -> list[FloatArray]:
        return [self.as_numbers(node, value) for node, value in zip(self.spec.variables, values, strict=True)]

    def as_numbers(self, node: Node, value: Variable) -> FloatArray:
        return as_numbers(f"In {self.spec.text}, {node}", str(node), value)


class Spline(Basis):
    """f(x) = Σ βⱼ·bⱼ(x), with the penalty ‖root·β‖²."""

    arguments: ClassVar[tuple[str, ...]] = ("k", "m", "fx")
    coefficients_are_values: ClassVar[bool] = False  # whether βⱼ is f at the j-th knot

    root: FloatArray
    null_size: int  # the dimension of the functions that have no penalty

    def __init__(self, spec: Spec, values: Values, default_k: int | None = None) -> None:
        super().__init__(spec, values)
        self.default_k = default_k

    @abstractmethod
    def evaluate(self, values: Values) -> FloatArray: ...

    def penalties(self) -> list[FloatArray]:
        return [self.root.T @ self.root]

    def spectrum(self) -> tuple[FloatArray, FloatArray]:
        """Orthonormal eigenvectors of the penalties, and a row of eigenvalues for each, exactly 0 on the null space."""
        _, singular, vectors = np.linalg.svd(self.root)
        rank = self.size - self.null_size
        return vectors.T, np.append(singular[:rank] ** 2, np.zeros(self.null_size))[None]

    def grid(self, values: Values) -> list[Variable]:
        """Even steps over the range. Of several variables, the first changes fastest."""
        steps = {1: 200, 2: 40}.get(len(values), max(round(4000 ** (1 / len(values))), 2))
        axes = [np.linspace(x.min(), x.max(), steps) for x in self.numbers(values)]
        return [mesh.ravel(order="F") for mesh in np.meshgrid(*axes, indexing="ij")]

    def choose_k(self, distinct: int, least: int, default: int = 10, limited: bool = True) -> int:
        """The given k, or else the default, shrunk to the distinct values. If `limited`, k may not exceed those."""
        spec, default = self.spec, max(self.default_k or default, least)
        has = f"{', '.join(map(str, spec.variables))} has only {counted(distinct, 'distinct value')}"
        if distinct < (least if limited else 3):
            raise spec.refusal(f"{has}, too few for a smooth. Enter it as an ordinary term or a factor.")
        if spec.k is not None and spec.k < least:
            raise spec.refusal(f"k must be at least {least}.")
        if spec.k is not None and spec.k > distinct and limited:
            raise spec.refusal(f"k is {spec.k}, but {has}. Lower k, or leave it out.")
        k = spec.k or max(min(default, distinct), least)
        if spec.k is None and k < default:
            warn(f"In {spec.text}, {has}, so k is {k} instead of {default}.", "basis-size")
        require_memory(16.0 * k * k, f"The term {spec.text}", "Use a smaller k.")
        return k

    def one_order(self, default: int) -> int:
        if len(self.spec.m) > 1 or 0 in self.spec.m:
            raise self.spec.refusal("m must be one whole number of at least 1.")
        return self.spec.m[0] if self.spec.m else default


class Lattice(Basis):
    """One coefficient for each group, time point or region, with the penalty ‖root·u‖², or ‖u‖² if there is no root."""

    root: "sparse.csr_array[Any, tuple[int, int]] | None" = None
    null_space: FloatArray  # columns that span what has no penalty
    pins: IntArray  # as many cells as that; with these held at 0, the penalty has full rank

    @abstractmethod
    def evaluate(self, values: Values) -> Indexed: ...

    @property
    def unpinned(self) -> IntArray:
        return np.delete(np.arange(self.size), self.pins)

    def pinned_log_det(self) -> float:
        """log|root'root| without the pins."""
        return 0.0

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Effects from the prior with variance 1, up to a part in the null space."""
        return rng.standard_normal(self.size)

    def new_effects(self, label: str, variances: Mapping[str, float], rng: np.random.Generator) -> FloatArray:
        """The same at the fitted variances, for the term with this label."""
        return np.asarray(np.sqrt(variances[label]) * self.draw(rng))

    def shares(self, label: str, inputs: Mapping[str, Variable], n: int) -> Mapping[str, FloatArray | float]:
        """The term's variance in each row, as multiples of the fitted variances by their labels."""
        return {label: 1.0}

    def novelty(self, values: Values) -> FloatArray | float:
        """The variance of what the fit cannot know of each row, in units of the term's variance."""
        return 0.0


def codes_in(factor: Factor, levels: tuple[str, ...]) -> IntArray:
    """Each row's position among `levels`, or −1."""
    return factor.recoded(levels).codes


def unknown_levels(factor: Factor, codes: IntArray) -> list[str]:
    return [factor.levels[code] for code in np.unique(factor.codes[codes < 0])]
