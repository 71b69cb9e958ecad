"""The front door: a formula, data and an estimator in, a fit out."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Never

from modelkit import partitioned
from modelkit.errors import ModelError, collect_warnings, counted
from modelkit.formula.frame import Frame
from modelkit.formula.terms import read_formula
from modelkit.registry import default_name, make_estimator
from modelkit.report.display import Composite, Display
from modelkit.results.base import announced, fit_to
from modelkit.results.estimator import Estimator, described
from modelkit.runtime import running


class Model(Composite):
    """A formula, data and an estimator, checked and ready to fit.

    `estimator` is one of `available_estimators()` or an estimator instance. Left out, it is "mixed" if the formula
    has random terms such as (1 | g), "gam" if it has a smooth or `method` is one that only gam has, "aov" if it has
    Error(), "glm" if `family` is given, and otherwise "lm".
    `options` go to the estimator. The columns that are used are copied here, so later changes to
    `data` change nothing. A Dask DataFrame is not copied: lm, aov, glm and gam read it partition by partition.

    Every estimator takes contrasts, missing and functions. Its own options follow; for their meanings, defaults and
    an example, see its class, as in help(mk.estimators.Kriging).

        lm        LinearModel              weights, offset, cov_type, groups, lags
        aov       AnalysisOfVariance       weights, offset, cov_type, groups, lags
        glm       GeneralisedLinearModel   family, link, weights, offset, cov_type, groups, lags
        gls       GeneralisedLeastSquares  correlation, variance, cov, groups, time, method
        gee       EstimatingEquations      family, link, groups, time, correlation, weights, offset, cov_type
        mixed     MixedModel               family, link, weights, offset, method, quadrature, df, correlation, time,
                                           variance, scale_prior, coef_prior, chains, draws, burnin, seed
        quantreg  QuantileRegression       tau, weights, cov_type, draws, seed
        rlm       RobustRegression         psi, cov_type
        gam       AdditiveModel            family, link, weights, offset, method, neighbors,
                                           scale_prior, coef_prior, chains, draws, burnin, seed
        krige     Kriging                  coords, covariance, method, neighbors, beta, geographic, family, link,
                                           offset, weights, priors, chains, draws, burnin, seed
        arima     Arima                    order, seasonal, time
        density   KernelDensity            kernel, bandwidth, origin
        mixture   GaussianMixture          components, variances, starts, seed
        dpm       DirichletProcessMixture  variances, concentration, concentration_prior, mean_prior, variance_prior,
                                           truncation, draws, burnin, seed
        pca       PrincipalComponents      scale, components
        pcr       ComponentRegression      components, scale, folds

    >>> import modelkit as mk
    >>> fit = mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit()
    >>> round(fit.rsquared, 4)
    0.8115
    """

    def __init__(self, formula: str, data: object, estimator: str | Estimator | None = None, **options: Any) -> None:
        if isinstance(data, str) and not isinstance(formula, str):
            raise ModelError("The formula comes first, and then the data: Model('y ~ x', data).")
        frame = Frame.of(partitioned.header(data))
        functions = options.get("functions", getattr(estimator, "functions", None))
        with collect_warnings() as warnings:
            parsed = read_formula(formula, frame.names, functions if isinstance(functions, dict) else ())
            chosen = make_estimator(default_name(parsed, options) if estimator is None else estimator, options)
        self._estimator, design = (
            partitioned.prepare(chosen, parsed, data)
            if partitioned.is_dask(data)
            else chosen.prepare_design(parsed, frame)
        )
        self._design = replace(design, warnings=(*warnings, *design.warnings)) if warnings else design

    def fit(self, progress: bool | None = None, executor: Executor | None = None, **misplaced: Never) -> Any:
        """Estimate, and return the results; their class depends on the estimator.

        A progress bar appears on long work; `progress` turns it on or off. An estimator that has independent tasks,
        such as Markov chains, spreads them over `executor`.
        """
        for option in misplaced:
            raise ModelError(f"fit takes only progress and executor. Options go to Model(formula, data, {option}=...).")
        with running(progress, executor):
            return announced(fit_to(self._estimator, self._design))

    def _parts(self) -> list[Display | str]:
        design = self._design
        dropped = f" ({design.n_dropped} dropped for missing values)" if design.n_dropped else ""
        size = f"{counted(design.n, 'row')}{dropped}, {counted(design.matrix.p, 'column')}"
        estimator = described(self._estimator)
        return [f"Model: {design.formula}\nEstimator: {estimator}\nData: {size}\nNot fitted yet: call .fit()."]
