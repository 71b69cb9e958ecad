import pytest

import modelkit as mk
from modelkit.spatial import grid

TRIANGLE = {"east": [10, 14, 10, None], "north": [0, 0, 4, 99]}


def test_a_grid_covers_the_complete_rows_with_square_cells():
    places = grid({"x": [0, 9], "y": [5, 7.5]}, ["x", "y"], n=10)
    assert (sorted(set(places.x)), sorted(set(places.y))) == (list(range(10)), [5, 6, 7, 8])
    assert len(grid(TRIANGLE, ["east", "north"], step=1)) == 25


def test_the_hull_keeps_its_edge():
    places = grid(TRIANGLE, ["east", "north"], step=1, hull=True)
    assert len(places) == 15
    assert (places.east + places.north).max() == 14


@pytest.mark.parametrize(
    ("options", "words"), [({"n": 5, "step": 1}, "not both"), ({"step": 1e-9}, "memory"), ({"n": 1}, "at least 2")]
)
def test_bad_grids_are_refused(options, words):
    with pytest.raises(mk.ModelError, match=words):
        grid(TRIANGLE, ["east", "north"], **options)
