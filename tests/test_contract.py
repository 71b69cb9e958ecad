import pytest

import modelkit as mk


@pytest.mark.parametrize("name", mk.available_estimators())
def test_estimator_keeps_the_contract(name):
    mk.testing.check_estimator(name)
