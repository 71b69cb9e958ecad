import dask
import pytest


@pytest.fixture(autouse=True)
def in_this_thread():
    """Dask's simplest scheduler, unless a test names a cluster. Converting text would double the tests' time."""
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        yield
