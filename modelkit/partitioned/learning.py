"""Learn a formula's centres, knots and levels from all partitions.

A call can learn only once the calls inside it have, so there is a pass for each depth: none for y ~ x + g, one for
any number of terms like scale(x) and factor(k), and two for poly(scale(x), 2).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from modelkit.errors import ModelError
from modelkit.formula.evaluate import Evaluator, name_contrast
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Frame, as_factor
from modelkit.formula.functions import Function, find_function
from modelkit.formula.known import Memory
from modelkit.formula.nodes import Call, Name, Node, children, names_in
from modelkit.formula.recipe import Recipe
from modelkit.formula.values import Matrix, Variable, crossed, numbers
from modelkit.numerics.arrays import FloatArray
from modelkit.partitioned.known import PartitionedKnown
from modelkit.partitioned.passes import Partitions
from modelkit.partitioned.skeleton import Skeleton
from modelkit.partitioned.summaries import Moments, Tally

Summaries = dict[tuple[Call, Node], tuple[Moments, Tally, int]]  # of a call's numeric arguments; how many are missing


@dataclass(frozen=True)
class Learnt:
    """What has been learnt so far, with which every partition is read alike."""

    functions: Mapping[str, Callable[..., Any]]
    memories: Mapping[str, Memory]
    text: Frame  # with all the levels of the text columns that stand inside expressions

    def evaluator(self, rows: pd.DataFrame) -> Evaluator:
        frame = Frame.of(rows)
        frame.conform(self.text, [name for name in self.text.columns if name in frame])
        return Evaluator(frame, self.functions, dict(self.memories))


def learn(recipe: Recipe, data: dd.DataFrame) -> Learnt:
    learnt = Learnt(recipe.functions, {}, Frame(pd.RangeIndex(0), {}))
    nodes = list(dict.fromkeys(part for node in recipe.expressions() for part in _evaluated(node)))
    for node in nodes:  # a missing column or function is explained before anything is read
        is_unknown = isinstance(node, Call) and node.function not in (*recipe.functions, "cbind")
        if isinstance(node, Name) or (is_unknown and _function(node) is None):
            learnt.evaluator(make_meta(data)).value(node)
    is_text = {str(name): dtype.kind not in "fiubMm" for name, dtype in data.dtypes.items()}
    inner = (child for node in nodes for child in _inside(node) if isinstance(child, Name))
    text = list(dict.fromkeys(node.name for node in inner if is_text.get(node.name)))

    def learner(node: Node) -> Function | None:
        function = None if isinstance(node, Call) and node.function in recipe.functions else _function(node)
        return function if function and function.learns and is_text.keys() & names_in(node) else None

    def depth(node: Node) -> int:
        """How many passes it takes until the node can be evaluated."""
        if isinstance(node, Name):
            return node.name in text
        function = learner(node)
        reads_levels = function is not None and function.takes_labels  # factor(g) need not wait for those of g
        awaited = (child for child in _inside(node) if not (reads_levels and isinstance(child, Name)))
        return max(map(depth, awaited), default=0) + bool(function)

    depths = {node: depth(node) for node in nodes if isinstance(node, Call) and learner(node)}
    for turn in range(1, max([bool(text), *depths.values()]) + 1):
        calls = [call for call in depths if depths[call] == turn]
        learnt = _learn_from_a_pass(learnt, data, calls, text if turn == 1 else [])
    return learnt


def _function(node: Node) -> Function | None:
    return find_function(node.function) if isinstance(node, Call) else None


def _inside(node: Node) -> list[Node]:
    """The children that are evaluated, which the `sum` in C(g, sum) is not."""
    return children(name_contrast(node) if isinstance(node, Call) and node.function == "C" else node)


def _evaluated(node: Node) -> Iterator[Node]:
    yield node
    for child in _inside(node):
        yield from _evaluated(child)


def _learn_from_a_pass(learnt: Learnt, data: dd.DataFrame, calls: Sequence[Call], text: Sequence[str]) -> Learnt:
    partitions = Partitions.of(data, {*text, *(name for call in calls for name in names_in(call))})
    found = partitions.add_up(partial(_survey, learnt, calls, text))
    if found is None:
        raise ModelError("The data has no rows.")
    skeleton, summaries = found
    skeleton.check_size()
    if text:
        frame = Frame.of(skeleton.rows)
        learnt = replace(learnt, text=Frame(frame.index, {name: frame[name] for name in text}))
    evaluator = learnt.evaluator(skeleton.rows)
    for call in calls:
        memory = evaluator.memories.setdefault(str(call), {})
        memory["lent"] = [
            PartitionedKnown(*summaries[call, node], partial(_add_up_values, data, learnt, node))
            for node in children(call)
            if (call, node) in summaries
        ]
        with np.errstate(all="ignore"):
            evaluator.value(call)
        del memory["lent"]
    return replace(learnt, memories=evaluator.memories)


def _survey(
    learnt: Learnt, calls: Sequence[Call], text: Sequence[str], rows: pd.DataFrame
) -> tuple[Skeleton, Summaries] | None:
    """One partition's levels and summaries."""
    if not len(rows):
        return None
    evaluator, summaries = learnt.evaluator(rows), {}
    variables = {str(Name(name)): evaluator.variable(Name(name)) for name in text}
    for call in calls:
        factors = []
        for node, value in _arguments(call, evaluator):
            variables[f"{node} in {call}"] = value
            if isinstance(value, Factor):
                factors.append(value)
            if _is_one_number(value):
                x = _present(numbers(value))
                summaries[call, node] = (Moments.of(x), Tally.of(x), len(rows) - len(x))
        if len(factors) > 1:
            variables[str(call)] = crossed(factors, repr)
    return Skeleton.pick(rows, np.arange(len(rows)), variables), summaries


def _arguments(call: Call, evaluator: Evaluator) -> Iterator[tuple[Node, Variable]]:
    """Those that vary by row, as the function will see them."""
    function = _function(call)
    takes_labels = function is not None and function.takes_labels
    for node in _inside(call):
        value = evaluator.labels(node) if takes_labels else evaluator.value(node)
        if isinstance(value, np.ndarray | Factor):
            yield node, as_factor(value) if takes_labels else value
        elif isinstance(value, Matrix):
            yield node, value


def _is_one_number(value: Variable) -> bool:
    if isinstance(value, Factor):
        return value.origin == "logical"
    return not isinstance(value, Matrix) or len(value.suffixes) == 1


def _present(x: FloatArray) -> FloatArray:
    return x[~np.isnan(x)]


def _add_up_values(data: dd.DataFrame, learnt: Learnt, node: Node, work: Callable[[FloatArray], Any]) -> Any:
    def of_partition(rows: pd.DataFrame) -> Any:
        return work(_present(numbers(learnt.evaluator(rows).value(node)))) if len(rows) else None

    return Partitions.of(data, names_in(node)).add_up(of_partition)
