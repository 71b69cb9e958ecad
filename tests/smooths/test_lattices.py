"""Walks, seasons and fields against their definitions, written out densely."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import modelkit as mk
from tests.support import assert_close

RNG, TIMES = np.random.default_rng(11), 130
T = np.sort(np.r_[0, 1, TIMES - 1, RNG.integers(TIMES, size=150)])  # with gaps and repeats
PATTERN = np.cumsum(RNG.normal(0, 0.3, (TIMES, 4)), axis=0)[T, T % 4]
DATA = pd.DataFrame({"t": T, "x": RNG.normal(size=len(T)), "w": RNG.uniform(1, 2, len(T))})
DATA["y"] = 3 + DATA.x + 2 * np.sin(T / 12) + PATTERN + RNG.normal(0, 0.5, len(T))
ROOTS = {
    "bs = 'rw1'": np.diff(np.eye(TIMES), axis=0),
    "bs = 'rw2'": np.diff(np.eye(TIMES), 2, axis=0),
    "bs = 'season', period = 4": sum(np.eye(TIMES - 3, TIMES, k) for k in range(4)),
}


def dense_fit(data, parametric, cells, root, centred):
    """The REML variance and scale, and the fitted values with their errors."""
    indicators = np.eye(root.shape[1])[cells]
    allowed = linalg.null_space(indicators.sum(axis=0)[None]) if centred else np.eye(root.shape[1])
    design, differences = np.hstack([parametric, indicators @ allowed]), root @ allowed
    penalty = linalg.block_diag(np.zeros((parametric.shape[1],) * 2), differences.T @ differences)
    rank, y, w = np.linalg.matrix_rank(differences), data.y.to_numpy(), data.w.to_numpy()
    gram, df = design.T * w @ design, len(y) - design.shape[1] + rank

    def at(log_ratio):
        precision = gram + np.exp(log_ratio) * penalty
        fitted = design @ np.linalg.solve(precision, design.T @ (w * y))
        scale = w * y @ (y - fitted) / df
        return df * np.log(scale) + np.linalg.slogdet(precision)[1] - rank * log_ratio, scale, fitted, precision

    best = optimize.minimize_scalar(lambda r: at(r)[0], bounds=(-6, 12), options={"xatol": 1e-7}).x
    _, scale, fitted, precision = at(best)
    return scale / np.exp(best), scale, fitted, np.sqrt(scale * np.diag(design @ np.linalg.solve(precision, design.T)))


def assert_same(fit, wanted):
    got = fit.predict_interval()
    for ours, theirs in zip((fit.variances, fit.scale, got["fit"], got["se"]), wanted, strict=True):
        assert_close(ours, theirs, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("intercept", [1, 0])
@pytest.mark.parametrize("basis", ROOTS)
def test_time_effects_are_as_defined(basis, intercept):
    data = DATA.assign(y=DATA.y - 3 * (1 - intercept))
    fit = mk.Model(f"y ~ {intercept} + x + s(t, {basis})", data, weights="w").fit()
    parametric = np.column_stack([np.ones(len(T))] * intercept + [DATA.x])
    assert_same(fit, dense_fit(data, parametric, T, ROOTS[basis], centred="rw" in basis))


@pytest.mark.parametrize("basis", ROOTS)
def test_a_forecast_is_the_fit_to_times_that_have_no_data(basis):
    future = pd.DataFrame({"t": [-7, -1, 40, TIMES, TIMES + 1, TIMES + 9], "x": 1.0, "w": 0.0, "y": 0.0})
    fit = mk.Model(f"y ~ x + s(t, {basis})", DATA, weights="w").fit()
    longer = mk.Model(f"y ~ x + s(t, {basis})", pd.concat([DATA, future]), weights="w").fit()
    assert_close(fit.predict_interval(future), longer.predict_interval()[-6:], rtol=1e-5)


def test_months_as_dates_are_even_steps():
    months = pd.date_range("1999-11-01", periods=TIMES + 20, freq="MS")
    formula, ahead = "y ~ s(t, bs = 'rw1') + s(t, bs = 'season', period = 4)", np.array([TIMES, TIMES + 19])
    by_number, by_date = mk.Model(formula, DATA).fit(), mk.Model(formula, DATA.assign(t=months[T])).fit()
    assert list(by_date.variances.index) == ["s(t)", "s(t).season"]
    assert_close(by_date.predict_interval({"t": months[ahead]}), by_number.predict_interval({"t": ahead}))
    assert by_date.effect("s(t)")["t"].iloc[0] == months[0]


def test_times_off_the_grid_are_refused():
    with pytest.raises(mk.ModelError, match="even grid"):
        mk.Model("y ~ s(x, bs = 'rw1')", DATA).fit()
    with pytest.raises(mk.ModelError, match=r"7\.5 lies between"):
        mk.Model("y ~ s(t, bs = 'rw1')", DATA).fit().predict({"t": [7.5]})


def test_a_field_with_separate_parts_an_island_and_empty_regions():
    pairs = [(j, j + 1) for j in range(TIMES - 2) if j != 60] + [(j, j + 3) for j in range(0, 50, 2)]
    neighbors = {j: [a + b - j for a, b in pairs if j in (a, b)] for j in range(TIMES)} | {
        900: [901],
        901: [900],
    }
    fit = mk.Model("y ~ x + s(t, bs = 'mrf')", DATA, weights="w", neighbors={"t": neighbors}).fit()
    root = np.array([np.eye(TIMES)[a] - np.eye(TIMES)[b] for a, b in pairs])
    assert_same(fit, dense_fit(DATA, np.column_stack([np.ones(len(T)), DATA.x]), T, root, centred=True))
    assert len(fit.effect("t")) == TIMES
    with pytest.raises(mk.ModelError, match=r"no chain of neighbours .* '900'"):
        fit.predict({"t": [900], "x": [0]})


@pytest.mark.parametrize(
    ("neighbors", "message"),
    [
        (None, "needs its map"),
        ([[1], [0]], "must be a dict"),
        ({"a": "b", "b": "a"}, "must be a dict"),
        ({"a": ["b"], "b": [], "c": []}, "lists 'b' for 'a', but not"),
        ({"a": ["a"]}, "its own neighbour"),
        ({"a": ["b"], "b": ["a"]}, "do not list the regions 'c'"),
        ({"a": [], "b": [], "c": []}, "no region has a neighbour"),
        ({"h": {"a": []}}, "no map for 'g'"),
    ],
)
def test_a_bad_map_is_refused(neighbors, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.Model("y ~ s(g, bs = 'mrf')", mk.testing.example_data(), neighbors=neighbors).fit()


@pytest.mark.parametrize("basis", [*ROOTS, "bs = 'mrf'"])
def test_new_effects_have_the_fitted_variance(basis):
    chain = {j: [k for k in (j - 1, j + 1) if 0 <= k < TIMES] for j in range(TIMES)}
    fit = mk.Model(f"y ~ s(t, {basis})", DATA, **({"neighbors": chain} if "mrf" in basis else {})).fit()
    (term,), rng = fit._structure.terms, np.random.default_rng(0)
    draws = np.array([term.random_part(term.basis.draw(rng)) for _ in range(30)])
    assert_close(np.var(draws @ ROOTS.get(basis, ROOTS["bs = 'rw1'"]).T), 1, rtol=0.08)


def test_inlas_besag_field_on_a_chain_is_a_random_walk():
    times = sorted(set(DATA["t"]))
    numbered = DATA.assign(t=np.searchsorted(times, DATA["t"]))
    chain = {t: [s for s in (t - 1, t + 1) if 0 <= s < len(times)] for t in range(len(times))}
    field = mk.Model("y ~ f(t, model = 'besag')", numbered, neighbors=chain).fit()
    walk = mk.Model("y ~ s(t, bs = 'rw1')", numbered).fit()
    assert_close(field.fittedvalues, walk.fittedvalues, rtol=1e-6)
    assert_close(field.variances.to_numpy(), walk.variances.to_numpy(), rtol=1e-6)
