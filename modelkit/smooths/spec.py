"""What a smooth or random term asks for, before it has seen any data."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from modelkit.clock.calendars import TimeType
from modelkit.errors import ModelError
from modelkit.formula.frame import Frame
from modelkit.formula.nodes import Node
from modelkit.formula.recipe import RowInput

Neighbours: TypeAlias = Mapping[Hashable, Iterable[Hashable]]


@dataclass(frozen=True)
class Spec:
    """One term. An argument that was not given is None or empty."""

    text: str  # as the formula has it, for messages
    basis: str
    variables: tuple[Node, ...]
    labelled: tuple[bool, ...]  # for each variable: whether even numbers are to be read as names of groups
    k: int | None = None
    m: tuple[int, ...] = ()
    knots: tuple[float, ...] = ()
    period: int | None = None
    margins: tuple["Spec", ...] = ()  # of a tensor product
    neighbours: Neighbours | None = None
    by: Node | None = None
    sp: tuple[float, ...] = ()  # negative where it is to be estimated
    fx: bool = False
    prior: tuple[float, float] | None = None  # the shape and rate of the gamma prior of 1/variance
    time_type: TimeType = TimeType()  # noqa: RUF009

    def reading(self, data: Frame) -> "Spec":
        """With the type of the first variable, from which a walk or a season knows dates."""
        return replace(self, time_type=TimeType.of(data, self.variables[0])) if self.variables else self

    @property
    def label(self) -> str:
        """mgcv's label, such as s(x,z) or s(x):u."""
        label = f"{'te' if self.margins else 's'}({','.join(map(str, self.variables))})"
        return label if self.by is None else f"{label}:{self.by}"

    @property
    def is_bar(self) -> bool:
        """Whether it is written as in lme4."""
        return self.text.startswith("(")

    @property
    def input_names(self) -> list[str]:
        """Where a design keeps the variables."""
        return [input_name(node, labelled) for node, labelled in zip(self.variables, self.labelled, strict=True)]

    def row_inputs(self) -> dict[str, RowInput]:
        wanted = [*zip(self.variables, self.labelled, strict=True), *([] if self.by is None else [(self.by, False)])]
        return {
            input_name(node, labelled): RowInput(node, "label" if labelled else "any", predicts=True)
            for node, labelled in wanted
        }

    def refusal(self, problem: str) -> ModelError:
        return ModelError(f"In {self.text}, {problem}")


def input_name(node: Node, labelled: bool = False) -> str:
    return f"{'groups' if labelled else 'values'} of {node}"
