import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls
from scipy.spatial.distance import pdist

import modelkit as mk
from modelkit.spatial import Exponential, Matern, Spherical, Variogram, smoothing, variogram
from modelkit.spatial.pairs import SitePairs
from tests.support import assert_close, frame, r_answers

R, XY, MEUSE = r_answers("krige"), ["x", "y"], mk.datasets.load("meuse")


def scattered(n, seed=0):
    data = pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 3)), columns=["x", "y", "z"])
    return data, pdist(data[XY]), pdist(data[["z"]]) ** 2 / 2


CALLS = {
    "default": ("log(zinc) ~ sqrt(dist) + ffreq", MEUSE, XY, {}),
    "robust": ("log(zinc) ~ 1", MEUSE, XY, {"cutoff": 1000, "width": 130, "estimator": "cressie"}),
    "lattice": ("z ~ 1", frame(R["lattice"]), XY, {"cutoff": 5, "width": 1}),
    "directions": ("z ~ x", frame(R["lattice"]), XY, {"cutoff": 4, "width": 1, "directions": [0, 45, 90, 135]}),
    "globe": ("z ~ 1", frame(R["globe"]), ["lon", "lat"], {"geographic": True}),
    "space": (
        "z ~ 1",
        frame(R["space"]),
        [*XY, "h"],
        {"cutoff": 0.8, "width": 0.2, "directions": [20, 120], "tolerance": 30},
    ),
}


@pytest.mark.parametrize("case", CALLS)
def test_bins_are_gstats(case):
    formula, data, coords, options = CALLS[case]
    got = variogram(formula, data, coords, **options).to_frame()
    assert_close(got[["np", "dist", "gamma"]], R["variogram"][case])


def test_the_cloud_is_gstats_and_names_its_rows():
    data = frame(R["lattice"])[:12].set_axis(range(1, 13))
    cloud = variogram("z ~ 1", data, XY, cutoff=2, estimator="cloud").to_frame()
    assert_close(cloud[["dist", "gamma", "left", "right"]], R["cloud"])


@pytest.mark.parametrize("cutoff", [0.3, 2.5, 50])
def test_tiles_count_each_pair_once(cutoff):
    data, distance, halves = scattered(900)
    near = distance <= cutoff
    bins = np.ceil(distance[near] / 0.2)
    wanted = pd.DataFrame({"dist": distance[near], "gamma": halves[near]}).groupby(bins)
    got = variogram("z ~ 1", data, XY, cutoff, 0.2).to_frame()
    assert got["np"].tolist() == wanted.size().tolist()
    assert_close(got[["dist", "gamma"]], wanted.mean())


@pytest.mark.parametrize("window", [{"bandwidth": 0.2}, {"neighbors": 300}], ids=str)
@pytest.mark.parametrize("kernel", ["box", "epanechnikov", "gaussian"])
def test_kernel_estimates_are_weighted_means(kernel, window):
    data, distance, halves = scattered(150)
    got = variogram("z ~ 1", data, XY, 3, 0.5, estimator="kernel", kernel=kernel, **window).to_frame()
    gaps = np.abs(distance - np.arange(1, 7)[:, None] / 2)
    t = gaps / window.get("bandwidth", np.sort(gaps)[:, [299]])
    weights = {"box": t <= 1, "epanechnikov": np.maximum(1 - t**2, 0), "gaussian": np.exp(-(t**2) / 2)}[kernel]
    assert_close(got["gamma"], weights @ halves / weights.sum(axis=1))
    assert_close(got["np"], weights.sum(axis=1))


def test_narrow_bins_stand_in_for_the_pairs_of_many_sites(monkeypatch):
    data = scattered(400)[0]
    exact = variogram("z ~ 1", data, XY, estimator="kernel").to_frame()
    monkeypatch.setattr(smoothing, "MOST_SITES_LISTED", 10)
    assert_close(variogram("z ~ 1", data, XY, estimator="kernel").to_frame(), exact, rtol=1e-5)


@pytest.mark.parametrize(("shape", "name"), [("exponential", "Exp"), ("spherical", "Sph")])
def test_the_fitted_curve_is_at_least_as_close_as_gstats(shape, name):
    empirical = variogram("log(zinc) ~ 1", MEUSE, XY)
    model, (counts, distance, gamma) = empirical.fit(shape), empirical.to_frame().to_numpy().T
    assert_close([model.psill, model.range, model.nugget], R["curve"][name][:3], rtol=2e-3, atol=1e-4)
    assert np.sum(counts / distance**2 * (gamma - model.semivariance(distance)) ** 2) <= R["curve"][name][3]


@pytest.mark.parametrize(
    ("truth", "shape"),
    [
        (Matern(psill=3e-6, range=2e3, nugget=1e-6, kappa=1.7), "matern"),
        (Spherical(psill=2, range=9e3, nugget=0, anisotropy=(160, 0.3)), Spherical(anisotropy=(None, None))),
        (Exponential(psill=1, range=900, nugget=0.2) + Spherical(psill=2, range=12e3), Exponential() + Spherical()),
    ],
    ids=["kappa", "anisotropy", "nested"],
)
def test_an_exact_curve_gives_back_its_parameters(truth, shape):
    distance = np.linspace(300, 15e3, 25)
    parts = [
        {"np": 50, "dist": distance, "gamma": truth.semivariance(distance, a), "direction": a} for a in (0, 60, 120)
    ]
    table = pd.concat(map(pd.DataFrame, parts))
    fitted = Variogram("z ~ 1", "matheron", 100, 15e3, table).fit(shape)
    assert_close(list(fitted._values().values()), list(truth._values().values()), rtol=1e-4, atol=1e-12)


