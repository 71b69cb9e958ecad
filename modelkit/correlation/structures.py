"""What a correlation structure is, and those in which the distance in time plays no part."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from modelkit.correlation.panel import Panel
from modelkit.correlation.whitening import CorrelationRoot, ExchangeableRoot, IdentityRoot, PatternRoot
from modelkit.errors import ModelError
from modelkit.numerics.arrays import FloatArray, require_memory

MOST_VISITS = 100


class MomentEstimate(NamedTuple):
    free: FloatArray
    margin: float  # of the estimate before any repair; not positive if it was no correlation matrix


@dataclass(frozen=True)
class Correlation(ABC):
    """A family of correlation matrices. It holds no estimates: they are passed in as `free`, a vector of
    unconstrained numbers, each value of which gives a positive definite matrix for the panel.

    An estimator calls `check`, finds `free` by likelihood (`starts`, `root`) or by `match_moments`, and reports it with
    `names`, `parameters`, `bounds`, `doubts` and `notes`.
    """

    title: ClassVar[str]  # nlme's
    reads_time: ClassVar[bool] = True

    def __new__(cls, *args: object, **options: object) -> Self:
        if (args or options) and not fields(cls):
            raise ModelError(
                f"{cls.__name__}() takes no arguments: its parameters are estimated, and groups= and time= go to "
                "Model. For a correlation that is known, give gls its matrix as cov=."
            )
        return super().__new__(cls)

    def contains(self, other: "Correlation | None") -> bool:
        """Whether `other` is a special case of this one, given the same groups and times. None is independence."""
        return other is None or other in (self, Independence())

    def contains_on(self, panel: Panel, other: "Correlation", other_panel: Panel) -> bool:
        """The same for two arrangements of the same rows, whose groups and times may differ."""
        if other == Independence():
            return True
        is_alike = panel.has_times_of(other_panel) if other.reads_time else panel.has_groups_of(other_panel)
        return is_alike and self._contains_within(other, other_panel if other.reads_time else panel)

    def _contains_within(self, other: "Correlation", panel: Panel) -> bool:
        return self.contains(other)

    def check(self, panel: Panel) -> None:
        """Refuse a panel that cannot tell the parameters."""
        if panel.largest < 2:
            raise ModelError(
                f"No group of {panel.group_name} has more than one row, so there is no correlation to estimate. "
                "Check groups=, or use correlation='independence'."
            )

    @abstractmethod
    def names(self, panel: Panel) -> list[str]:
        """The parameters' names in nlme."""

    @abstractmethod
    def starts(self, panel: Panel) -> list[FloatArray]:
        """Free values, at the best of which a search may start."""

    @abstractmethod
    def parameters(self, free: FloatArray, panel: Panel) -> FloatArray:
        """The parameters as they are reported."""

    @abstractmethod
    def root(self, free: FloatArray, panel: Panel) -> CorrelationRoot:
        """The square root of the correlation matrix."""

    @abstractmethod
    def _margin(self, free: FloatArray, panel: Panel) -> float:
        """How far the matrix is from singular: 1 for independence, 0 at the edge of the parameters' range."""

    def match_moments(self, panel: Panel, values: FloatArray, weights: FloatArray, floor: float) -> MomentEstimate:
        """The least-squares fit of Rᵢⱼ to valueᵢ·valueⱼ over all pairs in a group, with weights wᵢ·wⱼ.

        An estimate whose margin is below `floor` is shrunk towards independence until it is `floor`.
        """
        raise NotImplementedError

    def bounds(self, panel: Panel) -> tuple[FloatArray | float, FloatArray | float]:
        """The ends of each reported parameter's range."""
        return -1.0, 1.0

    def is_at_edge(self, free: FloatArray, panel: Panel) -> bool:
        return self._margin(free, panel) <= 1e-5

    def doubts(self, free: FloatArray, panel: Panel) -> list[str]:
        """Warnings about an estimate."""
        if not self.is_at_edge(free, panel):
            return []
        return [
            "The estimated correlation is at the edge of its range, so the standard errors may mislead. "
            "A trend may be missing from the formula, or the structure may be too rich for the data."
        ]

    def notes(self, free: FloatArray, panel: Panel) -> list[str]:
        """For a summary: what a reader needs to make sense of the parameters."""
        return panel.order_lines() if self.reads_time else []


