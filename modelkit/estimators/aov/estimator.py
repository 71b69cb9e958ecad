"""The aov estimator."""

from dataclasses import dataclass, replace
from typing import cast

from modelkit.errors import ModelError
from modelkit.estimators.aov.error_model import error_inputs
from modelkit.estimators.aov.results import AovResults, StrataResults
from modelkit.estimators.aov.strata import analyse_strata
from modelkit.estimators.lm import LinearModel
from modelkit.formula.design import Design
from modelkit.formula.recipe import RowInput
from modelkit.formula.terms import Formula


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AnalysisOfVariance(LinearModel):
    """The same fit as `lm`, with the same options, whose summary tests each term after those before it.

    Those options are weights, offset, cov_type, groups and lags; see `LinearModel`.

    `Error(block/plot)` in the formula splits the data into strata: between blocks, between plots in a block, and
    within plots. Each term is tested against the residuals of the strata that it falls in. Such a fit takes no
    weights and no cov_type.

    >>> import modelkit as mk
    >>> round(mk.Model("count ~ spray", mk.datasets.load("InsectSprays"), "aov").fit().fvalue, 1)
    34.7
    >>> paired = mk.Model("extra ~ group + Error(ID)", mk.datasets.load("sleep")).fit()
    >>> float(mk.anova(paired).to_frame().loc[("Within", "group"), "F value"].round(1))
    16.5
    """

    name = "aov"
    abilities = replace(
        LinearModel.abilities,
        strata=True,
        examples=(*LinearModel.abilities.examples, ("y ~ x + g + Error(factor(id))", {})),
    )
    _results = AovResults

    def row_inputs(self, formula: Formula) -> dict[str, RowInput]:
        for option in ("weights", "cov_type"):
            if formula.strata and getattr(self, option, None) is not None:
                raise ModelError(
                    f"A fit with {formula.strata} takes no {option}. Leave one of them out, or fit the strata as "
                    "random terms such as (1 | block)."
                )
        return super().row_inputs(formula) | error_inputs(formula)

    def fit(self, design: Design) -> AovResults | StrataResults:  # type: ignore[override]
        pooled = cast(AovResults, super().fit(design))
        if not design.formula.strata:
            return pooled
        strata, residuals = analyse_strata(pooled)
        return StrataResults(design=design, estimator=self, _pooled=pooled, _strata=strata, _residuals=residuals)
