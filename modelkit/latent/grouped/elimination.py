"""The Cholesky factor of H = Λ'Z'WZΛ + I, the precision of u given the data, and the useful part of its inverse.

    H = [A  B]      A belongs to the largest grouping, and has one small block for each group.
        [B' D]

With A⁻¹ = R'R and T = RB, what is left for the other groupings is D − T'T. That is a band for those in which the first
is nested, with a dense border for those that cross it, and goes to the latent model's bordered factor.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from modelkit.latent.blocks import Block, BlockDesign
from modelkit.latent.grouped.effects import Effects, Grouping, Root, Stacks, totals
from modelkit.latent.layout import LatentLayout
from modelkit.latent.precision import DiagonalPrecision, Sparse
from modelkit.numerics.arrays import FloatArray, IntArray, row_blocks
from modelkit.numerics.bordered import BorderedFactor, BorderedMatrix
from modelkit.numerics.indexed import Indexed

SMALL = 100  # coefficients outside A, up to which a dense matrix is quickest
DENSE_SHARE = 0.1  # of B's entries, from which on it is written out
KEPT_PAIRS = 64  # for each entry of B: the most places of T'T's terms that are kept between factors


class Pattern:
    """Where the entries of H lie. It depends on the groups alone, so a search finds it once."""

    def __init__(self, effects: Effects) -> None:
        first, *others = effects.groupings
        self.first, self.size = first, effects.size - effects.spans[0].stop
        self.order, self.split, self.width = np.arange(self.size), 0, 0
        if not others:
            return
        if self.size > SMALL:
            layout = _layout(effects)
            self.order, self.split, self.width = np.concatenate(layout.positions), layout.split, layout.width
        starts = [span.start - effects.spans[0].stop for span in effects.spans]

        def columns(j: int, levels: IntArray) -> IntArray:
            grouping = effects.groupings[j]
            return np.asarray(self.order[starts[j] + grouping.count * np.arange(grouping.width)[:, None] + levels])

        coupled = [(cells.first, columns(j, cells.second)) for (i, j), cells in effects.cells.items() if i == 0 < j]
        self.groups = np.concatenate([np.tile(groups, len(places)) for groups, places in coupled])  # of B's entries
        self.columns = np.concatenate([places.ravel() for _, places in coupled])
        self.is_dense = not self.split and len(self.groups) >= DENSE_SHARE * first.count * self.size
        self.rest = {
            (i, j): self.slots(columns(i, cells.first)[:, None], columns(j, cells.second))
            for (i, j), cells in effects.cells.items()
            if i
        }

    @property
    def band_size(self) -> int:
        return (self.width + 1) * self.split

    def slots(self, rows: IntArray, columns: IntArray) -> IntArray:
        """The places of these entries of D, in one array that holds the band and then the border's columns."""
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        in_border = high * self.size + low + (self.band_size - self.split * self.size)
        if not self.split:
            return np.asarray(in_border)
        return np.asarray(np.where(high < self.split, (high - low) * self.split + low, in_border))

    @cached_property
    def _by_group(self) -> tuple[IntArray, IntArray]:
        return np.argsort(self.groups, kind="stable"), np.bincount(self.groups, minlength=self.first.count)

    def written_out(self, entries: FloatArray) -> "FloatArray | Sparse":
        """A matrix with the pattern of B."""
        shape = (self.first.width * self.first.count, self.size)
        if self.is_dense:
            matrix = np.zeros((self.first.width, self.first.count * self.size))
            matrix[:, self.groups * self.size + self.columns] = entries
            return matrix.reshape(shape)
        order, counts = self._by_group
        ends = np.append(0, np.tile(counts, len(entries)).cumsum())
        return sparse.csr_array((entries[:, order].ravel(), np.tile(self.columns[order], len(entries)), ends), shape)

    def batches(self) -> Iterator[tuple[IntArray, IntArray]]:
        """For some groups with equally many entries in B: these entries, and the slot of each pair of them."""
        return self._batches() if self._kept_batches is None else iter(self._kept_batches)

    @cached_property
    def _kept_batches(self) -> list[tuple[IntArray, IntArray]] | None:
        counts = self._by_group[1]
        return list(self._batches()) if counts @ counts <= KEPT_PAIRS * counts.sum() else None

    def _batches(self) -> Iterator[tuple[IntArray, IntArray]]:
        order, counts = self._by_group
        starts = counts.cumsum() - counts
        for count in np.unique(counts[counts > 0]):
            alike = starts[counts == count]
            for part in row_blocks(len(alike), count**2, least=1):
                entries = order[alike[part, None] + np.arange(count)]
                columns = self.columns[entries]
                yield entries, self.slots(columns[:, :, None], columns[:, None])