def test_given_parameters_are_held():
    model = variogram("log(zinc) ~ 1", MEUSE, XY).fit(Spherical(nugget=0.1, range=1000))
    assert (model.nugget, model.range) == (0.1, 1000)


def test_missing_rows_are_dropped_and_counted():
    empirical = variogram("om ~ 1", MEUSE, XY)
    assert "153 observations (2 deleted due to missingness)" in str(empirical)
    assert empirical.to_frame().equals(variogram("om ~ 1", MEUSE.dropna(), XY).to_frame())


def test_the_plot_marks_nugget_sill_and_range():
    (ax,) = variogram("log(zinc) ~ 1", MEUSE, XY).plot("spherical").axes
    assert [text.get_text() for text in ax.texts] == ["nugget 0.0507", "sill 0.641", "practical range 897"]
    assert len(ax.collections[0].get_offsets()) == 15


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coords": ["x", "x"]}, "twice"),
        ({"coords": ["x", "Y"]}, "'Y'"),
        ({"coords": ["x", "ffreq"]}, "must be numbers"),
        ({"geographic": True}, "latitude"),
        ({"cutoff": 1}, "within the cutoff"),
        ({"width": 1e-9}, "bins"),
        ({"tolerance": 10}, "directions"),
        ({"directions": [0, 180]}, "different angles"),
        ({"coords": "x", "directions": [0]}, "two or three coordinates"),
        ({"estimator": "cresie"}, "Did you mean 'cressie'"),
        ({"bandwidth": 50}, "estimator='kernel'"),
        ({"estimator": "cloud", "width": 50}, "no bins"),
        ({"estimator": "kernel", "bandwidth": 50, "neighbors": 9}, "not both"),
        ({"estimator": "kernel", "neighbors": 10**6}, "fewer pairs"),
        ({"formula": "~ dist"}, "needs a response"),
    ],
)
def test_bad_calls_are_refused(options, words):
    with pytest.raises(mk.ModelError, match=words):
        variogram(**{"formula": "zinc ~ 1", "data": MEUSE, "coords": XY, **options})


def test_a_fit_needs_enough_points_and_directions():
    with pytest.raises(mk.ModelError, match="2 points, too few"):
        variogram("zinc ~ 1", MEUSE, XY, 1000, 500).fit("spherical")
    with pytest.raises(mk.ModelError, match="at least 3 directions"):
        variogram("zinc ~ 1", MEUSE, XY, directions=[0, 90]).fit(Spherical(anisotropy=(None, None)))


@pytest.mark.parametrize("window", [{}, {"bandwidth": 0.1, "kernel": "box"}, {"neighbors": 400}], ids=str)
@pytest.mark.parametrize("shape", [Spherical, Exponential, mk.spatial.Gaussian])
def test_a_kernel_invents_no_nugget(shape, window, monkeypatch):
    """Each pair's squared difference is replaced by its expectation, so the fit must find the truth."""
    truth, listed = shape(psill=1, range=0.2, nugget=0.05), SitePairs.listed

    def expected(pairs, cutoff):
        rows, distance, _ = listed(pairs, cutoff)
        return rows, distance, 2 * truth.semivariance(distance)

    monkeypatch.setattr(SitePairs, "listed", expected)
    fitted = variogram("z ~ 1", scattered(150)[0].rank(pct=True), XY, estimator="kernel", **window).fit(shape())
    assert_close([fitted.nugget, fitted.psill, fitted.range], [0.05, 1, 0.2], rtol=0, atol=0.002)


def test_a_cloud_that_is_too_large_is_refused_from_a_sample(monkeypatch):
    sizes, binned = [], SitePairs.binned
    monkeypatch.setattr(
        SitePairs, "binned", lambda pairs, *bins: sizes.append(len(pairs.sites)) or binned(pairs, *bins)
    )
    data = pd.DataFrame(np.random.default_rng(0).random((400_000, 3)), columns=[*XY, "z"])
    with pytest.raises(mk.ModelError, match="cloud of about 80,000,000,000 pairs"):
        variogram("z ~ 1", data, XY, cutoff=2, estimator="cloud")
    with pytest.raises(mk.ModelError, match="fewer pairs"):
        variogram("z ~ 1", data, XY, estimator="kernel", neighbors=10**12)
    assert sizes == [1000]


@pytest.mark.filterwarnings("ignore:The (data show no|range of)")
@pytest.mark.parametrize("seed", range(12))
def test_no_range_fits_a_ragged_variogram_better(seed):
    """At a given range the best nugget and partial sill are a non-negative least-squares fit."""
    rng = np.random.default_rng(seed)
    x, y, noise = rng.random(60), rng.random(60), rng.normal(size=60)
    z = [noise, 0.4 * noise + np.sin(25 * x), np.exp(noise + np.sin(9 * y)), 0.3 * noise + 5 * x][seed % 4]
    empirical = mk.spatial.variogram("z ~ 1", {"x": x, "y": y, "z": z}, XY)
    counts, h, gamma = empirical.to_frame().to_numpy(float).T
    roots = np.sqrt(counts) / h
    for shape in (mk.spatial.Spherical, mk.spatial.Exponential, mk.spatial.Gaussian):
        curves = (shape(psill=1, range=reach, nugget=0).semivariance(h) for reach in np.geomspace(0.002, 20, 300))
        least = min(nnls(np.column_stack([roots, roots * curve]), roots * gamma)[1] for curve in curves)
        assert np.linalg.norm(roots * (gamma - empirical.fit(shape()).semivariance(h))) < least * (1 + 1e-5)