@dataclass(frozen=True)
class Independence(Correlation):
    """No correlation."""

    title = "Independence"
    reads_time = False

    def check(self, panel: Panel) -> None:
        pass

    def names(self, panel: Panel) -> list[str]:
        return []

    def starts(self, panel: Panel) -> list[FloatArray]:
        return [np.zeros(0)]

    def parameters(self, free: FloatArray, panel: Panel) -> FloatArray:
        return free

    def root(self, free: FloatArray, panel: Panel) -> CorrelationRoot:
        return IdentityRoot()

    def _margin(self, free: FloatArray, panel: Panel) -> float:
        return 1.0

    def match_moments(self, panel: Panel, values: FloatArray, weights: FloatArray, floor: float) -> MomentEstimate:
        return MomentEstimate(np.zeros(0), 1.0)


@dataclass(frozen=True)
class Exchangeable(Correlation):
    """One correlation ρ between any two rows of a group: compound symmetry, nlme's corCompSymm.

    It may be negative, down to −1/(m − 1) if the largest group has m rows.
    """

    title = "Compound symmetry"
    reads_time = False

    def check(self, panel: Panel) -> None:
        _require_groups(panel, "An exchangeable")
        super().check(panel)

    def names(self, panel: Panel) -> list[str]:
        return ["Rho"]

    def starts(self, panel: Panel) -> list[FloatArray]:
        return [self._free(rho, panel) for rho in (0, 0.3, 0.8)]

    def bounds(self, panel: Panel) -> tuple[float, float]:
        return -1 / (panel.largest - 1), 1.0

    def parameters(self, free: FloatArray, panel: Panel) -> FloatArray:
        low, high = self.bounds(panel)
        return np.asarray(low + (high - low) * special.expit(free))

    def _free(self, rho: float, panel: Panel) -> FloatArray:
        low, high = self.bounds(panel)
        return np.log([(rho - low) / (high - rho)])

    def root(self, free: FloatArray, panel: Panel) -> CorrelationRoot:
        return ExchangeableRoot(panel, float(self.parameters(free, panel)[0]))

    def _margin(self, free: FloatArray, panel: Panel) -> float:
        return self._least_eigenvalue(float(self.parameters(free, panel)[0]), panel)

    def _least_eigenvalue(self, rho: float, panel: Panel) -> float:
        return min(1 - rho, 1 + (panel.largest - 1) * rho)

    def match_moments(self, panel: Panel, values: FloatArray, weights: FloatArray, floor: float) -> MomentEstimate:
        def over_pairs(x: FloatArray) -> float:
            return float(np.sum(panel.totals(x) ** 2) - np.sum(x**2))

        rho = over_pairs(weights * values) / over_pairs(weights)
        margin = self._least_eigenvalue(rho, panel)
        return MomentEstimate(self._free(rho * _shrinkage(margin, floor), panel), margin)


