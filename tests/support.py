"""Read R's stored answers (see r/common.R) and compare with them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd


@cache
def r_answers(name):
    return json.loads((Path(__file__).parent / "r" / f"{name}.json").read_text(encoding="utf-8"))


def frame(stored):
    """A data frame that R stored with frame()."""
    return pd.DataFrame(
        {
            name: pd.Categorical(c["values"], c["levels"], c["ordered"]) if "levels" in c else c["values"]
            for name, c in stored.items()
        }
    )


def assert_close(got, wanted, rtol=1e-8, atol=0.0):
    """Equal in reading order, with NaN where R has NA."""
    got, wanted = np.asarray(got, dtype=float).ravel(), np.asarray(wanted, dtype=float).ravel()
    np.testing.assert_allclose(got, wanted, rtol=rtol, atol=atol, strict=True)


def assert_prints(shown, lines):
    """R's lines stand in the print-out character for character, blank lines at their ends aside."""
    wanted = "\n".join(lines).strip("\n")
    assert wanted, "there are no lines to look for"
    assert wanted in str(shown), f"printed:\n{shown}\n\nwanted within it:\n{wanted}"
