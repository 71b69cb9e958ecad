"""Independent random effects."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from modelkit.errors import ModelError, listing
from modelkit.formula.factor import Factor
from modelkit.formula.misreads import refuse_numbers_as_text
from modelkit.formula.values import Variable, crossed
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.indexed import Indexed
from modelkit.smooths.basis import Lattice, Values, codes_in, unknown_levels
from modelkit.smooths.spec import Spec


class RandomEffect(Lattice):
    """`re`: an effect for each combination of the factors' levels that occurs, times the product of any numbers."""

    takes_several_variables = True
    is_centred = False

    def __init__(self, spec: Spec, values: Values) -> None:
        super().__init__(spec, values)
        self.is_group = self._find_groups(values)
        groups = [node for node, is_group in zip(spec.variables, self.is_group, strict=True) if is_group]
        self.group_name = ":".join(map(str, groups))
        self.group_inputs = [name for name, is_group in zip(spec.input_names, self.is_group, strict=True) if is_group]
        self.levels = self._groups(values).levels
        self.size = len(self.levels)
        if self.size < 2:
            raise spec.refusal(
                f"{self.group_name} has only one level, so its variance cannot be estimated. Drop the term."
            )
        self.null_space, self.pins = np.zeros((self.size, 0)), np.arange(0)

    def _find_groups(self, values: Values) -> list[bool]:
        spec, last = self.spec, self.spec.variables[-1]
        is_group = [isinstance(value, Factor) for value in values]
        if not any(is_group):
            raise spec.refusal(f"{last} holds numbers. If they name groups, write factor({last}), or use (1 | {last}).")
        for node, value, labelled in zip(spec.variables, values, spec.labelled, strict=True):
            if isinstance(value, Factor) and any(spec.labelled) and not labelled:
                refuse_numbers_as_text(str(node), value)
                raise spec.refusal(
                    f"{node} is a factor, and a random slope needs numbers. For an effect of each of its levels in "
                    f"each group, write (1 | {last}:{node}) or ({node} | {last})."
                )
        return is_group

    def _groups(self, values: Values) -> Factor:
        factors = [value for value in compress(values, self.is_group) if isinstance(value, Factor)]
        return factors[0] if len(factors) == 1 else crossed(factors[::-1], lambda levels: ":".join(reversed(levels)))

    def slopes(self, values: Sequence[Variable | None]) -> FloatArray:
        """The product of the numbers in each row, or a single 1 if there are none. The groups may be missing."""
        slopes = np.ones(1)
        for node, value, is_group in zip(self.spec.variables, values, self.is_group, strict=True):
            if value is not None and not is_group:
                slopes = slopes * self.as_numbers(node, value)
        return slopes

    def _codes(self, values: Values) -> IntArray:
        return codes_in(self._groups(values), self.levels)

    def evaluate(self, values: Values) -> Indexed:
        """A group that the fit has not seen has the effect 0."""
        codes = self._codes(values)
        return Indexed.indicators(np.maximum(codes, 0), self.size, self.slopes(values) * (codes >= 0))

    def novelty(self, values: Values) -> FloatArray:
        return self.slopes(values) ** 2 * (self._codes(values) < 0)

    def refuse_new_groups(self, values: Values) -> None:
        if unseen := unknown_levels(self._groups(values), self._codes(values)):
            raise ModelError(
                f"{self.group_name} has levels that the fit has not seen: {listing(unseen)}. Pass random='new' to "
                "predict for new groups, or random='population' to leave out all random effects."
            )

    def grid(self, values: Values) -> list[Variable]:
        """One row of each group, with slopes of 1."""
        rows = np.unique(self._codes(values), return_index=True)[1]
        return [value[rows] if isinstance(value, Factor) else np.ones(len(rows)) for value in values]
