"""From a basis to a model's term: centring, `by`, and the split into penalised and free coefficients.

The basis coefficients are β = P·v + N·γ. The penalty has full rank in v, and γ has none. A centred term sums to zero
over the rows. A spline has that built into P and N. A lattice must keep its P sparse, so it has one more coefficient,
its level, which a constraint ties to v.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from modelkit.errors import ModelError, listing
from modelkit.formula.factor import Factor
from modelkit.formula.misreads import refuse_numbers_as_text
from modelkit.formula.values import Variable
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.indexed import Indexed
from modelkit.smooths.basis import Basis, Lattice, Spline, codes_in, unknown_levels
from modelkit.smooths.catalogue import BASES
from modelkit.smooths.correlated import CorrelatedEffects, Slopes
from modelkit.smooths.spec import Spec, input_name
from modelkit.smooths.tensor import TensorProduct

Inputs = Mapping[str, Variable]
MOST_ROWS_FOR_UNIT = 20_000


@dataclass(frozen=True)
class Term:
    """One row of the summary's table of smooth terms."""

    label: str
    basis: Basis
    penalised: FloatArray | None  # P; None for a lattice, whose v are the cells that are not pins
    diagonals: FloatArray  # a row for each of a spline's penalties, which are diagonal in v
    free: FloatArray  # N
    level: FloatArray  # a centred lattice's column for its level; otherwise no column
    sums: FloatArray | None  # of the basis functions over the rows, if the term is centred
    units: FloatArray  # λ where mgcv's sp is 1, for each penalty
    by_levels: tuple[str, ...] = ()  # if `by` is a factor
    by_code: int = -1  # and which of them this term is for

    @property
    def spec(self) -> Spec:
        return self.basis.spec

    @property
    def penalty_labels(self) -> list[str]:
        """A name for each of its hyperparameters; a tensor product's are numbered."""
        if isinstance(self.basis, CorrelatedEffects):
            return self.basis.columns.entry_labels
        return [self.label + (str(k + 1) if len(self.units) > 1 else "") for k in range(len(self.units))]

    @property
    def effects(self) -> list["Term"]:
        """What there is to show: the term itself, or each of its correlated effects."""
        if not isinstance(self.basis, CorrelatedEffects):
            return [self]
        pairs = zip(self.basis.columns.labels, self.basis.one_by_one, strict=True)
        return [replace(self, label=label, basis=basis) for label, basis in pairs]

    def values(self, inputs: Inputs) -> list[Variable]:
        return [inputs[name] for name in self.spec.input_names]

    def multiplier(self, inputs: Inputs) -> FloatArray | None:
        """What `by` multiplies each row by."""
        node = self.spec.by
        if node is None:
            return None
        by = inputs[input_name(node)]
        if not (self.by_levels and isinstance(by, Factor)):
            return self.basis.as_numbers(node, by)
        codes = codes_in(by, self.by_levels)
        if unseen := unknown_levels(by, codes):
            raise ModelError(f"{node} has levels that the fit has not seen: {listing(unseen)}.")
        return np.asarray(codes == self.by_code, dtype=float)

    def columns(self, functions: FloatArray | Indexed, multiplier: FloatArray | None) -> list[FloatArray | Indexed]:
        """The columns of v, of γ and of the level, from the basis functions on some rows."""
        if isinstance(functions, Indexed):
            assert isinstance(self.basis, Lattice)
            functions = functions if multiplier is None else functions.scaled(multiplier)
            return [functions.without(self.basis.pins), functions @ self.free, functions @ self.level]
        assert self.penalised is not None
        both = (np.hstack([self.penalised, self.free]).T @ functions.T).T
        if multiplier is not None:
            both *= multiplier[:, None]
        rank = self.penalised.shape[1]
        return [both[:, :rank], both[:, rank:], both[:, :0]]

    def random_part(self, effects: FloatArray) -> FloatArray:
        """A lattice's effects less their projection on the null space, and centred if the term is."""
        assert isinstance(self.basis, Lattice)
        effects = effects - self.basis.null_space @ np.linalg.lstsq(self.basis.null_space, effects)[0]
        return effects if self.sums is None else effects - self.level @ (self.sums @ effects / (self.sums @ self.level))

    def to_centred_basis(self) -> FloatArray:
        """From (v, γ, level) to the usual coefficients: those of the basis after a reflection has centred it."""
        penalised = self.penalised
        if isinstance(self.basis, Lattice):
            penalised = np.eye(self.basis.size)[:, self.basis.unpinned]
        assert penalised is not None
        to_basis = np.hstack([penalised, self.free, self.level])
        if self.sums is None:
            return to_basis
        return np.asarray(_split_off_level(np.eye(self.basis.size), self.sums)[1].T @ to_basis)