@dataclass(frozen=True)
class Unstructured(Correlation):
    """A correlation of its own for each pair of times, shared by all groups: nlme's corSymm.

    The parameters run (1, 2), (1, 3), …, (2, 3), …, where 1 is the earliest time in the data.
    """

    title = "General"

    def contains(self, other: Correlation | None) -> bool:
        return True

    def check(self, panel: Panel) -> None:
        _require_groups(panel, "An unstructured")
        super().check(panel)
        count = len(panel.visit_times)
        if count > MOST_VISITS:
            raise ModelError(
                f"An unstructured correlation needs times that the groups share, at most {MOST_VISITS}, and there are "
                f"{count:,} distinct ones. Number the visits, or use 'ar1' or 'car1'."
            )
        require_memory(4 * panel.n * count, "An unstructured correlation", "Use a simpler structure.")
        never = np.argwhere(self._over_pairs(panel, np.ones(panel.n)) == 0)
        if never.size:
            first, second = map(panel.time_label, panel.visit_times[never[0]])
            raise ModelError(
                f"No group has both of the times {first} and {second}, so their unstructured correlation cannot be "
                "estimated. Merge times, or use a simpler structure."
            )

    def names(self, panel: Panel) -> list[str]:
        return [f"cor({a + 1},{b + 1})" for a, b in zip(*np.triu_indices(len(panel.visit_times), 1), strict=True)]

    def starts(self, panel: Panel) -> list[FloatArray]:
        identity = np.eye(len(panel.visit_times))
        return [self._free(rho + (1 - rho) * identity) for rho in (0, 0.3, 0.8)]

    def matrix(self, free: FloatArray, panel: Panel) -> FloatArray:
        """LL', where each row of the lower triangular L has length 1."""
        lower = np.eye(len(panel.visit_times))
        lower[np.tri(len(lower), k=-1, dtype=bool)] = np.sinh(free)
        lower /= np.linalg.norm(lower, axis=1, keepdims=True)
        return lower @ lower.T

    def _free(self, matrix: FloatArray) -> FloatArray:
        lower = np.linalg.cholesky(matrix)
        return np.asarray(np.arcsinh(lower / np.diag(lower)[:, None])[np.tril_indices(len(lower), -1)])

    def parameters(self, free: FloatArray, panel: Panel) -> FloatArray:
        return self.matrix(free, panel)[np.triu_indices(len(panel.visit_times), 1)]

    def root(self, free: FloatArray, panel: Panel) -> CorrelationRoot:
        matrix = self.matrix(free, panel)
        return PatternRoot.of(panel, lambda a, b: matrix[a, b])

    def _margin(self, free: FloatArray, panel: Panel) -> float:
        return float(np.linalg.eigvalsh(self.matrix(free, panel))[0])

    def _over_pairs(self, panel: Panel, values: FloatArray) -> FloatArray:
        """For each pair of times, the sum of the products over the groups that have both."""
        table = np.zeros((len(panel.sizes), len(panel.visit_times)))
        table[np.repeat(np.arange(len(table)), panel.sizes), panel.visit] = values
        return table.T @ table

    def match_moments(self, panel: Panel, values: FloatArray, weights: FloatArray, floor: float) -> MomentEstimate:
        matrix = self._over_pairs(panel, weights * values) / self._over_pairs(panel, weights)
        np.fill_diagonal(matrix, 1)
        margin = float(np.linalg.eigvalsh(matrix)[0])
        share = _shrinkage(margin, floor)
        return MomentEstimate(self._free(share * matrix + (1 - share) * np.eye(len(matrix))), margin)

    def notes(self, free: FloatArray, panel: Panel) -> list[str]:
        labels = list(map(panel.time_label, panel.visit_times))
        if panel.time_name is None or labels == [str(number + 1) for number in range(len(labels))]:
            return panel.order_lines()
        return [f"Times 1 to {len(labels)} are {panel.time_name} = {', '.join(labels)}."]


def _shrinkage(least_eigenvalue: float, floor: float) -> float:
    """The largest s ≤ 1 for which s·R + (1 − s)·I has no eigenvalue below `floor`."""
    return 1.0 if least_eigenvalue >= floor else (1 - floor) / (1 - least_eigenvalue)


def _require_groups(panel: Panel, kind: str) -> None:
    if len(panel.sizes) < 2:
        raise ModelError(f"{kind} correlation cannot be estimated from a single group. Name two or more with groups=.")
