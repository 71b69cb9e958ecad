"""The terms inside Error(), and projection on them without writing out their dummy columns."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from modelkit.errors import ModelError, warn
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.formula.recipe import RowInput, as_numbers
from modelkit.formula.terms import Formula, Variables, expand
from modelkit.numerics.arrays import FloatArray, require_memory

Sparse: TypeAlias = "sparse.csr_array[Any, tuple[int, int]]"


def error_formula(formula: Formula) -> Formula:
    """What stands inside Error(), as a formula of its own."""
    call = formula.strata
    assert call is not None
    inner = expand(None, call.positional[0]) if len(call.arguments) == len(call.positional) == 1 else None
    if inner is None or not inner.terms or inner.smooths or inner.offsets or inner.strata:
        raise ModelError(f"Cannot read {call}. It takes the factors that make the strata: Error(block/plot).")
    return inner


def input_name(label: str) -> str:
    return f"Error({label})"


def error_inputs(formula: Formula) -> dict[str, RowInput]:
    if not formula.strata:
        return {}
    return {input_name(label): RowInput(node, "any") for label, node in error_formula(formula).variables.items()}


@dataclass(frozen=True)
class Projection:
    """P = QQ', for sparse orthonormal columns Q = Z·transform."""

    columns: Sparse
    transform: Sparse

    @property
    def rank(self) -> int:
        return self.transform.shape[1]

    def __call__(self, values: FloatArray) -> FloatArray:
        return np.asarray(self.columns @ (self.transform @ (self.transform.T @ (self.columns.T @ values))))


def error_projections(design: Design) -> dict[str, Projection]:
    """For the intercept and each error term, the projection on it together with those before it."""
    formula = error_formula(design.formula)
    terms = [()] * (formula.intercept and design.formula.intercept) + list(formula.terms)
    numeric = {label for label in formula.variables if not isinstance(design.inputs[input_name(label)], Factor)}
    for (label,) in (term for term in terms if len(term) == 1 and term[0] in numeric):
        warn(
            f"{label} in Error() is numeric, so its stratum is one slope, as in R. "
            f"If its values name groups, write factor({label}).",
            "numbers-as-groups",
        )

    def refines(finer: Variables, term: Variables) -> bool:
        return set(term) < set(finer) and not numeric & (set(finer) - set(term))

    columns = {term: _term_columns(design, term, terms) for term in terms}
    projections = {}
    for count, term in enumerate(terms, start=1):
        needed = [earlier for earlier in terms[:count] if not any(refines(t, earlier) for t in terms[:count])]
        joined = sparse.csr_array(sparse.hstack([columns[earlier] for earlier in needed]))
        projections[":".join(term) or "(Intercept)"] = Projection(joined, _orthonormaliser(joined))
    return projections


def _term_columns(design: Design, term: Variables, terms: list[Variables]) -> Sparse:
    """One column of length 1 for each cell that has rows."""
    cell, entries = np.zeros(design.n, dtype=np.intp), np.ones(design.n)
    for label in term:
        value = design.inputs[input_name(label)]
        if isinstance(value, Factor):
            cell = np.unique(cell * len(value.levels) + value.codes, return_inverse=True)[1]
        else:
            numbers = as_numbers(f"{label} in Error()", label, value)
            has_margin = tuple(other for other in term if other != label) in terms  # then the origin does not matter
            entries = entries * (numbers - numbers.mean() if has_margin else numbers)
    lengths = np.sqrt(np.bincount(cell, entries**2))
    return sparse.csr_array((entries / np.where(lengths > 0, lengths, 1)[cell], (np.arange(design.n), cell)))


def _orthonormaliser(columns: Sparse) -> Sparse:
    """T such that ZT is orthonormal. Z'Z falls into small blocks, one for each subject, say, solved size by size."""
    from scipy.sparse.csgraph import connected_components

    gram = sparse.coo_array(columns.T @ columns)
    block = connected_components(gram, directed=False)[1]
    sizes, order = np.bincount(block)[block], np.argsort(block, kind="stable")
    require_memory(8 * sizes.sum(), "Crossing the terms in Error()", "Fit them as random terms such as (1 | g).")
    parts = []
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        place = np.zeros(len(block), dtype=np.intp)
        place[members] = np.arange(members.size).reshape(members.shape)
        here = sizes[gram.row] == size
        blocks = np.zeros((members.size, size))
        blocks[place[gram.row[here]], place[gram.col[here]] % size] = gram.data[here]
        values, vectors = np.linalg.eigh(blocks.reshape(-1, size, size))
        which, direction = np.nonzero(values > 1e-10)
        scaled = vectors[which, :, direction] / np.sqrt(values[which, direction, None])
        positions = (members[which].ravel(), np.repeat(np.arange(len(which)), size))
        parts.append(sparse.csr_array((scaled.ravel(), positions), shape=(len(block), len(which))))
    return sparse.csr_array(sparse.hstack(parts))
