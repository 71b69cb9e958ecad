"""The random terms as they are learnt from the rows, and whether the rows can tell their variances apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modelkit.errors import ModelError, counted, listing, warn
from modelkit.formula.columns import INTERCEPT, Layout
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.latent.grouped.effects import Effects, Grouping, Stacks
from modelkit.numerics.arrays import FloatArray
from modelkit.smooths.bars import Bar, read_bars
from modelkit.smooths.spec import input_name

ALIASED = 1e-11  # the share of a sum of squares that is left by rounding


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Effects that may be correlated with each other, and are independent of all others."""

    bar: Bar
    layout: Layout
    columns: tuple[int, ...]  # of the layout: all of them, or after a double bar just one
    groups: Factor

    @property
    def names(self) -> list[str]:
        return [self.layout.names[column] for column in self.columns]

    @property
    def variables(self) -> list[list[str]]:
        """For each effect, the variables of its slope, if it is one, and those of the groups."""
        groups = list(map(str, self.bar.groups))
        return [[*self._slope(column), *groups] for column in self.columns]

    def _slope(self, column: int) -> list[str]:
        pairs = zip(self.layout.parts, self.layout.terms.values(), strict=True)
        return [part.label for parts, columns in pairs if column in columns for part in parts]

    @property
    def labels(self) -> list[str]:
        """The effects as mgcv names them: s(g) for the intercept, and s(x,g) for a slope."""
        groups, labels = list(map(str, self.bar.groups)), []
        for name, slope in zip(self.names, map(self._slope, self.columns), strict=True):
            labels.append(f"s({','.join([*(slope if name in (INTERCEPT, ':'.join(slope)) else [name]), *groups])})")
        return labels

    def inputs_of(self, effect: int) -> list[str]:
        """Where a design keeps one effect's variables."""
        slopes = [self.bar.effects.variables[label] for label in self._slope(self.columns[effect])]
        return [*map(input_name, slopes), *self.bar.group_inputs]

    def droppable(self) -> dict[str, Sequence[int]]:
        """The columns of each slope that is in no interaction; or, if there is just one effect, of that."""
        group, slopes = self.bar.group_name, self.bar.effects.terms
        if len(self.columns) == 1:
            return {f"(1 | {group})" if self.names == [INTERCEPT] else f"(0 + {self.names[0]} | {group})": self.columns}
        written = f"({str(self.bar.effects).removeprefix('~')} | {group})"
        return {
            f"{label} in {written}": columns
            for slope, (label, columns) in zip(slopes, self.layout.terms.items(), strict=True)
            if not any(set(slope) < set(other) for other in slopes)
        }

    def values(self, inputs: Mapping[str, Any], n: int) -> FloatArray:
        """A row for each effect."""
        values = self.bar.values(self.layout, inputs, n)
        return values if len(values) == len(self.columns) else values[list(self.columns)]

    def lies_in(self, outer: Factor) -> bool:
        """Whether each group lies within one level of `outer`."""
        parents = np.zeros(len(self.groups.levels), dtype=np.intp)
        parents[self.groups.codes] = outer.codes
        return bool((parents[self.groups.codes] == outer.codes).all())

    def without(self, columns: Sequence[int]) -> "RandomTerm":
        return replace(self, columns=tuple(column for column in self.columns if column not in columns))

    def standardised(self, design: Design) -> tuple[Grouping, FloatArray]:
        """Orthogonal columns ZT of unit size, and T. That frees the search of the slopes' units and origins."""
        if self.names == [INTERCEPT]:
            return Grouping(self.groups.codes, len(self.groups.levels), np.ones((1, design.n))), np.eye(1)
        values, shift = self.values(design.inputs, design.n), np.eye(len(self.columns))
        if self.names[0] == INTERCEPT:
            shift[0, 1:] = -values[1:].mean(axis=1)
            values = values + np.append(0, shift[0, 1:])[:, None]
        gram = values @ values.T / design.n
        for j, name in enumerate(self.names):
            left = gram[j, j] - gram[j, :j] @ np.linalg.solve(gram[:j, :j], gram[:j, j])
            if not left > ALIASED * gram[j, j] + (1e-14 * shift[0, j]) ** 2:
                cause = "is a combination of the effects before it" if j else "is 0 in every row"
                raise self.bar.refusal(f"{name} {cause}, so its variance cannot be estimated. Drop it.")
        root = np.linalg.inv(np.linalg.cholesky(gram))
        values = root * values if len(values) == 1 else root @ values
        return Grouping(self.groups.codes, len(self.groups.levels), values), shift @ root.T


