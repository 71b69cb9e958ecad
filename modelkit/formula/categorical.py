"""The formula functions that make, change or read factors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_count, listing
from modelkit.formula.bases import finite_column
from modelkit.formula.factor import Factor, label_of
from modelkit.formula.frame import as_factor
from modelkit.formula.known import Memory, known
from modelkit.formula.values import MAX_SEQUENCE, Value, as_tuple, crossed, elementwise, is_variable, logical, numbers


def to_factor(value: Value) -> Factor:
    if not isinstance(value, np.ndarray | Factor):
        raise ModelError("it needs one column to take levels from.")
    return as_factor(value)


def _replayed(memory: Memory, made: Factor) -> Factor:
    """Give new data the levels of the fit; any others come after them, to be refused where they matter."""
    return made.extended_from(memory.setdefault("levels", made.levels))


def factor(memory: Memory, x: Value, levels: Value = None, labels: Value = None, ordered: Value = None) -> Factor:
    """The distinct values as levels; with `levels`, those in that order, and other values missing."""
    made = to_factor(x)
    if levels is None:
        made = _replayed(memory, made.without_unused())
    else:
        wanted = [label_of(level) for level in as_tuple(levels)]
        if len(set(wanted)) < len(wanted):
            raise ModelError("a level is given twice.")
        made = made.recoded(memory.setdefault("levels", wanted))
    names = list(made.levels)
    if labels is not None:
        given, count = [label_of(label) for label in as_tuple(labels)], len(memory["levels"])
        if len(given) != count:
            raise ModelError(f"there are {count} levels but {len(given)} labels.")
        names[:count] = given
    return Factor.from_labels(made.codes, names, made.ordered if ordered is None else bool(ordered))


def ordered(memory: Memory, x: Value, levels: Value = None, labels: Value = None) -> Factor:
    return factor(memory, x, levels, labels, ordered=True)


def relevel(memory: Memory, x: Value, ref: Value) -> Factor:
    """Make a level the baseline. A number is the level's position, as in R."""
    made = to_factor(x)
    if not memory:
        if isinstance(ref, float) and isinstance(x, Factor) and ref.is_integer() and 1 <= ref <= len(made.levels):
            ref = made.levels[int(ref) - 1]
        if label_of(ref) not in made.levels:
            raise ModelError(f"{label_of(ref)!r} is not one of the levels, {listing(made.levels)}.")
        if made.ordered:
            raise ModelError("an ordered factor has no baseline. Use factor(x, ordered = FALSE) first.")
        memory["levels"] = made.extended_from([label_of(ref)]).levels
    return replace(_replayed(memory, made), origin="factor")


def with_contrast(
    memory: Memory, x: Value, contr: str | None = None, base: Value = None, levels: Value = None
) -> Factor:
    """C(g, sum): a factor with its own contrasts. `base` is the baseline's name or position."""
    made = factor(memory.setdefault("factor", {}), x, levels)
    if base is not None:
        if contr not in (None, "treatment"):
            raise ModelError("only treatment contrasts have a baseline.")
        made, contr = relevel(memory.setdefault("base", {}), replace(made, ordered=False), base), "treatment"
    return replace(made, contrast=contr)


def interaction(memory: Memory, *factors: Value, sep: str = ".", drop: bool = True) -> Factor:
    """One level for each combination that occurs; unused levels never reach a model, whatever `drop` is."""
    if not factors:
        raise ModelError("it needs at least one column.")
    return _replayed(memory, crossed([to_factor(value) for value in factors], sep.join))


def cut(
    memory: Memory,
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: Value = 3.0,
    ordered_result: bool = False,
) -> Value:
    """The interval that each value falls in; `breaks` are the edges, or a number of intervals of equal width."""
    if "edges" not in memory:
        memory["edges"] = _edges(memory, x, breaks)
    values, edges = numbers(x), memory["edges"]
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    names = [label_of(label) for label in as_tuple(labels)]
    names = names or _interval_names(edges.tolist(), check_count("dig.lab", dig_lab), right, include_lowest)
    if len(names) != len(edges) - 1:
        raise ModelError(f"there are {len(edges) - 1} intervals but {len(names)} labels.")
    return Factor.from_labels(codes, names, bool(ordered_result))


def _edges(memory: Memory, x: Value, breaks: Value) -> Value:
    if isinstance(breaks, tuple):
        edges = np.sort(numbers(breaks))
    else:
        count, ends = check_count("breaks", breaks, least=2), known(memory, finite_column(x)).ends()
        if count > MAX_SEQUENCE:
            raise ModelError(f"the limit is {MAX_SEQUENCE:,} intervals.")
        edges = np.linspace(ends[0], ends[1], count + 1)
        edges[[0, -1]] += np.ptp(ends) * np.array([-0.001, 0.001])  # so that the extremes fall inside
    if not (np.diff(edges) > 0).all():
        raise ModelError("the breaks are not all different.")
    return edges


def _interval_names(edges: list[float], digits: int, right: bool, closed_end: bool) -> list[str]:
    for shown in range(digits, max(digits, 17) + 1):
        texts = [f"{edge + 0.0:.{shown}g}".replace("-inf", "-Inf").replace("inf", " Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    opening, closing = (list(mark * (len(edges) - 1)) for mark in ("(]" if right else "[)"))
    if closed_end:
        opening[0], closing[-1] = "[", "]"
    return [f"{opening[j]}{texts[j]},{texts[j + 1]}{closing[j]}" for j in range(len(edges) - 1)]


def as_numeric(memory: Memory, x: Value) -> Value:
    """Text as the numbers that it spells; a declared factor as its level numbers, from 1."""
    if not isinstance(x, Factor) or x.origin == "logical":
        return elementwise(np.positive, x)
    if x.origin == "text":
        return x.mapped(pd.to_numeric(pd.Series(x.levels, dtype=object), errors="coerce").to_numpy(dtype=float))
    if unseen := sorted(set(x.without_unused().levels) - set(memory.setdefault("levels", x.levels))):
        raise ModelError(f"the fit has not seen the levels {listing(unseen)}.")
    return x.recoded(memory["levels"]).mapped(np.arange(1.0, len(memory["levels"]) + 1))


def as_character(x: Value) -> Factor:
    return replace(to_factor(x).sorted_as_text(), ordered=False, origin="text")


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    """`yes` where the test holds and `no` where it does not: numbers, logical values or text."""
    if not is_variable(test):
        raise ModelError("its test must depend on a column.")
    truth, branches = numbers(test), (yes, no)
    is_logical = [isinstance(b, bool) or (isinstance(b, Factor) and b.origin == "logical") for b in branches]
    if all(flag or not isinstance(b, str | Factor) for flag, b in zip(is_logical, branches, strict=True)):
        chosen = elementwise(lambda t, a, b: np.where(np.isnan(t), np.nan, np.where(t != 0, a, b)), truth, yes, no)
        return logical(chosen) if all(is_logical) else chosen
    first, second = (to_factor(b) if is_variable(b) else _repeated(b, len(truth)) for b in branches)
    second = second.extended_from(first.levels)
    codes = np.where(np.isnan(truth), -1, np.where(truth != 0, first.codes, second.codes))
    return Factor(codes, second.levels).sorted_as_text()


def _repeated(constant: Value, n: int) -> Factor:
    is_missing = isinstance(constant, float) and np.isnan(constant)
    return Factor(np.full(n, -1), ()) if is_missing else Factor(np.zeros(n, dtype=np.intp), (label_of(constant),))
