"""lme4's random terms, such as (x | g): the columns before the bar, and the groups after it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np

from modelkit.errors import ModelError
from modelkit.formula.columns import Layout
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.formula.nodes import Chain, Node
from modelkit.formula.recipe import RowInput
from modelkit.formula.terms import Formula, expand
from modelkit.formula.values import Variable, crossed
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.smooths.spec import Spec, input_name


@dataclass(frozen=True)
class Bar:
    """The effects of one grouping. (x | a/b) stands for two of these."""

    text: str  # as the formula has it, for messages
    effects: Formula
    groups: tuple[Node, ...]  # each combination of their levels is a group
    is_correlated: bool  # false for the double bar
    is_nested: bool  # written as a/b, which lme4 names b:a

    @property
    def group_name(self) -> str:
        if not self.is_nested:
            return ":".join(map(str, self.groups))
        name, *inner = map(str, self.groups)
        for depth, label in enumerate(inner):
            name = f"{label}:({name})" if depth else f"{label}:{name}"
        return name

    @property
    def group_inputs(self) -> list[str]:
        """Where a design keeps the groups' variables."""
        return [input_name(node, labelled=True) for node in self.groups]

    def row_inputs(self) -> dict[str, RowInput]:
        slopes = {input_name(node): RowInput(node, "any", predicts=True) for node in self.effects.variables.values()}
        pairs = zip(self.group_inputs, self.groups, strict=True)
        return slopes | {name: RowInput(node, "label", predicts=True) for name, node in pairs}

    def holds(self, spec: Spec) -> bool:
        """Whether the spec is that of some of its effects."""
        return spec.text == self.text and tuple(compress(spec.variables, spec.labelled)) == self.groups

    def factor(self, inputs: Mapping[str, Factor]) -> Factor:
        """The rows' groups, with lme4's labels and order."""
        factors = [inputs[name] for name in self.group_inputs]
        if len(factors) == 1:
            return factors[0]
        return crossed(factors if self.is_nested else factors[::-1], lambda levels: ":".join(reversed(levels)))

    def layout(self, design: Design) -> Layout:
        """The columns before the bar, with factors coded as they are among the fixed effects."""
        variables = self._variables(design.inputs)
        contrasts = {label: name for label, name in design.recipe.contrasts.items() if label in variables}
        recipe = replace(design.recipe, formula=self.effects, contrasts=contrasts)
        layout = Layout.learn(self.effects, variables, recipe.codings(variables))
        width = len(layout.names)
        require_memory(3 * width * (design.n + width**3), f"{self.text}", "Use fewer effects before the bar.")
        return layout

    def values(self, layout: Layout, inputs: Mapping[str, Variable], n: int) -> FloatArray:
        """A row for each of the layout's columns."""
        return np.ascontiguousarray(layout.fill(self._variables(inputs), n).to_array().T)

    def _variables(self, inputs: Mapping[str, Variable]) -> dict[str, Variable]:
        return {label: inputs[input_name(node)] for label, node in self.effects.variables.items()}

    def refusal(self, problem: str) -> ModelError:
        return ModelError(f"In {self.text}, {problem}")


def read_bar(bar: Chain) -> list[Bar]:
    """One for each grouping, the outer ones first."""
    text = f"({bar})"
    if len(bar.rest) > 1:
        raise ModelError(f"{text} has more than one bar. Nest groups as (1 | a/b), or cross them as (1 | a) + (1 | b).")
    right = bar.rest[0][1]
    effects, groups = expand(None, bar.first), expand(None, right)
    others = any(side.smooths or side.offsets or side.strata for side in (effects, groups))
    if others or not (effects.intercept or effects.terms) or not groups.terms:
        raise ModelError(f"{text} needs an intercept or slopes before the bar and groups after it, as in (1 | g).")
    is_nested = isinstance(right, Chain) and all(operator == "/" for operator, _ in right.rest)
    return [
        Bar(text, effects, tuple(groups.variables[label] for label in group), bar.operator == "|", is_nested)
        for group in groups.terms
    ]


def read_bars(formula: Formula) -> list[Bar]:
    return [bar for node in formula.smooths if isinstance(node, Chain) for bar in read_bar(node)]


def correlated_pairs(formula: Formula) -> set[tuple[frozenset[Node], frozenset[str]]]:
    """The groups and the terms of each two effects that may be correlated."""
    return {
        (frozenset(bar.groups), frozenset(pair))
        for bar in read_bars(formula)
        for pair in combinations(["1"] * bar.effects.intercept + bar.effects.labels, 2)
        if bar.is_correlated
    }
