"""The built-in estimators' classes, whose `help()` has the model, the options with their defaults, and an example.

An instance can stand for a name and its options:

>>> import modelkit as mk
>>> median = mk.estimators.QuantileRegression(tau=0.5)
>>> round(float(mk.Model("foodexp ~ income", mk.datasets.load("engel"), median).fit().params["income"]), 3)
0.56
"""

import pkgutil as _pkgutil
import typing as _typing

if _typing.TYPE_CHECKING:
    from modelkit.estimators.aov import AnalysisOfVariance
    from modelkit.estimators.arima import Arima
    from modelkit.estimators.density import KernelDensity
    from modelkit.estimators.dpm import DirichletProcessMixture
    from modelkit.estimators.gam import AdditiveModel
    from modelkit.estimators.gee import EstimatingEquations
    from modelkit.estimators.glm import GeneralisedLinearModel
    from modelkit.estimators.gls import GeneralisedLeastSquares
    from modelkit.estimators.krige import Kriging
    from modelkit.estimators.lm import LinearModel
    from modelkit.estimators.mixed import MixedModel
    from modelkit.estimators.mixture import GaussianMixture
    from modelkit.estimators.pca import PrincipalComponents
    from modelkit.estimators.pcr import ComponentRegression
    from modelkit.estimators.quantreg import QuantileRegression
    from modelkit.estimators.rlm import RobustRegression

# By registry name, which is also the module's. Each is imported on first use.
CLASS_NAMES = {
    "aov": "AnalysisOfVariance",
    "arima": "Arima",
    "density": "KernelDensity",
    "dpm": "DirichletProcessMixture",
    "gam": "AdditiveModel",
    "gee": "EstimatingEquations",
    "glm": "GeneralisedLinearModel",
    "gls": "GeneralisedLeastSquares",
    "krige": "Kriging",
    "lm": "LinearModel",
    "mixed": "MixedModel",
    "mixture": "GaussianMixture",
    "pca": "PrincipalComponents",
    "pcr": "ComponentRegression",
    "quantreg": "QuantileRegression",
    "rlm": "RobustRegression",
}

__all__ = [
    "AdditiveModel",
    "AnalysisOfVariance",
    "Arima",
    "ComponentRegression",
    "DirichletProcessMixture",
    "EstimatingEquations",
    "GaussianMixture",
    "GeneralisedLeastSquares",
    "GeneralisedLinearModel",
    "KernelDensity",
    "Kriging",
    "LinearModel",
    "MixedModel",
    "PrincipalComponents",
    "QuantileRegression",
    "RobustRegression",
]


def __getattr__(name: str) -> object:
    for module, class_name in CLASS_NAMES.items():
        if name == class_name:
            return _pkgutil.resolve_name(f"{__name__}.{module}:{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
