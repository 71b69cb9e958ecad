"""Lay terms out as the columns of a model matrix, by R's rules, and fill them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from modelkit.errors import ModelError, listing
from modelkit.formula.contrasts import Coding
from modelkit.formula.factor import Factor
from modelkit.formula.terms import Formula, Variables
from modelkit.formula.values import Matrix, Variable
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.numerics.model_matrix import Cells, ModelMatrix, Numbers

INTERCEPT = "(Intercept)"
MAX_COLUMNS = 1_000_000
SMALL_TERM = 20_000  # entries, up to which dummy columns are simply written out


@dataclass(frozen=True)
class Share:
    """One variable's share in a term."""

    label: str
    suffixes: tuple[str, ...]
    reduced: bool = False  # a factor coded by contrasts rather than by a dummy for every level


@dataclass(frozen=True)
class Layout:
    """The columns that a fit has learnt; with it, any rows give a model matrix."""

    intercept: bool
    parts: tuple[tuple[Share, ...], ...]  # for each term
    codings: Mapping[str, Coding]

    @staticmethod
    def learn(formula: Formula, variables: Mapping[str, Variable], codings: Mapping[str, Coding]) -> "Layout":
        def part(label: str, reduced: bool) -> Share:
            if label in codings:
                return Share(label, codings[label].suffixes(reduced), reduced)
            value = variables[label]
            return Share(label, value.suffixes if isinstance(value, Matrix) and len(value.suffixes) > 1 else ("",))

        flags = _uses_contrasts(formula.terms, set(codings), formula.intercept)
        parts = tuple(tuple(map(part, term, reduced)) for term, reduced in zip(formula.terms, flags, strict=True))
        for label, term in zip(formula.labels, parts, strict=True):
            if _width(term) > MAX_COLUMNS:
                raise ModelError(f"{label} makes {_width(term):,} columns; the limit is {MAX_COLUMNS:,}. Merge levels.")
        return Layout(formula.intercept, parts, codings)

    @cached_property
    def names(self) -> list[str]:
        """R's column names. Within a term the first variable varies fastest."""
        names = [INTERCEPT] if self.intercept else []
        for term in self.parts:
            pieces = [[part.label + suffix for suffix in part.suffixes] for part in reversed(term)]
            names += [":".join(reversed(combination)) for combination in itertools.product(*pieces)]
        return names

    @cached_property
    def terms(self) -> dict[str, range]:
        """Each term's columns, by its label; the intercept is not a term."""
        edges = itertools.accumulate(map(_width, self.parts), initial=int(self.intercept))
        labels = [":".join(part.label for part in term) for term in self.parts]
        return {label: range(*ends) for label, ends in zip(labels, itertools.pairwise(edges), strict=True)}

    def fill(self, variables: Mapping[str, Variable], n: int, out_of: int | None = None) -> ModelMatrix:
        """The model matrix for `n` rows of these variables, none of them missing.

        If they are a part `out_of` more rows, all parts keep the same columns as codes, so that their sums add up.
        """
        codes = {label: _codes(label, variables[label], coding) for label, coding in self.codings.items()}
        numbers = [Numbers(np.arange(1), np.broadcast_to(1.0, (n, 1)))] if self.intercept else []
        cells: list[Cells] = []
        for term, columns in zip(self.parts, self.terms.values(), strict=True):
            # Row i of `positions` holds the factors' columns that go with the i-th product of numeric columns.
            is_factor = [part.label in codes for part in term]
            grid = np.arange(columns.start, columns.stop).reshape([len(part.suffixes) for part in term], order="F")
            numeric = _numeric_product([variables[part.label] for part in term if part.label not in codes], n)
            positions = grid.transpose(np.argsort(is_factor, kind="stable"))
            positions = positions.reshape((1 if numeric is None else numeric.shape[1], -1), order="F")
            factors = [part for part in term if part.label in codes]
            if (out_of or n) * len(columns) > SMALL_TERM and positions.shape[1] > 1:
                cells += self._coded(factors, codes, numeric, positions)
            else:
                blocks = [self._written_out(part, codes[part.label]) for part in factors]
                values = reduce(_row_products, blocks if numeric is None else [numeric, *blocks])
                numbers.append(Numbers(positions.ravel(order="F"), values))
        return ModelMatrix(n, len(self.names), tuple(numbers), tuple(cells), self.intercept)

    def _written_out(self, part: Share, codes: IntArray) -> FloatArray:
        rows = self.codings[part.label].matrix(part.reduced)[codes]
        return np.asarray(rows if isinstance(rows, np.ndarray) else rows.toarray())

    def _coded(
        self, factors: list[Share], codes: Mapping[str, IntArray], numeric: FloatArray | None, positions: IntArray
    ) -> list[Cells]:
        matrices = [sparse.csr_array(self.codings[part.label].matrix(part.reduced)) for part in reversed(factors)]
        require_memory(3 * math.prod(m.nnz for m in matrices), "The interaction's coding", "Use treatment contrasts.")
        coding = sparse.csr_array(reduce(lambda slow, fast: sparse.kron(slow, fast, format="csr"), matrices))
        cell = codes[factors[-1].label]
        for part in reversed(factors[:-1]):
            cell = cell * len(self.codings[part.label].levels) + codes[part.label]
        return [Cells(row, cell, coding, None if numeric is None else numeric[:, i]) for i, row in enumerate(positions)]


def _width(term: Sequence[Share]) -> int:
    return math.prod(len(part.suffixes) for part in term)


def _uses_contrasts(terms: Sequence[Variables], factors: set[str], intercept: bool) -> list[list[bool]]:
    """A factor takes contrasts if the rest of its term is empty or lies within an earlier term.

    Without an intercept, the first factor met has a dummy for every level.
    """
    earlier_with: dict[str, set[int]] = defaultdict(set)
    has_constant = intercept
    flags = []
    for position, term in enumerate(terms):
        reduced = []
        for label in term:
            margins = [earlier_with[other] for other in term if other != label]
            reduced.append(label in factors and has_constant and (not margins or bool(set.intersection(*margins))))
            has_constant = has_constant or label in factors
        flags.append(reduced)
        for label in term:
            earlier_with[label].add(position)
    return flags


def _codes(label: str, value: Variable, coding: Coding) -> IntArray:
    if not isinstance(value, Factor):
        raise ModelError(f"{label} was a factor in the fit, but is numbers in the new data.")
    codes = value.recoded(coding.levels).codes
    if value.levels != coding.levels and (codes < 0).any():
        raise ModelError(
            f"{label} has levels that the fit has not seen: {listing(value[codes < 0].without_unused().levels)}. "
            f"It knows {listing(coding.levels)}. Drop or recode those rows."
        )
    return codes


def _numeric_product(values: list[Variable], n: int) -> FloatArray | None:
    if any(isinstance(value, Factor) for value in values):
        raise ModelError("A variable that was numbers in the fit is a factor in the new data.")
    blocks = [value.values if isinstance(value, Matrix) else np.asarray(value)[:, None] for value in values]
    require_memory(n * math.prod(block.shape[1] for block in blocks), "An interaction", "Use fewer columns in it.")
    return reduce(_row_products, blocks) if blocks else None


def _row_products(fast: FloatArray, slow: FloatArray) -> FloatArray:
    """Every column of one times every column of the other."""
    return (slow[:, :, None] * fast[:, None, :]).reshape(len(fast), slow.shape[1] * fast.shape[1])
