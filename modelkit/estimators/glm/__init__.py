"""Generalised linear models."""

from modelkit.estimators.glm.estimator import GeneralisedLinearModel

__all__ = ["GeneralisedLinearModel"]
