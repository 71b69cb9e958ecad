"""Formula-driven statistical modelling: R's formulas, numbers and print-outs under statsmodels' names.

>>> import modelkit as mk
>>> fit = mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit()
>>> summary = fit.summary()
"""

import pkgutil as _pkgutil
import typing as _typing

from modelkit.errors import ModelError, ModelWarning
from modelkit.model import Model
from modelkit.registry import available_estimators, register
from modelkit.results.base import Results

if _typing.TYPE_CHECKING:
    from modelkit import correlation, datasets, estimators, plugins, spatial, stats, testing, timeseries, variance
    from modelkit.analysis.anova import anova
    from modelkit.analysis.bayes_factor import bayes_factor
    from modelkit.analysis.bootstrap import bootstrap
    from modelkit.analysis.compare import compare
    from modelkit.analysis.deletions import drop1
    from modelkit.analysis.influence import influence, vif
    from modelkit.analysis.marginal_means import marginal_means
    from modelkit.analysis.selection import step
    from modelkit.analysis.side_by_side import side_by_side
    from modelkit.analysis.tukey import tukey_hsd
    from modelkit.analysis.update import update
    from modelkit.analysis.validation import cross_validate, prediction_error
    from modelkit.analysis.wald import wald_test
    from modelkit.stats.assumptions import check_assumptions

__version__ = "0.2.0"

# Public names that are imported on first use, so that a first fit starts quickly.
_LAZY = {
    "correlation": "modelkit.correlation:",
    "datasets": "modelkit.datasets:",
    "estimators": "modelkit.estimators:",
    "plugins": "modelkit.plugins:",
    "spatial": "modelkit.spatial:",
    "stats": "modelkit.stats:",
    "testing": "modelkit.testing:",
    "timeseries": "modelkit.timeseries:",
    "variance": "modelkit.variance:",
    "anova": "modelkit.analysis.anova:anova",
    "bayes_factor": "modelkit.analysis.bayes_factor:bayes_factor",
    "bootstrap": "modelkit.analysis.bootstrap:bootstrap",
    "check_assumptions": "modelkit.stats.assumptions:check_assumptions",
    "compare": "modelkit.analysis.compare:compare",
    "cross_validate": "modelkit.analysis.validation:cross_validate",
    "drop1": "modelkit.analysis.deletions:drop1",
    "influence": "modelkit.analysis.influence:influence",
    "marginal_means": "modelkit.analysis.marginal_means:marginal_means",
    "prediction_error": "modelkit.analysis.validation:prediction_error",
    "side_by_side": "modelkit.analysis.side_by_side:side_by_side",
    "step": "modelkit.analysis.selection:step",
    "tukey_hsd": "modelkit.analysis.tukey:tukey_hsd",
    "update": "modelkit.analysis.update:update",
    "vif": "modelkit.analysis.influence:vif",
    "wald_test": "modelkit.analysis.wald:wald_test",
}

__all__ = [
    "Model",
    "ModelError",
    "ModelWarning",
    "Results",
    "anova",
    "available_estimators",
    "bayes_factor",
    "bootstrap",
    "check_assumptions",
    "compare",
    "correlation",
    "cross_validate",
    "datasets",
    "drop1",
    "estimators",
    "influence",
    "marginal_means",
    "plugins",
    "prediction_error",
    "register",
    "side_by_side",
    "spatial",
    "stats",
    "step",
    "testing",
    "timeseries",
    "tukey_hsd",
    "update",
    "variance",
    "vif",
    "wald_test",
]


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'modelkit' has no attribute {name!r}")
    return _pkgutil.resolve_name(_LAZY[name])


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
