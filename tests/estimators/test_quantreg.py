import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import modelkit as mk
from modelkit.estimators.quantreg import simplex, solver
from modelkit.estimators.quantreg.problem import CheckLossProblem
from tests.support import assert_close, frame, r_answers

R = r_answers("quantreg")
DATA = frame(R["data"])
rough = pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")


def rq(formula, data=DATA, **options):
    return mk.Model(formula, data, "quantreg", **options).fit()


def awkward(seed, n):
    """A formula, data and τ, with ties, heavy tails, rare levels, zero weights and extreme quantiles by turns."""
    rng = np.random.default_rng(seed)
    x, z, g = rng.normal(size=n), rng.integers(0, 4, n), rng.choice(list("abc"), n, p=[0.7, 0.28, 0.02])
    g[:3] = list("abc")
    responses = [x + rng.normal(size=n), rng.standard_cauchy(n), rng.poisson(1 + z), rng.integers(0, 2, n) * 0.1 + z]
    weights = [np.ones(n), rng.integers(0, 4, n), rng.lognormal(0, 2, n)]
    data = pd.DataFrame({"x": x, "z": z, "g": g, "y": responses[seed % 4], "w": weights[seed % 3]})
    formula = ["y ~ 1", "y ~ z + g", "y ~ x + z", "y ~ z * g", "y ~ 0 + z"][seed % 5]
    return formula, data, float(rng.choice([0.5, 0.25, 0.9, 0.005]))


@pytest.mark.parametrize("case", R["quantiles"], ids=lambda case: f"{case['formula']} at {case['tau']}")
@pytest.mark.parametrize("cov_type", ["nid", "iid", "ker"])
def test_agrees_with_r(case, cov_type):
    fit = rq(case["formula"], DATA[: case["rows"]], tau=case["tau"], weights=case["weights"], cov_type=cov_type)
    assert_close(fit.params, case["params"], 1e-10)
    assert_close(fit.bse, case[cov_type], 1e-5)  # R takes 1.5e-8 off each spacing
    assert_close([fit.objective, fit.llf, fit.aic, fit.bic], case["figures"])
    if cov_type == "nid":
        assert_close(fit.pvalues, case["pvalues"], atol=1e-6)


def test_intervals_pseudo_r2_and_wald_tests_agree_with_r():
    fit = rq("y ~ x + z + g", tau=0.7)
    assert_close(fit.predict_interval(DATA[:3], alpha=0.1)[["fit", "lwr", "upr"]], R["interval"], 1e-6)
    assert_close(fit.predict_interval(DATA[:3], "prediction", 0.2)[["lwr", "upr"]], R["outer"])
    assert_close(fit.prsquared, R["pseudo"])
    test = mk.wald_test(fit, ["gb = 0", "gc = 0"])
    assert_close([*test.df, test.statistic, test.pvalue], R["nested"], 1e-5)
    assert_close(mk.anova(rq("y ~ x + z", tau=0.7), fit).to_frame().iloc[1, -2:], R["nested"][2:], 1e-5)


@rough
@pytest.mark.parametrize(("cov_type", "answer"), [("nid", "slopes"), ("ker", "slopes_ker")])
def test_equal_slopes_agrees_with_r(cov_type, answer):
    test = rq("y ~ x + z", cov_type=cov_type).process([0.8, 0.2, 0.45]).equal_slopes()
    assert_close([*test.df, test.statistic, test.pvalue], R[answer], 1e-5)


@rough
def test_the_bootstrap_is_near_r_and_repeatable():
    assert_close(rq("y ~ x + z", tau=0.7, cov_type="boot", seed=1).bse, R["boot"], 0.2)  # four Monte Carlo errors
    model = mk.Model("y ~ x", DATA, "quantreg", cov_type="boot", draws=10, seed=2)
    with ThreadPoolExecutor(2) as pool:
        assert model.fit(executor=pool).bse.equals(model.fit().bse)


@rough
def test_bootstrapped_quantiles_share_their_resamples():
    process = rq("y ~ x", cov_type="boot", draws=20, seed=np.random.default_rng(1)).process([0.5, 0.52])
    low, high = (fit.parameters.cov.root[1] for fit in process._fits)
    assert np.corrcoef(low, high)[0, 1] > 0.8
    difference = np.diff(process.query("term == 'x'")["estimate"])[0]
    assert_close(process.equal_slopes().statistic, difference**2 / np.sum((high - low) ** 2))


