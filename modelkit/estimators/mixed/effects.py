"""The groups' effects as frames, and their share in the variance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, did_you_mean, listing
from modelkit.estimators.mixed.prediction import MixedPredictor, MixedResponse, error_band
from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.estimators.mixed.terms import RandomTerm
from modelkit.formula.columns import Layout
from modelkit.formula.design import Design, Rows
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import FloatArray

# A binary outcome is the sign of η plus an error, which has this variance.
LATENT_VARIANCES = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6, "cauchit": math.nan}


def by_grouping(solution: MixedSolution) -> dict[str, tuple[list[int], list[str]]]:
    """Under each grouping's name, its terms and their effects."""
    found: dict[str, tuple[list[int], list[str]]] = {}
    for j in solution.problem.shown_order:
        term = solution.problem.terms[j]
        own, names = found.setdefault(term.bar.group_name, ([], []))
        own.append(j)
        names += term.names
    return found


def frames(solution: MixedSolution, values: Sequence[FloatArray]) -> dict[str, pd.DataFrame]:
    """From an array of effects by groups for each term."""
    terms = solution.problem.terms
    return {
        name: pd.DataFrame(np.vstack([values[j] for j in own]).T, list(terms[own[0]].groups.levels), names)
        for name, (own, names) in by_grouping(solution).items()
    }


def find_effects(solution: MixedSolution, name: object) -> list[tuple[int, int]]:
    """The term and the place in it of each effect that has this label, or is written so, or has this variable."""
    terms, wanted = solution.problem.terms, "".join(str(name).split())
    spellings: list[Callable[[RandomTerm, int], list[str]]] = [
        lambda term, k: [term.labels[k]],
        lambda term, k: [term.bar.text, term.bar.text[1:-1]],
        lambda term, k: [term.bar.group_name.strip("`")],
        lambda term, k: [variable.strip("`") for variable in term.variables[k]],
    ]
    places = [(j, k) for j, term in enumerate(terms) for k in range(len(term.columns))]
    for spelt in spellings:
        if found := [
            (j, k) for j, k in places if name is None or wanted in ("".join(x.split()) for x in spelt(terms[j], k))
        ]:
            return found
    labels = solution.problem.labels
    raise ModelError(f"There is no random term {name!r}.{did_you_mean(name, labels)} The fit has {listing(labels)}.")


def effect_frame(predictor: MixedPredictor, name: str, newdata: object, alpha: float) -> pd.DataFrame:
    solution, design = predictor.solution, predictor.solution.problem.design
    (j, k), *others = find_effects(solution, name)
    terms, term = solution.problem.terms, solution.problem.terms[j]
    if others:
        raise ModelError(
            f"{name!r} could be any of {listing(terms[a].labels[b] for a, b in [(j, k), *others])}. Name one of them."
        )
    inputs = term.inputs_of(k)
    if newdata is None:
        codes, first = np.unique(term.groups.codes, return_index=True)
        values = np.ones(len(codes))
        shown = {name: design.inputs[name][first] if name in term.bar.group_inputs else values for name in inputs}
    else:
        rows = _rows_with(design, inputs, newdata)
        unread = {name: design.inputs[name][np.zeros(rows.n, dtype=int)] for name in term.bar.row_inputs()}
        shown, codes, values = (
            dict(rows.inputs),
            predictor.codes(term, rows),
            term.values(unread | dict(rows.inputs), rows.n)[k],
        )
    owners = solution.problem.effects.owners
    effects = [
        (codes * (owner == owners[j]), np.zeros((len(t.columns), len(codes))))
        for t, owner in zip(terms, owners, strict=True)
    ]
    effects[j][1][k], fixed = values, np.zeros((len(codes), len(solution.at.coef)))
    band = error_band(
        predictor, values * solution.modes[j][k, codes], lambda near: near.error_variances(fixed, effects), alpha
    )
    columns: dict[str, Any] = {}
    for key, value in shown.items():
        label = str(design.recipe.inputs[key].source).strip("`")
        columns["." * (label in band) + label] = (
            value.to_pandas() if isinstance(value, Factor) else value if isinstance(value, np.ndarray) else values
        )
    frame = pd.DataFrame(columns | band)
    return (
        frame
        if newdata is None
        else frame.set_axis(rows.positions).reindex(range(len(rows.data))).set_axis(rows.data.index)
    )


def _rows_with(design: Design, inputs: Sequence[str], newdata: object) -> Rows:
    """New rows that have only these inputs."""
    formula = replace(design.formula, terms=(), variables={}, offsets=(), intercept=True)
    recipe = replace(design.recipe, formula=formula, inputs={name: design.recipe.inputs[name] for name in inputs})
    return replace(design, recipe=recipe, layout=Layout.learn(formula, {}, {})).new_rows(newdata)


def variance_shares(response: MixedResponse) -> FloatArray:
    """Of the fixed effects, the random effects and the errors (Nakagawa, Johnson and Schielzeth, 2017)."""
    solution, design, family, counted = response.predictor.solution, response.design, response.family, response.counted
    fixed = np.var((design.matrix @ solution.coef)[counted], ddof=1)
    terms = enumerate(solution.problem.terms)
    random = sum(solution.new_variances(j, term.values(design.inputs, design.n))[counted].mean() for j, term in terms)
    if response.is_linear:
        errors = np.mean(np.broadcast_to(response.noise_variance(design), design.n)[counted])
    elif family.link.name in LATENT_VARIANCES:
        errors = LATENT_VARIANCES[family.link.name]
    else:  # by the delta method at the mean response, or for a logarithm as if the response were log-normal
        mean = np.array([response.outcome.mean()])
        errors = (response.scale * family.variance(mean) / family.link.slope(family.link.link(mean)) ** 2)[0]
        errors = np.log1p(errors) if family.link.name == "log" else errors
    return np.asarray(np.array([fixed, random, errors]) / (fixed + random + errors))
