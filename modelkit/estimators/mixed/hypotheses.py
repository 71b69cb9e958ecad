"""Tests of the fixed terms, with lmerTest's hypotheses and degrees of freedom; and tests of the random terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.formula.design import Design
from modelkit.formula.terms import Variables
from modelkit.latent.grouped.small_sample import kenward_roger_test
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import chi2_pvalue, f_pvalue
from modelkit.numerics.satterthwaite import single_df
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.hypotheses import wald
from modelkit.results.parameters import Freedom
from modelkit.results.regression import RegressionResults


def _whole(df: FloatArray | float) -> FloatArray:
    """A balanced design has whole degrees of freedom, which the differences and the search miss by a little."""
    return np.where(np.abs(df - np.rint(df)) < 2e-5 * df, np.rint(df), df)


@dataclass(frozen=True, eq=False)
class FaiCornelius(Freedom):
    """Satterthwaite's df. An F statistic is split into independent t², and gets the df that match its mean."""

    solution: MixedSolution

    def single(self, rows: FloatArray) -> FloatArray:
        return _whole(single_df(self._roots(rows), self.solution.errors))

    def joint(self, rows: FloatArray, given: int = 0) -> tuple[float, float]:
        units, triangle = np.linalg.qr(self._roots(rows).T)
        axes = np.linalg.svd(triangle[given:, given:])[0].T @ units[:, given:].T
        each = single_df(axes, self.solution.errors)
        if np.ptp(each) < 1e-3 * each.min():
            return float(_whole(each.mean())), 1.0
        return 2 + 1 / float(np.mean(1 / (each - 2))) if each.min() > 2 else 2.0, 1.0

    def _roots(self, rows: FloatArray) -> FloatArray:
        return np.asarray(rows @ self.solution.problem.transform @ self.solution.plain_root)


class KenwardRoger(FaiCornelius):
    note = "The standard errors and degrees of freedom are Kenward and Roger's."

    def joint(self, rows: FloatArray, given: int = 0) -> tuple[float, float]:
        units = np.linalg.qr(self._roots(rows).T)[0][:, given:]
        df, factor = kenward_roger_test(units.T @ self.solution.errors @ units)
        return (float(_whole(df)), factor) if df > 0 and factor > 0 else (np.nan, np.nan)


class FixedTermsTable(Table):
    def to_frame(self) -> pd.DataFrame:
        """The values under lmerTest's names, after `Df` and `F`, which other tables of Wald tests have."""
        frame = super().to_frame()
        return pd.concat([frame[["NumDF", "F value"]].set_axis(["Df", "F"], axis=1), frame], axis=1)


def fixed_terms_table(fit: RegressionResults, method: str, kind: int) -> Table | None:
    """None for type 3 with aliased columns, where only a part of each hypothesis can be tested."""
    design = fit.design
    if kind == 3 and fit.parameters.aliased.any():
        return None
    tests = [wald(fit, rows) for rows in (_averaged(design) if kind == 3 else _sequential(design, kind))]
    count, f, df = np.reshape([(test.restrictions, test.shown, test.df) for test in tests], (-1, 3)).T
    columns = {"Sum Sq": f * count * fit.scale, "Mean Sq": f * fit.scale, "NumDF": count, "DenDF": df, "F value": f}
    columns["Pr(>F)"] = np.array([f_pvalue(*figures) for figures in zip(f, count, df, strict=True)])
    heading = f"Type {'I' * kind} Analysis of Variance Table with {method}'s method"
    table = anova_table(list(design.terms), columns, heading=heading)
    return FixedTermsTable(table.row_names, table.columns, heading, stars=table.stars)


def _containing(design: Design, term: Variables) -> list[str]:
    """The terms that add only factors to this one, which is how SAS and lmerTest understand containment."""
    factors = set(design.layout.codings)
    return [":".join(other) for other in design.formula.terms if set(term) < set(other) <= set(term) | factors]


def _sequential(design: Design, kind: int) -> Iterator[FloatArray]:
    """What each term's ordinary sum of squares tests, when some later terms are left out."""
    space, labels = design.column_space, list(design.terms)
    root = space.unscaled.full_root()
    for j, term in enumerate(design.formula.terms):
        later = labels[j + 1 :] if kind == 1 else _containing(design, term)
        own, after = (
            [c for x in some for c in design.terms[x] if not space.aliased[c]] for some in ([labels[j]], later)
        )
        rows = np.zeros((len(own), len(root)))
        rows[:, own] = np.eye(len(own))
        if own and (kind == 1 or later):
            triangle = linalg.rq(root[own + after], mode="economic")[0]
            inverse = linalg.solve_triangular(triangle, np.eye(len(triangle)))[: len(own)]
            rows[:, own + after] = inverse * np.diag(triangle)[: len(own), None]
        yield rows


def _averaged(design: Design) -> Iterator[FloatArray]:
    """Each term's differences from the first level, averaged over the levels of the other factors."""
    codings, counted = design.layout.codings, True if design.weights is None else design.weights[:, None] > 0
    own = treated = np.eye(design.matrix.p)
    if any(coding.contrast != "treatment" for coding in codings.values()) or any(
        _containing(design, term) for term in design.formula.terms
    ):
        summed, first = (
            design.with_formula(design.formula, dict.fromkeys(codings, name)) for name in ("sum", "treatment")
        )
        basis = summed.basis()
        own, treated = (basis.transform @ ((basis.Q * counted).T @ other.X) for other in (design, first))
    for columns in design.terms.values():
        yield np.linalg.solve(treated[np.ix_(columns, columns)], own[columns])


class Deletion(NamedTuple):
    """The likelihood ratio test of some random effects."""

    llf: float  # without them
    df: int
    statistic: float
    pvalue: float


def deletion(solution: MixedSolution, term: int, columns: Sequence[int]) -> Deletion:
    """A variance cannot be negative, so the ratio is χ² on df or on df − 1, with equal chances (Stram and Lee, 1994).

    If several variances go at once, that errs on the side of caution.
    """
    terms = list(solution.problem.terms)
    before, after = len(terms[term].columns), len(terms[term].columns) - len(columns)
    terms[term], df = terms[term].without(columns), (before * (before + 1) - after * (after + 1)) // 2
    llf = solution.llf_with(terms)
    if (ratio := 2 * (solution.llf - llf)) < 1e-6:
        return Deletion(llf, df, 0.0, 1.0)
    return Deletion(llf, df, ratio, float(chi2_pvalue(ratio, df) + (df > 1 and chi2_pvalue(ratio, df - 1))) / 2)


def random_terms_table(solution: MixedSolution, count: int) -> Table:
    """`count` is the number of the fit's parameters."""
    tests = {}
    for j, term in enumerate(solution.problem.terms):
        for label, dropped in term.droppable().items():
            tests[label] = deletion(solution, j, dropped)
    llf, df, ratio, pvalue = np.array([(solution.llf, np.nan, np.nan, np.nan), *tests.values()]).T
    counts = count - np.nan_to_num(df)
    columns = {"npar": counts, "logLik": llf, "AIC": 2 * (counts - llf), "LRT": ratio, "Df": df, "Pr(>Chisq)": pvalue}
    heading = f"Single term deletions of random effects\n\nModel:\n{solution.problem.design.formula}"
    footer = "The p-values allow for a variance of 0 being the edge of its range,\nso they are below those of lmerTest."
    return anova_table(["<none>", *tests], columns, heading=heading, footer=footer)
