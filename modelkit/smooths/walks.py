"""Random walks and seasons: one effect for each time point, with a penalty on a moving difference or sum."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import ClassVar

import numpy as np
from scipy import sparse

from modelkit.clock.grid import Grid
from modelkit.clock.steps import MOST_EMPTY, warn_of_month_codes
from modelkit.formula.values import Variable
from modelkit.numerics.arma import recursive_sum
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.numerics.indexed import Indexed
from modelkit.smooths.basis import Basis, Lattice, Values
from modelkit.smooths.spec import Spec

LONGEST_FORECAST = 1_000_000


class TimeEffect(Lattice):
    """Σⱼ stencil[j]·u[t + j] is white noise, on an even grid of times. Times without data keep their place."""

    def __init__(self, spec: Spec, values: Values) -> None:
        super().__init__(spec, values)
        clock = Grid.of(self.numbers(values)[0], spec.time_type)
        if clock is None or clock.size > MOST_EMPTY * len(clock.times):
            raise spec.refusal(
                f"the values of {spec.variables[0]} do not lie on an even grid. Round them, or use a spline."
            )
        warn_of_month_codes(clock.times, str(spec.variables[0]))
        self.clock, self.size = clock, clock.size
        if self.size <= self.memory:
            raise spec.refusal(f"there are {self.size} time points, and this term needs more than {self.memory}.")
        require_memory(50.0 * self.size * (self.memory + 8), f"The term {spec.text}", "Use coarser time points.")
        shape = (self.size - self.memory, self.size)
        self.root = sparse.diags_array(list(self.stencil), offsets=range(self.memory + 1), shape=shape, format="csr")
        self.pins = np.arange(self.memory)
        self.null_space = np.vstack([np.eye(self.memory), self._continuation(shape[0])])

    @property
    @abstractmethod
    def memory(self) -> int:
        """The number of earlier effects that an effect depends on."""

    @property
    def stencil(self) -> FloatArray:
        return np.asarray(np.diff(np.eye(self.memory + 1), self.memory, axis=0)[0])

    def _positions(self, values: Values) -> IntArray:
        """Each row's place on the grid, which continues beyond both ends."""
        (times,), step = self.numbers(values), self.clock.step
        places = self.clock.places_of(times)
        if (between := np.isnan(places)).any():
            time = step.type.label(times[between][0])
            raise self.spec.refusal(f"{time} lies between the time points, which are {step} apart.")
        if (np.abs(places - places.clip(0, self.size - 1)) > LONGEST_FORECAST).any():
            raise self.spec.refusal(f"a forecast can reach at most {LONGEST_FORECAST:,} steps.")
        return places.astype(np.intp)

    def _response(self, steps: int) -> FloatArray:
        """How one shock carries on over this many steps."""
        return recursive_sum(-self.stencil[-2::-1], np.eye(1, steps)[0])

    def _continuation(self, steps: int) -> FloatArray:
        """The expected next effects, as weights on the last `memory` ones."""
        shocks = np.zeros((max(steps, self.memory), self.memory))
        for ahead in range(self.memory):
            shocks[ahead, ahead:] = -self.stencil[: self.memory - ahead]
        return recursive_sum(-self.stencil[-2::-1], shocks)[:steps]

    def _steps_beyond(self, places: IntArray) -> IntArray:
        return np.asarray(np.maximum(np.maximum(-places, places - self.size + 1), 0))

    def evaluate(self, values: Values) -> Indexed:
        places = self._positions(values)
        beyond = self._steps_beyond(places)
        if not beyond.any():
            return Indexed.indicators(places, self.size)
        outside, recent = np.flatnonzero(beyond), np.arange(-self.memory, 0)[:, None]
        codes, weights = np.tile(places, (self.memory, 1)), np.zeros((self.memory, len(places)))
        weights[0] = 1
        codes[:, outside] = np.where(
            places[outside] < 0, -1 - recent, self.size + recent
        )  # the past mirrors the future
        weights[:, outside] = self._continuation(int(beyond.max()))[beyond[outside] - 1].T
        return Indexed(codes, weights, self.size)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return recursive_sum(-self.stencil[-2::-1], rng.standard_normal(self.size))

    def novelty(self, values: Values) -> FloatArray:
        beyond = self._steps_beyond(self._positions(values))
        return np.asarray(np.append(0, np.cumsum(self._response(int(beyond.max(initial=1))) ** 2))[beyond])

    def grid(self, values: Values) -> list[Variable]:
        return [self.clock.times_at(np.arange(self.size))]


def step_lines(bases: Iterable[Basis]) -> list[str]:
    """For a summary: the step of each variable that a walk or a season takes for its time."""
    steps = {str(basis.spec.variables[0]): basis.clock.step for basis in bases if isinstance(basis, TimeEffect)}
    return [f"Time is {name}, in steps of {step}." for name, step in steps.items()]


class FirstOrderWalk(TimeEffect):
    """`rw1`: u[t] − u[t − 1] is white noise."""

    @property
    def memory(self) -> int:
        return 1


class SecondOrderWalk(TimeEffect):
    """`rw2`: u[t] − 2u[t − 1] + u[t − 2] is white noise."""

    def __init__(self, spec: Spec, values: Values) -> None:
        super().__init__(spec, values)
        self.pins = np.array([0, self.size - 1])  # a beam held at both ends is better conditioned than at one
        self.null_space = np.column_stack([np.ones(self.size), np.linspace(-1, 1, self.size)])

    @property
    def memory(self) -> int:
        return 2

    def pinned_log_det(self) -> float:
        return 2 * math.log(self.size - 1)


class Season(TimeEffect):
    """`season`: each sum of `period` consecutive effects is white noise. A fixed pattern has no penalty."""

    arguments: ClassVar[tuple[str, ...]] = ("period",)
    is_centred = False

    @property
    def memory(self) -> int:
        return (self.spec.period or 12) - 1

    @property
    def stencil(self) -> FloatArray:
        return np.ones(self.memory + 1)
