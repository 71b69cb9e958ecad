"""The table of functions that a formula may call. Nothing else can be called."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from modelkit.errors import ModelError, check_count
from modelkit.formula import bases, categorical
from modelkit.formula.factor import Factor
from modelkit.formula.known import Known, Memory, known
from modelkit.formula.values import (
    MAX_SEQUENCE,
    Matrix,
    Value,
    as_tuple,
    date_number,
    elementwise,
    is_variable,
    missing_rows,
    numbers,
    sequence,
)
from modelkit.numerics.arrays import FloatArray
from modelkit.report.numbers import rounded


@dataclass(frozen=True)
class Function:
    call: Callable[..., Value]
    learns: bool = False  # its first argument is the memory that it replays on new data
    takes_labels: bool = False  # a column reaches it unconverted, so that dates and long ids make exact levels


def _one_argument(ufunc: Callable[[FloatArray], Any]) -> Function:
    return Function(lambda x: elementwise(ufunc, x))


def _statistic(memory: Memory, x: Value, find: Callable[[Known], Value]) -> Value:
    """A statistic of the values that are not missing. It is learnt in the fit, and stays the same on new data."""
    if "constant" not in memory:
        memory["constant"] = find(known(memory, np.atleast_1d(numbers(x))))
    constant: Value = memory["constant"]
    return constant


def _reduction(find: Callable[[Known], Any]) -> Function:
    return Function(lambda memory, x, na_rm=True: _statistic(memory, x, lambda k: float(find(k))), learns=True)


def _parallel(ufunc: np.ufunc) -> Function:
    return Function(lambda *values: elementwise(lambda *x: ufunc.reduce(np.broadcast_arrays(*x)), *values))


def _log(x: Value, base: Value = None) -> Value:
    return elementwise(np.log, x) if base is None else elementwise(lambda a, b: np.log(a) / np.log(b), x, base)


def _round(x: Value, digits: Value = 0.0) -> Value:
    places = check_count("digits", digits, least=-300)
    return elementwise(lambda values: rounded(values, places), x)


def _combine(*values: Value) -> Value:
    items = tuple(item for value in values for item in as_tuple(value))
    return items[0] if len(items) == 1 else items


def _seq(start: Value, to: Value, by: float | None = None, length_out: Value = None) -> Value:
    if length_out is None:
        return sequence(start, to, by)
    count = check_count("length.out", length_out)
    if count > MAX_SEQUENCE or is_variable(start) or is_variable(to):
        raise ModelError(f"a sequence runs between two numbers, and has at most {MAX_SEQUENCE:,} values.")
    return tuple(np.linspace(float(numbers(start)), float(numbers(to)), count).tolist())


def _quantile(memory: Memory, x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> Value:
    return _statistic(memory, x, lambda k: _combine(tuple(k.quantiles(numbers(as_tuple(probs))).tolist())))


def _is_na(x: Value) -> Factor:
    return Factor.from_logical(missing_rows(x if isinstance(x, Factor | Matrix) else numbers(x)))


def _as_date(x: Value) -> Value:
    if isinstance(x, Factor):
        return x.mapped([date_number(level) for level in x.levels])
    return date_number(x) if isinstance(x, str) else elementwise(np.floor, x)


_UFUNCS: dict[str, Callable[[FloatArray], Any]] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "trunc", "square")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ceiling": np.ceil,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
    "cbrt": np.cbrt,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
    "sinpi": lambda x: np.sin(np.pi * x),
    "cospi": lambda x: np.cos(np.pi * x),
    "offset": np.positive,
}

FUNCTIONS: dict[str, Function] = {
    **{name: _one_argument(ufunc) for name, ufunc in _UFUNCS.items()},
    "mean": _reduction(lambda k: k.mean()),
    "median": _reduction(lambda k: k.quantiles(np.array([0.5]))[0]),
    "min": _reduction(lambda k: k.ends()[0]),
    "max": _reduction(lambda k: k.ends()[1]),
    "sum": _reduction(lambda k: k.total()),
    "sd": _reduction(lambda k: np.sqrt(k.variance(1))),
    "var": _reduction(lambda k: k.variance(1)),
    "np.std": _reduction(lambda k: np.sqrt(k.variance(0))),
    "np.var": _reduction(lambda k: k.variance(0)),
    "quantile": Function(_quantile, learns=True),
    "I": Function(lambda x: x),
    "log": Function(_log),
    "round": Function(_round),
    "atan2": Function(lambda y, x: elementwise(np.arctan2, y, x)),
    "np.power": Function(lambda x, p: elementwise(np.power, x, p)),
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "c": Function(_combine),
    "seq": Function(_seq),
    "is.na": Function(_is_na),
    "ifelse": Function(categorical.ifelse),
    "as.numeric": Function(categorical.as_numeric, learns=True),
    "as.integer": Function(lambda memory, x: elementwise(np.trunc, categorical.as_numeric(memory, x)), learns=True),
    "as.character": Function(categorical.as_character, takes_labels=True),
    "as.Date": Function(_as_date),
    "scale": Function(bases.scale, learns=True),
    "center": Function(lambda memory, x: bases.scale(memory, x, scale=False), learns=True),
    "poly": Function(bases.poly, learns=True),
    "bs": Function(bases.bs, learns=True),
    "ns": Function(bases.ns, learns=True),
    "cut": Function(categorical.cut, learns=True),
    "factor": Function(categorical.factor, learns=True, takes_labels=True),
    "ordered": Function(categorical.ordered, learns=True, takes_labels=True),
    "relevel": Function(categorical.relevel, learns=True, takes_labels=True),
    "interaction": Function(categorical.interaction, learns=True, takes_labels=True),
    "C": Function(categorical.with_contrast, learns=True, takes_labels=True),
}
_OTHER_NAMES = {
    "as.factor": "factor",
    "as.ordered": "ordered",
    "as.double": "as.numeric",
    "np.where": "ifelse",
    "np.minimum": "pmin",
    "np.maximum": "pmax",
    "np.ceil": "ceiling",
    "np.absolute": "abs",
    **{f"np.arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
}
_PREFIXES = ("np.", "splines::", "stats::", "base::")

KEYWORD_SPELLINGS = {"from": "start", "length": "length_out", "include_intercept": "intercept", "reference": "base"}
CONSTANTS: dict[str, Value] = {"pi": np.pi, "np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "T": True, "F": False}


def find_function(name: str) -> Function | None:
    """The built-in function of this name, in R's spelling or numpy's."""
    name = name.replace("numpy.", "np.", 1)
    bare = next((name.removeprefix(prefix) for prefix in _PREFIXES if name.startswith(prefix)), name)
    return FUNCTIONS.get(_OTHER_NAMES.get(name, name)) or FUNCTIONS.get(_OTHER_NAMES.get(bare, bare))
