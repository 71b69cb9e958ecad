import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import modelkit as mk
from modelkit.spatial import Exponential, Gaussian, Matern, PoweredExponential, Spherical, simulation
from tests.support import assert_close, frame, r_answers

R, XY, MEUSE = r_answers("krige"), ["x", "y"], mk.datasets.load("meuse")
GRID = mk.datasets.load("meuse_grid")
PLACES, SPHERICAL = GRID[::200], Spherical(psill=0.59, range=897, nugget=0.05)


def krige(formula="log(zinc) ~ 1", data=MEUSE, covariance=SPHERICAL, coords=XY, **options):
    return mk.Model(formula, data, "krige", coords=coords, covariance=covariance, **options).fit(progress=False)


def moments(fit, places=PLACES):
    answers = fit.predict_interval(places, kind="prediction")
    return np.column_stack([answers["fit"], answers["se"] ** 2])


def field(n, seed, correlation=lambda d: np.exp(-d / 0.15), nugget=0.1):
    rng = np.random.default_rng(seed)
    sites = rng.uniform(size=(n, 2))
    z = np.linalg.cholesky(correlation(cdist(sites, sites)) + nugget * np.eye(n)) @ rng.normal(size=n)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})


# Prediction

CALLS = {
    "simple": {"formula": "log(zinc) ~ sqrt(dist)", "beta": {"sqrt(dist)": -2.5, "(Intercept)": 7}},
    "simple_local": {"beta": 5.9, "neighbors": 8},
    "ordinary_local": {"covariance": Matern(psill=0.5, range=200, nugget=0.05, kappa=2.5), "neighbors": 20},
    "universal": {
        "formula": "log(zinc) ~ sqrt(dist) + ffreq",
        "covariance": Matern(psill=0.2, range=150, nugget=0.06, kappa=0.8, anisotropy=(30, 0.5)),
    },
    "universal_local": {
        "formula": "log(zinc) ~ x + y",
        "covariance": Gaussian(psill=0.3, range=300, nugget=0.08),
        "neighbors": 25,
    },
    "powered": {"covariance": PoweredExponential(psill=0.6, range=500, nugget=0, kappa=1.4)},
    "nested": {"covariance": SPHERICAL + Exponential(psill=0.1, range=80)},
    "zonal": {"covariance": SPHERICAL + Spherical(psill=0.2, range=1e9, anisotropy=(35, 1e-6))},
}


@pytest.mark.parametrize("case", CALLS)
def test_predictions_and_variances_are_gstats(case):
    assert_close(moments(krige(**CALLS[case])), R["kriged"][case], rtol=1e-6)


def test_three_dimensions_and_the_globe_are_gstats():
    space, globe = frame(R["space"]), frame(R["globe"])
    turned = Exponential(psill=1, range=0.4, nugget=0.2, anisotropy=(60, 0.3))
    assert_close(moments(krige("z ~ 1", space[5:], turned, [*XY, "h"]), space[:5]), R["kriged"]["space"], rtol=1e-6)
    fit = krige("z ~ 1", globe[5:], Exponential(psill=1, range=1500, nugget=0.1), ["lon", "lat"], geographic=True)
    assert_close(moments(fit, globe[:5]), R["kriged"]["globe"], rtol=1e-6)


def test_the_date_line_is_no_edge():
    globe, model = frame(R["globe"]), Exponential(psill=1, range=1500, nugget=0.1)
    moved = globe.assign(lon=(globe.lon + 170 + 180) % 360 - 180)
    answers = [
        moments(krige("z ~ 1", d[5:], model, ["lon", "lat"], geographic=True, neighbors=9), d[:5])
        for d in (globe, moved)
    ]
    assert_close(*answers)


