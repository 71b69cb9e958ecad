"""The analysis of variance, with one error term or with strata."""

from modelkit.estimators.aov.estimator import AnalysisOfVariance

__all__ = ["AnalysisOfVariance"]
