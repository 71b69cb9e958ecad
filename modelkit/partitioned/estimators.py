"""Which models can be fitted to a Dask DataFrame."""

import pkgutil

import dask.dataframe as dd
from dask.dataframe.utils import make_meta

from modelkit.errors import ModelError
from modelkit.formula.frame import Frame
from modelkit.formula.nodes import Node
from modelkit.formula.recipe import Recipe
from modelkit.formula.terms import Formula
from modelkit.partitioned.passes import needs_memory
from modelkit.results.estimator import Estimator, make_recipe, options_of

# By the class itself: a plug-in that derives from one of them has a `fit` of its own, which needs the rows.
FITTERS = {
    "modelkit.estimators.lm": "modelkit.partitioned.linear:fit_linear",
    "modelkit.estimators.aov.estimator": "modelkit.partitioned.linear:fit_linear",
    "modelkit.estimators.glm.estimator": "modelkit.partitioned.glm:fit_glm",
    "modelkit.estimators.gam.estimator": "modelkit.partitioned.gam:fit_gam",
}


def recipe_for(estimator: Estimator, formula: Formula, data: dd.DataFrame) -> Recipe:
    """The recipe, unless the model needs the rows in memory. Nothing is read before the refusal."""
    if type(estimator).__module__ not in FITTERS:
        raise ModelError(f"{needs_memory(estimator.name)} Only lm, aov, glm and gam fit it as it is.")
    estimator.check_formula(formula)
    if formula.strata:
        raise needs_memory(str(formula.strata))
    if options_of(estimator).get("cov_type") == "HAC":
        raise needs_memory("cov_type='HAC'")
    if estimator.name == "gam":
        pkgutil.resolve_name("modelkit.partitioned.gam:check_model")(estimator, formula)
    for name, item in estimator.row_inputs(formula).items():
        if not isinstance(item.source, str | Node):
            raise ModelError(
                f"With a Dask DataFrame, {name} must be a column's name. Add the column with data.assign(), first."
            )
    return make_recipe(estimator, formula, Frame.of(make_meta(data)))
