"""The covariance behind the marginal means of a fit with Error()."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modelkit.errors import ModelError, collect_warnings
from modelkit.estimators.aov.error_model import error_formula, input_name
from modelkit.estimators.aov.strata import Stratum
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.covariance import Covariance
from modelkit.results.base import fit_to
from modelkit.results.linear import LinearResults
from modelkit.results.parameters import Parameters, Satterthwaite
from modelkit.results.predictor import Predictor
from modelkit.results.regression import RegressionResults


def basis_of_means(
    pooled: LinearResults, strata: Sequence[Stratum], is_nested: bool
) -> tuple[Parameters, Predictor, str]:
    """Least squares, if the design is balanced within one outermost factor; otherwise the mixed model of the strata."""
    used = [stratum for stratum in strata if len(stratum.columns) or stratum is strata[0]]
    orthogonal = sum(len(stratum.columns) for stratum in strata) == pooled.df_model
    is_balanced = orthogonal and is_nested and not any(map(np.ptp, _cell_sizes(pooled.design).values()))
    if is_balanced and pooled.design.formula.intercept and all(stratum.df_resid for stratum in used):
        return _summed_over_strata(pooled, used), pooled.predictor, ""
    mixed = _mixed_model(pooled)
    note = f"The means are not those of least squares, but of the mixed model\n  {mixed.formula}"
    return mixed.parameters, pooled.predictor, note


def _cell_sizes(design: Design) -> dict[str, IntArray]:
    """For each error term that is made of factors, the number of rows in each of its cells."""
    sizes: dict[str, IntArray] = {}
    for term in error_formula(design.formula).terms:
        values = [design.inputs[input_name(label)] for label in term]
        if all(isinstance(value, Factor) for value in values):
            sizes[":".join(term)] = np.unique([value.codes for value in values], axis=1, return_counts=True)[1]
    return sizes


def _summed_over_strata(pooled: LinearResults, strata: Sequence[Stratum]) -> Parameters:
    """If no contrast is estimated in two strata, the covariance is a sum of independent shares, each with its df."""
    design, shares = pooled.design, []
    centre = design.matrix.transpose_times(np.full(design.n, 1 / design.n))
    for stratum in strata:
        root = np.zeros((design.matrix.p, len(stratum.columns) + 1))
        root[~pooled.parameters.aliased, 1:] = stratum.pooled_root
        root[0] = -centre[1:] @ root[1:]  # the intercept is the grand mean less the other terms at their centre
        root[0, 0] = design.n**-0.5 if stratum is strata[0] else 0
        shares.append(root * np.sqrt(stratum.scale))
    owners = np.repeat(np.arange(len(strata)), [share.shape[1] for share in shares])
    errors: FloatArray = np.array([np.diag(owners == j) * np.sqrt(2 / s.df_resid) for j, s in enumerate(strata)])
    root = np.hstack(shares)
    return replace(pooled.parameters, cov=Covariance(root), freedom=Satterthwaite(root, errors.copy, decimals=8))


def _mixed_model(pooled: LinearResults) -> RegressionResults:
    """A random intercept for each error term, but for one that tells all rows apart, which is the residual."""
    from modelkit.estimators.mixed import MixedModel

    design, sizes = pooled.design, _cell_sizes(pooled.design)
    for label in error_formula(design.formula).labels:
        if label not in sizes:
            raise ModelError(f"Means need factors in Error(), and {label} is numeric. Write factor() around it.")
    bars = [f"(1 | {label})" for label, counts in sizes.items() if counts.max() > 1]
    formula = replace(design.formula, strata=None).updated(" + ".join([". ~ .", *bars]))
    options = pooled.estimator
    offset = design.recipe.inputs["offset"].source if "offset" in design.inputs else None
    estimator = MixedModel(contrasts=options.contrasts, functions=options.functions, offset=offset and offset.name)
    with collect_warnings():  # the fit has given those about the data
        fit = fit_to(*estimator.prepare_design(formula, design.data.take(design.positions)))
    assert isinstance(fit, RegressionResults)
    return fit