def learn_terms(design: Design) -> tuple[RandomTerm, ...]:
    terms: list[RandomTerm] = []
    for bar in read_bars(design.formula):
        groups, layout = bar.factor(design.inputs), bar.layout(design)
        used = groups if design.nobs == design.n else groups[design.inputs["weights"] > 0].without_unused()
        if len(used.levels) < 2:
            raise bar.refusal(
                f"{bar.group_name} has only one level, so its variance cannot be estimated. Drop the term."
            )
        columns = tuple(range(len(layout.names)))
        terms += [RandomTerm(bar, layout, own, groups) for own in ([columns] if bar.is_correlated else zip(columns))]
    seen: dict[object, Bar] = {}
    for term in terms:
        for name, label in zip(term.names, term.labels, strict=True):
            if (first := seen.setdefault((name, frozenset(term.bar.groups)), term.bar)) is not term.bar:
                raise ModelError(
                    f"{first.text} and {term.bar.text} both hold the term {label}. Keep one of them; "
                    "a slope without its intercept is written (0 + x | g)."
                )
    return tuple(terms)


def check_identified(
    terms: Sequence[RandomTerm], effects: Effects, products: Stacks, error_rows: int | None, cross: FloatArray
) -> None:
    """Refuse variances that no response could tell apart, or warn if the terms are simple enough to be meant.

    `products` is Z'WZ and `cross` is Q'WZ, for orthonormal fixed columns Q. `error_rows` is the number of rows, if they
    have a variance of their own.
    """
    places = [effects.within_grouping(j) for j in range(len(terms))]
    for j, (term, owner, own) in enumerate(zip(terms, effects.owners, places, strict=True)):
        blocks, name, count = products[owner, owner][own, own], term.bar.group_name, len(term.groups.levels)
        if len(blocks) > 1 and error_rows and count * len(blocks) >= error_rows > count:
            raise term.bar.refusal(
                f"{len(blocks)} effects for each of {count} groups are more than {counted(error_rows, 'row')} can tell "
                f"apart from the errors. Use fewer effects, such as (1 | {name})."
            )
        if np.sum(effects.of_term(j, cross) ** 2) > (1 - 1e-9) * np.einsum("aag->", blocks):
            warn(
                f"The data say nothing of the variance in {term.bar.text}, since the fixed effects span it. "
                f"Make {name} either fixed or random.",
                "not-identified",
            )
    # The covariance of y is linear in the parameters, so they are identified if their matrices are independent.
    owners = [
        j for row in effects.entries[0] for j, place in enumerate(effects.terms) if place.start <= row < place.stop
    ]
    gram = effects.covariance_products(products, error_rows or 0)
    sizes = np.sqrt(np.diag(gram) + 1e-300)
    is_error = gram[-1, :-1] > (1 - ALIASED) * sizes[-1] * sizes[:-1]
    if error_rows and is_error.any():
        raise terms[owners[is_error.argmax()]].bar.refusal(
            "there are as many groups as rows: each group has one row, so its effect cannot be told from the error. "
            "Drop the term."
        )
    for j, term in enumerate(terms):
        _check_slopes_vary(term, effects, j)
    count = len(owners) + bool(error_rows)
    if error_rows and error_rows - len(cross) < count:
        warn(
            f"The fixed effects leave too few rows to tell {count} variances apart. Use fewer terms.", "not-identified"
        )
    values, vectors = np.linalg.eigh((gram / np.outer(sizes, sizes))[:count, :count])
    if values[0] < ALIASED:
        involved = [terms[j] for j, share in zip(owners, vectors[:, 0], strict=False) if abs(share) > 1e-4]
        errors = " and the errors" if error_rows and abs(vectors[-1, 0]) > 1e-4 else ""
        message = (
            f"The data cannot tell apart all the variances of {listing(dict.fromkeys(t.bar.text for t in involved))}"
            f"{errors}: other values would fit just as well. Use fewer effects."
        )
        if any(len(term.columns) > 1 for term in involved):
            raise ModelError(message)
        warn(message, "not-identified")


def _check_slopes_vary(term: RandomTerm, effects: Effects, j: int) -> None:
    if not term.layout.intercept or term.names == [INTERCEPT]:
        return
    cells = effects.cells[effects.owners[j], effects.owners[j]]
    values = effects.groupings[effects.owners[j]].values[effects.within_grouping(j)]
    one_of_group = np.zeros(len(cells.first), dtype=int)
    one_of_group[cells.of_row] = np.arange(len(cells.of_row))
    for name, row in zip(term.names, values, strict=True):
        if name != INTERCEPT and np.abs(row - row[one_of_group][cells.of_row]).max() < 1e-13 * np.abs(row).max():
            group = term.bar.group_name
            problem = (
                f"{name} is constant within each level of {group}, so no group has a slope of its own. "
                f"Keep it as a fixed effect, with (1 | {group})."
            )
            if len(term.columns) > 1:
                raise term.bar.refusal(problem)
            warn(f"In {term.bar.text}, {problem}", "not-identified")
