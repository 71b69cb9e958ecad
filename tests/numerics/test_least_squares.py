"""Each route of the solver against a dense calculation."""

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.numerics import arrays
from modelkit.numerics.least_squares import least_squares
from tests.support import assert_close


def random_data(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("yxz"))
    many = rng.integers(110, size=n)
    factors = {"many": many, "few": rng.integers(3, size=n), "nesting": many // 40}
    weights = rng.uniform(0.2, 3, n) * (rng.random(n) > 0.05)
    return data.assign(**{k: pd.Categorical(v) for k, v in factors.items()}, between=np.sin(many), w=weights)


def independent_columns(matrix):
    """Gram-Schmidt from the left."""
    basis, kept = np.zeros((len(matrix), 0)), []
    for column in matrix.T:
        rest = column - basis @ (basis.T @ column)
        kept.append(np.linalg.norm(rest) > 1e-8 * np.linalg.norm(column))
        if kept[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(kept)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "right",
    [
        "x + few",
        "x * z * few + nesting",
        "x + I(2 * x - z) + z + few * nesting",
        "x + many + few",
        "0 + many + x",
        "between + many + x",
        "many + between + x",
        "nesting + many",
        "many + nesting",
        "x:many + z",
        "many * few",
        "C(many, sum) + x",
    ],
)
def test_estimates_covariance_and_aliasing(right, weighted):
    design = mk.Model(f"y ~ {right}", random_data(1500, seed=len(right)), weights="w" if weighted else None)._design
    solution = least_squares(design.matrix, design.y, design.weights)

    root = np.sqrt(design.weights) if weighted else np.ones(design.n)
    matrix = design.X * root[:, None]
    kept = independent_columns(matrix)
    gram = matrix[:, kept].T @ matrix[:, kept]
    assert solution.aliased.tolist() == (~kept).tolist()
    assert_close(solution.coef[kept], np.linalg.lstsq(matrix[:, kept], design.y * root)[0], atol=1e-9)
    assert_close(solution.unscaled.to_array()[np.ix_(kept, kept)], np.linalg.inv(gram), atol=1e-8)
    assert_close(solution.log_det, np.linalg.slogdet(gram)[1])
    assert solution.null_space.shape[1] == (~kept).sum()
    assert np.abs(matrix @ solution.null_space).max(initial=0) < 1e-8


def test_sequential_sums_with_a_swept_factor_are_the_drops_in_the_residual_sum():
    data = random_data(1500, seed=1)
    sums = [mk.Model(f"y ~ {right}", data).fit().deviance for right in ("1", "x", "x + many", "x + many + few")]
    table = mk.Model("y ~ x + many + few", data, "aov").fit().summary().tables[0].to_frame()
    assert_close(table["Sum Sq"], [*-np.diff(sums), sums[-1]])


@pytest.mark.parametrize("right", ["x + z", "x + many", "x * few"])
def test_a_far_origin_changes_no_residual(right):
    data = random_data(30_000, seed=2)
    data["x"] = np.round(data.x * 64) / 64
    near, far = (mk.Model(f"y ~ {right}", d).fit() for d in (data, data.assign(x=data.x + 1e9)))
    assert_close(far.resid, near.resid, atol=1e-6)
    assert_close(far.bse["x"], near.bse["x"], rtol=1e-6)


def test_what_cannot_fit_in_memory_is_refused_before_it_is_allocated(monkeypatch):
    monkeypatch.setattr(arrays, "memory_limit", lambda: 4e9)
    data = pd.DataFrame({"y": np.arange(60_000.0), "a": np.arange(60_000) // 2, "b": np.arange(60_000) % 30_000})
    with pytest.raises(mk.ModelError, match=r"needs [\d.]+ GB of memory, and there are 4.0 GB"):
        mk.Model("y ~ factor(a) + factor(b)", data).fit()


def nist_one_way(constant, groups=9, pairs=1000):
    """NIST's SmLs sets: in each group its mean, and then pairs of values 0.1 below and above it."""
    means = np.r_[4, np.resize([3, 5], groups - 1)]
    tenths = (means[:, None] + np.r_[0, np.tile([-1, 1], pairs)]).ravel()
    return pd.DataFrame(
        {"y": (10 * constant + tenths) / 10, "g": pd.Categorical(np.arange(groups).repeat(2 * pairs + 1))}
    )


@pytest.mark.parametrize(("constant", "digits"), [(10**6, 10.1), (10**12, 4.1)])
def test_nist_one_way_sets_keep_the_digits_that_their_floats_hold(constant, digits):
    data = nist_one_way(constant)
    fit = mk.Model("y ~ g", data, "aov").fit()
    tables = [mk.anova(fit), mk.anova(fit, type=2), mk.drop1(fit)]
    statistics = [table.to_frame().loc["g", "F value"] for table in tables]
    statistics += [fit.fvalue, mk.stats.oneway_test("y ~ g", data, equal_var=True).statistic]
    assert_close(statistics, [2001] * 5, rtol=10**-digits)
    assert_close([fit.rsquared, fit.deviance], [160.08 / 340.08, 180], rtol=10**-digits)


@pytest.mark.parametrize(("groups", "pairs"), [(9, 10), (9, 3000), (121, 10)])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_constant_in_the_response_costs_no_digits(groups, pairs, weighted):
    far = nist_one_way(10**12, groups, pairs)
    far = far.assign(x=np.cos(np.arange(len(far))), w=1 + np.arange(len(far)) % 3)

    def figures(data):
        small, fit = (mk.Model(f, data, weights="w" if weighted else None).fit() for f in ("y ~ x", "y ~ x + g"))
        tests = [mk.anova(fit).to_frame()["F value"].iloc[:2], mk.anova(small, fit).to_frame()["F"].iloc[1:]]
        return np.concatenate([[fit.rsquared, fit.fvalue, fit.llf], fit.bse, fit.resid, *tests])

    assert_close(figures(far), figures(far.assign(y=far.y - 1e12)), rtol=1e-8, atol=1e-11)