def test_a_product_and_replicates_match_the_dense_equations():
    data = pd.concat([field(30, 1), field(30, 1)[:4].assign(z=1.0)])
    places = field(5, 2)

    def covariance(a, b):
        return 2 * np.exp(-cdist(a[XY], b[XY]) / 0.5) * 1.5 * np.exp(-((cdist(a[XY], b[XY]) / 0.7) ** 2))

    system = np.block([[covariance(data, data) + 0.2 * np.eye(34), np.ones((34, 1))], [np.ones(34), 0]])
    right = np.vstack([covariance(data, places), np.ones(5)])
    weights = np.linalg.solve(system, right)
    fit = krige("z ~ 1", data, Exponential(psill=2, range=0.5, nugget=0.2) * Gaussian(psill=1.5, range=0.7))
    answers = fit.predict_interval(places)
    assert_close(answers["fit"], data.z @ weights[:34])
    assert_close(answers["se"] ** 2, 3 - np.sum(weights * right, axis=0))
    assert_close(answers["upr"], answers["fit"] + stats.norm.ppf(0.975) * answers["se"])
    assert "34 observations at 30 sites" in str(fit.summary())


@pytest.mark.parametrize("neighbors", [None, 12])
def test_without_a_nugget_the_surface_passes_through_the_data(neighbors):
    answers = krige(covariance=Exponential(psill=1, range=500, nugget=0), neighbors=neighbors).predict_interval()
    assert_close(answers["fit"], np.log(MEUSE.zinc))
    assert answers["se"].between(0, 1e-6).all()


def test_an_offset_is_added_back():
    data, places = MEUSE.assign(rest=MEUSE.elev - 3 * MEUSE.dist), PLACES
    assert_close(
        krige("elev ~ offset(3 * dist)", data).predict(places),
        krige("rest ~ 1", data).predict(places) + 3 * places.dist,
    )


def test_incomplete_and_no_rows_give_nan():
    fit = krige()
    assert fit.predict(pd.DataFrame({"x": [180000, np.nan], "y": 331000})).isna().tolist() == [False, True]
    assert fit.predict_interval(PLACES[:0]).shape == (0, 4)
    assert fit.simulate(PLACES.assign(x=np.nan), 2).isna().all(axis=None)


def test_a_level_that_the_neighbours_lack_matters_only_if_the_target_has_it():
    data = field(60, 3).assign(g=lambda d: np.where(d.x > 0.7, "east", "west"))
    model, place = Exponential(psill=1, range=0.2, nugget=0.1), pd.DataFrame({"x": [0.1], "y": 0.5, "g": "west"})
    fit = krige("z ~ g", data, model, neighbors=8)
    assert_close(moments(fit, place), moments(krige("z ~ 1", data, model, neighbors=8), place))
    with pytest.warns(mk.ModelWarning, match="trend of all sites"):
        got = fit.predict(place.assign(g="east"))
    assert_close(got, krige("z ~ g", data, model, neighbors=8, beta=fit.params).predict(place.assign(g="east")))


def test_ties_among_neighbours_do_not_depend_on_the_order_of_rows():
    data, model = frame(R["lattice"]), Exponential(psill=1, range=2, nugget=0.1)
    answers = [moments(krige("z ~ 1", d, model, neighbors=3), data + 0.5) for d in (data, data[::-1])]
    assert_close(*answers)


def test_the_origin_and_the_units_of_the_coordinates_do_not_matter():
    fit = krige("log(zinc) ~ dist", covariance="exponential")
    moved = krige("log(zinc) ~ dist", MEUSE.assign(x=(MEUSE.x + 1e9) / 1024, y=MEUSE.y / 1024), "exponential")
    assert_close([moved.covariance.range * 1024, moved.llf], [fit.covariance.range, fit.llf])


@pytest.mark.parametrize(("case", "neighbors"), [("global", None), ("local", 15)])
def test_leave_one_out_is_gstats(case, neighbors):
    table = krige("log(zinc) ~ sqrt(dist)", neighbors=neighbors).loo()
    assert list(table) == ["observed", "fit", "se", "zscore"]
    assert_close(table["zscore"], R["loo"][case], rtol=1e-6)


def test_a_row_that_alone_has_its_level_cannot_be_left_out():
    with pytest.warns(mk.ModelWarning, match="labelled 7"):
        table = krige("log(zinc) ~ lone", MEUSE.assign(lone=MEUSE.index == 7)).loo()
    assert table.index[table["fit"].isna()].tolist() == [7]


# Blocks


