"""The design Z of the groups' effects. Every pass over its rows is here.

Small matrices, one for each group, are stacked along the *last* axis, so that numpy's loops are long ones. For the same
reason several vectors of effects, or of rows, are the rows of an array.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray

Summing: TypeAlias = "sparse.csr_array[Any, tuple[int, int]] | sparse.csc_array[Any]"
Pair: TypeAlias = tuple[int, int]
Stacks: TypeAlias = dict[Pair, FloatArray]  # a symmetric matrix: for groupings i ≤ j, its block in each of their cells


@dataclass(frozen=True, eq=False)
class Grouping:
    """The rows' groups, and the columns of which each group has its own coefficients."""

    codes: IntArray
    count: int
    values: FloatArray  # a row for each effect

    @property
    def width(self) -> int:
        return len(self.values)


@dataclass(frozen=True, eq=False)
class LevelPairs:
    """The combinations of two groupings' levels that occur."""

    of_row: IntArray
    first: IntArray  # each cell's level of the first grouping
    second: IntArray

    @staticmethod
    def of(first: Grouping, second: Grouping) -> "LevelPairs":
        if first is second:
            return LevelPairs(first.codes, np.arange(first.count), np.arange(first.count))
        of_row, keys = pd.factorize(first.codes * second.count + second.codes, sort=True)
        return LevelPairs(of_row, *np.divmod(keys, second.count))

    @cached_property
    def _are_runs(self) -> bool:
        return bool((self.of_row[1:] >= self.of_row[:-1]).all())

    def summing(self, factors: FloatArray) -> "Summing":
        """The matrix that multiplies the rows by these factors, and sums them in each cell."""
        count, rows = len(self.first), np.arange(len(factors) + 1)
        if self._are_runs:  # which are twice as quick to sum
            ends = np.append(0, np.bincount(self.of_row, minlength=count).cumsum())
            return sparse.csr_array((factors, rows[:-1], ends), (count, len(factors)))
        return sparse.csc_array((factors, self.of_row, rows), (count, len(factors)))

    def totals(self, values: FloatArray) -> FloatArray:
        """The sums of one value for each row."""
        return totals(self.of_row, len(self.first), values)


class Root(NamedTuple):
    """Λ and its inverse. Like Ψ, it has a row for each effect of each term, and is zero between terms."""

    matrix: FloatArray
    inverse: FloatArray

    def unscaled(self, products: FloatArray) -> FloatArray:
        """Λ⁻ᵀMΛ⁻¹, which turns a derivative in the covariance of u into one in Ψ."""
        return self.inverse.T @ products @ self.inverse


