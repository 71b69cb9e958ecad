"""Finite mixtures of normal distributions."""

from modelkit.estimators.mixture.estimator import GaussianMixture

__all__ = ["GaussianMixture"]
