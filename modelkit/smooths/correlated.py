"""Correlated random effects, (x | g).

The coefficients of a group are u, and its effects are b = Au. The axes A free the fit of the slopes' units and origins.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from modelkit.formula.columns import Layout
from modelkit.formula.values import Variable
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.indexed import Indexed
from modelkit.smooths.bars import Bar
from modelkit.smooths.basis import Values
from modelkit.smooths.groups import RandomEffect
from modelkit.smooths.spec import Spec


@dataclass(frozen=True, eq=False)
class Slopes:
    """The columns before a bar."""

    bar: Bar
    layout: Layout
    labels: list[str]  # s(g) for the intercept, and s(x,g) for a slope
    variables: list[list[str]]  # of each, with those of the groups
    axes: FloatArray

    @property
    def width(self) -> int:
        return len(self.labels)

    @property
    def entries(self) -> tuple[IntArray, IntArray]:
        """Of the covariance matrix: its diagonal, and then what lies below."""
        rows, columns = np.hstack([np.diag_indices(self.width), np.tril_indices(self.width, -1)])
        return rows, columns

    @property
    def entry_labels(self) -> list[str]:
        names, pairs = self.layout.names, np.transpose(self.entries)[self.width :]
        return [*self.labels, *(f"cor_{names[a]}.{names[b]}|{self.bar.group_name}" for a, b in pairs)]

    def covariance(self, variances: Mapping[str, float]) -> FloatArray:
        """The matrix, from its entries by their labels."""
        matrix, (a, b) = np.empty((self.width, self.width)), self.entries
        matrix[a, b] = matrix[b, a] = [variances[label] for label in self.entry_labels]
        return matrix

    def shares(self, inputs: Mapping[str, Variable], n: int) -> dict[str, FloatArray]:
        """The variance of z'b in each row, as multiples of the entries."""
        values, (a, b) = self.bar.values(self.layout, inputs, n), self.entries
        return dict(zip(self.entry_labels, values[a] * values[b] * (1 + (a != b))[:, None], strict=True))

    def spread(self, codes: IntArray, count: int, values: FloatArray) -> Indexed:
        """The columns of u, from the rows' groups and a row of values for each axis. The group −1 has no effects."""
        places = np.maximum(codes, 0) * self.width + np.arange(self.width)[:, None]
        return Indexed(places, values * (codes >= 0), count * self.width)


class CorrelatedEffects(RandomEffect):
    """All the effects of one bar. The spec has the variables before it, and then the groups."""

    def __init__(self, spec: Spec, values: Values, columns: Slopes) -> None:
        super().__init__(spec, values)
        self.columns, self.size = columns, self.size * columns.width
        self.null_space = np.zeros((self.size, 0))
        self.one_by_one = self._each_alone(values)

    def _find_groups(self, values: Values) -> list[bool]:
        return list(self.spec.labelled)

    def slopes(self, values: Sequence[Variable | None]) -> FloatArray:
        """The slopes count in `shares`."""
        return np.ones(1)

    def evaluate(self, values: Values) -> Indexed:
        columns, codes = self.columns, self._codes(values)
        raw = columns.bar.values(columns.layout, dict(zip(self.spec.input_names, values, strict=True)), len(codes))
        return columns.spread(codes, len(self.levels), columns.axes.T @ raw)

    def shares(self, label: str, inputs: Mapping[str, Variable], n: int) -> Mapping[str, FloatArray | float]:
        return self.columns.shares(inputs, n)

    def new_effects(self, label: str, variances: Mapping[str, float], rng: np.random.Generator) -> FloatArray:
        to_axes = np.linalg.inv(self.columns.axes)
        lengths, vectors = np.linalg.eigh(to_axes @ self.columns.covariance(variances) @ to_axes.T)
        noise = self.draw(rng).reshape(-1, self.columns.width)
        return np.ravel(noise * np.sqrt(np.maximum(lengths, 0)) @ vectors.T)

    def _each_alone(self, values: Values) -> list["OneEffect"]:
        """Each effect with its own variables. One that is no product of numbers, such as a contrast, has its groups."""
        spec, effects = self.spec, []
        for k, (name, own) in enumerate(zip(self.columns.layout.names, self.columns.variables, strict=True)):
            slope = own[: -len(self.group_inputs)]
            kept = [
                j
                for j, (node, is_group) in enumerate(zip(spec.variables, self.is_group, strict=True))
                if is_group or (str(node) in slope and name == ":".join(slope))
            ]
            nodes, labelled = tuple(spec.variables[j] for j in kept), tuple(spec.labelled[j] for j in kept)
            alone = replace(spec, variables=nodes, labelled=labelled)
            effects.append(OneEffect(alone, [values[j] for j in kept], self.columns, k))
        return effects


class OneEffect(RandomEffect):
    """One of the correlated effects, as a function of the coefficients of them all."""

    def __init__(self, spec: Spec, values: Values, columns: Slopes, place: int) -> None:
        super().__init__(spec, values)
        self.columns, self.place = columns, place

    def evaluate(self, values: Values) -> Indexed:
        along = self.columns.axes[self.place, :, None] * self.slopes(values)
        return self.columns.spread(self._codes(values), len(self.levels), along)