def _layout(effects: Effects) -> LatentLayout:
    """The order of D. A grouping may join the band if each of the first grouping's levels lies in one of its own."""
    blocks: list[Block] = []
    designs: list[BlockDesign] = []
    for j, grouping in enumerate(effects.groupings[1:], start=1):
        size, parents = grouping.width * grouping.count, effects.cells[0, j].second
        blocks.append(Block(size, DiagonalPrecision(np.ones((1, size)))))
        codes = grouping.count * np.arange(grouping.width)[:, None] + parents
        is_outer = len(parents) == effects.groupings[0].count
        designs.append(Indexed(codes, np.ones(codes.shape), size) if is_outer else np.zeros((0, size)))
    return LatentLayout.choose(blocks, designs)


class EffectsFactor:
    """The factor of H, from the `products` Z'WZ. A LinAlgError says that it is not positive definite."""

    def __init__(self, effects: Effects, pattern: Pattern, products: Stacks, root: Root) -> None:
        self.effects, self.pattern, self.root = effects, pattern, root
        self._scaled = effects.sandwich(root.matrix.T, products)
        self._whitener, self.log_det = _inverse_roots(self._scaled[0, 0])
        if pattern.size:
            coupled = [stack.reshape(len(stack), -1) for (i, j), stack in self._scaled.items() if i == 0 < j]
            self._entries = np.einsum("abe,be->ae", self._whitener.take(pattern.groups, axis=2), np.hstack(coupled))
            self._coupling = pattern.written_out(self._entries)
            self._rest = BorderedFactor(self._schur_complement())
            self.log_det += self._rest.log_det

    def _schur_complement(self) -> BorderedMatrix:
        pattern = self.pattern
        size, split, diagonal = pattern.size, pattern.split, pattern.slots(*[np.arange(pattern.size)] * 2)
        if isinstance(self._coupling, np.ndarray):
            flat = -(self._coupling.T @ self._coupling).ravel()
        else:
            flat = np.zeros(pattern.band_size + size * (size - split))
            for entries, slots in pattern.batches():
                values = self._entries[:, entries]
                np.add.at(flat, slots.ravel(), np.einsum("agk,agl->gkl", values, values / -2).ravel())
            flat[diagonal] *= 2  # elsewhere, both orders of a pair have fallen on one slot
        for pair, slots in pattern.rest.items():
            flat[slots] += self._scaled[pair]
        flat[diagonal] += 1
        border = flat[pattern.band_size :].reshape(size - split, size).T  # Cholesky reads only the upper triangle
        return BorderedMatrix(flat[: pattern.band_size].reshape(pattern.width + 1, split), border)

    def solve(self, values: FloatArray) -> FloatArray:
        """H⁻¹ times a vector, or times each row of an array."""
        first, order = self.pattern.first, self.pattern.order
        rows, end = np.atleast_2d(values), first.width * first.count
        stacked = (len(rows), first.width, first.count)
        top, bottom = np.einsum("abg,kbg->kag", self._whitener, rows[:, :end].reshape(stacked)), rows[:, end:]
        if self.pattern.size:
            pulls = -(self._coupling.T @ top.reshape(len(rows), end).T)
            pulls[order] += bottom.T
            rest = self._rest.solve(pulls)
            top, bottom = top - (self._coupling @ rest).T.reshape(stacked), rest[order].T
        top = np.einsum("bag,kbg->kag", self._whitener, top).reshape(len(rows), end)
        return (np.hstack([top, bottom]) if self.pattern.size else top).reshape(values.shape)

    def covariance_times(self, values: FloatArray) -> FloatArray:
        """Σv, where Σ = ΛH⁻¹Λ' is the covariance of b given the data."""
        return self.effects.mixed(self.root.matrix, self.solve(self.effects.mixed(self.root.matrix.T, values)))

    def discounted(self, values: FloatArray) -> FloatArray:
        """Z'V⁻¹v from Z'Wv, where V = W⁻¹ + ZΨZ'. It is Ψ⁻¹Σ·Z'Wv, which needs no subtraction."""
        return self.effects.mixed(self.root.inverse.T, self.solve(self.effects.mixed(self.root.matrix.T, values)))

    @cached_property
    def inverse(self) -> Stacks:
        """H⁻¹, wherever H has an entry."""
        whitener, pattern = self._whitener, self.pattern
        if not pattern.size:
            return {(0, 0): np.einsum("cag,cbg->abg", whitener, whitener)}
        flat = self._rest_inverse()
        spread = self._spread(flat)
        middle = totals(pattern.groups, pattern.first.count, spread[:, None] * self._entries)
        middle += np.eye(len(middle))[:, :, None]
        inverse = {(0, 0): np.einsum("cag,cbg->abg", whitener, np.einsum("cdg,dbg->cbg", middle, whitener))}
        coupled, start = -np.einsum("bae,be->ae", whitener.take(pattern.groups, axis=2), spread), 0
        for (i, j), stack in self._scaled.items():
            if i:
                inverse[i, j] = flat[pattern.rest[i, j]]
            elif j:
                inverse[i, j] = coupled[:, start : (start := start + stack[0].size)].reshape(stack.shape)
        return inverse

    def _rest_inverse(self) -> FloatArray:
        """(D − T'T)⁻¹, in slots."""
        root, split = self._rest.low_rank[0], self.pattern.split
        if not split:
            return np.asarray(root @ root.T).ravel()
        band = self._rest.band.inverse_band.copy()
        for offset, row in enumerate(band):
            row[: split - offset] += np.einsum("jc,jc->j", root[: split - offset], root[offset:split])
        return np.asarray(np.append(band, root[split:] @ root.T))

    def _spread(self, flat: FloatArray) -> FloatArray:
        """T(D − T'T)⁻¹, wherever B has an entry."""
        pattern = self.pattern
        if isinstance(self._coupling, np.ndarray):
            product = (self._coupling @ flat.reshape(pattern.size, -1)).reshape(pattern.first.width, -1)
            return np.asarray(product.take(pattern.groups * pattern.size + pattern.columns, axis=1))
        spread = np.empty_like(self._entries)
        for entries, slots in pattern.batches():
            spread[:, entries] = np.einsum("gkl,agl->agk", flat.take(slots), self._entries[:, entries])
        return np.asarray(spread)

    @cached_property
    def covariances(self) -> Stacks:
        """Σ, wherever H has an entry."""
        return self.effects.sandwich(self.root.matrix, self.inverse)

    @cached_property
    def hat(self) -> FloatArray:
        """The blocks of I − H⁻¹, summed over groups. Its diagonal holds the effective degrees of freedom."""
        total = self.effects.diagonal_sum(self.inverse, self._scaled)
        return (total + total.T) / 2

    def row_variances(self, rows: Sequence[Grouping]) -> FloatArray:
        """z'Σz for new rows, which may combine the groupings' levels as no row of the fit did."""
        effects = self.effects
        variances, is_unusual = np.zeros(len(rows[0].codes)), np.zeros(len(rows[0].codes), dtype=bool)
        for (i, j), cells in effects.cells.items():
            keys, wanted = cells.first * rows[j].count + cells.second, rows[i].codes * rows[j].count + rows[j].codes
            found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            is_unusual |= (keys[found] != wanted) & rows[i].values.any(axis=0) & rows[j].values.any(axis=0)
            blocks = self.covariances[i, j].take(found, axis=2)
            variances += (1 + (i != j)) * np.einsum("ai,abi,bi->i", rows[i].values, blocks, rows[j].values)
        unusual = np.flatnonzero(is_unusual)
        for part in row_blocks(len(unusual), effects.size, least=16):
            chosen = unusual[part]
            written_out = np.zeros((len(chosen), effects.size))
            for grouping, target in zip(rows, effects.split(written_out), strict=True):
                target[np.arange(len(chosen)), :, grouping.codes[chosen]] = grouping.values[:, chosen].T
            variances[chosen] = np.einsum("ij,ij->i", written_out, self.covariance_times(written_out))
        return np.maximum(variances, 0)


def _inverse_roots(stack: FloatArray) -> tuple[FloatArray, float]:
    """For each block E, the triangular R with R'R = (E + I)⁻¹; and the sum of the log |E + I|."""
    left, roots, log_det = stack.copy(), np.zeros_like(stack), 0.0
    for j in range(len(stack)):
        pivots = left[j, j] + 1
        if not pivots.min() > 0:
            raise np.linalg.LinAlgError("the precision of the effects is not positive definite")
        log_det += float(np.log(pivots).sum())
        scale = 1 / np.sqrt(pivots)
        roots[j, :j] *= scale
        roots[j, j] = scale
        column = left[j + 1 :, j] * scale
        left[j + 1 :, j + 1 :] -= column[:, None] * column
        roots[j + 1 :, : j + 1] -= column[:, None] * roots[j, : j + 1]
    return roots, log_det
