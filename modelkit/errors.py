"""The library's one error and one warning, and the checks that word them."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class ModelError(ValueError):
    """A formula, data set or option that cannot be used. The message names the cause and a remedy."""


class ModelWarning(UserWarning):
    """A result that needs a second look. A warning about a fit is also printed in its summary.

    Its `code`, such as "not-converged", names the kind of trouble, so that a program need not read the text.
    """

    @property
    def code(self) -> str:
        return Notice.of(self.args[0] if self.args else "").code


class Notice(str):
    """The text of a warning, with its code."""

    code: str

    @staticmethod
    def of(message: object, code: str = "other") -> "Notice":
        """A notice that is passed on keeps the code that it has."""
        if isinstance(message, Notice):
            return message
        notice = Notice(message)
        notice.code = code
        return notice


_collected: ContextVar[list[Notice] | None] = ContextVar("collected_warnings", default=None)


def warn(message: str, code: str = "other") -> None:
    """Raise a ModelWarning at the user's line, or keep it for the summary while a model is being fitted."""
    collected, notice = _collected.get(), Notice.of(message, code)
    if collected is None:
        warnings.warn(notice, ModelWarning, stacklevel=_depth_of_user_code())
    elif notice not in collected:
        collected.append(notice)


@contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """Gather the messages given to `warn` in a list, instead of raising them."""
    messages: list[Notice] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def _depth_of_user_code() -> int:
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("modelkit", "functools", "contextlib"):
        frame, depth = frame.f_back, depth + 1
    return depth


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(str(item)[:60]) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    """'1 row' or '3 rows'."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def did_you_mean(name: object, candidates: Iterable[str]) -> str:
    """A sentence that suggests the nearest candidate, with a leading space; empty if none is near."""
    by_lower = {candidate.lower(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(str(name)[:100].lower(), by_lower, n=1)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def check_choice(option: str, value: object, choices: Iterable[str]) -> str:
    """The choice that `value` spells, in any case."""
    choices = list(choices)
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise ModelError(f"{option}={value!r:.80} is not one of {listing(choices, 30)}.{did_you_mean(value, choices)}")


def check_number(option: str, value: object, *, above: float = -math.inf, below: float = math.inf) -> float:
    """`value` as a finite float strictly between the bounds."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and above < float(value) < below:
        return float(value)
    bounds = [f" {side} {bound:g}" for side, bound in (("above", above), ("below", below)) if math.isfinite(bound)]
    raise ModelError(f"{option} must be a finite number{' and'.join(bounds)}, not {value!r:.80}.")


def check_count(option: str, value: object, *, least: int = 1, most: float = math.inf) -> int:
    """`value` as a whole number from `least` to `most`."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    if whole and isinstance(value, numbers.Real) and float(value) >= least:
        if float(value) > most:
            raise ModelError(f"{option} can be at most {most:,}, not {value!r:.80}.")
        return int(float(value))
    raise ModelError(f"{option} must be a whole number of at least {least}, not {value!r:.80}.")


def check_flag(option: str, value: object) -> bool:
    """`value` as True or False. Text is refused, since "False" would count as true."""
    if isinstance(value, bool) or type(value).__name__ == "bool":  # numpy's has the same name
        return bool(value)
    raise ModelError(f"{option} must be True or False, not {value!r:.80}.")


def check_alpha(alpha: object) -> float:
    """The error rate of an interval. A confidence level such as 0.95 is legal, but seldom meant."""
    rate = check_number("alpha", alpha, above=0, below=1)
    if rate >= 0.8:
        warn(
            f"alpha={rate:g} gives a {100 * (1 - rate):g}% interval. For {100 * rate:g}%, pass alpha={1 - rate:g}.",
            "alpha-as-level",
        )
    return rate
