"""A likely slip: one id for several subjects, as when each centre numbers its patients from 1."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from modelkit.errors import ModelError, collect_warnings, listing
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.formula.frame import as_floats
from modelkit.numerics.arrays import FloatArray


def reused_ids(design: Design, time: FloatArray, time_name: str | None, group_name: str | None) -> str | None:
    """A message, if an id comes back in a later run of rows whose times overlap those of the run before.

    Rows that are shuffled, or sorted by time, do not stand in runs. With no `time_name`, any column that rises
    within every run is taken for the time.
    """
    if design.groups is None:
        return None
    codes = design.groups.codes
    is_same = codes[1:] == codes[:-1]
    firsts = np.flatnonzero(np.append(True, ~is_same))
    if len(firsts) == len(design.groups.levels) or 2 * len(firsts) > len(codes):
        return None
    by_id = np.argsort(codes[firsts], kind="stable")
    firsts, lasts = firsts[by_id], np.append(firsts[1:], len(codes))[by_id] - 1
    back = np.flatnonzero(np.diff(codes[firsts]) == 0)
    for name, values in _columns(design) if time_name is None else [(time_name, time)]:
        overlap = (values[firsts[back + 1]] <= values[lasts[back]]) & (values[lasts[back + 1]] >= values[firsts[back]])
        if overlap.any() and (np.diff(values) > 0)[is_same].all():
            run = back[overlap][0]
            return (
                f"{group_name} = {design.groups.levels[codes[firsts[run]]]} comes in separate runs of rows (from rows "
                f"{listing(design.index[firsts[run : run + 2]])}), and {name} starts again in the second. All rows "
                f"with one {group_name} count as one group. If they are different subjects, as when each centre "
                "numbers its own, give groups= a column that tells them apart."
            )
    return None


def _columns(design: Design) -> Iterator[tuple[str, FloatArray]]:
    """Those of the frame that can be read, whether the model uses them or not."""
    data = design.data.fork()
    for name in data.names:
        column = None
        with suppress(ModelError), collect_warnings():
            column = data[name][design.kept]
        if column is not None:
            yield name, column.codes.astype(float) if isinstance(column, Factor) else as_floats(column)
