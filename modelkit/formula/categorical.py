"""The formula functions that make, change or read factors."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_count, listing, warn
from modelkit.formula.bases import finite_column
from modelkit.formula.factor import Factor, label_of
from modelkit.formula.frame import as_factor
from modelkit.formula.known import Memory, known
from modelkit.formula.values import (
    MAX_SEQUENCE,
    Value,
    as_tuple,
    crossed,
    elementwise,
    flag,
    is_na,
    is_variable,
    logical,
    numbers,
)

MOST_EMPTY_CELLS = 10_000
NA_LEVEL = "NA"


def to_factor(value: Value) -> Factor:
    if not isinstance(value, np.ndarray | Factor):
        raise ModelError("it needs one column to take levels from.")
    return as_factor(value)


def _replayed(memory: Memory, made: Factor) -> Factor:
    """Give new data the levels of the fit; any others come after them, to be refused where they matter."""
    return made.extended_from(memory.setdefault("levels", made.levels))


def factor(
    memory: Memory, x: Value, levels: Value = None, labels: Value = None, exclude: Value = np.nan, ordered: Value = None
) -> Factor:
    """The distinct values as levels; with `levels`, those in that order. The rest, and the excluded, are missing."""
    if isinstance(exclude, bool) and ordered is None and to_factor(x).origin != "logical":
        warn(
            "The fourth argument of factor() is exclude, but here it is taken for ordered. Write ordered = TRUE.",
            "formula-slip",
        )
        exclude, ordered = np.nan, exclude
    made, excluded = to_factor(x), {label_of(value) for value in as_tuple(exclude) if not is_na(value)}
    keeps_missing = not any(map(is_na, as_tuple(exclude)))
    if keeps_missing:  # as a level, which comes last
        made = Factor.from_labels(made.codes % (len(made.levels) + 1), [*made.levels, NA_LEVEL], made.ordered)
    if levels is None:
        made = made.recoded([level for level in made.levels if level not in excluded]) if excluded else made
        made = _replayed(memory, made.without_unused())
    else:
        listed = [level for level in as_tuple(levels) if keeps_missing or not is_na(level)]
        wanted = [NA_LEVEL if is_na(level) else label_of(level) for level in listed if label_of(level) not in excluded]
        if len(set(wanted)) < len(wanted):
            raise ModelError("a level is given twice.")
        made = made.recoded(memory.setdefault("levels", wanted))
    names = list(made.levels)
    if labels is not None:
        given, count = [label_of(label) for label in as_tuple(labels)], len(memory["levels"])
        if len(given) == 1 < count:
            given = [f"{given[0]}{number + 1}" for number in range(count)]
        if len(given) != count:
            raise ModelError(f"there are {count} levels but {len(given)} labels.")
        names[:count] = given
    return Factor.from_labels(made.codes, names, made.ordered if ordered is None else flag("ordered", ordered))


def ordered(memory: Memory, x: Value, levels: Value = None, labels: Value = None, exclude: Value = np.nan) -> Factor:
    return factor(memory, x, levels, labels, exclude, ordered=True)


def relevel(memory: Memory, x: Value, ref: Value) -> Factor:
    """Make a level the baseline. A number is the level's position, as in R."""
    made = to_factor(x)
    if isinstance(ref, tuple) and len(ref) == 1:
        ref = ref[0]
    if "levels" not in memory:
        if isinstance(ref, float) and isinstance(x, Factor) and ref.is_integer() and 1 <= ref <= len(made.levels):
            ref = made.levels[int(ref) - 1]
        if label_of(ref) not in made.levels:
            raise ModelError(f"{label_of(ref)!r} is not one of the levels, {listing(made.levels)}.")
        if made.ordered:
            raise ModelError("an ordered factor has no baseline. Use factor(x, ordered = FALSE) first.")
        memory["levels"] = made.extended_from([label_of(ref)]).levels
    return replace(_replayed(memory, made), origin="factor")


def with_contrast(
    memory: Memory, x: Value, contr: str | None = None, *, base: Value = None, levels: Value = None, n: Value = None
) -> Factor:
    """C(g, sum): a factor with its own contrasts. `base` is the baseline's name or position; `n` counts the levels."""
    made = factor(memory.setdefault("factor", {}), x, levels)
    if n is not None and n != (count := len(memory["factor"]["levels"])):
        raise ModelError(f"the factor has {count} levels, so the contrast's first argument must be {count}.")
    if base is not None:
        if contr not in (None, "treatment"):
            raise ModelError("only treatment contrasts have a baseline.")
        made, contr = relevel(memory.setdefault("base", {}), replace(made, ordered=False), base), "treatment"
    return replace(made, contrast=contr)


def interaction(
    memory: Memory, *factors: Value, drop: Value = None, sep: Value = ".", lex_order: Value = False
) -> Factor:
    """A level for each combination. Those that do not occur never reach a model, but as.numeric() counts them."""
    if not factors or not isinstance(sep, str):
        raise ModelError("it needs at least one column, and text as sep.")
    step = -1 if flag("lex.order", lex_order) else 1
    parts = [to_factor(value) for value in factors][::step]
    made = crossed(parts, lambda levels: sep.join(levels[::step]))
    if "levels" not in memory and (drop is None or not flag("drop", drop)):
        if math.prod(len(part.levels) for part in parts) <= len(made.levels) + MOST_EMPTY_CELLS:
            cells = itertools.product(*(part.levels for part in reversed(parts)))
            made = made.recoded(list(dict.fromkeys(sep.join(cell[::-step]) for cell in cells)))
        elif drop is not None:
            raise ModelError(f"over {MOST_EMPTY_CELLS:,} combinations do not occur. Write drop = TRUE.")
    return _replayed(memory, made)


def cut(
    memory: Memory,
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: Value = False,
    right: Value = True,
    dig_lab: Value = 3.0,
    ordered_result: Value = False,
) -> Value:
    """The interval that each value falls in; `breaks` are the edges, or a number of intervals of equal width."""
    include_lowest, right = flag("include.lowest", include_lowest), flag("right", right)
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
    return Factor.from_labels(codes, names, flag("ordered_result", ordered_result))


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
    infinity = " Inf" if edges[0] == -np.inf else "Inf"  # as R pads it
    for shown in range(digits, max(digits, 17) + 1):
        texts = [f"{edge + 0.0:.{shown}g}".replace("-inf", "-Inf").replace("inf", infinity) for edge in edges]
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
    if constant is None or isinstance(constant, tuple):
        raise ModelError("yes and no must each be a column or one value.")
    return Factor(np.full(n, -1), ()) if is_na(constant) else Factor(np.zeros(n, dtype=np.intp), (label_of(constant),))
