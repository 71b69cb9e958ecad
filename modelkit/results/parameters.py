"""The estimates of a fit with their covariance and degrees of freedom, whatever the columns of its model matrix are."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from modelkit.formula.columns import INTERCEPT, Layout
from modelkit.formula.design import Headings, Rows
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.distributions import critical_value, two_sided_pvalue
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.numerics.satterthwaite import joint_df, single_df
from modelkit.report.layouts import coefficient_table, number_column
from modelkit.report.table import Table

MEAN = "mean"  # the block of the formula's own terms


@dataclass(frozen=True)
class ParameterBlock:
    """Parameters of one kind: the coefficients of some terms, or just a list of names."""

    name: str
    content: Layout | Sequence[str]

    @property
    def names(self) -> list[str]:
        if not isinstance(self.content, Layout):
            return list(self.content)
        return self.content.names if self.name == MEAN else [f"{self.name}_{name}" for name in self.content.names]

    @property
    def terms(self) -> Mapping[str, range]:
        return self.content.terms if isinstance(self.content, Layout) else {}

    def input_name(self, label: str) -> str:
        """Where rows keep a variable of a further block."""
        return f"{self.name}: {label}"

    def matrix(self, rows: Rows) -> ModelMatrix:
        """The columns that the block's coefficients multiply."""
        assert isinstance(self.content, Layout)
        if self.name == MEAN:
            return rows.matrix
        labels = {part.label for term in self.content.parts for part in term}
        return self.content.fill({label: rows.inputs[self.input_name(label)] for label in labels}, rows.n)


class Freedom(ABC):
    """Degrees of freedom that differ from test to test. A row of `rows` has a weight for each parameter."""

    note: ClassVar[str] = "The degrees of freedom are Satterthwaite's."

    @abstractmethod
    def single(self, rows: FloatArray) -> FloatArray:
        """Those of the t test of each combination."""

    @abstractmethod
    def joint(self, rows: FloatArray, given: int = 0) -> tuple[float, float]:
        """For the F test of the combinations after the first `given`: its denominator's, and a factor for F."""


