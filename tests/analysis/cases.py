"""The fits and tables that r/analysis.R has stored."""

import warnings

import pytest

import modelkit as mk
from tests.support import assert_close, frame, r_answers

R = r_answers("analysis")
DATA = frame(R["d"])


def stored(group):
    return pytest.mark.parametrize("case", R[group], ids=lambda case: f"{case['formula']} {case.get('family') or ''}")


def fit(formula, estimator=None, data=DATA, **options):
    return mk.Model(formula, data, estimator, **options).fit()


def fit_of(case, **options):
    options |= {name: case[name] for name in ("family", "weights") if case.get(name)}
    with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):
        return fit(case["formula"], **options)


def assert_table(table, wanted, atol=1e-10):
    """R's row names, and each of R's columns."""
    got = table.to_frame() if hasattr(table, "to_frame") else table
    if "rows" in wanted:
        assert [str(name) for name in got.index] == wanted["rows"]
    for name, values in wanted["columns"].items():
        assert_close(finite(got[name.replace("F values", "F value")]), values, 1e-6, atol)  # car has both


def finite(values):
    """R's Inf is stored as NA."""
    return values.replace(float("inf"), float("nan"))
