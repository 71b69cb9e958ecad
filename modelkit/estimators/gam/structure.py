"""From a design and its terms to a latent Gaussian model.

Block 0 holds the parametric columns, in an orthonormal basis. Each term then has three blocks, of which some may be
empty: its penalised coefficients, its free ones, and a lattice's level.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from modelkit.errors import ModelError, counted, did_you_mean, listing
from modelkit.estimators.gam.correlated import learn_slopes
from modelkit.families.family import Family, Outcome
from modelkit.families.outcome import read_outcome
from modelkit.formula.design import Basis, Design
from modelkit.formula.terms import Formula
from modelkit.latent.blocks import Block, BlockDesign
from modelkit.latent.columns import Columns
from modelkit.latent.layout import LatentLayout
from modelkit.latent.model import LatentModel, LatentSums
from modelkit.latent.precision import DiagonalPrecision, Precision, SparsePrecision
from modelkit.latent.unstructured import Unstructured
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, row_blocks
from modelkit.numerics.indexed import Indexed
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.smooths.basis import Lattice
from modelkit.smooths.correlated import CorrelatedEffects, Slopes
from modelkit.smooths.groups import RandomEffect
from modelkit.smooths.spec import Spec
from modelkit.smooths.term import Term, correlated_term, learn_terms

ALIASED = 1e-11  # a free column is dropped if the earlier ones leave less than this share of its sum of squares
FEW_GROUPS = 30  # with no more, and of unequal sizes, the likelihood of their variance can have a second peak


@dataclass(frozen=True)
class Structure:
    """What a fit has learnt of its terms, and where their coefficients lie in x."""

    terms: tuple[Term, ...]
    layout: LatentLayout
    transform: FloatArray  # from the coefficients of block 0 to those of the model matrix
    aliased: BoolArray  # which columns of the model matrix are dropped

    @staticmethod
    def blocks_of(term: int) -> range:
        return range(1 + 3 * term, 4 + 3 * term)

    def positions(self, term: int) -> IntArray:
        return np.concatenate([self.layout.positions[block] for block in self.blocks_of(term)])

    @property
    def penalty_terms(self) -> IntArray:
        """The term of each element of θ."""
        return (self.layout.owners - 1) // 3

    @property
    def penalty_labels(self) -> list[str]:
        """A name for each element of θ."""
        return [label for term in self.terms for label in term.penalty_labels]

    @cached_property
    def correlated(self) -> list[tuple[Slopes, Unstructured, IntArray]]:
        """For each term with correlated effects: its columns, its precision, and its places in θ."""
        return [
            (term.basis.columns, precision, np.flatnonzero(self.penalty_terms == j))
            for j, term in enumerate(self.terms)
            if isinstance(term.basis, CorrelatedEffects)
            and isinstance(precision := self.layout.blocks[self.blocks_of(j).start].precision, Unstructured)
        ]

    def variances(self, theta: FloatArray, scale: FloatArray | float) -> FloatArray:
        """The variance, or covariance of two effects, that has each label. θ may have rows, with a column of scales."""
        relative = np.exp(-theta)
        for slopes, precision, own in self.correlated:
            root = slopes.axes @ precision.root(theta[..., own])
            relative[..., own] = (root @ root.mT)[..., *slopes.entries]
        return np.asarray(scale * relative)

    def with_correlations(self, variances: FloatArray) -> FloatArray:
        """The same, with correlations in the place of covariances."""
        shown = variances.copy()
        for _, precision, own in self.correlated:
            (a, b), sd = precision.pairs, np.sqrt(variances[..., own[: precision.width]])
            with np.errstate(invalid="ignore"):
                shown[..., own[precision.width :]] /= sd[..., a] * sd[..., b]
        return shown

    @property
    def effects(self) -> list[tuple[int, Term]]:
        """What there is to show, each with the number of its term."""
        return [(j, effect) for j, term in enumerate(self.terms) for effect in term.effects]

    def parametric(self, coef: FloatArray) -> FloatArray:
        """The model matrix's coefficients (0 where aliased), from x or from several x in columns."""
        return self.transform @ coef[self.layout.positions[0]]

    def columns(self, n: int, given: Mapping[int, Sequence[BlockDesign]], matrix: ModelMatrix | None = None) -> Columns:
        """X with the given terms' columns, and with the parametric ones if there is a `matrix`. All others are zero."""
        designs: list[BlockDesign] = [np.broadcast_to(0.0, (n, block.size)) for block in self.layout.blocks]
        for j, term in enumerate(self.terms):
            first = self.blocks_of(j).start
            if j in given:
                designs[first : first + 3] = given[j]
            elif isinstance(term.basis, Lattice):
                designs[first] = Indexed(np.zeros((0, n), np.intp), np.zeros((0, n)), self.layout.blocks[first].size)
        if matrix is not None:
            designs[0] = matrix @ self.transform
        return Columns(self.layout, designs)

    def find(self, name: object) -> tuple[int, Term]:
        """Of the `effects`, that with this label, or the only one that is written so or has this variable."""
        wanted = _squeezed(str(name))
        spellings: list[Callable[[Term], list[str]]] = [
            lambda term: [term.label],
            lambda term: [term.spec.text, term.spec.text.removeprefix("(").removesuffix(")")],
            lambda term: [str(node).strip("`") for node in term.spec.variables],
        ]
        effects = self.effects
        labels = [term.label for _, term in effects]
        for spelt in spellings:
            found = [j for j, (_, term) in enumerate(effects) if wanted in map(_squeezed, spelt(term))]
            if len(found) == 1:
                return effects[found[0]]
            if found:
                raise ModelError(f"{name!r} could be any of {listing(labels[j] for j in found)}. Name one of them.")
        raise ModelError(
            f"There is no smooth or random term {name!r}.{did_you_mean(name, labels)} "
            f"The fit has {listing(labels) or 'none'}."
        )


