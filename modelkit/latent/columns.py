"""The design X of a latent model on some rows. Every pass over the rows is here.

`cross_products` and `transpose_times` are sums over rows, so the values for parts of the data add up to the whole.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from modelkit.latent.blocks import BlockDesign
from modelkit.latent.layout import LatentLayout
from modelkit.numerics.arrays import FloatArray, IntArray, row_blocks
from modelkit.numerics.bordered import BorderedFactor, BorderedMatrix
from modelkit.numerics.indexed import Indexed


class Columns:
    """X = [Z D]: the indexed blocks as one matrix Z, and the dense blocks side by side."""

    def __init__(self, layout: LatentLayout, designs: Sequence[BlockDesign]) -> None:
        self.layout, self.n = layout, len(designs[0])
        self._dense: list[tuple[slice, FloatArray]] = []
        codes: list[IntArray] = [np.zeros((0, self.n), dtype=np.intp)]
        values: list[FloatArray] = [np.zeros((0, self.n))]
        size = 0
        for design, positions in zip(designs, layout.positions, strict=True):
            if isinstance(design, Indexed):
                codes.append(positions[design.codes])
                values.append(design.values)
                size += design.size
            elif len(positions):
                self._dense.append((slice(positions[0], positions[-1] + 1), design))
        self._indexed = Indexed(np.vstack(codes), np.vstack(values), size)

    def take(self, rows: slice, layout: LatentLayout | None = None) -> "Columns":
        """Some of the rows. Another `layout` may differ from this one only in the priors of dense blocks."""
        part = object.__new__(Columns)
        part.layout, part._indexed = layout or self.layout, self._indexed[rows]
        part.n, part._dense = len(part._indexed), [(columns, values[rows]) for columns, values in self._dense]
        return part

    def designs(self) -> list[BlockDesign]:
        """Each block's columns again, to be laid out anew."""
        designs: list[BlockDesign] = []
        indexed, dense = self._indexed, {columns.start: values for columns, values in self._dense}
        for positions in self.layout.positions:
            if len(positions) and positions[0] < indexed.size:
                places = np.full(indexed.size, -1)
                places[positions] = np.arange(len(positions))
                own = places[indexed.codes[:, 0]] >= 0
                designs.append(Indexed(places[indexed.codes[own]], indexed.values[own], len(positions)))
            else:
                designs.append(dense[positions[0]] if len(positions) else np.zeros((self.n, 0)))
        return designs

    def to_array(self) -> FloatArray:
        return np.hstack([self._indexed.to_array(), *(values for _, values in self._dense)])

    def __matmul__(self, coef: FloatArray) -> FloatArray:
        """X times a vector or a matrix."""
        product = self._indexed @ coef if self._indexed.size else np.zeros((self.n, *coef.shape[1:]))
        for columns, values in self._dense:
            product += np.dot(values, coef[columns])
        return product

    def transpose_times(self, values: FloatArray) -> FloatArray:
        """X' times a vector."""
        return np.concatenate([self._indexed.transpose_times(values), *(values @ part for _, part in self._dense)])

    def cross_products(self, weights: FloatArray) -> BorderedMatrix:
        """X'WX. Weights may be negative."""
        layout, indexed = self.layout, self._indexed.size
        gram = self._indexed_products(weights)
        dense = gram.border[:, indexed - layout.split :]
        if indexed:
            weighted = self._indexed.scaled(weights)
            for j, column in enumerate(column for _, part in self._dense for column in part.T):
                dense[:indexed, j] = weighted.transpose_times(column)
            gram.border[indexed:, : indexed - layout.split] = dense[layout.split : indexed].T
        roots, negative = np.sqrt(np.abs(weights)), weights < 0
        for rows, block in self._dense_blocks(roots):
            dense[indexed:] += block.T @ block
            if negative[rows].any():
                subtracted = block[negative[rows]]
                dense[indexed:] -= 2 * subtracted.T @ subtracted
        return gram

    def row_variances(self, factor: BorderedFactor) -> FloatArray:
        """x'Σx for each row x."""
        root, signs = factor.low_rank
        variances = self._band_variances(factor)
        for rows, block in self._dense_blocks(None, len(signs)):
            projected = (root[self._indexed.size :].T @ block.T).T
            if self._indexed.size:
                projected += self._indexed[rows] @ root
            variances[rows] += np.square(projected, out=projected) @ signs
        return np.maximum(variances, 0)

    def _dense_blocks(self, multiplier: FloatArray | None, width: int = 0) -> Iterator[tuple[slice, FloatArray]]:
        """D in blocks of rows, each row times its multiplier."""
        first = self._indexed.size
        count = self.layout.size - first
        for rows in row_blocks(self.n, max(count, width)):
            block = np.empty((rows.stop - rows.start, count), order="F")
            for columns, values in self._dense:
                target = block[:, columns.start - first : columns.stop - first]
                np.multiply(values[rows], 1.0 if multiplier is None else multiplier[rows, None], out=target)
            yield rows, block

    @cached_property
    def _pairs(self) -> list[tuple[slice | IntArray, IntArray, IntArray, FloatArray]]:
        """For each two layers of Z: the rows that have both entries, the lower and higher column, and the product."""
        codes, values = self._indexed.codes, self._indexed.values
        pairs: list[tuple[slice | IntArray, IntArray, IntArray, FloatArray]] = []
        for a, b in combinations_with_replacement(range(len(codes)), 2):
            products = values[a] * values[b]
            if a != b:
                products[codes[a] == codes[b]] *= 2  # both orders of the pair fall on one diagonal entry
            rows = slice(None) if products.all() else np.flatnonzero(products)
            first, second = codes[a, rows], codes[b, rows]
            if len(first):
                pairs.append((rows, np.minimum(first, second), np.maximum(first, second), products[rows]))
        return pairs

    @cached_property
    def _slots(self) -> list[IntArray]:
        """Where each product belongs, in one array that holds the band and then the border's columns."""
        split, size, band_size = self.layout.split, self.layout.size, (self.layout.width + 1) * self.layout.split
        return [
            np.where(high < split, (high - low) * split + low, band_size + (high - split) * size + low)
            for _, low, high, _ in self._pairs
        ]

    def _indexed_products(self, weights: FloatArray) -> BorderedMatrix:
        """Z'WZ, in a matrix of the full size."""
        split, size, band_size = self.layout.split, self.layout.size, (self.layout.width + 1) * self.layout.split
        sums = np.zeros(band_size + size * (size - split))
        for (rows, _, _, products), slots in zip(self._pairs, self._slots, strict=True):
            counted = np.bincount(slots, products * weights[rows])
            sums[: len(counted)] += counted
        border = sums[band_size:].reshape(size - split, size).T
        corner = border[split : self._indexed.size, : self._indexed.size - split]
        corner += np.triu(corner, 1).T
        return BorderedMatrix(sums[:band_size].reshape(self.layout.width + 1, split), border)

    def _band_variances(self, factor: BorderedFactor) -> FloatArray:
        """z'A⁻¹z, for the part z of each row that lies in the band."""
        split, width = self.layout.split, self.layout.width
        variances, too_wide = np.zeros(self.n), np.zeros(self.n, dtype=bool)
        if not split:
            return variances
        entries = np.append(factor.band.inverse_band * np.r_[1, [2] * width][:, None], 0)
        for (rows, low, high, products), slots in zip(self._pairs, self._slots, strict=True):
            variances[rows] += products * entries.take(slots, mode="clip")  # slots outside the band read the last 0
            too_wide[rows] |= (high < split) & (high - low > width)
        unusual = np.flatnonzero(too_wide)  # new rows that combine levels as no row of the fit did
        for part in row_blocks(len(unusual), self._indexed.size, least=16):
            written_out = self._indexed[unusual[part]].to_array()[:, :split].T
            variances[unusual[part]] = np.sum(written_out * factor.band.solve(written_out), axis=0)
        return variances