@dataclass(frozen=True, eq=False)
class Effects:
    """Z. Terms with the same groups share a grouping, and the grouping with the most coefficients comes first."""

    groupings: tuple[Grouping, ...]
    terms: tuple[slice, ...]  # each term's place in Ψ
    owners: tuple[int, ...]  # and its grouping
    cells: dict[Pair, LevelPairs]

    @staticmethod
    def of(terms: Sequence[Grouping]) -> "Effects":
        firsts = [next(j for j, other in enumerate(terms) if _same_groups(term, other)) for term in terms]
        members = [[j for j, first in enumerate(firsts) if first == own] for own in dict.fromkeys(firsts)]
        members.sort(key=lambda own: -sum(terms[j].width * terms[j].count for j in own))
        groupings = tuple(_merged([terms[j] for j in own]) for own in members)
        order = [j for own in members for j in own]
        places = dict(zip(order, _slices([terms[j].width for j in order]), strict=True))
        owners = {j: k for k, own in enumerate(members) for j in own}
        pairs = combinations_with_replacement(range(len(groupings)), 2)
        cells = {(i, j): LevelPairs.of(groupings[i], groupings[j]) for i, j in pairs}
        given = range(len(terms))
        return Effects(groupings, tuple(places[j] for j in given), tuple(owners[j] for j in given), cells)

    def with_values(self, values: FloatArray) -> "Effects":
        """The same groups with other `values`, such as whitened ones."""
        parts = zip(self.groupings, self.places, strict=True)
        return replace(self, groupings=tuple(replace(grouping, values=values[place]) for grouping, place in parts))

    @property
    def values(self) -> FloatArray:
        """A row for each row of Ψ."""
        return np.vstack([grouping.values for grouping in self.groupings])

    @cached_property
    def places(self) -> list[slice]:
        """Each grouping's place in Ψ."""
        return _slices([grouping.width for grouping in self.groupings])

    @cached_property
    def spans(self) -> list[slice]:
        """Each grouping's place in b, where the groups vary fastest."""
        return _slices([grouping.width * grouping.count for grouping in self.groupings])

    @property
    def width(self) -> int:
        """The size of Ψ."""
        return int(self.places[-1].stop)

    @property
    def size(self) -> int:
        """The length of b."""
        return int(self.spans[-1].stop)

    @cached_property
    def within_terms(self) -> BoolArray:
        """The entries of Ψ that may differ from 0."""
        mask = np.zeros((self.width, self.width), dtype=bool)
        for term in self.terms:
            mask[term, term] = True
        return mask

    @cached_property
    def entries(self) -> tuple[IntArray, IntArray]:
        """The rows and columns of those in the lower triangle: one for each parameter."""
        rows, columns = np.nonzero(np.tril(self.within_terms))
        return rows, columns

    @cached_property
    def directions(self) -> FloatArray:
        """The derivative of Ψ in each of its `entries`."""
        rows, columns = self.entries
        directions, each = np.zeros((len(rows), self.width, self.width)), np.arange(len(rows))
        directions[each, rows, columns] = directions[each, columns, rows] = 1
        return directions

    # Vectors of effects

    def split(self, coef: FloatArray) -> Iterator[FloatArray]:
        """For each grouping, its part as an array of effects by groups."""
        for grouping, span in zip(self.groupings, self.spans, strict=True):
            yield coef[..., span].reshape(*coef.shape[:-1], grouping.width, grouping.count)

    def of_term(self, term: int, coef: FloatArray) -> FloatArray:
        return list(self.split(coef))[self.owners[term]][..., self.within_grouping(term), :]

    def within_grouping(self, term: int) -> slice:
        start = self.places[self.owners[term]].start
        return slice(self.terms[term].start - start, self.terms[term].stop - start)

    def mixed(self, matrix: FloatArray, coef: FloatArray) -> FloatArray:
        """Each group's effects times its block of a matrix that is laid out like Ψ."""
        parts = zip(self.places, self.split(coef), strict=True)
        return _joined([_times(matrix[..., place, place], part) for place, part in parts])

    def outer(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """The outer products of each group's effects, summed over groups and over vectors, and laid out like Ψ."""
        total = np.zeros((self.width, self.width))
        for place, a, b in zip(self.places, *(self.split(np.atleast_2d(v)) for v in (left, right)), strict=True):
            total[place, place] = np.einsum("kag,kbg->ab", a, b)
        return total

    # Passes over the rows

    def times(self, coef: FloatArray) -> FloatArray:
        """Zb"""
        parts = zip(self.groupings, self.split(coef), strict=True)
        first, *others = (np.einsum("ai,...ai->...i", g.values, part.take(g.codes, axis=-1)) for g, part in parts)
        return np.asarray(sum(others, first))

    @cached_property
    def _sums(self) -> "dict[Pair, list[Summing]]":
        """For each effect of the first grouping of a pair, its weighted sum in each of their cells."""
        return {(i, j): list(map(cells.summing, self.groupings[i].values)) for (i, j), cells in self.cells.items()}

    def transpose_times(self, values: FloatArray) -> FloatArray:
        """Z'v"""
        if values.ndim > 1:
            return np.reshape([self.transpose_times(row) for row in values], (len(values), self.size))
        parts = [sums @ values for j in range(len(self.groupings)) for sums in self._sums[j, j]]
        return np.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def products(self, weights: FloatArray | None) -> Stacks:
        """Z'WZ"""
        right = [grouping.values if weights is None else grouping.values * weights for grouping in self.groupings]
        return {(i, j): np.array([[a @ b for b in right[j]] for a in sums]) for (i, j), sums in self._sums.items()}

    def row_forms(self, stacks: Stacks) -> FloatArray:
        """z'Mz for each row z."""
        forms = np.zeros(len(self.groupings[0].codes))
        for (i, j), cells in self.cells.items():
            left, right = self.groupings[i].values, self.groupings[j].values
            for a, b in np.ndindex(len(left), len(right)):
                forms += (stacks[i, j][a, b] * (1 + (i != j))).take(cells.of_row) * left[a] * right[b]
        return forms

    # Matrices with the pattern of Z'WZ

    def sandwich(self, matrix: FloatArray, stacks: Stacks) -> Stacks:
        """AMA', for a matrix A that is laid out like Ψ."""
        blocks = [matrix[place, place] for place in self.places]
        return {
            (i, j): _times(blocks[j], _times(blocks[i], stack.reshape(len(stack), -1)).reshape(stack.shape))
            for (i, j), stack in stacks.items()
        }

    def apply(self, stacks: Stacks, coef: FloatArray) -> FloatArray:
        """Mb"""
        parts = list(self.split(coef))
        products = [np.einsum("abg,...bg->...ag", stacks[j, j], part) for j, part in enumerate(parts)]
        for (i, j), cells in self.cells.items():
            if i != j:
                up = np.einsum("abc,...bc->...ac", stacks[i, j], parts[j].take(cells.second, axis=-1))
                down = np.einsum("abc,...ac->...bc", stacks[i, j], parts[i].take(cells.first, axis=-1))
                products[i] += totals(cells.first, self.groupings[i].count, up)
                products[j] += totals(cells.second, self.groupings[j].count, down)
        return _joined(products)

    def diagonal_sum(self, left: Stacks, right: Stacks) -> FloatArray:
        """The diagonal blocks of the product of two matrices, summed over groups and laid out like Ψ."""
        total = np.zeros((self.width, self.width))
        for i, j in self.cells:
            total[self.places[i], self.places[i]] += np.einsum("ack,bck->ab", left[i, j], right[i, j])
            if i != j:
                total[self.places[j], self.places[j]] += np.einsum("cak,cbk->ab", left[i, j], right[i, j])
        return total

    def covariance_products(self, products: Stacks, rows: int) -> FloatArray:
        """tr(GᵢGⱼ), for the derivatives G = ZDZ' of Var y in the entries of Ψ, and last for G = I."""
        gram = np.zeros((len(self.directions) + 1,) * 2)
        for (i, j), stack in products.items():
            left, right = (self.directions[:, place, place] for place in (self.places[i], self.places[j]))
            flat = stack.reshape(-1, stack.shape[-1])
            pairs = (flat @ flat.T).reshape(stack.shape[:2] * 2)
            share = np.tensordot(np.einsum("iac,abcd->ibd", left, pairs), right, ([1, 2], [1, 2]))
            gram[:-1, :-1] += share if i == j else share + share.T
            if i == j:
                gram[-1, :-1] += np.einsum("iab,ab->i", left, stack.sum(axis=2))
        gram[:-1, -1], gram[-1, -1] = gram[-1, :-1], rows
        return gram

    def factor_of(self, psi: FloatArray) -> FloatArray:
        """A Λ with ΛΛ' = Ψ, once any negative variance in Ψ is set to 0."""
        factor = np.zeros_like(psi)
        for term in self.terms:
            variances, directions = np.linalg.eigh(psi[term, term])
            factor[term, term] = directions * np.sqrt(np.maximum(variances, 0))
        return factor

    def typical_errors(self, products: Stacks) -> FloatArray:
        """For each row of Ψ, about the standard error of one group's effect if it had no prior."""
        means = [np.einsum("aag->ag", products[j, j]).mean(axis=1) for j in range(len(self.groupings))]
        return np.asarray(np.maximum(np.abs(np.concatenate(means)), 1e-300) ** -0.5)


def totals(codes: IntArray, count: int, values: FloatArray) -> FloatArray:
    """Sums by code along the last axis."""
    sums = [np.bincount(codes, row, count) for row in values.reshape(-1, len(codes))]
    return np.reshape(sums, (*values.shape[:-1], count)).astype(float, copy=False)


def _same_groups(first: Grouping, second: Grouping) -> bool:
    return first is second or (first.count == second.count and np.array_equal(first.codes, second.codes))


def _merged(terms: Sequence[Grouping]) -> Grouping:
    return terms[0] if len(terms) == 1 else replace(terms[0], values=np.vstack([term.values for term in terms]))


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _times(small: FloatArray, wide: FloatArray) -> FloatArray:
    """A matrix product, which BLAS does slowly if it is only a scaling."""
    return small * wide if small.shape[-1] == 1 else small @ wide


def _joined(parts: list[FloatArray]) -> FloatArray:
    flat = [part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) for part in parts]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)