def _squeezed(text: str) -> str:
    return "".join(text.split()).replace("'", '"')


def assemble(
    design: Design, specs: Sequence[Spec], family: Family, basis: Basis | None = None
) -> tuple[Structure, LatentModel]:
    """Learn the terms from the design's rows, and build the latent model."""
    outcome, basis = read_outcome(design, family), basis or design.basis()
    terms: list[Term] = []
    designs: list[BlockDesign] = [np.asfortranarray(basis.Q)]
    correlated = learn_slopes(design, basis, family, outcome)
    for spec in specs:
        if slopes := next((own for own in correlated if own.bar.holds(spec)), None):
            if not any(slopes.bar.holds(term.spec) for term in terms):
                term, columns = correlated_term(slopes, design.inputs)
                terms.append(term)
                designs += columns
            continue
        for term, columns in learn_terms(spec.reading(design.data), design.inputs):
            _refuse_second_error_term(term, columns[0], family, outcome)
            terms.append(replace(term, label=unique_label(term, terms)))
            designs += columns
    if correlated:
        _refuse_repeated_labels(terms)
    structure = arrange(design.formula, basis, terms, designs, flat_products(designs, outcome.weights > 0))
    return structure, LatentModel(family, Columns(structure.layout, designs), outcome, design.offset)


def arrange(
    formula: Formula, basis: Basis, terms: list[Term], designs: list[BlockDesign], products: FloatArray | None
) -> Structure:
    """Lay out the terms, given their `flat_products`. Columns that turn out to be aliased leave `designs`."""
    terms = terms if products is None else _drop_aliased(terms, designs, products)
    blocks = [Block(basis.Q.shape[1])]
    for term in terms:
        blocks += _blocks(term, len(blocks))
    if not any(block.size for block in blocks):
        raise ModelError(f"The formula {formula} has no coefficients to estimate.")
    return Structure(tuple(terms), LatentLayout.choose(blocks, designs), basis.transform, basis.aliased)


def require_rows(model: LatentSums) -> None:
    n, flat = model.saturated.n, model.layout.flat_size
    if n <= flat:
        raise ModelError(
            f"The model has {counted(flat, 'coefficient')} without a penalty, and only {counted(n, 'row')}. "
            "Use fewer terms."
        )


def refusal_of_correlations(structure: Structure, method: str, instead: str) -> ModelError:
    return structure.correlated[0][0].bar.refusal(
        f"the effects are correlated, which method={method!r} does not fit. Use method={instead}, or write || for "
        "independent effects."
    )


