"""The tests of a fit's assumptions, in one table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from modelkit.errors import ModelError
from modelkit.formula.factor import Factor
from modelkit.numerics.distributions import chi2_pvalue, f_pvalue
from modelkit.numerics.least_squares import least_squares
from modelkit.report.display import Composite, Display, Paragraph
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.report.layouts import star_codes, text_column
from modelkit.report.numbers import format_number, format_pvalues
from modelkit.report.table import Column, Table
from modelkit.results.abilities import Simulates
from modelkit.results.base import Results
from modelkit.results.linear import SumsOfSquares, sum_of_squares
from modelkit.results.regression import RegressionResults
from modelkit.stats.distribution import SHAPIRO_UP_TO, lilliefors_test, shapiro_test
from modelkit.stats.residuals import breusch_pagan_test, durbin_watson_test, ljung_box_test, white_residuals
from modelkit.stats.samples import Groups, crossed
from modelkit.stats.spread import levene

__all__ = ["AssumptionChecks", "check_assumptions"]

_MEANINGS = {
    "Linear mean": "the mean bends in a way that the terms miss",
    "Normal errors": "the errors are skewed or heavy-tailed, which matters most for prediction and in small samples",
    "Equal variances": "the spread of the errors changes, so the usual standard errors are wrong",
    "Dispersion": "the response varies more than its family allows, so the standard errors are too small",
    "Independence": "neighbouring rows have related errors, which matters only if their order has a meaning",
}
_REMEDIES = {
    "Linear mean": "poly(x, 2), s(x), an interaction or a log",
    "Normal errors": "a log of the response, 'rlm', 'quantreg' or mk.bootstrap",
    "Equal variances": "a log of the response, cov_type='HC3', or 'gls' with variance=",
    "Dispersion": "the family quasipoisson, negbin or quasibinomial",
    "Independence": "cov_type='HAC', 'gls' with correlation=, or 'arima' of a higher order",
}
_WIDEST_DURBIN_WATSON = 1e10  # n·p², beyond which Ljung and Box's test, which needs no matrix, is used instead

_Check = tuple[str, str, Callable[[RegressionResults], HypothesisTest]]  # the assumption, the test's name, the test


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AssumptionChecks(Composite):
    """A table of tests, with what each means. `tests` holds them in full, by assumption."""

    tests: dict[str, HypothesisTest]
    _formula: str
    _test_names: list[str]
    _untested: dict[str, str]

    def to_frame(self) -> pd.DataFrame:
        """One row for each assumption: `test`, `statistic`, `pvalue` and `advice`."""
        frame = self._table().to_frame().set_axis(["test", "statistic", "pvalue"], axis=1)
        return frame.assign(advice=[_advice(assumption) for assumption in self.tests])

    def _table(self) -> Table:
        statistics = [test.statistic for test in self.tests.values()]
        pvalues = [test.pvalue for test in self.tests.values()]
        columns = [
            text_column("Test", self._test_names),
            Column("Statistic", statistics, [format_number(value, 4) for value in statistics]),
            Column("p-value", pvalues, [format_pvalues([value], 3)[0] for value in pvalues]),
        ]
        return Table(list(self.tests), columns, heading=f"Assumptions of {self._formula}\n", stars=star_codes(pvalues))

    def _parts(self) -> list[Display | str]:
        advice = [f"{assumption}: {_advice(assumption)}" for assumption in self.tests]
        untested = [f"{assumption}: not tested. {reason}" for assumption, reason in self._untested.items()]
        caution = "A large p-value proves nothing, and with many rows a harmless departure gives a small one."
        return [self._table(), "", *map(Paragraph, [*advice, *untested]), "", Paragraph(f"{caution} See fit.plot().")]


def _advice(assumption: str) -> str:
    return f"A small p-value means that {_MEANINGS[assumption]}. Try {_REMEDIES[assumption]}."


def check_assumptions(fit: Results) -> AssumptionChecks:
    """Test what the fit assumes, and say what a small p-value means and what to try instead.

    The tests are those that suit the fit, of: a linear mean, normal errors, equal variances, the family's dispersion
    and independence.

    >>> import modelkit as mk
    >>> fit = mk.Model("count ~ spray", mk.datasets.load("InsectSprays")).fit()
    >>> mk.check_assumptions(fit).to_frame()["test"].tolist()
    ['Shapiro-Wilk', 'Levene', 'Durbin-Watson']
    """
    regression, _, _ = white_residuals(fit, "check_assumptions")
    tests, names, untested = {}, [], {}
    for assumption, name, test in _checks(regression):
        try:
            tests[assumption] = test(regression)
            names.append(name)
        except ModelError as error:
            untested[assumption] = str(error)
    if not tests:
        reasons = " ".join(untested.values()) or "It assumes nothing that these tests cover."
        raise ModelError(f"No assumption of this {fit.estimator.name} fit can be tested. {reasons} See fit.plot().")
    return AssumptionChecks(tests=tests, _formula=fit.formula, _test_names=names, _untested=untested)


def _checks(fit: RegressionResults) -> Iterator[_Check]:
    design, family = fit.design, fit.predictor.family
    is_gaussian, is_parametric = family is None or family.name == "gaussian", bool(fit.find(Simulates))
    only_factors = not design.formula.smooths and all(isinstance(v, Factor) for v in design.variables.values())
    if fit.find(SumsOfSquares) and not only_factors:
        yield "Linear mean", "RESET", _reset_test
    if is_gaussian and is_parametric:
        small = fit.nobs <= SHAPIRO_UP_TO
        yield "Normal errors", *(("Shapiro-Wilk", shapiro_test) if small else ("Lilliefors", lilliefors_test))
    if is_gaussian and (design.variables or design.formula.smooths) and (is_parametric or not fit.assumptions.clusters):
        by_cells = only_factors and np.bincount(_cells(fit).codes).max() > 2
        yield "Equal variances", *(("Levene", _levene_test) if by_cells else ("Breusch-Pagan", breusch_pagan_test))
    if family and family.scale_is_known and is_parametric:
        yield "Dispersion", "Pearson", _dispersion_test
    if not fit.assumptions.clusters and (fit.assumptions.dependence != "other" or fit.assumptions.serial_parameters):
        if fit.find(SumsOfSquares) and design.n * design.matrix.p**2 < _WIDEST_DURBIN_WATSON:
            yield "Independence", "Durbin-Watson", lambda fit: durbin_watson_test(fit, alternative="two-sided")
        else:
            yield "Independence", "Ljung-Box", ljung_box_test


def _cells(fit: RegressionResults) -> Factor:
    return reduce(crossed, [value for value in fit.design.variables.values() if isinstance(value, Factor)])


def _levene_test(fit: RegressionResults) -> HypothesisTest:
    _, rows, residuals = white_residuals(fit, "levene_test")
    cells = _cells(fit)[rows].without_unused()
    return levene(Groups(residuals, f"residuals of {fit.formula}", codes=cells.codes, levels=cells.levels))


def _reset_test(fit: RegressionResults) -> HypothesisTest:
    """Ramsey's test: F for adding the square and the cube of the fitted values."""
    design, residuals = fit.design, fit.response.residuals()
    fitted = fit.response.mu if design.offset is None else fit.response.mu - design.offset
    if np.ptp(fitted) <= 1e-12 * np.abs(fitted).max():
        raise ModelError("The fitted values are constant.")
    fitted = (fitted - fitted.mean() * design.formula.intercept) / fitted.std()
    matrix = design.matrix.with_column(fitted**2).with_column(fitted**3)
    solution = least_squares(matrix, residuals, design.weights)
    added, df = solution.rank - fit.parameters.rank, fit.nobs - solution.rank
    if added < 1 or df < 1:
        raise ModelError("There are too few distinct rows to show a bend.")
    bend = matrix @ solution.coef
    explained, left = sum_of_squares(bend, design.weights), sum_of_squares(residuals - bend, design.weights)
    f = explained / added / (left / df) if left else np.inf
    return HypothesisTest(
        method="RESET test",
        data_name=fit.formula,
        statistic_name="RESET",
        statistic=f,
        parameters={"num df": added, "denom df": df},
        pvalue=float(f_pvalue(f, added, df)),
    )


def _dispersion_test(fit: RegressionResults) -> HypothesisTest:
    """Pearson's X² against its χ² distribution."""
    is_binomial = fit.predictor.family is not None and fit.predictor.family.name == "binomial"
    if is_binomial and np.isin(fit.response.observed, (0, 1)).all():
        raise ModelError("The variance of a yes-or-no response follows from its mean.")
    rarer = np.minimum(fit.response.mu, 1 - fit.response.mu) if is_binomial else fit.response.mu
    if np.mean((rarer * (1 if fit.response.weights is None else fit.response.weights))[fit.response.counted] < 1) > 0.5:
        raise ModelError("Most expected counts are below 1, where Pearson's statistic is not chi-squared.")
    statistic = float(np.nansum(fit.response.white_residuals() ** 2))
    return HypothesisTest(
        method="Pearson's test of dispersion",
        data_name=fit.formula,
        statistic_name="X-squared",
        statistic=statistic,
        parameters={"df": fit.df_resid},
        pvalue=float(chi2_pvalue(statistic, fit.df_resid)),
        estimates={"dispersion": statistic / fit.df_resid},
    )
