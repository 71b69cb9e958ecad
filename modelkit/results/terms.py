"""Terms for a further linear predictor, such as that of a log variance."""

from dataclasses import dataclass
from functools import cached_property

from modelkit.errors import ModelError
from modelkit.formula.columns import Layout
from modelkit.formula.design import Basis, Design
from modelkit.formula.recipe import Recipe, RowInput
from modelkit.formula.terms import Formula, read_formula
from modelkit.numerics.least_squares import Regression, solve
from modelkit.results.parameters import MEAN, ParameterBlock


@dataclass(frozen=True)
class BlockBasis(Basis):
    """Orthonormal columns for a further block of coefficients."""

    block: ParameterBlock


@dataclass(frozen=True)
class Terms:
    """A one-sided formula, such as "~ x + g", for a further linear predictor with this `name`.

    Add its `row_inputs()` to the estimator's; `basis(design)` then gives its orthonormal columns.
    """

    name: str
    formula: str

    @cached_property
    def _parsed(self) -> Formula:
        if self.name in (MEAN, "response", "link"):
            raise ModelError(f"The name {self.name!r} is in use. Give the further terms another.")
        formula = read_formula(self.formula)
        if formula.response or formula.smooths or formula.offsets or formula.strata:
            raise ModelError(f"{self.name} takes ordinary terms and nothing on the left, as in '~ x', not {formula}.")
        return formula

    def row_inputs(self) -> dict[str, RowInput]:
        key = ParameterBlock(self.name, ()).input_name
        return {key(label): RowInput(node, "any", predicts=True) for label, node in self._parsed.variables.items()}

    def basis(self, design: Design) -> BlockBasis:
        formula = self._parsed
        variables = dict(zip(formula.variables, map(design.inputs.__getitem__, self.row_inputs()), strict=True))
        contrasts = {label: name for label, name in design.recipe.contrasts.items() if label in variables}
        codings = Recipe(formula, contrasts=contrasts).codings(variables)
        block = ParameterBlock(self.name, Layout.learn(formula, variables, codings))
        matrix = block.matrix(design)
        space = solve(Regression.spanned(matrix, None))
        transform = space.unscaled.full_root()
        return BlockBasis(matrix @ transform, transform, space.aliased, block)
