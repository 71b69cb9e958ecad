"""The model matrix as a table of variables, for estimators that treat all columns alike."""

import numpy as np

from modelkit.errors import ModelError, counted
from modelkit.formula.design import Design, Rows
from modelkit.numerics.arrays import BoolArray, FloatArray


def variable_names(design: Design) -> list[str]:
    """The names of the columns, without the intercept."""
    return design.names[int(design.formula.intercept) :]


def variable_values(rows: Rows) -> FloatArray:
    """A new array with one column for each variable."""
    return rows.X[:, int(rows.matrix.intercept) :]


def component_names(count: int) -> list[str]:
    return [f"PC{j + 1}" for j in range(count)]


def constant_columns(values: FloatArray) -> BoolArray:
    """The columns that vary by no more than rounding."""
    least, most = values.min(axis=0), values.max(axis=0)
    return np.asarray(most - least <= 4 * np.finfo(float).eps * np.maximum(np.abs(least), np.abs(most)))


def checked_variables(design: Design, estimator: str, *, varying: bool = True) -> FloatArray:
    """`variable_values`, once it is clear that there are variables and rows, and that every variable varies."""
    names = variable_names(design)
    if not names:
        example = "y ~ x + z" if design.formula.response else "~ x"
        raise ModelError(f"{estimator} needs at least one variable on the right of the ~, as in '{example}'.")
    if design.n < 2:
        raise ModelError(f"{estimator} needs at least 2 rows, and has {counted(design.n, 'complete row')}.")
    values = variable_values(design)
    if varying and (constant := constant_columns(values)).any():
        name = names[int(constant.argmax())]
        raise ModelError(f"{name} is constant, and {estimator} needs variables that vary. Leave it out.")
    return values
