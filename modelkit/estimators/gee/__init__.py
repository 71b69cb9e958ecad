"""Generalised estimating equations."""

from modelkit.estimators.gee.estimator import EstimatingEquations

__all__ = ["EstimatingEquations"]