@rough
@pytest.mark.parametrize("seed", range(60))
def test_zero_is_a_subgradient_whatever_the_order_of_the_rows(seed):
    formula, data, tau = awkward(seed, [12, 40, 200][seed // 20])
    fit = rq(formula, data, tau=tau, weights="w", cov_type="ker")
    X, r, w = fit.design.X, fit.resid.to_numpy(), data.w.to_numpy()
    on_plane = np.abs(r) < 1e-10
    bounds = np.column_stack([w * (tau - ((r < 0) | on_plane)), w * (tau - ((r < 0) & ~on_plane))])
    assert linprog(np.zeros(len(r)), A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=bounds).success
    assert fit.converged and np.linalg.matrix_rank(X[on_plane & (w > 0)]) == fit.params.count()
    assert_close(rq(formula, data[::-1], tau=tau, weights="w", cov_type="ker").params, fit.params, atol=1e-10)


@rough
@pytest.mark.parametrize("seed", range(20))
def test_preprocessing_changes_nothing(seed, monkeypatch):
    formula, data, tau = awkward(seed, 6000)
    monkeypatch.setattr(solver, "BAND_WIDTH", [3.5, 0.5][seed // 10])  # a narrow band needs repairs
    fit = rq(formula, data, tau=tau, weights="w", cov_type="ker")
    monkeypatch.setattr(solver, "FEW_ROWS", 10**9)
    direct = rq(formula, data, tau=tau, weights="w", cov_type="ker")
    assert_close(fit.params, direct.params, atol=1e-10)
    assert fit.unique == direct.unique


def test_the_simplex_method_alone_gets_there_from_any_vertex():
    rng = np.random.default_rng(5)
    X = np.column_stack([np.ones(300), rng.integers(0, 3, (300, 4))])
    problem = CheckLossProblem.of(X, rng.poisson(1 + X[:, 1]).astype(float), np.ones(300))
    vertex = simplex.descend(problem, 0.31, simplex.nearest_basis(problem, rng.normal(size=300)))
    best = linprog(-problem.y, A_eq=X.T, b_eq=np.zeros(5), bounds=(-0.69, 0.31))
    r = problem.y - X @ vertex.coef
    assert vertex.optimal
    assert_close(r @ (0.31 - (r < 0)), -best.fun)


@pytest.mark.parametrize("cov_type", ["nid", "iid", "ker"])
def test_equivariance(cov_type):
    fit = rq("y ~ x + z", tau=0.3, cov_type=cov_type)
    for a in (1e-12, 1e12):
        scaled = rq("y ~ x + z", DATA.assign(y=a * DATA.y), tau=0.3, cov_type=cov_type)
        assert_close([scaled.params, scaled.bse], [a * fit.params, a * fit.bse])
    assert_close(rq("I(-y) ~ x + z", tau=0.7).params, -fit.params)
    A = np.array([[1, 1e6, -3], [0, 2, 1], [0, -1, 5]])
    mixed = pd.DataFrame(fit.design.X @ A, columns=["one", "x", "z"]).assign(y=DATA.y)
    assert_close(rq("y ~ x + z", mixed, tau=0.3, cov_type=cov_type).params, np.linalg.solve(A, fit.params))


@pytest.mark.parametrize("rows", [100, 5000])
def test_the_size_of_an_outlier_does_not_matter(rows):
    data = awkward(0, rows)[1]
    near, far = (rq("y ~ x + z", data.assign(y=data.y.mask(data.index == 0, value))) for value in (1e3, 1e20))
    assert_close([far.params, far.bse], [near.params, near.bse])


def test_weights_repeat_rows_and_aliased_columns_are_dropped():
    counts = np.arange(len(DATA)) % 3
    weighted = rq("y ~ x + I(2 * x) + g", weights=counts, tau=0.37)
    repeated = rq("y ~ x + g", DATA.loc[DATA.index.repeat(counts)], tau=0.37)
    assert np.isnan(weighted.params["I(2 * x)"]) and weighted.nobs == np.count_nonzero(counts)
    assert_close(weighted.params.dropna(), repeated.params)
    assert_close([weighted.objective, weighted.prsquared], [repeated.objective, repeated.prsquared])
    assert_close(weighted.bse.dropna(), rq("y ~ x + g", DATA[counts > 0], weights=counts[counts > 0], tau=0.37).bse)


@rough
@pytest.mark.parametrize(
    ("y", "tau", "estimate", "unique"),
    [
        ([1, 2, 3, 4], 0.5, 2, False),
        ([1, 2, 2, 4], 0.5, 2, True),
        ([1, 2, 3], 0.5, 2, True),
        (range(60_000), 0.3, 17_999, False),
    ],
)
def test_the_summary_says_when_the_solution_is_not_unique(y, tau, estimate, unique):
    fit = rq("y ~ 1", {"y": list(y)}, tau=tau)
    assert_close(fit.params, estimate, 1e-12)
    assert fit.unique == unique == ("not unique" not in str(fit.summary()))


def test_no_standard_error_is_silently_missing():
    tied = {"y": [0] * 40 + [1, 2, -1, 5], "x": list(range(44))}
    with pytest.warns(mk.ModelWarning, match="those of 'ker'"):
        fit = rq("y ~ x", tied)
    assert fit.params.tolist() == [0, 0] and "Standard errors: ker" in str(fit.summary())
    assert_close(fit.bse, rq("y ~ x", tied, cov_type="ker").bse)
    with pytest.warns(mk.ModelWarning, match="do not vary between resamples"):
        rq("y ~ x", tied, cov_type="boot", draws=10, seed=1)
    with pytest.warns(mk.ModelWarning, match="passes through every row"):
        assert rq("I(3 * x + 0.1) ~ x").bse.isna().all()
    with pytest.warns(mk.ModelWarning, match="too few for tau"):
        rq("y ~ x", tau=0.999, cov_type="ker")


def test_process_is_a_frame_of_single_fits_that_warns_of_crossing():
    process = rq("y ~ x").process([0.75, 0.25])
    assert process["tau"].tolist() == [0.25, 0.25, 0.75, 0.75] and type(process[:2]) is pd.DataFrame
    pd.testing.assert_frame_equal(process[:2].drop(columns="tau"), rq("y ~ x", tau=0.25).tidy())
    assert pickle.loads(pickle.dumps(process)).equal_slopes().statistic == process.equal_slopes().statistic
    low, high = (rq("y ~ x * g", tau=tau).fittedvalues for tau in (0.5, 0.55))
    with pytest.warns(mk.ModelWarning, match=f"cross at {(high < low - 1e-9).sum()} rows"):
        rq("y ~ x * g").process([0.5, 0.55])


def test_the_plot_shows_each_coefficient_against_tau():
    fit = rq("y ~ x + z", tau=0.25)
    figure = fit.plot()
    assert [ax.get_title() for ax in figure.axes] == ["(Intercept)", "x", "z"]
    assert_close(figure.axes[1].lines[0].get_xydata()[2], [0.25, fit.params["x"]])
    assert len(fit.plot(terms=["z"]).axes) == 1
    assert str(fit.equation()).startswith("Q_0.25(y) = ")


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: rq("y ~ x", tau=90), "tau=0.9"),
        (lambda: rq("y ~ x", tau=0), "tau"),
        (lambda: rq("y ~ x", tau=1), "tau"),
        (lambda: rq("y ~ x", tau=[0.1, 0.9]), "process"),
        (lambda: rq("y ~ x", seed=1), "boot"),
        (lambda: rq("y ~ x", cov_type="HC1"), "nid"),
        (lambda: rq("y ~ 0"), "no coefficient"),
        (lambda: rq("y ~ x").process([]), "at least one"),
        (lambda: rq("y ~ x").process([0.5]).equal_slopes(), "two quantiles"),
        (lambda: rq("y ~ 0 + x").process([0.2, 0.8]).equal_slopes(), "intercept"),
        (lambda: rq("y ~ x").process([0.5]).plot(terms=["xx"]), "Did you mean 'x'"),
        (lambda: rq("y ~ factor(x)", DATA[:20].assign(x=[0] * 5 + [*range(15)]), cov_type="boot"), "rare levels"),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(mk.ModelError, match=words):
        attempt()
