"""Mixed models are compared by their marginal likelihoods, in which the random effects are integrated out.

The deviance given the fitted effects would not do: they take the place of any predictor that varies between groups.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from modelkit.errors import ModelError, check_choice
from modelkit.numerics.distributions import chi2_pvalue
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.abilities import RandomEffects
from modelkit.results.base import Likelihood, Results, likelihood_of


def is_mixed(fit: Results) -> bool:
    effects = fit.find(RandomEffects)
    return bool(effects and effects.marginal_likelihood)


def is_integrated(fit: Results) -> bool:
    effects = fit.find(RandomEffects)
    return bool(effects and effects.is_integrated)


def has_marginal_likelihood(fit: Results) -> bool:
    return bool(likelihood_of(fit)) and (is_mixed(fit) or not fit.assumptions.restricted)


def marginal_figures(fit: Results) -> dict[str, float]:
    """Under lme4's names."""
    assert isinstance(fit, Likelihood)
    effects = fit.find(RandomEffects)
    llf, count = effects.marginal_likelihood() if effects and effects.marginal_likelihood else (fit.llf, fit.n_params)
    aic, bic = 2 * count - 2 * llf, count * float(np.log(fit.nobs)) - 2 * llf
    return {"npar": count, "AIC": aic, "BIC": bic, "logLik": llf, "deviance": -2 * llf}


def mixed_table(fits: Sequence[Results], test: str | None, heading: str) -> Table:
    """Likelihood ratio tests of nested fits, each against the one before it."""
    is_ratio = test is None or check_choice("test", test, ("F", "LRT", "Chisq", "Wald")) in ("LRT", "Chisq")
    if not (is_ratio and all(map(has_marginal_likelihood, fits))):
        raise ModelError(
            "Mixed models are compared by a likelihood ratio, for which each fit needs a full likelihood. "
            "For F or Wald tests, give the larger fit to anova, drop1 or wald_test."
        )
    rows = [marginal_figures(fit) for fit in fits]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    added = np.diff(columns["npar"], prepend=np.nan)
    ratio = np.maximum(2 * np.diff(columns["logLik"], prepend=np.nan) * np.sign(added), 0)
    ratio[added == 0] = np.nan
    columns |= {"Chisq": ratio, "Df": added, "Pr(>Chisq)": chi2_pvalue(ratio, np.abs(added))}
    footer = "The likelihoods are marginal, and the fits are by ML."
    if any(set(a.design.formula.smooths) != set(b.design.formula.smooths) for a, b in pairwise(fits)):
        footer += "\nThe test of a variance is conservative, as 0 is the edge of its range."
    return anova_table([str(number + 1) for number in range(len(fits))], columns, heading=heading, footer=footer)
