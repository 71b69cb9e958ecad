"""What a new estimator is written with. See docs/writing-an-estimator.md."""

from modelkit.errors import warn
from modelkit.formula.design import Design
from modelkit.formula.recipe import RowInput
from modelkit.results.abilities import Leverages, Simulates
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Likelihood
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.regression import RegressionResults
from modelkit.results.response import Response
from modelkit.results.sandwich import SandwichEstimator, robust_covariance
from modelkit.results.terms import Terms

__all__ = [
    "Abilities",
    "Assumptions",
    "Design",
    "Estimator",
    "Leverages",
    "Likelihood",
    "RegressionResults",
    "Response",
    "RowInput",
    "SandwichEstimator",
    "Simulates",
    "Terms",
    "robust_covariance",
    "warn",
]
