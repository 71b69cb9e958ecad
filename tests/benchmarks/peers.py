"""The workloads in other Python libraries, which may live in an environment without modelkit."""

import importlib

import numpy as np

from tests.benchmarks import timing

TEN = " + ".join(f"x{j}" for j in range(1, 11))
MODULES = {
    "statsmodels": "statsmodels.api",
    "glum": "glum",
    "GPBoost": "gpboost",
    "mgcv-rust": "mgcv_rust",
    "mixedlm-rs": "mixedlm_rs",
    "PyKrige": "pykrige",
    "statsforecast": "statsforecast.models",
}


def start(sm, d):
    fit = "import statsmodels.formula.api as smf; fit = smf.ols('y ~ x', d).fit()"
    return timing.in_new_process(f"{fit}; print(fit.summary(), fit.params['x'])")


def slope(fit, name="x1", summary=False):
    _ = str(fit.summary()) if summary else fit.bse
    return fit.params[name]


def gee(sm, d):
    model = sm.formula.gee(
        "event ~ x1 + x2 + x3", "id", d, family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable()
    )
    return slope(model.fit())


def logistic(glum, d):
    model = glum.GeneralizedLinearRegressor(
        family="binomial", formula=f"event ~ {TEN} + C(g)", drop_first=True, gradient_tol=1e-8
    )
    return model.fit(d).coef_[0]


def random_intercept(gpboost, d, response, likelihood):
    model = gpboost.GPModel(group_data=d["id"].to_numpy(), likelihood=likelihood)
    model.fit(d[response].to_numpy(), d.assign(one=1.0)[["one", "x1", "x2", "x3"]].to_numpy())
    return np.ravel(model.get_coef())[1]


def field_parameters(gpboost, d):
    model = gpboost.GPModel(gp_coords=d[["east", "north"]].to_numpy(), cov_function="exponential")
    model.fit(d.z.to_numpy(), np.ones((len(d), 1)))
    _, psill, reach = np.ravel(model.get_cov_pars())[:3]
    return psill / reach


def curve(mgcv_rust, d):
    x = d[["x1", "x2", "x3", "x4"]]
    return mgcv_rust.Gam(k_default=20).fit(x, d.y.to_numpy()).predict(x[:50])


def kriged(pykrige, d):
    sites, targets = d[d.z.notna()], d[d.z.isna()]
    parameters = {"psill": 1, "range": 0.3, "nugget": 0.1}  # its range is the practical one
    model = pykrige.OrdinaryKriging(sites.east, sites.north, sites.z, "exponential", parameters)
    return np.asarray(model.execute("points", targets.east.to_numpy(), targets.north.to_numpy())[0][:50])


CALLS = {
    ("start", "statsmodels"): start,
    ("lm_small", "statsmodels"): lambda sm, d: slope(sm.formula.ols("y ~ x", d).fit(), "x", summary=True),
    ("lm", "statsmodels"): lambda sm, d: slope(sm.formula.ols(f"y ~ {TEN} + g", d).fit()),
    ("glm", "statsmodels"): lambda sm, d: slope(sm.formula.logit(f"event ~ {TEN} + g", d).fit(disp=0)),
    ("glm", "glum"): logistic,
    ("aov", "statsmodels"): lambda sm, d: sm.stats.anova_lm(sm.formula.ols("y ~ g * h", d).fit())["sum_sq"][:3],
    ("gee", "statsmodels"): gee,
    ("lmm", "GPBoost"): lambda gpboost, d: random_intercept(gpboost, d, "y", "gaussian"),
    ("lmm", "mixedlm-rs"): lambda rs, d: slope(rs.mixedlm("y ~ x1 + x2 + x3", d, groups=d["id"]).fit(), 1),
    ("glmm", "GPBoost"): lambda gpboost, d: random_intercept(gpboost, d, "event", "bernoulli_logit"),
    ("gam_gauss", "mgcv-rust"): curve,
    ("krige_global", "PyKrige"): kriged,
    ("krige_reml", "GPBoost"): field_parameters,
    ("arima", "statsmodels"): lambda sm, d: sm.tsa.ARIMA(d.z.to_numpy(), order=(2, 1, 2)).fit().params[0],
    ("arima", "statsforecast"): lambda sf, d: sf.ARIMA(order=(2, 1, 2)).fit(d.z.to_numpy()).model_["coef"]["ar1"],
}


def find_call(workload, contestant):
    try:
        library = importlib.import_module(MODULES[contestant])
    except ImportError:
        return None
    return lambda d: CALLS[workload, contestant](library, d)


if __name__ == "__main__":
    timing.main(find_call)