class Counting(ThreadPoolExecutor):
    count = 0

    def submit(self, *arguments):
        self.count += 1
        return super().submit(*arguments)


def test_blocks_spread_over_an_executor_with_the_same_results():
    model = mk.Model("log(zinc) ~ dist", MEUSE, "krige", coords=XY, covariance=SPHERICAL)
    alone = model.fit().predict_interval(GRID)
    with Counting(2) as pool:
        assert model.fit().predict_interval(GRID, executor=pool).equals(alone)
        assert pool.count == 4
        fit = model.fit(executor=pool)
        assert fit.predict_interval(GRID).equals(alone)
        assert pool.count >= 8
        assert pickle.loads(pickle.dumps(fit)).predict_interval(GRID).equals(alone)
    assert fit.predict_interval(GRID).equals(alone)


def test_blocks_survive_the_way_to_another_process():
    class Pickling(ThreadPoolExecutor):
        def submit(self, *arguments):
            return super().submit(*pickle.loads(pickle.dumps(arguments)))

    with Pickling(1) as pool:
        for fit in (krige(), krige(neighbors=10)):
            assert_close(fit.predict_interval(GRID, executor=pool), fit.predict_interval(GRID), rtol=1e-12)


def test_memory_does_not_grow_with_sites_times_targets():
    fit, places = krige(), mk.spatial.grid(MEUSE, XY, n=330)
    tracemalloc.start()
    fit.predict_interval(places, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * len(places)  # the covariances alone would take 1240 bytes for each


def test_too_many_sites_are_sent_to_neighbors():
    data = pd.DataFrame(np.random.default_rng(0).uniform(size=(500_000, 3)), columns=["x", "y", "z"])
    with pytest.raises(mk.ModelError, match="neighbors=30"):
        krige("z ~ 1", data)


# Estimation


@pytest.mark.parametrize("case", R["estimated"])
def test_estimates_are_nlmes(case):
    shape, method = case.split()
    fit, wanted = krige("log(zinc) ~ sqrt(dist)", covariance=shape, method=method), R["estimated"][case]
    model = fit.covariance
    assert_close([model.psill, model.range, model.nugget], wanted["covariance"], rtol=1e-4)
    assert_close(fit.tidy()[["estimate", "std_error", "statistic"]], np.array(wanted["table"])[:, :3], rtol=1e-4)
    assert_close(np.log(fit.pvalues), np.log(np.array(wanted["table"])[:, 3]), rtol=1e-4)
    assert_close([fit.llf, fit.aic, fit.bic], wanted["criteria"])
    if shape != "spherical":  # nlme has a scale of its own for that range
        assert_close(fit.covariance_intervals().loc["Range parameter", ["lwr", "upr"]], wanted["range"], rtol=5e-3)


def spherical(u):
    return np.where(u < 1, 1 - 1.5 * u + 0.5 * u**3, 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_spherical_search_finds_the_highest_of_several_peaks(seed):
    data = field(50, seed, lambda d: spherical(d / 0.5))
    distance, shares = cdist(data[XY], data[XY]), np.linspace(0, 0.9, 91)[:, None]

    def profile(reach):
        values, vectors = np.linalg.eigh(spherical(distance / reach))
        variances = (1 - shares) * values + shares
        scale = np.mean((data.z.to_numpy() @ vectors) ** 2 / variances, axis=1)
        return np.max(-25 * (np.log(2 * np.pi * scale) + 1) - np.log(variances).sum(axis=1) / 2)

    heights = np.array([profile(reach) for reach in np.geomspace(0.1, 3, 150)])
    assert np.sum(np.diff(np.sign(np.diff(heights))) < 0) > 1
    assert heights.max() - 1e-6 < krige("z ~ 0", data, "spherical", method="ML").llf < heights.max() + 0.02


def test_the_spherical_search_tells_two_close_peaks_apart():
    assert_close(krige("z ~ 1", frame(R["topo"]["data"]), "spherical").llf, R["topo"]["llf"], rtol=1e-7)


def test_given_parameters_are_held_and_the_rest_maximise_the_likelihood():
    data = field(60, 5)
    distance = cdist(data[XY], data[XY])

    def minus_llf(theta):
        covariance = 0.8 * np.exp(-((distance / np.exp(theta[0])) ** theta[1])) + 0.1 * np.eye(60)
        return -stats.multivariate_normal.logpdf(data.z, np.full(60, 0.2), covariance)

    best = optimize.minimize(minus_llf, [-2, 1], method="L-BFGS-B", bounds=[(-5, 2), (0.2, 2)], tol=1e-13)
    fit = krige("z ~ 1", data, PoweredExponential(psill=0.8, nugget=0.1), beta=[0.2])
    assert (fit.covariance.psill, fit.covariance.nugget, fit.n_params) == (0.8, 0.1, 2)
    assert_close([np.log(fit.covariance.range), fit.covariance.kappa, -fit.llf], [*best.x, best.fun], rtol=1e-4)
    assert fit.covariance_intervals()["lwr"].isna().tolist() == [True, True, False, False, False]


def test_a_pilot_and_vecchias_approximation_reach_the_exact_estimates():
    data = field(500, 6)
    exact, local = krige("z ~ x", data, "exponential"), krige("z ~ x", data, "exponential", neighbors=30)
    for name in ("psill", "range", "nugget"):
        for factor in (0.99, 1.01):
            values = {each: getattr(exact.covariance, each) for each in ("psill", "range", "nugget")}
            assert krige("z ~ x", data, Exponential(**values | {name: values[name] * factor})).llf < exact.llf
    wanted = exact.covariance_intervals()
    assert_close(local.covariance_intervals()["estimate"], wanted["estimate"], rtol=0.1)
    assert np.abs((local.params - exact.params) / exact.bse).max() < 0.2
    assert "Vecchia" in str(local.summary())


def test_anisotropy_is_recovered():
    data = field(250, 7, nugget=0.02)
    angle = np.radians(150)
    along, across = data.x * 4, data.y
    turned = data.assign(
        x=along * np.sin(angle) + across * np.cos(angle), y=along * np.cos(angle) - across * np.sin(angle)
    )
    table = krige("z ~ 1", turned, Exponential(anisotropy=(None, None))).covariance_intervals()
    assert 135 < table.loc["Angle", "lwr"] < 150 < table.loc["Angle", "upr"] < 165
    assert 0.1 < table.loc["Ratio", "lwr"] < 0.25 < table.loc["Ratio", "upr"] < 0.5


def test_wls_fits_the_default_variogram_and_has_no_likelihood():
    fit = krige(covariance="spherical", method="WLS")
    assert_close([fit.covariance.psill, fit.covariance.range], R["curve"]["Sph"][:2], rtol=1e-3)
    assert not hasattr(fit, "llf")
    assert "weighted least squares" in str(fit.summary())


def test_a_smooth_function_without_noise_is_interpolated():
    data = field(60, 8).assign(z=lambda d: np.sin(3 * d.x) * np.cos(2 * d.y))
    fit = krige("z ~ 1", data, "gaussian")
    assert fit.converged
    assert_close(fit.predict({"x": [0.5], "y": [0.4]}), np.sin(1.5) * np.cos(0.8), rtol=1e-4)
    assert "at a bound" in str(fit.summary())


def test_estimates_that_the_data_cannot_place_are_pointed_out():
    with pytest.warns(mk.ModelWarning, match="reach no sill"):
        krige(covariance="exponential")
    with pytest.warns(mk.ModelWarning, match="no spatial correlation"):
        fit = krige("z ~ 1", {"x": np.arange(30), "z": [1, -1] * 15}, "exponential", "x")
    assert_close(fit.covariance.sill, 30 / 29, rtol=1e-4)
    with pytest.warns(mk.ModelWarning, match="duplicates"):
        krige("z ~ 1", pd.concat([field(40, 1)] * 2), "exponential")


# Simulation


@pytest.mark.parametrize(("neighbors", "most_exact"), [(None, 5000), (10, 5000), (None, 0)])
def test_simulations_have_the_kriging_mean_and_variance(neighbors, most_exact, monkeypatch):
    monkeypatch.setattr(simulation, "MOST_EXACT", most_exact)
    fit = krige("log(zinc) ~ dist", neighbors=neighbors)
    for kind in ("confidence", "prediction"):
        draws, wanted = fit.simulate(PLACES, 4000, seed=1, kind=kind), fit.predict_interval(PLACES, kind)
        assert np.abs((draws.mean(axis=1) - wanted["fit"]) / wanted["se"]).max() < 4 / 4000**0.5
        assert_close(draws.std(axis=1), wanted["se"], rtol=4 / 8000**0.5)


def test_simulations_are_correlated_as_the_conditional_field_is():
    data, places = field(20, 9), pd.DataFrame({"x": [0.5, 0.53, 0.5], "y": 0.5})
    fit = krige("z ~ 1", data, Exponential(psill=1, range=0.3, nugget=0), beta=0)
    cross = np.exp(-cdist(places, data[XY]) / 0.3)
    wanted = np.exp(-cdist(places, places) / 0.3) - cross @ np.linalg.solve(
        np.exp(-cdist(data[XY], data[XY]) / 0.3), cross.T
    )
    assert_close(np.cov(fit.simulate(places, 5000, seed=2)), wanted, rtol=0.1)
    assert_close(fit.simulate(n=2, seed=3), np.repeat(data.z, 2))
    assert fit.simulate(places, 2, seed=4).equals(fit.simulate(places, 2, seed=4))


# What is shown, and what is refused


def test_the_summary_names_the_kind_of_kriging():
    assert "Ordinary kriging" in str(krige().summary())
    assert "Simple kriging\n\nTrend (given):" in str(krige(beta=6).summary())
    assert str(krige("log(zinc) ~ dist").equation()) == "log(zinc) = b0 + b1*dist + S(x, y) + error"


def test_the_maps_show_the_predictions_and_their_errors():
    fit = krige("log(zinc) ~ sqrt(dist)")
    left, right = fit.plot(GRID).axes[:2]
    wanted = fit.predict_interval(GRID)
    for ax, column in ((left, "fit"), (right, "se")):
        assert_close(np.sort(ax.collections[0].get_array().compressed()), np.sort(wanted[column]))
    assert (left.get_xlabel(), left.get_ylabel(), right.get_title()) == ("x", "y", "Standard error")


@pytest.mark.parametrize("coords", [["x"], XY, [*XY, "elev"]], ids=len)
def test_the_overview_has_four_panels_in_any_dimension(coords):
    titles = [ax.get_title().partition(" at ")[0] for ax in krige(coords=coords).plot().axes[:4]]
    assert titles == ["Variogram about the trend", "Leave-one-out errors", "Prediction", "Standard error"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coords": ["x", "y", "elev", "dist"]}, "one to three"),
        ({"covariance": "sperical"}, "Did you mean 'spherical'"),
        ({"covariance": Spherical}, "Add the brackets"),
        ({"covariance": Spherical(psill=0, nugget=0)}, "nothing may vary"),
        ({"covariance": Spherical(anisotropy=(0, 0.5)), "coords": "x"}, "two or three coordinates"),
        ({"covariance": Gaussian(psill=1, range=5000, nugget=0)}, "small nugget"),
        ({"geographic": True}, "latitude"),
        ({"method": "WLS"}, "nothing to estimate"),
        ({"neighbors": 0}, "at least 1"),
        ({"beta": [1, 2]}, "beta has 2 values"),
        ({"beta": {"mean": 1}}, r"'\(Intercept\)'"),
        ({"data": MEUSE[:4], "covariance": "exponential"}, "4 rows cannot determine"),
        ({"data": MEUSE.assign(zinc=5), "covariance": "exponential"}, "does not vary"),
        ({"data": MEUSE.assign(x=1, y=1), "covariance": "exponential"}, "only 1 site"),
        (
            {"data": MEUSE.iloc[[0, 1, 2, 1]].set_axis(list("abcd")), "covariance": Spherical(nugget=0)},
            "x = 181025, y = 333558 is repeated, in the rows labelled b and d",
        ),
    ],
)
def test_bad_calls_are_refused(options, words):
    with pytest.raises(mk.ModelError, match=words):
        krige(**options)
