import numpy as np
import pytest
from scipy import stats

from modelkit.numerics.studentized_range import range_critical_value, range_pvalue
from tests.support import assert_close


@pytest.mark.parametrize("df", [1, 2.5, 10, 1000, 1e7, np.inf])
def test_two_means_give_students_t_far_into_the_tail(df):
    q = np.array([1e-3, 0.5, 3, 8, 20, 45])
    assert_close(range_pvalue(q, 2, df), 2 * stats.t.sf(q / np.sqrt(2), df), 1e-10)


@pytest.mark.parametrize(("q", "k", "df"), [(3.5, 3, 1), (5, 20, 12), (6.5, 500, 2000), (4, 6, np.inf)])
def test_as_scipys_adaptive_quadrature(q, k, df):
    assert_close(range_pvalue(q, k, df), stats.studentized_range.sf(q, k, df))


@pytest.mark.parametrize(("alpha", "k", "df"), [(0.05, 2, 5), (1e-8, 20, 3), (0.7, 500, 100)])
def test_the_critical_value_inverts_the_tail(alpha, k, df):
    assert_close(range_pvalue(range_critical_value(alpha, k, df), k, df), alpha)


def test_the_ends():
    assert_close(range_pvalue([0, 1e-300, 1e300, np.inf, np.nan], 4, 10), [1, 1, 0, 0, np.nan])
