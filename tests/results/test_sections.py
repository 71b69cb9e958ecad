import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.support import assert_close

DATA = mk.testing.example_data()[:119]


def test_the_line_and_limits_are_the_predictions_at_typical_values():
    fit = mk.Model("y ~ g + poly(x, 2) + z", DATA).fit()
    (ax,) = fit.plot_fit(alpha=0.1).axes
    line, lower, upper = ax.lines
    grid = pd.DataFrame({"x": line.get_xdata(), "z": DATA.z.median(), "g": DATA.g.mode()[0]})
    wanted = fit.predict_interval(grid, "prediction", 0.1)[["fit", "lwr", "upr"]]
    assert_close(np.column_stack([line.get_ydata(), lower.get_ydata(), upper.get_ydata()]), wanted)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert ax.get_title().startswith(f"At g = {DATA.g.mode()[0]}, z = ")


def test_a_factor_gets_the_mean_of_each_cell():
    (ax,) = mk.Model("y ~ factor(t) * g", DATA).fit().plot_fit("t", by="g").axes
    assert_close([line.get_ydata() for line in ax.lines], DATA.groupby(["g", "t"]).y.mean())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3", "4"]


def test_dates_stay_dates():
    dates = pd.date_range("2020-01-01", periods=119).to_numpy()
    (ax,) = mk.Model("y ~ when", DATA.assign(when=dates)).fit().plot_fit().axes
    assert (ax.lines[0].get_xdata() == dates).all()


@pytest.mark.parametrize(
    ("formula", "arguments", "words"),
    [
        ("y ~ 1", {}, "no predictor"),
        ("y ~ x", {"x": "X"}, "Did you mean 'x'"),
        ("y ~ x + z", {"by": "z"}, "at most 40"),
    ],
)
def test_what_cannot_be_drawn_is_refused(formula, arguments, words):
    with pytest.raises(mk.ModelError, match=words):
        mk.Model(formula, DATA).fit().plot_fit(**arguments)
