"""Linear and generalised linear mixed models."""

from modelkit.estimators.mixed.estimator import MixedModel

__all__ = ["MixedModel"]