def unique_label(term: Term, earlier: list[Term]) -> str:
    """A second term in the same variables gets its basis added, as in s(t).season."""
    taken, label = {other.label for other in earlier}, term.label
    while label in taken:
        label += f".{term.spec.basis}"
    return label


def _refuse_repeated_labels(terms: list[Term]) -> None:
    seen: dict[str, Term] = {}
    for effect in (effect for term in terms for effect in term.effects):
        if (first := seen.setdefault(effect.label, effect)) is not effect:
            raise ModelError(
                f"{first.spec.text} and {effect.spec.text} both hold the term {effect.label}. Keep one of them."
            )


def _refuse_second_error_term(term: Term, columns: BlockDesign, family: Family, outcome: Outcome) -> None:
    if isinstance(term.basis, RandomEffect) and isinstance(columns, Indexed) and not family.scale_is_known:
        one_row_each = columns.size == len(columns) and not np.ptp(columns.values**2 * outcome.weights)
        if one_row_each and not term.spec.sp:
            raise term.spec.refusal(
                "each group has one row, so its effect cannot be told from the error. Drop the term."
            )


def _flat(designs: Sequence[BlockDesign]) -> dict[int, FloatArray]:
    """The parametric columns and each term's free ones, by their block."""
    return {j: part for j, part in enumerate(designs) if (j == 0 or j % 3 == 2) and isinstance(part, np.ndarray)}


def flat_products(designs: Sequence[BlockDesign], used: BoolArray) -> FloatArray | None:
    """The cross-products of the columns without a penalty; None if no term has any."""
    flat = list(_flat(designs).values())
    width = sum(part.shape[1] for part in flat)
    if width == flat[0].shape[1]:
        return None
    gram = np.zeros((width, width))
    for rows in row_blocks(len(used), width):
        block = np.vstack([part[rows].T for part in flat]) * used[rows]
        gram += block @ block.T
    return gram


def _drop_aliased(terms: list[Term], designs: list[BlockDesign], gram: FloatArray) -> list[Term]:
    """Drop the free columns that earlier ones span, as the line in x + s(x)."""
    flat = _flat(designs)
    ends = np.cumsum([part.shape[1] for part in flat.values()])
    kept = np.split(_independent_columns(gram), ends[:-1])[1:]
    for (j, part), own in zip(list(flat.items())[1:], kept, strict=True):
        designs[j] = part if own.all() else part[:, own]
    return [replace(term, free=term.free[:, own]) for term, own in zip(terms, kept, strict=True)]


def _independent_columns(gram: FloatArray) -> BoolArray:
    """Cholesky's algorithm, passing over each column of which nothing is left."""
    lower, kept = np.zeros_like(gram), np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        left = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if left[0] > ALIASED * gram[j, j]:
            lower[j:, j], kept[j] = left / np.sqrt(left[0]), True
    return kept


def _blocks(term: Term, first: int) -> list[Block]:
    """A term's three blocks; `first` is the number of the first."""
    basis, size = term.basis, term.diagonals.shape[1]
    given = zip(term.spec.sp, term.units, strict=False)
    fixed = tuple(float(np.log(sp * unit)) if sp > 0 else np.nan for sp, unit in given)
    precision: Precision | None = DiagonalPrecision(term.diagonals) if size else None
    free, level = Block(term.free.shape[1]), Block(0)
    if isinstance(basis, Lattice) and basis.root is not None:
        unpinned = basis.unpinned
        precision = SparsePrecision(sparse.csr_array(basis.root[:, unpinned]), basis.pinned_log_det())
        free = replace(free, partner=first, overlap=term.free[unpinned].T)
        if term.sums is not None:
            overlap = term.sums[None, unpinned] / (term.sums @ term.level)
            level = Block(1, partner=first, overlap=overlap, is_centring=True)
    if isinstance(basis, CorrelatedEffects):
        precision = Unstructured(len(basis.levels), basis.columns.width)
    is_scanned = not isinstance(basis, RandomEffect) or len(basis.levels) <= FEW_GROUPS
    return [Block(size, precision, fixed, term.spec.prior, is_scanned), free, level]
