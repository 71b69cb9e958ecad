"""Correlations that depend on the distance in time."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from modelkit.clock.steps import warn_of_month_codes
from modelkit.correlation.panel import Panel, TimeLags
from modelkit.correlation.structures import Correlation, Exchangeable, MomentEstimate
from modelkit.correlation.whitening import ArmaRoot, CorrelationRoot, MarkovRoot, PatternRoot
from modelkit.errors import ModelError, check_count
from modelkit.numerics import arma
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.optimise import minimise
from modelkit.report.numbers import format_number

SMALL_GROUP = 60  # up to this size, a group's ARMA correlation matrix is written out
LONGEST_TYPICAL_GAP = 5


@dataclass(frozen=True)
class Serial(Correlation):
    """The correlation of a stationary process."""

    def check(self, panel: Panel) -> None:
        super().check(panel)
        if panel.time_is_text:
            raise ModelError(
                f"The time {panel.time_name} is text, which says nothing of order or distance. "
                "Give numbers, dates, or a categorical with its levels in order."
            )
        if panel.time_name is not None:
            warn_of_month_codes(panel.time, panel.time_name)

    def _contains_within(self, other: Correlation, panel: Panel) -> bool:
        if other == CAR1() != self and not (panel.has_equal_steps or panel.time_type.is_period):
            return False  # it counts the days in a month, and these count the month
        return self.contains(other)

    def notes(self, free: FloatArray, panel: Panel) -> list[str]:
        return panel.step_lines()


@dataclass(frozen=True)
class Markov(Serial):
    """φ^|s − t|: given the row before it, a row does not depend on earlier ones."""

    @abstractmethod
    def _at(self, free: FloatArray, lags: FloatArray, panel: Panel) -> FloatArray:
        """The correlations at these distances."""

    @abstractmethod
    def _free(self, typical: float, panel: Panel) -> FloatArray:
        """From the correlation across the typical gap, with the sign of φ."""

    def _gaps(self, panel: Panel) -> TimeLags:
        """In the unit across which the correlation is φ."""
        return panel.gaps

    def _typical(self, free: FloatArray, panel: Panel) -> float:
        return float(self._at(free, np.array([self._gaps(panel).typical]), panel)[0])

    def names(self, panel: Panel) -> list[str]:
        return ["Phi"]

    def starts(self, panel: Panel) -> list[FloatArray]:
        return [self._free(typical, panel) for typical in (0.2, 0.7)]

    def parameters(self, free: FloatArray, panel: Panel) -> FloatArray:
        return self._at(free, np.ones(1), panel)

    def root(self, free: FloatArray, panel: Panel) -> MarkovRoot:
        return MarkovRoot(self._gaps(panel), self._at(free, self._gaps(panel).lengths, panel))

    def _margin(self, free: FloatArray, panel: Panel) -> float:
        return 1 - abs(self._typical(free, panel))

    def match_moments(self, panel: Panel, values: FloatArray, weights: FloatArray, floor: float) -> MomentEstimate:
        def over_pairs(x: FloatArray, by_gap: FloatArray) -> float:
            """Σ xᵢxⱼRᵢⱼ over j < i, by a recursion that never lists the pairs."""
            return float(np.einsum("i,i->", x, MarkovRoot(self._gaps(panel), by_gap).accumulate(x[:, None])[:, 0] - x))

        def misfit(free: FloatArray) -> float:
            """Σ wᵢwⱼ(valueᵢ·valueⱼ − Rᵢⱼ)², less a constant."""
            by_gap = self.root(free, panel).by_gap
            return over_pairs(weights, by_gap**2) - 2 * over_pairs(weighted, by_gap)

        weighted = weights * values
        free = minimise(misfit, min(self.starts(panel), key=misfit), tolerance=1e-14).point
        margin = self._margin(free, panel)
        if margin < floor:
            free = self._free(float(np.copysign(1 - floor, self.parameters(free, panel)[0])), panel)
        return MomentEstimate(free, margin)

    def notes(self, free: FloatArray, panel: Panel) -> list[str]:
        lines, typical = self._time_lines(panel), self._gaps(panel).typical
        if typical == 1:
            return lines
        gap, correlation = format_number(typical, 4), format_number(self._typical(free, panel), 4)
        return [*lines, f"The estimate is for one unit of time; across the median gap, {gap}, it is {correlation}."]

    def _time_lines(self, panel: Panel) -> list[str]:
        return panel.step_lines()


@dataclass(frozen=True)
class AR1(Markov):
    """First-order autoregression: φ^|s − t| with −1 < φ < 1, for times that are whole steps apart."""

    title = "AR(1)"

    def contains(self, other: Correlation | None) -> bool:
        return other in (CAR1(), ARMA(1, 0)) or super().contains(other)

    def check(self, panel: Panel) -> None:
        super().check(panel)
        _require_whole_steps(panel, "AR(1)")

    def _step(self, panel: Panel) -> float:
        """The free parameter is atanh(±|φ|^step), which stays moderate if time is counted in small units."""
        shortest = round(panel.gaps.lengths[0])
        return float(shortest if shortest % 2 else shortest // 2)  # so that an even power is smooth at 0

    def _has_sign(self, panel: Panel) -> bool:
        return bool((np.rint(panel.gaps.lengths) % 2).any())

    def _at(self, free: FloatArray, lags: FloatArray, panel: Panel) -> FloatArray:
        base, lags = np.tanh(free[0]), np.rint(lags)
        sign = -1 if base < 0 and self._has_sign(panel) else 1
        return np.asarray(sign**lags * np.abs(base) ** (lags / self._step(panel)))

    def _free(self, typical: float, panel: Panel) -> FloatArray:
        return np.arctanh([np.copysign(abs(typical) ** (self._step(panel) / panel.gaps.typical), typical)])

    def starts(self, panel: Panel) -> list[FloatArray]:
        return [*super().starts(panel), self._free(-0.4, panel)]

    def doubts(self, free: FloatArray, panel: Panel) -> list[str]:
        if self._has_sign(panel) or self._typical(free, panel) > 1e-5:
            return super().doubts(free, panel)
        return [
            "Every gap in time is even, so AR(1) cannot make neighbours negatively correlated, and its estimate is 0. "
            "Number the visits 1, 2, 3, … to allow it."
        ]


@dataclass(frozen=True)
class CAR1(Markov):
    """First-order autoregression in continuous time: φ^|s − t| with 0 < φ < 1, for any times.

    Dates count in the days that have passed, so February is shorter than March. Periods count in their steps.
    """

    title = "Continuous AR(1)"

    def _gaps(self, panel: Panel) -> TimeLags:
        return panel.gaps if panel.time_type.is_period else panel.elapsed

    def _time_lines(self, panel: Panel) -> list[str]:
        if panel.time_type.is_period:
            return panel.step_lines()
        return [f"Time is {panel.time_name}, in days."] if panel.time_type.dtype.kind in "Mm" else panel.order_lines()

    def _at(self, free: FloatArray, lags: FloatArray, panel: Panel) -> FloatArray:
        return np.asarray(np.exp(-np.exp(free[0]) * lags / self._gaps(panel).typical))

    def _free(self, typical: float, panel: Panel) -> FloatArray:
        return np.log([-np.log(typical)])

    def bounds(self, panel: Panel) -> tuple[float, float]:
        return 0.0, 1.0


@dataclass(frozen=True, init=False)
class ARMA(Serial):
    """eₜ = φ₁eₜ₋₁ + … + φₚeₜ₋ₚ + zₜ + θ₁zₜ₋₁ + … + θ_q zₜ₋q, stationary and invertible, for times whole steps apart.

    An order that is left out is 0; with both left out it is ARMA(1, 1). For `gls` only.
    """

    p: int
    q: int

    def __init__(self, p: int | None = None, q: int | None = None) -> None:
        default = int(p is None and q is None)
        for name, order in (("p", p), ("q", q)):
            object.__setattr__(self, name, default if order is None else check_count(name, order, least=0))
        if not self.p + self.q:
            raise ModelError("ARMA(0, 0) has no correlation. Give p or q of at least 1, or use Independence().")

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"ARMA({self.p},{self.q})"

    def contains(self, other: Correlation | None) -> bool:
        if isinstance(other, ARMA):
            return other.p <= self.p and other.q <= self.q
        return self.p > 0 if isinstance(other, Markov) else super().contains(other)

    def _contains_within(self, other: Correlation, panel: Panel) -> bool:
        """An autoregression with a coefficient for every lag in the data can have any correlation at each."""
        is_toeplitz = self.p >= panel.in_steps.longest_span
        return (is_toeplitz and other == Exchangeable()) or super()._contains_within(other, panel)

    def check(self, panel: Panel) -> None:
        super().check(panel)
        _require_whole_steps(panel, self.title)
        panel = panel.in_steps
        if not self.p and self.q < panel.gaps.lengths[0]:
            raise ModelError(
                f"Under {self.title} rows more than {self.q} apart are independent, and no two times are nearer than "
                f"{panel.gaps.lengths[0]:g}, so the data say nothing of it. Number the visits 1, 2, 3, …"
            )
        if self.p + self.q > panel.longest_span:
            raise ModelError(
                f"{self.title} has {self.p + self.q} parameters, but no lag in the data is longer than "
                f"{panel.longest_span:g}. Lower p or q."
            )
        if panel.gaps.typical > LONGEST_TYPICAL_GAP:
            raise ModelError(
                f"{self.title} takes one unit of time at a step, and the median gap in {panel.time_name} is "
                f"{panel.gaps.typical:g}. Number the visits 1, 2, 3, …, or use correlation='car1'."
            )
        steps = panel.longest_span
        require_memory(40 * (self.p + self.q) * steps, f"ARMA over {steps:,.0f} units of time", "Use larger units.")

    def names(self, panel: Panel) -> list[str]:
        return [f"Phi{lag + 1}" for lag in range(self.p)] + [f"Theta{lag + 1}" for lag in range(self.q)]

    def starts(self, panel: Panel) -> list[FloatArray]:
        first, unbounded = np.eye(1, self.p + self.q)[0], np.arctanh if self.p else np.arcsin
        return [unbounded(first * sign * size ** (1 / panel.gaps.lengths[0])) for size, sign in _FIRST_PARTIALS]

    def polynomials(self, free: FloatArray) -> tuple[FloatArray, FloatArray]:
        """φ and θ"""
        return arma.stationary(free[: self.p]), arma.invertible(free[self.p :])

    def parameters(self, free: FloatArray, panel: Panel) -> FloatArray:
        return np.concatenate(self.polynomials(free))

    def bounds(self, panel: Panel) -> tuple[FloatArray, FloatArray]:
        """Only a polynomial's last coefficient is bound to (−1, 1)."""
        high = np.full(self.p + self.q, np.inf)
        high[[self.p - 1, -1]] = 1
        return -high, high

    def root(self, free: FloatArray, panel: Panel) -> CorrelationRoot:
        return self.root_of(*self.polynomials(free), panel)

    @staticmethod
    def root_of(ar: FloatArray, ma: FloatArray, panel: Panel) -> CorrelationRoot:
        """For polynomials of any degree."""
        panel = panel.in_steps
        if panel.largest > SMALL_GROUP:
            return ArmaRoot(panel, ar, ma)
        covariances, times = arma.autocovariances(ar, ma, round(panel.longest_span)), panel.visit_times
        by_lag = covariances / covariances[0]
        return PatternRoot.of(panel, lambda a, b: by_lag[np.rint(np.abs(times[a] - times[b])).astype(int)])

    def _margin(self, free: FloatArray, panel: Panel) -> float:
        return float(1 - np.abs(np.append(np.tanh(free[: self.p]), np.sin(free[self.p :]))).max())

    def is_at_edge(self, free: FloatArray, panel: Panel) -> bool:
        """Also where φ and θ both have nearly a unit root, as when they mimic an exchangeable correlation."""
        of_ar, of_ma = np.abs(np.tanh(free[: self.p])), np.abs(np.sin(free[self.p :]))
        return bool((of_ar > 0.999).any() and (of_ma > 0.95).any()) or super().is_at_edge(free, panel)

    def doubts(self, free: FloatArray, panel: Panel) -> list[str]:
        if panel.gaps.lengths[0] < 1.5:
            return super().doubts(free, panel)
        return [
            f"No two rows are one unit of time apart, so the data may not determine the parameters of {self.title}. "
            "Number the visits 1, 2, 3, …"
        ]


_FIRST_PARTIALS = ((0.2, 1), (0.7, 1), (0.4, -1))  # sizes across the shortest gap, and signs


def _require_whole_steps(panel: Panel, title: str) -> None:
    if not panel.gaps.are_whole:
        raise ModelError(
            f"{title} needs times that are whole steps apart, and those of {panel.time_name} lie on no even grid. "
            "Number the visits, or use correlation='car1' for continuous time."
        )
