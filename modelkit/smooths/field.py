"""Markov random fields on regions."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from modelkit.errors import listing
from modelkit.formula.factor import Factor, label_of
from modelkit.formula.values import Variable
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.numerics.indexed import Indexed
from modelkit.smooths.basis import Lattice, Values, codes_in, unknown_levels
from modelkit.smooths.spec import Spec


class MarkovField(Lattice):
    """`mrf`: the penalty is Σ (uᵣ − uₛ)² over all pairs of neighbours.

    A region without data borrows from its neighbours. Each connected part of the map has a free level of its own, and
    a part without any data is left out.
    """

    def __init__(self, spec: Spec, values: Values) -> None:
        super().__init__(spec, values)
        self.levels, graph = self._read_map()
        observed = self._codes(values, "the neighbors do not list")
        parts: IntArray = connected_components(graph, directed=False)[1]
        kept = np.flatnonzero(np.isin(parts, parts[observed]))
        self.levels, self.size = tuple(self.levels[j] for j in kept), len(kept)
        _, self.pins, parts = np.unique(parts[kept], return_index=True, return_inverse=True)
        pairs = sparse.triu(graph[kept][:, kept], format="coo")
        if not pairs.nnz:
            raise spec.refusal("no region has a neighbour. For independent regions, use bs = 're'.")
        identity = sparse.eye_array(self.size, format="csr")
        self.root = sparse.csr_array(identity[pairs.row] - identity[pairs.col])
        require_memory(6.0 * self.size * len(self.pins), f"The term {spec.text}", "Join the map's separate parts.")
        self.null_space = (parts[:, None] == np.arange(len(self.pins))).astype(float)

    def _read_map(self) -> tuple[tuple[str, ...], sparse.csr_array]:
        """The regions, and the matrix that has a 1 for each pair of neighbours."""
        given = self.spec.neighbours or {}
        place = {label_of(region): j for j, region in enumerate(given)}
        pairs = {(label_of(region), label_of(other)) for region, others in given.items() for other in others}
        for region, other in sorted(pairs):
            if region == other:
                raise self.spec.refusal(f"neighbors has {region!r} as its own neighbour. Take it out.")
            if (other, region) not in pairs:
                raise self.spec.refusal(f"neighbors lists {other!r} for {region!r}, but not {region!r} for {other!r}.")
        rows, columns = np.array([(place[a], place[b]) for a, b in sorted(pairs)], dtype=np.int32).reshape(-1, 2).T
        return tuple(place), sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(place), len(place)))

    def _codes(self, values: Values, problem: str) -> IntArray:
        (regions,) = values
        if not isinstance(regions, Factor):
            raise self.spec.refusal("the regions must be one column.")
        codes = codes_in(regions, self.levels)
        if unknown := unknown_levels(regions, codes):
            raise self.spec.refusal(f"{problem} the regions {listing(unknown)}.")
        return codes

    def evaluate(self, values: Values) -> Indexed:
        return Indexed.indicators(self._codes(values, "no chain of neighbours leads from the data to"), self.size)

    def _pinned(self) -> tuple["sparse.csr_array[Any, tuple[int, int]]", "SuperLU[Any]"]:
        """The differences without the pins' columns, and the factors of their cross-product."""
        assert self.root is not None
        root = self.root[:, self.unpinned]
        return root, splu(sparse.csc_array(root.T @ root), "MMD_AT_PLUS_A")

    def pinned_log_det(self) -> float:
        return float(np.log(np.abs(self._pinned()[1].U.diagonal())).sum())

    def draw(self, rng: np.random.Generator) -> FloatArray:
        (root, factors), effects = self._pinned(), np.zeros(self.size)
        effects[self.unpinned] = factors.solve(root.T @ rng.standard_normal(root.shape[0]))
        return effects

    def grid(self, values: Values) -> list[Variable]:
        return [Factor(np.arange(self.size), self.levels)]
