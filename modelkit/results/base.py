"""What every fit offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, cast

import numpy as np
import pandas as pd

from modelkit.errors import counted, warn
from modelkit.formula.design import Design, Rows
from modelkit.formula.frame import Frame
from modelkit.formula.nodes import Name
from modelkit.formula.terms import Formula
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.least_squares import Passes, Regression
from modelkit.report.display import Composite, Display, Paragraph, Summary
from modelkit.results.estimator import Estimator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Parts = list[Display | str]
Total = TypeVar("Total")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Results(Composite):
    """A fitted model. It is frozen, and keeps its design and its estimator so that it can be fitted again."""

    design: Design
    estimator: Estimator
    converged: bool = True
    warnings: tuple[str, ...] = ()

    @property
    def formula(self) -> str:
        """The formula, in R's spacing."""
        return str(self.design.formula)

    @property
    def nobs(self) -> int:
        """The number of rows used, without those of zero weight."""
        return self.design.nobs

    def summary(self) -> Summary:
        """The full print-out: the call, the estimator's tables, and any warnings."""
        return self._framed(self._summary_parts())

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """One row for each estimate: term, estimate, std_error, statistic, pvalue."""

    def glance(self) -> pd.DataFrame:
        """One row that describes the whole fit."""
        figures = self._glance_figures()
        if isinstance(self, Likelihood):
            figures |= {"llf": self.llf, "aic": self.aic, "bic": self.bic}
        return pd.DataFrame([{"nobs": self.nobs, **figures, "converged": self.converged}])

    def augment(self) -> pd.DataFrame:
        """The rows and columns that were used, with what the fit says of each row.

        A new column whose name the data already has gets a dot in front.
        """
        frame = self.design.data.to_pandas(self.design.kept)
        added = {("." + name if name in frame else name): values for name, values in self._row_figures().items()}
        return frame.assign(**added)

    @abstractmethod
    def predict(self, newdata: object = None) -> "pd.Series[Any] | pd.DataFrame":
        """One row for each row of `newdata`, or for each row of the fit."""

    @abstractmethod
    def plot(self) -> "Figure":
        """The usual picture of this kind of fit."""

    # What a subclass fills in.

    @abstractmethod
    def _summary_parts(self) -> Parts:
        """The summary between the call and the warnings."""

    def _brief_parts(self) -> Parts:
        """What the fit itself prints between the call and the warnings."""
        return self._summary_parts()

    def _glance_figures(self) -> dict[str, Any]:
        return {}

    def _row_figures(self) -> dict[str, Any]:
        return {}

    @property
    def _dependence(self) -> Literal["none", "clusters", "series", "other"]:
        """How rows depend on each other, which says how they may be resampled.

        "clusters": only within `_clusters`. "series": a stationary series, by `time` or in the order of the rows.
        "other": in a way that no drawing of rows preserves, such as a field or a random walk.
        """
        if self._clusters:
            return "clusters"
        return "series" if "time" in self.design.inputs or getattr(self.estimator, "cov_type", "") == "HAC" else "none"

    @property
    def _clusters(self) -> tuple[str, ...]:
        """The row inputs that name clusters: the independent ones first, then any that are nested in them."""
        return ("groups",) if "groups" in self.design.inputs else ()

    # What subclasses and functions of fits share.

    def _admit(self, function: str) -> None:
        """Refuse a function of fits that this kind of fit cannot serve."""

    def _add_up(self, work: Callable[[Self], Total]) -> Total:
        """`work(fit)`, for a sum over rows. A fit of partitioned data adds it up over its partitions."""
        return work(self)

    def _paired_with(self, other: "Results") -> "Pair":
        return Pair(self, other)

    def _refit(self, design: Design) -> Self:
        """The same estimator on another design. Warnings are kept in the new fit, and not raised."""
        return cast(Self, self.estimator._run(design))

    def _prepare_anew(self, estimator: Estimator, formula: Formula, data: object) -> tuple[Estimator, Design]:
        """As `Estimator._prepare`, on the fit's own data if none is given."""
        estimator, design = estimator._prepare(formula, self.design.data.fork() if data is None else Frame.of(data))
        return estimator, design.without_unused_columns()

    def _announced(self) -> Self:
        """Raise the fit's warnings."""
        for message in self.warnings:
            warn(message)
        return self

    def _parts(self) -> Parts:
        return [self._framed(self._brief_parts())]

    def _framed(self, parts: Parts) -> Summary:
        call = f"{self.estimator.name}({', '.join([f'formula = {self.formula}', *self.estimator._arguments()])})"
        warnings = [Paragraph(f"Warning: {message}") for message in self.warnings]
        return Summary(f"Call:\n{call}", "", *parts, *([""] if warnings else []), *warnings)

    def _deleted(self, template: str = "  ({})") -> list[str]:
        """R's line on rows with missing values, if there were any."""
        count = self.design.n_dropped
        return [template.format(f"{counted(count, 'observation')} deleted due to missingness")] if count else []

    def _rows(self, newdata: object) -> Rows:
        return self.design if newdata is None else self.design.new_rows(newdata)

    def _by_row(self, values: FloatArray, rows: Rows | None = None, name: str | None = None) -> "pd.Series[Any]":
        """Values for the fit's rows on their labels; for new rows, one for each row given, NaN where incomplete."""
        if rows is None or rows is self.design:
            return pd.Series(values, self.design.index, name=name, copy=True)
        return pd.Series(rows.spread(values), rows.data.index, name=name)

    def _frame_by_row(self, columns: dict[str, FloatArray], rows: Rows | None = None) -> pd.DataFrame:
        series = [self._by_row(values, rows) for values in columns.values()]
        return pd.DataFrame(np.column_stack(series), series[0].index, list(columns))

    @property
    def _response_name(self) -> str:
        response = self.design.formula.response
        return response.name if isinstance(response, Name) else str(response)


@dataclass(frozen=True)
class Pair:
    """Two fits of the same rows, and passes that read both. Over partitioned data, those of the partitions add up."""

    first: Results
    second: Results

    def add_up(self, work: Callable[[Results, Results], Total]) -> Total:
        return work(self.first, self.second)

    def passes(self, regression: Callable[[Results, Results], Regression]) -> Passes:
        """For a regression on the first fit's model matrix."""
        return regression(self.first, self.second)


class Likelihood(ABC):
    """A mixin for fits that maximise a likelihood."""

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log likelihood at the estimates."""

    @property
    @abstractmethod
    def n_params(self) -> float:
        """The number of parameters, variances included, as R's logLik counts them."""

    @property
    def aic(self) -> float:
        """−2 log L + 2k"""
        return -2 * self.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        """−2 log L + k log n"""
        return -2 * self.llf + math.log(self._bic_rows) * self.n_params

    @property
    def _bic_rows(self) -> int:
        return cast(Results, self).nobs

    @property
    def _is_restricted(self) -> bool:
        """Whether `llf` is a restricted (REML) likelihood, which compares only between equal fixed effects."""
        return False

    @property
    def _is_mixed(self) -> bool:
        """Whether the fit has random effects between groups, so that comparisons need `_marginal_likelihood`."""
        return False

    @property
    def _marginal_likelihood(self) -> tuple[float, float]:
        """The greatest log likelihood with any random terms integrated out, and its number of parameters."""
        return self.llf, self.n_params
