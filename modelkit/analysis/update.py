"""Fit a model again with changes."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from modelkit.analysis.gate import admit
from modelkit.errors import ModelError, collect_warnings, listing, warn
from modelkit.formula.nodes import Name
from modelkit.formula.terms import Formula
from modelkit.registry import BY_FORMULA, default_name, find_estimator, make_estimator
from modelkit.results.base import Results, announced, fit_to
from modelkit.results.estimator import Estimator, chosen_options, option_names, options_of, with_options
from modelkit.results.storage import storage_of

__all__ = ["update"]

_MEANT_ALIKE = {"contrasts", "missing", "functions", "weights", "offset", "family", "link"}  # by every estimator


def update(
    fit: Results,
    formula: str | None = None,
    *,
    data: object = None,
    estimator: str | Estimator | None = None,
    **options: Any,
) -> Any:
    """The fit made again with another formula, other data, other options or another estimator.

    formula: a dot stands for that side of the old formula, as in ". ~ . + x" or "log(.) ~ .".
    data: by default the fit's own. Rows with missing values are dropped anew, so the new fit may use other rows.
    estimator: by default the fit's own, or the one that `Model` would choose if the formula or a family needs another.
    options: those of the estimator; the others keep their values, as far as the estimator has them.

    >>> import modelkit as mk
    >>> fit = mk.Model("Sepal.Length ~ Petal.Length * Species", mk.datasets.load("iris")).fit()
    >>> mk.update(fit, ". ~ . - Petal.Length:Species").formula
    'Sepal.Length ~ Petal.Length + Species'
    >>> mk.update(fit, ". ~ s(Petal.Length) + Species").estimator.name
    'gam'
    """
    design, old = admit(fit, "update").design, fit.estimator
    if not isinstance(formula, str | None):
        raise ModelError(f"The formula must be text such as '. ~ . + x', not {type(formula).__name__}. Data is data=.")
    with collect_warnings() as warnings:
        functions = options.get("functions", (estimator if isinstance(estimator, Estimator) else old).functions)
        changed = replace(design.formula, own_functions=tuple(functions if isinstance(functions, dict) else ()))
        changed = changed if formula is None else changed.updated(formula)
        chosen = _next_estimator(old, estimator, changed, options)
    if "contrasts" not in options:
        chosen = without_stale_contrasts(chosen, changed)
    for name, item in design.recipe.inputs.items():
        if data is not None and item.source == Name(f"({name})") and name in set(option_names(chosen)) - set(options):
            raise ModelError(f"{name} was given as an array for the old data. Give {name}= again for the new data.")
    chosen, new = storage_of(design).prepare(design, chosen, changed, data)
    return announced(fit_to(chosen, replace(new, warnings=(*warnings, *new.warnings))))


def _next_estimator(old: Estimator, wanted: object, formula: Formula, options: dict[str, Any]) -> Estimator:
    if wanted is None and _needs_another(old, formula, options):
        wanted = default_name(formula, chosen_options(old) | options)
        if "method" in options and "method" in option_names(old) and wanted in ("lm", "glm"):
            wanted = "gam"  # which has the methods of a mixed model without needing a random term
    if wanted is None or wanted == old.name:
        return with_options(old, **options)
    given = chosen_options(old)
    new = _with_shared(wanted, given, options) if isinstance(wanted, str) else make_estimator(wanted, options)
    expected = {*_MEANT_ALIKE, "cov_type", *(option_names(new) if isinstance(wanted, str) else ())}
    missed, now = expected - {"method", *options, *chosen_options(new)}, options_of(new)
    if lost := [name for name, value in given.items() if name in missed and now.get(name) != value]:
        warn(f"The new fit by {new.name} is made without the old fit's {listing(lost)}.", "option-dropped")
    return new


def _with_shared(name: str, given: dict[str, Any], options: dict[str, Any]) -> Estimator:
    """The estimator of this name, with as many of the `given` options as it accepts."""
    shared = {k: v for k, v in given.items() if k in option_names(find_estimator(name))}
    for left_behind in ((), ("cov_type", "lags", "method")):  # their values may mean nothing to the new estimator
        with suppress(ModelError):
            return make_estimator(name, {k: v for k, v in shared.items() if k not in left_behind} | options)
    return make_estimator(name, {k: v for k, v in shared.items() if k in _MEANT_ALIKE} | options)


def _needs_another(estimator: Estimator, formula: Formula, options: dict[str, Any]) -> bool:
    """Only an estimator that `Model` may choose by itself gives way. Another would become a different kind of model."""
    if estimator.name not in BY_FORMULA:
        return False
    if estimator.name == "mixed":
        return default_name(formula, chosen_options(estimator) | options) != "mixed"
    try:
        estimator.check_formula(formula)
    except ModelError:
        return True
    return "family" in options and "family" not in option_names(estimator)


def without_stale_contrasts(estimator: Estimator, formula: Formula) -> Estimator:
    """The contrasts of a factor that has left the formula go with it."""
    chosen = estimator.contrasts or {}
    kept = {name: kind for name, kind in chosen.items() if {name, str(Name(name))} & set(formula.variables)}
    return estimator if kept == chosen else with_options(estimator, contrasts=kept or None)