def learn_terms(spec: Spec, inputs: Inputs) -> Iterator[tuple[Term, list[FloatArray | Indexed]]]:
    """The term, or one for each level of a `by` factor, each with its columns on the fit's rows."""
    values = [inputs[name] for name in spec.input_names]
    by = None if spec.by is None else inputs[input_name(spec.by)]
    basis = TensorProduct(spec, values) if spec.margins else BASES[spec.basis](spec, values)
    copies = len(by.levels) if isinstance(by, Factor) else 1
    width = basis.null_space.shape[1] + 4 if isinstance(basis, Lattice) else basis.size
    require_memory((copies + 1.0) * width * len(values[0]), f"The term {spec.text}", "Use a smaller k or fewer levels.")
    functions = basis.evaluate(values)
    centred = is_centred(basis, by)
    if isinstance(functions, Indexed):
        term = _from_lattice(basis, functions, centred)
    else:
        sums = np.ones(len(functions)) @ functions if centred else None
        term = spline_term(basis, sums, largest_row(functions[:: sampling_step(len(functions))]))
    for own in for_each_level(term, by):
        yield own, own.columns(functions, own.multiplier(inputs))


def correlated_term(slopes: Slopes, inputs: Inputs) -> tuple[Term, list[FloatArray | Indexed]]:
    """With its columns on the fit's rows."""
    bar, before = slopes.bar, tuple(slopes.bar.effects.variables.values())
    spec = Spec(bar.text, "re", (*before, *bar.groups), (False,) * len(before) + (True,) * len(bar.groups))
    values = [inputs[name] for name in spec.input_names]
    basis = CorrelatedEffects(spec, values, slopes)
    functions, label = basis.evaluate(values), f"({str(bar.effects).removeprefix('~')} | {basis.group_name})"
    term = replace(_from_lattice(basis, functions, False), label=label, units=np.ones(len(slopes.entry_labels)))
    return term, term.columns(functions, None)


def is_centred(basis: Basis, by: Variable | None) -> bool:
    varies = isinstance(by, np.ndarray) and np.ptp(by) > 0  # then even a constant f is no intercept
    return basis.is_centred and not varies


def for_each_level(term: Term, by: Variable | None) -> list[Term]:
    if not isinstance(by, Factor):
        return [term]
    refuse_numbers_as_text(str(term.spec.by), by)
    codes = range(by.ordered, len(by.levels))  # an ordered factor's first level is the baseline
    return [replace(term, label=term.label + by.levels[code], by_levels=by.levels, by_code=code) for code in codes]


def sampling_step(n: int) -> int:
    """The unit of a smoothing parameter comes from a sample of the rows, this far apart."""
    return 1 + n // MOST_ROWS_FOR_UNIT


def largest_row(functions: FloatArray) -> float:
    return float(np.abs(functions).sum(axis=1).max(initial=0))


def spline_term(basis: Basis, sums: FloatArray | None, largest: float) -> Term:
    """From the sums of the basis functions over the rows, if it is to be centred, and their `largest_row`."""
    assert isinstance(basis, Spline)
    vectors, values = basis.spectrum()
    has_penalty = values.any(axis=0)
    penalised, diagonals, free = vectors[:, has_penalty], values[:, has_penalty], vectors[:, ~has_penalty]
    if sums is not None and basis.null_size:
        level, free = _split_off_level(free, sums)
        penalised = penalised - level @ (sums @ penalised / (sums @ level))[None]  # which costs no penalty
    elif sums is not None:
        _, allowed = _split_off_level(vectors, sums)
        _, singular, directions = np.linalg.svd(basis.root @ allowed, full_matrices=False)
        penalised, diagonals = allowed @ directions.T, singular[None] ** 2
    if basis.spec.fx or 0 in basis.spec.sp:
        penalised, diagonals, free = penalised[:, :0], diagonals[:0, :0], np.linalg.qr(np.hstack([free, penalised]))[0]
    units = np.array([largest**2 / np.abs(penalty).sum(axis=0).max() for penalty in basis.penalties()])
    return Term(basis.spec.label, basis, penalised, diagonals, free, free[:, :0], sums, units[: len(diagonals)])


def _from_lattice(basis: Basis, functions: Indexed, centred: bool) -> Term:
    assert isinstance(basis, Lattice)
    sums = functions.transpose_times(np.ones(len(functions))) if centred else None
    free = np.linalg.qr(basis.null_space)[0]
    level, free = (free[:, :0], free) if sums is None else _split_off_level(free, sums)
    penalty_size = 1 if basis.root is None else abs(basis.root.T @ basis.root).sum(axis=0).max()
    units = np.array([np.abs(functions.values).max() ** 2 / penalty_size or 1.0])
    return Term(basis.spec.label, basis, None, np.ones((1, basis.size - len(basis.pins))), free, level, sums, units)


def _split_off_level(null_space: FloatArray, sums: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Rotate orthonormal columns so that all but the first sum to zero over the rows."""
    rotated = null_space @ np.linalg.qr((sums @ null_space)[:, None], mode="complete")[0]
    return rotated[:, :1], rotated[:, 1:]
