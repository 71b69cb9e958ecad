import numpy as np
import pytest
from matplotlib import pyplot

import modelkit as mk
from modelkit.plots.samples import _box
from tests.support import assert_close, frame, r_answers

DATA = frame(r_answers("stats")["data"])


def test_boxes_are_those_of_r():
    boxes = [_box(group.to_numpy()) for _, group in DATA.groupby("g", observed=True).y]
    drawn = [[box[part] for box in boxes] for part in ("whislo", "q1", "med", "q3", "whishi")]
    assert_close(drawn, r_answers("stats")["boxes"]["stats"])
    assert_close(np.sort(np.concatenate([box["fliers"] for box in boxes])), np.sort(r_answers("stats")["boxes"]["out"]))


def test_a_box_plot_is_labelled_with_the_user_s_text():
    figure, ax = pyplot.subplots()
    assert mk.stats.box_plot("m ~ h", DATA.assign(h=np.where(DATA.h == "lo", "$^$", "b")), ax=ax) is figure
    figure.canvas.draw()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("h", "m")
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"\$^\$", "b"]
    with pytest.raises(mk.ModelError, match="cut"):
        mk.stats.box_plot("y ~ x", {"y": np.arange(500), "x": np.arange(500)})


def test_the_band_holds_a_normal_sample_and_not_a_skewed_one():
    def share_inside(values):
        points, band = mk.stats.qq_plot(values).axes[0].collections
        return band.get_paths()[0].contains_points(points.get_offsets()).mean()

    rng = np.random.default_rng(7)
    assert share_inside(rng.normal(5, 3, 400)) > 0.9
    assert share_inside(rng.exponential(size=400)) < 0.6
