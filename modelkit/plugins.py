"""What a new estimator is written with. See docs/writing-an-estimator.md."""

from modelkit.errors import warn
from modelkit.formula.design import Design
from modelkit.formula.recipe import RowInput
from modelkit.results.base import Likelihood
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.regression import RegressionResults
from modelkit.results.sandwich import SandwichEstimator, robust_covariance

__all__ = [
    "Abilities",
    "Design",
    "Estimator",
    "Likelihood",
    "RegressionResults",
    "RowInput",
    "SandwichEstimator",
    "robust_covariance",
    "warn",
]
