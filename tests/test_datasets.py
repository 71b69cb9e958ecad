import numpy as np
import pytest

import modelkit as mk


@pytest.mark.parametrize("name", mk.datasets.names())
def test_each_column_is_described_and_the_source_given(name):
    data, description = mk.datasets.load(name), mk.datasets.describe(name)
    assert list(description.tables[0].to_frame().index) == list(data.columns)
    assert "Source: " in str(description)
    assert not data.select_dtypes("category").isna().any(axis=None)


def test_the_belt_law_starts_in_month_170():
    drivers = mk.datasets.load("Drivers")
    assert list(drivers.columns) == ["y", "belt", "trend", "seasonal"]
    assert np.flatnonzero(drivers.belt).tolist() == list(range(169, 192))


def test_each_load_is_a_fresh_copy():
    first = mk.datasets.load("faithful")
    first.iloc[0, 0] = 99
    assert mk.datasets.load("faithful").iloc[0, 0] == 3.6


def test_a_typo_gets_the_nearest_name():
    with pytest.raises(mk.ModelError, match="Did you mean 'faithful'"):
        mk.datasets.load("faithfull")
