"""The order of a model's coefficients, chosen so that X'WX + S is a narrow band with a small dense border."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from modelkit.latent.blocks import Block, BlockDesign
from modelkit.latent.precision import Precision, Symmetric
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, require_memory
from modelkit.numerics.bordered import BorderedFactor, BorderedMatrix, Patch
from modelkit.numerics.indexed import Indexed

BAND_OVERHEAD = 1e6  # in arithmetic operations: below about a hundred coefficients, a dense matrix is faster


@dataclass(frozen=True)
class LatentLayout:
    """Blocks and their places in x: first the band, then the border's indexed blocks, then its dense ones.

    It holds nothing that grows with the rows. θ lists the hyperparameters of all blocks, in the blocks' order.
    """

    blocks: tuple[Block, ...]
    positions: tuple[IntArray, ...]  # of each block's coefficients
    split: int  # the size of the band
    width: int  # its diagonals below the main one

    @staticmethod
    def choose(blocks: Sequence[Block], designs: Sequence[BlockDesign]) -> "LatentLayout":
        size = sum(block.size for block in blocks)
        banded, order, width = _choose_band(blocks, designs, size)
        rest = sorted(set(range(len(blocks))) - set(banded), key=lambda j: (not isinstance(designs[j], Indexed), j))
        places = np.concatenate([order, np.arange(len(order), size)])
        ends = np.cumsum([blocks[j].size for j in [*banded, *rest]])
        positions = dict(zip([*banded, *rest], np.split(places, ends[:-1]), strict=True))
        border, count = size - len(order), sum(block.count for block in blocks)
        require_memory(
            size * (12 * border + 30 * width) + 2 * count * border**2,
            f"A fit with {size:,} coefficients, {border:,} of them dense,",
            "Use a smaller k, fewer terms, or fewer levels in crossed random effects.",
        )
        return LatentLayout(tuple(blocks), tuple(positions[j] for j in range(len(blocks))), len(order), width)

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(block.size for block in self.blocks)

    @property
    def flat_size(self) -> int:
        """The number of coefficients with a flat prior, less those that constraints determine."""
        return sum(block.size for block in self.blocks if block.precision is None and not block.is_centring)

    @cached_property
    def owners(self) -> IntArray:
        """The block of each hyperparameter."""
        return np.repeat(np.arange(len(self.blocks)), [block.count for block in self.blocks])

    @cached_property
    def are_weights(self) -> BoolArray:
        """Which of θ are a log λ. The others set correlations."""
        parts = [block.precision.are_weights for block in self.blocks if block.precision is not None]
        return np.concatenate([np.zeros(0, dtype=bool), *parts])

    @property
    def given_theta(self) -> FloatArray:
        """θ where it is fixed, and NaN where it is to be estimated."""
        return np.concatenate([block.given_theta for block in self.blocks])

    @cached_property
    def scanned(self) -> IntArray:
        """The free hyperparameters along which a search looks for other minima."""
        wanted = np.array([block.is_scanned for block in self.blocks])
        return np.flatnonzero(wanted[self.owners] & self.are_weights & np.isnan(self.given_theta))

    @cached_property
    def constraints(self) -> FloatArray:
        """C, in Cx = 0."""
        return self.projections([j for j, block in enumerate(self.blocks) if block.is_centring])

    @cached_property
    def fixed_effects(self) -> FloatArray:
        """The constraints that hold everything with a flat prior at 0."""
        return self.projections([j for j, block in enumerate(self.blocks) if block.precision is None])

    def projections(self, flat_blocks: Sequence[int]) -> FloatArray:
        """A row for each coefficient of these blocks, which takes it from x, with its overlap."""
        parts = [np.zeros((0, self.size))]
        for j in flat_blocks:
            block, rows = self.blocks[j], np.zeros((self.blocks[j].size, self.size))
            rows[np.arange(block.size), self.positions[j]] = 1
            if block.partner is not None:
                rows[:, self.positions[block.partner]] = block.overlap
            parts.append(rows)
        return np.vstack(parts)

    def precisions(self, theta: FloatArray) -> Iterator[tuple[IntArray, Precision, FloatArray]]:
        """For each block that has a precision: its positions, the precision, and its part of θ."""
        start = 0
        for block, positions in zip(self.blocks, self.positions, strict=True):
            if block.precision is not None:
                yield positions, block.precision, theta[start : start + block.count]
                start += block.count

    def penalty(self, theta: FloatArray) -> "Penalty":
        """S(θ)"""
        return Penalty(self, [(rows, precision.matrix(own)) for rows, precision, own in self.precisions(theta)])

    def slopes(self, theta: FloatArray) -> list[Patch]:
        """∂S/∂θₖ for each hyperparameter."""
        parts = self.precisions(theta)
        return [self.patch(rows, slope) for rows, precision, own in parts for slope in precision.slopes(own)]

    def penalty_log_det(self, theta: FloatArray) -> float:
        """log|S(θ)|, over the blocks that have a precision."""
        return sum(precision.log_det(own) for _, precision, own in self.precisions(theta))

    def penalty_traces(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """tr(S⁻¹Sₖ), and tr(S⁻¹SⱼS⁻¹Sₖ) for each pair."""
        singles, pairs, start = np.zeros(len(theta)), np.zeros((len(theta), len(theta))), 0
        for _, precision, own in self.precisions(theta):
            part = slice(start, start := start + len(own))
            singles[part], pairs[part, part] = precision.traces(own)
        return singles, pairs

    def search_range(self, gram: BorderedMatrix) -> FloatArray:
        """The start, the lowest and the highest θ, in three rows. A given value is all three."""
        information, ranges = gram.diagonal(), [np.zeros((0, 3))]
        for block, positions in zip(self.blocks, self.positions, strict=True):
            if block.precision is not None:
                given = block.given_theta[:, None]
                ranges.append(np.where(np.isnan(given), block.precision.search_range(information[positions]), given))
        return np.vstack(ranges).T

    def patch(self, positions: IntArray, matrix: Symmetric) -> Patch:
        """One block's matrix as a part of the whole."""
        if isinstance(matrix, np.ndarray) or positions[0] >= self.split:
            return Patch(positions, matrix.__matmul__, None)
        rows, columns, values = matrix.entries()
        band = np.zeros((self.width + 1, self.split))
        if rows is columns:
            band[0, positions] = values
        else:
            rows, columns = positions[rows], positions[columns]
            band[np.abs(rows - columns), np.minimum(rows, columns)] = values
        return Patch(positions, matrix.__matmul__, band)