@dataclass(frozen=True, eq=False)
class Satterthwaite(Freedom):
    """`find_errors()` gives the errors of the covariance RR', as numerics.satterthwaite takes them."""

    root: FloatArray
    find_errors: Callable[[], FloatArray]
    decimals: int = 3  # so that the combinations of one stratum in a balanced design share its whole number

    @cached_property
    def _errors(self) -> FloatArray:
        return self.find_errors()

    def single(self, rows: FloatArray) -> FloatArray:
        return single_df(rows @ self.root, self._errors).round(self.decimals)

    def joint(self, rows: FloatArray, given: int = 0) -> tuple[float, float]:
        return round(joint_df(rows @ self.root, self._errors, given), self.decimals), 1.0


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Parameters:
    """A fit's parameters, block by block. `to_frame()` lists them with their block, term, name and estimate."""

    blocks: tuple[ParameterBlock, ...]
    estimates: FloatArray  # NaN where aliased
    cov: Covariance  # zero where aliased
    df: float = math.inf  # of t and F tests; infinite for z and χ² tests
    freedom: Freedom | None = None  # if each test has degrees of freedom of its own
    places: IntArray | None = None  # of the model matrix's columns, if they do not come first; −1 for one that has none
    are_tested: bool = True  # false for values that were given, and for posterior means
    clusters: int | None = None  # how many independent clusters a sandwich covariance rests on
    hidden: BoolArray | None = None  # estimates that serve predictions, but have lost the meaning of their names
    wald_headers: tuple[str, str, str] | None = None  # if R heads df, statistic and p-value in its own way for this fit

    @classmethod
    def of(cls, design: Headings, estimates: FloatArray, cov: Covariance, df: float = math.inf, **more: Any) -> Self:
        """One coefficient for each column of the model matrix."""
        return cls(blocks=(ParameterBlock(MEAN, design.layout),), estimates=estimates, cov=cov, df=df, **more)

    def __len__(self) -> int:
        return len(self.estimates)

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def to_frame(self) -> pd.DataFrame:
        blocks, terms = np.empty(len(self), dtype=object), np.array(self.names, dtype=object)
        for block, own in self.slices():
            blocks[own] = block.name
            if isinstance(block.content, Layout) and block.content.intercept:
                terms[own.start] = INTERCEPT
            for label, columns in block.terms.items():
                terms[own][columns] = label
        return pd.DataFrame({"block": blocks, "term": terms, "name": self.names, "estimate": self.estimates}, copy=True)

    # Where each stands

    @cached_property
    def names(self) -> list[str]:
        return list(itertools.chain.from_iterable(block.names for block in self.blocks))

    def slices(self) -> list[tuple[ParameterBlock, slice]]:
        ends = itertools.pairwise(itertools.accumulate((len(block.names) for block in self.blocks), initial=0))
        return [(block, slice(*own)) for block, own in zip(self.blocks, ends, strict=True)]

    @property
    def are_columns(self) -> bool:
        """Whether they are the coefficients of the model matrix, and no others."""
        return self.places is None and len(self.blocks) == 1

    @cached_property
    def positions(self) -> IntArray:
        """Where each column of the model matrix stands among the parameters; −1 if it has none."""
        if self.places is not None:
            return self.places
        return np.arange(len(self) if self.are_columns else len(self.blocks[0].names))

    def from_columns(self, rows: FloatArray) -> FloatArray:
        """Combinations of the model matrix's columns, as combinations of all the parameters."""
        combinations, has_one = np.zeros((len(rows), len(self))), self.positions >= 0
        combinations[:, self.positions[has_one]] = rows[:, has_one]
        return combinations

    @cached_property
    def aliased(self) -> BoolArray:
        return np.isnan(self.estimates)

    @property
    def rank(self) -> int:
        """How many have been estimated."""
        return len(self) - int(np.count_nonzero(self.aliased))

    @property
    def values(self) -> FloatArray:
        """The estimates to compute with: 0 where aliased."""
        return np.where(self.aliased, 0, self.estimates)

    # Inference on each by itself

    @cached_property
    def se(self) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(self.aliased, np.nan, np.sqrt(self.cov.variances()))

    @cached_property
    def statistics(self) -> FloatArray:
        with np.errstate(all="ignore"):
            return self.estimates / self.se if self.are_tested else np.full(len(self), np.nan)

    @cached_property
    def each_df(self) -> FloatArray:
        return np.full(len(self), self.df) if self.freedom is None else self.freedom.single(np.eye(len(self)))

    @cached_property
    def pvalues(self) -> FloatArray:
        if self.freedom is None:
            return two_sided_pvalue(self.statistics, self.df)
        return np.array([two_sided_pvalue(t, df) for t, df in zip(self.statistics, self.each_df, strict=True)], float)

    def limits(self, alpha: float) -> FloatArray:
        """A row for each parameter, with the two ends of its interval."""
        dfs = [self.df] if self.freedom is None else self.each_df
        margin = np.array([critical_value(alpha, df) for df in dfs]) * self.se
        return np.column_stack([self.estimates - margin, self.estimates + margin])

    # Showing them

    def shown(self, values: FloatArray) -> FloatArray:
        """A copy of a value, or a row of values, for each parameter; NaN for those that are hidden."""
        return values.copy() if self.hidden is None else np.where(self.hidden, np.nan, values.T).T

    def series(self, values: FloatArray) -> "pd.Series[Any]":
        return pd.Series(self.shown(values), self.names, copy=False)

    def tidy(self) -> pd.DataFrame:
        figures = {
            "estimate": self.estimates,
            "std_error": self.se,
            "statistic": self.statistics,
            "pvalue": self.pvalues,
        }
        return pd.DataFrame({"term": self.names} | {name: self.shown(values) for name, values in figures.items()})

    def titled(self, heading: str) -> str:
        """A table's heading, with R's remark on aliased coefficients."""
        count = len(self) - self.rank
        return f"{heading} ({count} not defined because of singularities)" if count else heading

    def table(self, heading: str = "Coefficients:") -> Table:
        """R's table of coefficients."""
        letter = "z" if math.isinf(self.df) and self.freedom is None else "t"
        headers = ("Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)")
        columns = dict(zip(headers, (self.estimates, self.se, self.statistics, self.pvalues), strict=True))
        table = coefficient_table(self.names, columns, heading=self.titled(heading))
        if self.freedom is None:
            return table
        with_df = [*table.columns[:2], number_column("df", self.each_df.round(1)), *table.columns[2:]]
        return replace(table, columns=with_df, footer=self.freedom.note)
