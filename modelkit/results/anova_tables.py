"""The tables of an analysis of variance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from modelkit.numerics.distributions import f_pvalue
from modelkit.report.display import Composite, Display
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table


def f_table(sums: Mapping[str, tuple[int, float]], df_resid: float, rss: float, **layout: Any) -> Table:
    """Each term's (df, sum of squares) tested against the residual mean square; no tests without residual df."""
    rows = [*sums.items(), *([("Residuals", (df_resid, rss))] if df_resid else [])]
    df, squares = np.array([figures for _, figures in rows], dtype=float).reshape(-1, 2).T
    columns = {"Df": df, "Sum Sq": squares, "Mean Sq": squares / df}
    if df_resid:
        with np.errstate(all="ignore"):
            f = np.append(columns["Mean Sq"][:-1] / columns["Mean Sq"][-1], np.nan)
        columns |= {"F value": f, "Pr(>F)": f_pvalue(f, df, df_resid)}
    return anova_table([label for label, _ in rows], columns, **layout)


class StrataTable(Composite):
    """An analysis of variance for each error stratum."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self._tables = tables

    def to_frame(self) -> pd.DataFrame:
        """The tables one under another, indexed by stratum and term."""
        return pd.concat({name: table.to_frame() for name, table in self._tables.items()}, names=["stratum", "term"])

    def _parts(self) -> list[Display | str]:
        parts: list[Display | str] = [part for table in self._tables.values() for part in ("", table)]
        return parts[1:]
