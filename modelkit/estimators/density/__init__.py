"""Kernel density estimates and histograms."""

from modelkit.estimators.density.estimator import KernelDensity, KernelDensityResults

__all__ = ["KernelDensity", "KernelDensityResults"]
