"""Fit a model again with changes."""

from dataclasses import replace
from typing import Any, TypeVar, cast

from modelkit.analysis.fits import as_fit
from modelkit.errors import ModelError, collect_warnings
from modelkit.formula.nodes import Name
from modelkit.formula.terms import Formula
from modelkit.results.base import Results
from modelkit.results.estimator import Estimator

__all__ = ["update"]

Fit = TypeVar("Fit", bound=Results)


def update(fit: Fit, formula: str | None = None, *, data: object = None, **options: Any) -> Fit:
    """The fit made again with another formula, other data or other options.

    formula: a dot stands for that side of the old formula, as in ". ~ . + x" or "log(.) ~ .".
    data: by default the fit's own. Rows with missing values are dropped anew, so the new fit may use other rows.
    options: those of the fit's estimator; the others keep their values.

    >>> import modelkit as mk
    >>> fit = mk.Model("Sepal.Length ~ Petal.Length * Species", mk.datasets.load("iris")).fit()
    >>> mk.update(fit, ". ~ . - Petal.Length:Species").formula
    'Sepal.Length ~ Petal.Length + Species'
    """
    design = as_fit(fit, "update").design
    if not isinstance(formula, str | None):
        raise ModelError(f"The formula must be text such as '. ~ . + x', not {type(formula).__name__}. Data is data=.")
    if "estimator" in options:
        raise ModelError("update keeps the estimator. For another one, make a new Model(fit.formula, data, name).")
    with collect_warnings() as warnings:
        estimator = fit.estimator._with_options(**options)
        changed = replace(design.formula, own_functions=tuple(estimator.functions or ()))
        changed = changed if formula is None else changed.updated(formula)
    if "contrasts" not in options:
        estimator = without_stale_contrasts(estimator, changed)
    for name, item in design.recipe.inputs.items():
        if data is not None and item.source == Name(f"({name})") and name not in options:
            raise ModelError(f"{name} was given as an array for the old data. Give {name}= again for the new data.")
    estimator, new = fit._prepare_anew(estimator, changed, data)
    new = replace(new, warnings=(*warnings, *new.warnings))
    return cast(Fit, estimator._run(new)._announced())


def without_stale_contrasts(estimator: Estimator, formula: Formula) -> Estimator:
    """The contrasts of a factor that has left the formula go with it."""
    chosen = estimator.contrasts or {}
    kept = {name: kind for name, kind in chosen.items() if {name, str(Name(name))} & set(formula.variables)}
    return estimator if kept == chosen else estimator._with_options(contrasts=kept or None)
