"""Structured additive models: splines, random effects, and effects of time and space."""

from modelkit.estimators.gam.estimator import AdditiveModel

__all__ = ["AdditiveModel"]
