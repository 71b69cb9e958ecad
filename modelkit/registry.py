"""Estimators by name. Each is imported when it is first used."""

import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, overload

from modelkit.errors import ModelError, did_you_mean, listing
from modelkit.estimators import CLASS_NAMES
from modelkit.formula.nodes import Chain
from modelkit.formula.terms import Formula
from modelkit.results.estimator import Estimator, check_option_names, option_names, with_options

ENTRY_POINT_GROUP = "modelkit.estimators"
BY_FORMULA = ("lm", "aov", "glm", "gam", "mixed")  # those that `default_name` chooses among

Kind = TypeVar("Kind", bound=type[Estimator])

_registered: dict[str, type[Estimator] | str] = {}

# For a name from R or statsmodels, whose nearest spelling here would mislead.
_INSTEAD = {
    **dict.fromkeys(("ols", "wls"), "'lm'"),
    **dict.fromkeys(("logit", "logistic", "probit"), "'glm' with family='binomial'"),
    **dict.fromkeys(("lme", "lmer", "glmer", "mixedlm"), "'mixed' with a term such as (1 | g)"),
    "poisson": "'glm' with family='poisson'",
    "rq": "'quantreg'",
}


@overload
def register(name: str, *, replace: bool = False) -> Callable[[Kind], Kind]: ...
@overload
def register(name: str, estimator: type[Estimator] | str, *, replace: bool = False) -> None: ...
def register(
    name: str, estimator: type[Estimator] | str | None = None, *, replace: bool = False
) -> Callable[[Kind], Kind] | None:
    """Make an estimator available under `name`: a class, or "module:Class" to import on first use.

    With the name alone it is a class decorator. A name that is taken is refused unless `replace` is true, or the
    class is the same one defined anew, as when a notebook's cell is run again.
    """
    if not isinstance(name, str) or not name:
        raise ModelError("register takes the name first, as in @register('my_estimator').")

    def add(kind: Kind) -> Kind:
        register(name, kind, replace=replace)
        return kind

    if estimator is None:
        return add
    if name in _registered and not replace and _path(_registered[name]) != _path(estimator):
        raise ModelError(f"An estimator named {name!r} is registered already. Choose another name, or replace=True.")
    _registered[name] = estimator if isinstance(estimator, str) else _checked(name, estimator)
    return None


def available_estimators() -> list[str]:
    """The names of all estimators: built in, registered, and offered by installed packages."""
    _add_entry_points()
    return sorted(_registered)


def find_estimator(name: str) -> type[Estimator]:
    """The class registered under `name`."""
    if name not in _registered and name not in (names := available_estimators()):
        hint = f" Use {_INSTEAD[name.lower()]}." if name.lower() in _INSTEAD else did_you_mean(name, names)
        raise ModelError(f"There is no estimator {name!r}.{hint} There are {listing(names, 40)}.")
    entry = _registered[name]
    if isinstance(entry, str):
        try:
            loaded = pkgutil.resolve_name(entry)
        except Exception as error:
            raise ModelError(f"The estimator {name!r} could not be imported from {entry}: {error!r}") from error
        entry = _registered[name] = _checked(name, loaded)
    return entry


def default_name(formula: Formula, options: dict[str, Any]) -> str:
    """The estimator for a call that names none."""
    method, family = str(options.get("method") or "ML").upper(), str(options.get("family", "gaussian")).lower()
    if formula.smooths and all(isinstance(term, Chain) for term in formula.smooths):
        is_linear = family == "gaussian" and str(options.get("link") or "identity").lower() == "identity"
        has_likelihood = not family.startswith("quasi") and (method == "ML" or (method == "REML" and is_linear))
        if has_likelihood and "neighbors" not in options:
            return "mixed"
    if formula.smooths or method in ("MCMC", "INLA"):
        return "gam"
    return "aov" if formula.strata else "glm" if "family" in options else "lm"


def make_estimator(estimator: object, options: dict[str, Any]) -> Estimator:
    """From a name or an instance, and options."""
    if not isinstance(estimator, str | Estimator):
        raise ModelError(f"estimator must be a name such as 'lm' or an estimator instance, not {estimator!r:.60}.")
    kind = find_estimator(estimator) if isinstance(estimator, str) else type(estimator)
    known = option_names(kind)
    for option in options:
        if option not in (*known, *kind.other_spellings) and (others := _estimators_with_option(option)):
            raise ModelError(
                f"{kind.name} has no option {option!r}. It belongs to {', '.join(others)}: "
                f"Model(formula, data, {others[0]!r}, {option}=...).{did_you_mean(option, known)}"
            )
    if isinstance(estimator, Estimator):
        return with_options(estimator, **options)
    check_option_names(kind, options)
    for field in fields(kind):
        if field.default is MISSING and field.default_factory is MISSING and field.name not in options:
            raise ModelError(f"{kind.name} needs the option {field.name}=.")
    return kind(**options)


def _estimators_with_option(option: str) -> list[str]:
    """The names of the estimators that take `option`."""

    def takes(name: str) -> bool:
        try:
            return option in option_names(find_estimator(name))
        except ModelError:  # a broken plug-in must not hide the message that is being worded
            return False

    return list(filter(takes, available_estimators()))


def _path(estimator: object) -> str:
    return f"{estimator.__module__}:{estimator.__qualname__}" if isinstance(estimator, type) else str(estimator)


def _checked(name: str, kind: object) -> type[Estimator]:
    if not (isinstance(kind, type) and issubclass(kind, Estimator) and is_dataclass(kind)):
        raise ModelError(f"{name!r} must be a subclass of modelkit.plugins.Estimator, not {kind!r:.60}.")
    if kind.__abstractmethods__:
        raise ModelError(f"{kind.__name__} must define fit(self, design).")
    if "__dataclass_fields__" not in vars(kind) and _has_annotations(kind):
        raise ModelError(f"{kind.__name__} needs @dataclass(frozen=True, kw_only=True), to make its fields options.")
    if "name" not in vars(kind):
        kind.name = name
    return kind


def _has_annotations(kind: type) -> bool:
    """Whether the class's own body annotates a name. From Python 3.14 on, reading them evaluates them."""
    try:
        return bool(inspect.get_annotations(kind))
    except NameError:  # one of them names a type that is not defined yet
        return True


@cache
def _add_entry_points() -> None:
    """An installed package cannot take over a name that is in use."""
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINT_GROUP):
        _registered.setdefault(entry.name, entry.value)


for _name, _class_name in CLASS_NAMES.items():
    register(_name, f"modelkit.estimators.{_name}:{_class_name}")
