import numpy as np
import pytest

import modelkit as mk
from modelkit.errors import collect_warnings


def warnings_of(coords, geographic=False, unit=1):
    """Those of a variogram, which a kriging fit must share."""
    data = dict(zip(["z", *coords], unit * np.random.default_rng(0).uniform(40, 50, (4, 30)), strict=False))
    with collect_warnings() as messages:
        mk.spatial.variogram("z ~ 1", data, coords, geographic=geographic)
    given = mk.spatial.Exponential(psill=1, range=1, nugget=1)
    model = mk.Model("z ~ 1", data, "krige", coords=coords, geographic=geographic, covariance=given)
    if messages:
        with pytest.warns(mk.ModelWarning) as caught:
            model.fit()
        assert [str(each.message) for each in caught] == messages
    else:
        model.fit()
    return "".join(messages)


@pytest.mark.parametrize(
    ("east", "north"),
    [
        ("lon", "lat"),
        ("LONG", "LAT"),
        ("lng", "Latitude"),
        ("decimalLongitude", "decimalLatitude"),
        ("lon_dd", "lat_dd"),
    ],
)
def test_degrees_that_are_misread_get_a_warning_whose_advice_works(east, north):
    advice = f"Pass coords={[east, north]}"
    assert f"{advice} and geographic=True" in warnings_of([east, north])
    assert f"{advice} and geographic=True" in warnings_of([north, east])
    assert advice in warnings_of([north, east], geographic=True)
    assert "Project the sites" in warnings_of([east, north, "depth"])
    assert not warnings_of([east, north], geographic=True)


def test_other_coordinates_get_none():
    assert not warnings_of(["lon", "lat"], unit=1e4)
    assert not warnings_of(["along", "lateral"])
    assert not warnings_of(["long", "wide"])
    assert not warnings_of(["lat"])
