"""Dirichlet-process mixtures of normal distributions."""

from modelkit.estimators.dpm.estimator import DirichletProcessMixture

__all__ = ["DirichletProcessMixture"]
