"""The table of functions that a formula may call. Nothing else can be called."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from modelkit.errors import ModelError, check_count, check_number, warn
from modelkit.formula import bases, categorical, reductions
from modelkit.formula.dates import ISO_FORMATS, as_days, parse_dates, written_date
from modelkit.formula.factor import Factor, label_of
from modelkit.formula.known import Memory
from modelkit.formula.values import (
    MAX_SEQUENCE,
    Matrix,
    Value,
    as_tuple,
    combine,
    elementwise,
    flag,
    is_text,
    is_variable,
    missing_rows,
    numbers,
    sequence,
)
from modelkit.numerics.arrays import FloatArray
from modelkit.report.numbers import rounded

_KEYWORD_SPELLINGS = {
    "from": "start",
    "length": "length_out",
    "include_intercept": "intercept",
    "reference": "base",
    "decimals": "digits",
}


@dataclass(frozen=True)
class Function:
    """Its parameters stand in R's order. One of R's that is left out is refused."""

    call: Callable[..., Value]
    learns: bool = False  # its first argument is the memory that it replays on new data
    takes_labels: bool = False  # a column reaches it unconverted, so that dates and long ids make exact levels

    def apply(self, memory: Memory | None, keywords: Sequence[str | None], values: Sequence[Any]) -> Value:
        positional: list[Any] = [memory] if self.learns else []
        named: dict[str, Value] = {}
        for keyword, value in zip(keywords, values, strict=True):
            if keyword is None:
                positional.append(value)
            elif (parameter := _parameter(keyword)) in named:
                raise ModelError(f"{keyword} is given twice.")
            else:
                named[parameter] = value
        try:
            return self.call(*positional, **named)
        except TypeError:
            signature = inspect.signature(self.call)
            try:
                signature.bind(*positional, **named)
            except TypeError as error:
                listed = ("..." if p.kind is p.VAR_POSITIONAL else p.name for p in signature.parameters.values())
                spelt = [name.replace("_", ".").replace("start", "from") for name in listed][self.learns :]
                raise ModelError(f"{str(error).replace('_', '.')}. It takes ({', '.join(spelt)}).") from None
            raise


def _parameter(keyword: str) -> str:
    plain = keyword.lower().replace(".", "_")
    return _KEYWORD_SPELLINGS.get(plain, plain)


def _one_argument(ufunc: Callable[[FloatArray], Any]) -> Function:
    return Function(lambda x: elementwise(ufunc, x))


def _parallel(plain: np.ufunc, skipping: np.ufunc) -> Function:
    def extreme(*values: Value, na_rm: Value = False) -> Value:
        ufunc = skipping if flag("na.rm", na_rm) else plain
        return elementwise(lambda *x: ufunc.reduce(np.broadcast_arrays(*x)), *values)

    return Function(extreme)


def _log(x: Value, base: Value = None) -> Value:
    return elementwise(np.log, x) if base is None else elementwise(lambda a, b: np.log(a) / np.log(b), x, base)


def _round(x: Value, digits: Value = 0.0) -> Value:
    places = check_count("digits", digits, least=-300)
    return elementwise(lambda values: rounded(values, places), x)


def _seq(start: Value = 1.0, to: Value = None, by: Value = None, length_out: Value = None) -> Value:
    step = None if by is None else check_number("by", by)
    if length_out is None:
        return sequence(start, to, step)
    count, first = check_count("length.out", length_out), check_number("from", start)
    if to is not None and by is not None:
        raise ModelError("give only two of to, by and length.out.")
    if count > MAX_SEQUENCE:
        raise ModelError(f"a sequence has at most {MAX_SEQUENCE:,} values.")
    last = first + (1 if step is None else step) * (count - 1) if to is None else check_number("to", to)
    return tuple(np.linspace(first, last, count).tolist())


def _is_na(x: Value) -> Factor:
    if not is_variable(x):
        raise ModelError("it needs a column, and is given a constant.")
    return Factor.from_logical(missing_rows(x if isinstance(x, Factor | Matrix) else numbers(x)))


def _as_date(x: Value, format: Value = None, *, origin: Value = None) -> Value:
    """Days since 1970: from dates, from text or digits in a format, or from days since an origin."""
    if isinstance(x, np.ndarray) and x.dtype.kind == "M":
        if origin is not None:
            raise ModelError("it holds dates already, so it takes no origin.")
        return np.floor(as_days(x))
    if isinstance(format, str) and "%" not in format and origin is None:  # for numbers, R's second is the origin
        format, origin = None, format
    if format is None and not (isinstance(x, Factor) or is_text(x)):
        if (numbers(x) >= 10_000_000).any():
            warn(
                "as.Date() takes a number as a count of days. For dates such as 20240131, add format = '%Y%m%d'.",
                "dates-as-numbers",
            )
        first = written_date(origin) if isinstance(origin, str) else origin or 0.0
        return elementwise(lambda days, since: np.floor(days + since), x, first)
    if origin is not None or not isinstance(format, str | None):
        raise ModelError("the format must be text such as '%d/%m/%Y', and only a count of days has an origin.")
    column = categorical.to_factor(x).without_unused() if is_variable(x) else None
    texts = [label_of(item) for item in as_tuple(x)] if column is None else column.levels
    days = parse_dates(texts, ISO_FORMATS if format is None else [format])
    if np.isnan(days).all() if column is not None and texts else np.isnan(days).any():
        raise ModelError(
            f"{texts[int(np.argmax(np.isnan(days)))]!r} is not a date in the format {format or ISO_FORMATS[0]!r}. "
            "Give the one that it has, as in format = '%d/%m/%Y'."
        )
    return combine(tuple(days.tolist())) if column is None else column.mapped(days)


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
    "sinpi": lambda x: special.sindg(180 * x),  # exactly 0 at whole numbers
    "cospi": lambda x: special.cosdg(180 * x),
    "offset": np.positive,
}

FUNCTIONS: dict[str, Function] = {
    **{name: _one_argument(ufunc) for name, ufunc in _UFUNCS.items()},
    **{name: Function(call, learns=True) for name, call in reductions.REDUCTIONS.items()},
    "I": Function(lambda x: x),
    "log": Function(_log),
    "round": Function(_round),
    "atan2": Function(lambda y, x: elementwise(np.arctan2, y, x)),
    "np.power": Function(lambda x, p: elementwise(np.power, x, p)),
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "c": Function(combine),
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

CONSTANTS: dict[str, Value] = {"pi": np.pi, "np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "T": True, "F": False}


def find_function(name: str) -> Function | None:
    """The built-in function of this name, in R's spelling or numpy's."""
    name = name.replace("numpy.", "np.", 1)
    bare = next((name.removeprefix(prefix) for prefix in _PREFIXES if name.startswith(prefix)), name)
    return FUNCTIONS.get(_OTHER_NAMES.get(name, name)) or FUNCTIONS.get(_OTHER_NAMES.get(bare, bare))
