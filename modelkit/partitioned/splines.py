"""Learn gam's spline terms from all partitions: a pass each for the knots, the centring and the aliased columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from modelkit.estimators.gam.structure import Structure, arrange, flat_products, unique_label
from modelkit.families.family import Family
from modelkit.formula import design as in_memory
from modelkit.formula.nodes import Node
from modelkit.formula.recipe import as_numbers
from modelkit.numerics.arrays import FloatArray
from modelkit.partitioned.design import Part, PartitionedDesign
from modelkit.partitioned.latent import block_designs, in_blocks
from modelkit.partitioned.likelihood import outcome_of
from modelkit.partitioned.passes import plus
from modelkit.partitioned.summaries import Tally
from modelkit.smooths.basis import Basis
from modelkit.smooths.catalogue import BASES
from modelkit.smooths.spec import Spec, input_name
from modelkit.smooths.tensor import TensorProduct
from modelkit.smooths.term import Term, for_each_level, is_centred, largest_row, sampling_step, spline_term
from modelkit.smooths.thin_plate import ThinPlate

Tallies = dict[tuple[Node, ...], Tally]  # of a variable, or of the points that several make


def learn_structure(design: PartitionedDesign, specs: Sequence[Spec], family: Family) -> tuple[Structure, list[str]]:
    """The structure, and the labels of the terms whose knots are approximate."""
    skeleton, space = design.skeleton, design.column_space
    tallies = {nodes: tally.evened() for nodes, tally in design.matrix.add_up(partial(_tallies, specs)).items()}
    bases = [_basis(spec, tallies) for spec in specs]
    terms: list[Term] = []
    for basis, (sums, largest) in zip(bases, design.matrix.add_up(partial(_usage, bases, design.n)), strict=True):
        by = None if basis.spec.by is None else skeleton.inputs[input_name(basis.spec.by)]
        for term in for_each_level(spline_term(basis, sums if is_centred(basis, by) else None, max(largest)), by):
            terms.append(replace(term, label=unique_label(term, terms)))
    transform = space.unscaled.full_root()
    products = design.matrix.add_up(partial(_flat_products, terms, transform, family))
    designs = block_designs(terms, transform, skeleton, slice(None), skeleton.inputs)  # for their shapes
    parametric = in_memory.Basis(skeleton.matrix @ transform, transform, space.aliased)
    rough = [spec.label for spec in specs if any(_is_approximate(curve, tallies) for curve in spec.margins or [spec])]
    return arrange(design.formula, parametric, terms, designs, products), rough


def _tallies(specs: Sequence[Spec], part: Part) -> Tallies:
    def points(spec: Spec, nodes: tuple[Node, ...]) -> FloatArray:
        columns = [as_numbers(f"In {spec.text}, {node}", str(node), part.inputs[input_name(node)]) for node in nodes]
        return columns[0] if len(columns) == 1 else np.column_stack(columns)

    wanted = {own.variables: spec for spec in specs for own in spec.margins or [spec]}
    return {nodes: Tally.of(points(spec, nodes)) for nodes, spec in wanted.items()}


def _basis(spec: Spec, tallies: Tallies) -> Basis:
    """A basis depends on the rows only through the distinct values, and a thin plate's scale on their counts."""
    if spec.margins:
        return TensorProduct(spec, [tallies[margin.variables].values for margin in spec.margins])
    tally = tallies[spec.variables]
    values = list(tally.values.reshape(len(tally.values), -1).T)
    return ThinPlate(spec, values, counts=tally.counts) if spec.basis == "tp" else BASES[spec.basis](spec, values)


def _is_approximate(spec: Spec, tallies: Tallies) -> bool:
    has_own_knots = spec.basis == "ps" or len(spec.knots) > (2 if spec.basis == "cc" else 0)
    return not (has_own_knots or tallies[spec.variables].is_exact)


def _usage(bases: Sequence[Basis], n: int, part: Part) -> tuple[tuple[FloatArray, list[float]], ...]:
    """For each basis, the sums of its functions and the size of their rows."""
    step = sampling_step(n)

    def of_blocks(basis: Basis) -> Iterator[tuple[FloatArray, list[float]]]:
        for rows, inputs in in_blocks(part):
            functions = np.asarray(basis.evaluate([inputs[name] for name in basis.spec.input_names]))
            yield functions.sum(axis=0), [largest_row(functions[-(part.start + rows.start) % step :: step])]

    return tuple(reduce(plus, of_blocks(basis)) for basis in bases)


def _flat_products(terms: Sequence[Term], transform: FloatArray, family: Family, part: Part) -> Any:
    used = outcome_of(part, family).weights > 0
    designs = ((rows, block_designs(terms, transform, part, rows, inputs)) for rows, inputs in in_blocks(part))
    return reduce(plus, (flat_products(own, used[rows]) for rows, own in designs))
