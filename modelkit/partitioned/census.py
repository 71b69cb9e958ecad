"""The pass that counts the complete rows and finds their levels, and with that the model's columns."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, collect_warnings
from modelkit.formula.design import Design
from modelkit.formula.evaluate import Evaluator
from modelkit.formula.factor import Factor
from modelkit.formula.nodes import Call, Node, children, walk
from modelkit.formula.recipe import Recipe, SomeRows, no_rows_left, undefined_rows
from modelkit.formula.values import Matrix, Variable, is_variable, missing_rows
from modelkit.partitioned.learning import Learnt
from modelkit.partitioned.passes import Partitions
from modelkit.partitioned.skeleton import Skeleton, digest


class Census(NamedTuple):
    sizes: list[int]  # the complete rows of each partition
    rows: int = 0  # complete or not
    nobs: int = 0
    skeleton: Skeleton | None = None
    missing: dict[Node, int] | None = None
    undefined: dict[Node, SomeRows] | None = None


def take_census(recipe: Recipe, learnt: Learnt, partitions: Partitions) -> tuple[Census, Design]:
    """The counts, and the design of the skeleton, with all the warnings that the whole data deserves."""
    census = partitions.add_up(partial(_count, recipe, learnt))
    if census.skeleton is None:
        raise ModelError("The data has no rows.")
    if not any(census.sizes):
        node, count = max((census.missing or {}).items(), key=lambda pair: pair[1])
        raise ModelError(no_rows_left(node, count))
    census.skeleton.check_size()
    evaluator = learnt.evaluator(census.skeleton.rows)
    with collect_warnings(), np.errstate(all="ignore"):
        for call, witnessed in zip(_own_calls(recipe), census.skeleton.witnessed.T, strict=True):
            if not np.allclose(digest(_by_row(call, evaluator)), witnessed, rtol=1e-12, atol=0, equal_nan=True):
                raise _not_row_wise(call)
    design = Design.build(recipe, evaluator.frame, learnt=learnt.memories)
    undefined = census.undefined or {}
    warnings = [undefined[node].as_undefined(node) for node in recipe.expressions() if node in undefined]
    return census, replace(design, warnings=tuple(dict.fromkeys([*warnings, *design.warnings])))


def _count(recipe: Recipe, learnt: Learnt, rows: pd.DataFrame) -> Census:
    if not len(rows):
        return Census([0])
    evaluator, missing, undefined = learnt.evaluator(rows), {}, {}
    with collect_warnings():  # they would speak of this partition alone
        witnessed = [_by_row(call, evaluator) for call in _own_calls(recipe)]
        values = recipe.evaluate(evaluator.frame, evaluator.memories, fitting=False)
        for node in () if values.kept.all() else recipe.expressions():
            absent = missing_rows(evaluator.variable(node))
            missing[node] = int(absent.sum())
            if some := undefined_rows(node, evaluator.frame, absent):
                undefined[node] = some
    variables = values.variables | {f"({name})": value for name, value in values.inputs.items()}
    if values.response is not None:
        variables["(response)"] = values.response
    positions, weights = np.flatnonzero(values.kept), values.inputs.get("weights")
    nobs = len(positions) if weights is None else int(np.count_nonzero(np.asarray(weights)))
    skeleton = Skeleton.pick(rows, positions, variables, witnessed)
    return Census([len(positions)], len(rows), nobs, skeleton, missing, undefined)


def _own_calls(recipe: Recipe) -> list[Call]:
    """The calls of the user's functions."""
    calls = (part for node in recipe.expressions() for part in walk(node) if isinstance(part, Call))
    return [call for call in dict.fromkeys(calls) if call.function in recipe.functions]


def _by_row(call: Call, evaluator: Evaluator) -> Variable:
    value = evaluator.value(call)
    if isinstance(value, np.ndarray | Factor | Matrix):
        return value
    if any(is_variable(evaluator.value(node)) for node in children(call)):
        raise _not_row_wise(call)
    return np.zeros(len(evaluator.frame))  # a constant made of constants


def _not_row_wise(call: Call) -> ModelError:
    return ModelError(
        f"{call} depends on other rows than its own, and your function sees only one partition at a time. Add its "
        "values to the Dask DataFrame as a column, or call .compute() on the data."
    )
