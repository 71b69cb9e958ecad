"""The front door: a formula, data and an estimator in, a fit out."""

from concurrent.futures import Executor
from dataclasses import MISSING, fields, replace
from typing import Any, Never

from modelkit import partitioned
from modelkit.errors import ModelError, collect_warnings, counted, did_you_mean
from modelkit.formula.frame import Frame
from modelkit.formula.terms import Formula, read_formula
from modelkit.registry import estimators_with_option, find_estimator
from modelkit.report.display import Composite, Display
from modelkit.results.estimator import Estimator
from modelkit.runtime import running


class Model(Composite):
    """A formula, data and an estimator, checked and ready to fit.

    `estimator` is one of `available_estimators()` or an estimator instance. Left out, it is "gam" if the formula has
    a smooth or random term or `method` is "MCMC" or "INLA", "aov" if it has Error(), "glm" if `family` is given, and
    otherwise "lm". `options` go to the estimator. The columns that are used are copied here, so later changes to
    `data` change nothing. A Dask DataFrame is not copied: lm, aov, glm and gam read it partition by partition.

    Every estimator takes contrasts, missing and functions. Its own options follow; for their meanings, defaults and
    an example, see its class, as in help(mk.estimators.Kriging).

        lm        LinearModel              weights, offset, cov_type, groups, lags
        aov       AnalysisOfVariance       weights, offset, cov_type, groups, lags
        glm       GeneralisedLinearModel   family, link, weights, offset, cov_type, groups, lags
        gls       GeneralisedLeastSquares  correlation, variance, cov, groups, time, method
        gee       EstimatingEquations      family, link, groups, time, correlation, weights, offset, cov_type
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
            chosen = _make_estimator(_default_name(parsed, options) if estimator is None else estimator, options)
        self._estimator, design = (
            partitioned.prepare(chosen, parsed, data) if partitioned.is_dask(data) else chosen._prepare(parsed, frame)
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
            return self._estimator._run(self._design)._announced()

    def _parts(self) -> list[Display | str]:
        design = self._design
        dropped = f" ({design.n_dropped} dropped for missing values)" if design.n_dropped else ""
        size = f"{counted(design.n, 'row')}{dropped}, {counted(design.matrix.p, 'column')}"
        return [f"Model: {design.formula}\nEstimator: {self._estimator!r}\nData: {size}\nNot fitted yet: call .fit()."]


def _default_name(formula: Formula, options: dict[str, Any]) -> str:
    if formula.smooths or str(options.get("method")).upper() in ("MCMC", "INLA"):
        return "gam"
    return "aov" if formula.strata else "glm" if "family" in options else "lm"


def _make_estimator(estimator: object, options: dict[str, Any]) -> Estimator:
    if not isinstance(estimator, str | Estimator):
        raise ModelError(f"estimator must be a name such as 'lm' or an estimator instance, not {estimator!r:.60}.")
    kind = find_estimator(estimator) if isinstance(estimator, str) else type(estimator)
    known = kind._option_names()
    for option in options:
        if option not in (*known, *kind._instead) and (others := estimators_with_option(option)):
            raise ModelError(
                f"{kind.name} has no option {option!r}. It belongs to {', '.join(others)}: "
                f"Model(formula, data, {others[0]!r}, {option}=...).{did_you_mean(option, known)}"
            )
    if isinstance(estimator, Estimator):
        return estimator._with_options(**options)
    kind._check_names(options)
    for field in fields(kind):
        if field.default is MISSING and field.default_factory is MISSING and field.name not in options:
            raise ModelError(f"{kind.name} needs the option {field.name}=.")
    return kind(**options)
