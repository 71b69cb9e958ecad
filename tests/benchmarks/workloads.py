"""What is timed. Each call starts from a data frame and returns the numbers that the peers must agree on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import modelkit as mk
from modelkit import Model
from tests.benchmarks import data, timing

SITES = ["east", "north"]
DRIVERS = 'sqrt(y) ~ belt + sx(trend, bs="rw1", a=1, b=0.0005) + sx(seasonal, bs="season", a=1, b=0.1)'


@dataclass(frozen=True)
class Workload:
    description: str
    make_data: Callable
    rows: int
    call: Callable
    tolerance: float = 1e-4  # on a peer's answers, relative to the largest of them
    grows: bool = True  # whether --scale applies


def numbers(count=10, term="x{}"):
    return " + ".join(term.format(j + 1) for j in range(count))


def smooths(count=4):
    return numbers(count, 's(x{}, bs="cr", k=20)')


def slope(formula, *estimator, name="x1", summary=False, **options):
    """Fit, with standard errors or the whole summary, and answer with one coefficient."""

    def call(d):
        fit = Model(formula, d, *estimator, **options).fit(progress=False)
        _ = str(fit.summary()) if summary else fit.bse
        return fit.params[name]

    return call


def start(d):
    fit = "import modelkit; fit = modelkit.Model('y ~ x', d).fit()"
    return timing.in_new_process(f"{fit}; print(fit.summary(), fit.params['x'])")


def sums_of_squares(d):
    summary = Model("y ~ g * h", d, "aov").fit().summary()
    str(summary)
    return summary.tables[0].to_frame()["Sum Sq"][:3]


def fitted_curve(formula, **options):
    def call(d):
        fit = Model(formula, d, **options).fit(progress=False)
        _ = fit.bse
        return fit.fittedvalues[:50]

    return call


def drivers(d):
    fit = Model(DRIVERS, d, method="MCMC", scale_prior=(4, 4), seed=1).fit(progress=False)
    return {"answer": fit.params["belt"], "effective": fit.posterior["ess"].min()}


def variogram(d):
    return mk.spatial.variogram("z ~ 1", d, coords=SITES, cutoff=0.45, width=0.03).to_frame()["gamma"]


def kriged(d, **options):
    covariance = mk.spatial.Exponential(psill=1, range=0.1, nugget=0.1)
    fit = Model("z ~ 1", d[d.z.notna()], "krige", coords=SITES, covariance=covariance, **options).fit(progress=False)
    return fit.predict_interval(d[d.z.isna()], kind="prediction")["fit"][:50]


def field_parameters(d):
    fit = Model("z ~ 1", d, "krige", coords=SITES, covariance="exponential").fit(progress=False)
    _ = fit.bse
    return fit.covariance.psill / fit.covariance.range  # the ratio is what sites in a fixed region determine


def bootstrap(d):
    return mk.bootstrap(Model(f"y ~ {numbers(4)}", d).fit(), kind="pairs", B=2000, seed=1, progress=False).bse


LINEAR, LOGISTIC, PANEL = f"y ~ {numbers()} + g", f"event ~ {numbers()} + g", numbers(3)
lm, glm = slope(LINEAR, summary=True), slope(LOGISTIC, family="binomial", summary=True)
panel_gls = slope(f"y ~ {PANEL}", "gls", correlation="ar1", groups="id", time="t")
gee = slope(f"event ~ {PANEL}", "gee", family="binomial", groups="id", correlation="exchangeable")
lmm = slope(f"y ~ {PANEL} + (1 | id)")
glmm = slope(f"event ~ {PANEL} + (1 | id)", family="binomial")

STANDARD = {
    "start": Workload("a new process: import, fit 272 rows, print", data.series, 272, start, grows=False),
    "lm_small": Workload("272 rows, with the summary", data.series, 272, slope("y ~ x", name="x", summary=True)),
    "lm": Workload("10⁶ rows, 10 numbers and 20 levels", data.table, 10**6, lm),
    "glm": Workload("the same, logistic", data.table, 10**6, glm),
    "aov": Workload("200,000 rows, 20 × 10 levels", data.table, 200_000, sums_of_squares),
    "quantreg": Workload("10⁶ rows, 10 numbers", data.table, 10**6, slope(f"y ~ {numbers()}", "quantreg", tau=0.75)),
    "gls_series": Workload(
        "AR(1), one series of 2,000", data.series, 2000, slope("y ~ x", "gls", name="x", correlation="ar1", time="t")
    ),
    "gls_panel": Workload("AR(1), 20,000 groups of 5", data.panel, 100_000, panel_gls),
    "gee": Workload("logistic, exchangeable, 20,000 groups of 5", data.panel, 100_000, gee),
    "lmm": Workload("a random intercept, 20,000 groups of 5", data.panel, 100_000, lmm),
    "glmm": Workload("the same, logistic", data.panel, 100_000, glmm, 1e-3),
    "gam_gauss": Workload(
        "100,000 rows, 4 smooths of 20", data.curves, 100_000, fitted_curve(f"y ~ {smooths()}"), 1e-2
    ),
    "gam_logit": Workload(
        "the same, logistic", data.curves, 100_000, fitted_curve(f"event ~ {smooths()}", family="binomial"), 1e-2
    ),
    "mcmc": Workload("Drivers, 1,000 effective draws", data.bundled("Drivers"), 192, drivers, 0.1, grows=False),
    "variogram": Workload("20,000 sites", data.field, 20_000, variogram),
    "krige_global": Workload("2,000 sites to 10,000", partial(data.field, targets=10_000), 2000, kriged),
    "krige_local": Workload(
        "100,000 sites to as many, 30 neighbours", lambda n: data.field(n, n), 100_000, partial(kriged, neighbors=30)
    ),
    "krige_reml": Workload("covariance parameters from 1,000 sites", data.field, 1000, field_parameters, 0.05),
    "arima": Workload(
        "ARIMA(2,1,2), 10,000 points", data.series, 10_000, slope("z ~ 1", "arima", name="ar1", order=(2, 1, 2)), 1e-2
    ),
    "arima_airline": Workload(
        "the airline model, 144 points",
        data.bundled("AirPassengers"),
        144,
        slope("log(passengers) ~ 1", "arima", name="ma1", order=(0, 1, 1), seasonal=(0, 1, 1, 12)),
        1e-3,
        grows=False,
    ),
    "bootstrap": Workload("2,000 resamples of 1,000 rows", data.curves, 1000, bootstrap, 0.1),
}

# Shapes on which a method tuned to the standard ones might fall off a cliff. They have no peers.
wide, many_levels = partial(data.table, numbers=500), partial(data.table, levels=5000)
unequal = partial(data.panel, unequal=True)
SHAPES = {
    "lm_text": Workload("lm with the factor as text", data.table, 10**6, lm),
    "lm_wide": Workload("20,000 rows, 500 numbers", wide, 20_000, slope(f"y ~ {numbers(500)}")),
    "glm_wide": Workload("the same, logistic", wide, 20_000, slope(f"event ~ {numbers(500)}", family="binomial")),
    "lm_levels": Workload("10⁶ rows, 10 numbers and 5,000 levels", many_levels, 10**6, lm),
    "glm_levels": Workload("the same, logistic", many_levels, 10**6, glm),
    "gls_unequal": Workload("100,000 rows in groups of 1 to 10,000", unequal, 100_000, panel_gls),
    "gee_unequal": Workload("the same groups", unequal, 100_000, gee),
    "lmm_unequal": Workload("the same groups", unequal, 100_000, lmm),
    "lmm_crossed": Workload(
        "20,000 groups crossed with 200", data.panel, 100_000, slope(f"rating ~ {PANEL} + (1 | id) + (1 | item)")
    ),
    "gam_ten": Workload(
        "100,000 rows, 10 smooths of 20", partial(data.curves, count=10), 100_000, fitted_curve(f"y ~ {smooths(10)}")
    ),
    "krige_clustered": Workload(
        "krige_local with sites in 20 clumps", lambda n: data.field(n, n, True), 100_000, partial(kriged, neighbors=30)
    ),
}
WORKLOADS = STANDARD | SHAPES

if __name__ == "__main__":
    timing.main(lambda workload, contestant: WORKLOADS[workload].call)