@dataclass(frozen=True)
class Penalty:
    """The block-diagonal matrix S(θ) at one θ."""

    layout: LatentLayout
    parts: list[tuple[IntArray, Symmetric]]

    def __matmul__(self, coef: FloatArray) -> FloatArray:
        product = np.zeros(coef.shape)
        for positions, matrix in self.parts:
            product[positions] = matrix @ coef[positions]
        return product

    def of(self, coef: FloatArray) -> float:
        """x'Sx"""
        return float(np.einsum("i,i->", coef, self @ coef))

    def added_to(self, gram: BorderedMatrix) -> BorderedMatrix:
        """X'WX + S"""
        total, split = gram.copy(), self.layout.split
        for positions, matrix in self.parts:
            first, last = positions[0], positions[-1] + 1  # a block in the border is in one piece
            if (band := self.layout.patch(positions, matrix).band) is not None:
                total.band[:] += band
            elif isinstance(matrix, np.ndarray):
                total.border[first:last, first - split : last - split] += matrix
            else:
                rows, columns, values = matrix.entries()
                total.border[first + rows, first - split + columns] += values
                total.border[first + columns, first - split + rows] += np.where(rows == columns, 0, values)
        return total

    def factor(self, gram: BorderedMatrix) -> BorderedFactor:
        """The factor of X'WX + S under the model's constraints."""
        return BorderedFactor(self.added_to(gram), self.layout.constraints)


def _choose_band(blocks: Sequence[Block], designs: Sequence[BlockDesign], size: int) -> tuple[list[int], IntArray, int]:
    """The band's blocks, their coefficients' places and its width. From the largest down, a block joins if it pays."""
    candidates = {
        j: (block.precision, design)
        for j, (block, design) in enumerate(zip(blocks, designs, strict=True))
        if isinstance(design, Indexed) and block.precision is not None and block.precision.is_sparse
    }
    best: tuple[list[int], IntArray, int] = ([], np.arange(0), 0)
    least = float(size) ** 3
    for j in sorted(candidates, key=lambda j: -blocks[j].size):
        trial = [*best[0], j]
        places, width = _narrow_order([candidates[k] for k in trial])
        border = size - len(places)
        cost = len(places) * (3.0 * width + border + 1) ** 2 + border**3 + (BAND_OVERHEAD if width else 0)
        if cost < least:
            best, least = (trial, places, width), cost
    return best


def _narrow_order(members: list[tuple[Precision, Indexed]]) -> tuple[IntArray, int]:
    """Places that keep linked coefficients close (reverse Cuthill-McKee, or the order given), and the band's width."""
    links, layers, size = [], [], 0
    for precision, design in members:
        matrix = precision.matrix(np.zeros(precision.count))
        assert not isinstance(matrix, np.ndarray)
        rows, columns, _ = matrix.entries()
        links.append(size + np.array([rows, columns]))
        layers += [(size + codes, values != 0) for codes, values in zip(design.codes, design.values, strict=True)]
        size += design.size
    links += [np.array([a[used & too], b[used & too]]) for (a, used), (b, too) in combinations(layers, 2)]
    rows, columns = np.hstack(links)
    given = int(np.abs(rows - columns).max())
    if given <= 2:
        return np.arange(size), given
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    places = np.argsort(reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True))
    width = int(np.abs(places[rows] - places[columns]).max())
    return (places, width) if width < given else (np.arange(size), given)
