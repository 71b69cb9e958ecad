"""Sums over all pairs of sites within a distance, tile by tile, so that no list of pairs is ever held."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.numerics.threads import map_blocks
from modelkit.runtime import progress_bar
from modelkit.spatial.sites import Lags, Sites

Value = TypeVar("Value")

TILE = 128  # at most so many sites, which lie close together
PAIRS = 2**15  # in a block, which stays in a core's cache; no fewer than TILE²


@dataclass(frozen=True)
class PairBlock:
    """Every site in `left` paired with every site in `right`."""

    left: IntArray
    right: IntArray
    lags: Lags
    distance: FloatArray
    difference: FloatArray

    def in_sector(self, direction: float, tolerance: float) -> BoolArray:
        """The pairs within `tolerance` degrees of a direction. One with no horizontal separation lies in all."""
        along, across = self.lags.rotated(direction)
        limit = math.radians(min(tolerance, 90)) + 1e-12
        return np.abs(across) * math.cos(limit) <= np.abs(along) * math.sin(limit)


@dataclass(frozen=True, eq=False)
class SitePairs:
    """The pairs of sites with the differences of their values, in one direction or in all."""

    sites: Sites
    values: FloatArray
    sector: tuple[float, float] | None = None  # a direction and a tolerance

    def _by_tile(self, reach: float, far: float, work: Callable[[Iterator[PairBlock]], Value]) -> Iterator[Value]:
        """`work` on the blocks of each tile, which together hold each pair up to `reach` apart once.

        The other pairs in a block are given the distance `far`.
        """
        tiles = _tiles(self.sites.cartesian, np.arange(len(self.sites)))
        order, ends = np.concatenate(tiles), np.cumsum([0, *map(len, tiles)])
        sites, values = self.sites[order], self.values[order]
        axes = np.ascontiguousarray(sites.cartesian.T)

        def blocks(number: int) -> Iterator[PairBlock]:
            tile = np.arange(ends[number], ends[number + 1])
            step = PAIRS // len(tile)
            own_sites, own_values = sites[tile], values[tile, None]
            within, doubtful = _partners(axes, tile, reach, sites.geographic)
            for partners in (tile, within, doubtful):
                for first in range(0, len(partners), step):
                    some = partners[first : first + step]
                    lags = Lags(own_sites, sites[some])
                    block = PairBlock(order[tile], order[some], lags, lags.distance, own_values - values[some])
                    if partners is tile:
                        block.distance[np.tril_indices(len(tile))] = far
                    if partners is not within:
                        np.putmask(block.distance, block.distance > reach, far)
                    if self.sector:
                        np.putmask(block.distance, ~block.in_sector(*self.sector), far)
                    yield block

        with progress_bar(len(tiles), "Variogram") as advance:
            for outcome in map_blocks(lambda number: work(blocks(number)), range(len(tiles))):
                advance(1)
                yield outcome

    def binned(self, cutoff: float, width: float, robust: bool = False) -> FloatArray:
        """Three rows over the bins (0, w], (w, 2w], …: the pairs' number, their distances' sum, and the sum of their
        squared differences or, if `robust`, of the roots of the differences. Distance 0 belongs to the first bin.
        """
        count = math.ceil(cutoff / width)

        def add_up(blocks: Iterator[PairBlock]) -> FloatArray:
            sums = np.zeros((3, count + 2))
            for block in blocks:
                distance, difference = block.distance.ravel(), block.difference.ravel()
                position = np.divide(distance, width)
                bins = np.ceil(position, out=position).astype(np.intp)
                terms = np.sqrt(np.abs(difference)) if robust else np.square(difference, out=difference)
                for row, weights in zip(sums, (None, distance, terms), strict=True):
                    row += np.bincount(bins, weights, count + 2)
            return sums

        in_spare_bin = (count + 0.5) * width
        sums = sum(self._by_tile(cutoff, in_spare_bin, add_up), np.zeros((3, count + 2)))
        sums[:, 1] += sums[:, 0]
        return sums[:, 1:-1]

    def rough_count(self, cutoff: float) -> float:
        """The number of pairs up to `cutoff` apart, from a sample of the sites that is just large enough to tell."""
        n, size = len(self.sites), 1000
        shuffled = np.random.default_rng(0).permutation(n)
        while True:
            rows = shuffled[:size]
            count = float(SitePairs(self.sites[rows], self.values[rows], self.sector).binned(cutoff, cutoff)[0].sum())
            if size >= n or count >= 1000:
                return count * (n / len(rows)) ** 2
            size *= 3

    def listed(self, cutoff: float) -> tuple[IntArray, FloatArray, FloatArray]:
        """Each pair up to `cutoff` apart: its two rows (the later first), its distance and its squared difference."""

        def collect(blocks: Iterator[PairBlock]) -> FloatArray:
            found = []
            for block in blocks:
                i, j = np.nonzero(np.isfinite(block.distance))
                ends = np.maximum(block.left[i], block.right[j]), np.minimum(block.left[i], block.right[j])
                found.append(np.array([*ends, block.distance[i, j], block.difference[i, j] ** 2]))
            return np.hstack(found)

        columns = np.hstack(list(self._by_tile(cutoff, np.inf, collect)))
        return columns[:2].astype(np.intp), columns[2], columns[3]


def _tiles(points: FloatArray, rows: IntArray) -> list[IntArray]:
    """Halve the rows across their longest side until the parts are small."""
    if len(rows) <= TILE:
        return [rows]
    longest = np.ptp(points[rows], axis=0).argmax()
    first, second = np.split(rows[np.argpartition(points[rows, longest], len(rows) // 2)], [len(rows) // 2])
    return _tiles(points, first) + _tiles(points, second)


def _partners(axes: FloatArray, tile: IntArray, reach: float, geographic: bool) -> tuple[IntArray, IntArray]:
    """The later sites that are within reach of all of a tile's box, and those that may be of some of it.

    They are shuffled, since adding to the same bin many times in a row is three times as slow.
    """
    later = axes[:, tile[-1] + 1 :]
    below, above = axes[:, tile].min(axis=1)[:, None] - later, later - axes[:, tile].max(axis=1)[:, None]
    nearest = np.sqrt(np.sum(np.maximum(np.maximum(below, above), 0) ** 2, axis=0))
    furthest = np.sqrt(np.sum(np.minimum(below, above) ** 2, axis=0))
    is_within = furthest * (1.6 if geographic else 1.001) < reach  # an arc is at most π/2 times its chord
    is_doubtful, shuffled = ~is_within & (nearest <= 1.001 * reach), np.random.default_rng(0).permutation
    return tile[-1] + 1 + shuffled(np.flatnonzero(is_within)), tile[-1] + 1 + shuffled(np.flatnonzero(is_doubtful))
