"""The gam estimator."""

from contextlib import nullcontext
from dataclasses import dataclass

from modelkit.estimators.gam.additive import AdditiveResults
from modelkit.estimators.gam.options import AdditiveOptions
from modelkit.estimators.gam.smoothing import fit_by_criterion
from modelkit.estimators.gam.structure import assemble
from modelkit.families.family import make_family
from modelkit.formula.design import Design
from modelkit.results.estimator import Abilities
from modelkit.runtime import repeatably


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveModel(AdditiveOptions):
    """g(E y) = Xβ + f₁ + f₂ + … + offset, minimising deviance + Σ λⱼ·(the penalty of fⱼ), with the λⱼ estimated.

    A term is a spline, s(x, bs="tp"|"cr"|"cc"|"ps"|"trunc", k=, m=, by=, sp=, fx=) or te(x, z); an effect of time,
    s(t, bs="rw1"|"rw2"|"season"); a field on regions, s(r, bs="mrf"); or random effects, (1 | g), (x | g) or (x || g).

    family="gaussian", link=None: as in glm.
    weights=None, offset=None: a column's name or an array.
    method="REML": how the λⱼ are chosen. "ML", "GCV" (UBRE if the scale is known), or "EM", a slow route to REML.
        "MCMC" and "INLA" are fully Bayesian, for the gaussian, binomial and poisson families. A term's 1/variance then
        has a Gamma(a, b) prior, as in s(x, a=1, b=0.01); the shape a and the rate b are 0.001 by default.
    neighbors=None: for bs="mrf", a dict from each region to its neighbours; for several maps, a dict of such dicts
        by variable.
    scale_prior=(0.001, 0.001): for MCMC and INLA, the shape and rate of the gamma prior of 1/(error variance).
    coef_prior=None: for MCMC and INLA, the (mean, sd) of a normal prior for each element of β, instead of a flat one.
    chains=4, draws=1000, burnin=250, seed=None: for MCMC. Each chain makes `draws` after the `burnin`.

    >>> import modelkit as mk
    >>> fit = mk.Model("accel ~ s(times, k=20)", mk.datasets.load("mcycle")).fit()
    >>> fit.smooths["edf"].round(1).to_dict()
    {'s(times)': 12.2}
    >>> hospitals = mk.datasets.load("Surg")
    >>> fit = mk.Model("cbind(r, n - r) ~ (1 | hospital)", hospitals, family="binomial", method="INLA").fit()
    >>> fit.posterior["mean"].round(2).to_dict()
    {'(Intercept)': -2.55, 's(hospital)': 0.19}
    """

    name = "gam"
    abilities = Abilities(
        offsets=True,
        smooths=True,
        examples=(
            ("y ~ g + s(x) + s(z, bs = 'cr') + (1 | id)", {"weights": "w"}),
            ("count ~ te(x, z, k = 4) + s(day, bs = 'rw1')", {"family": "poisson"}),
        ),
    )

    def fit(self, design: Design) -> AdditiveResults:
        specs, family = self.specs(design.formula), make_family(self.family, self.link)
        if self.is_bayesian:
            from modelkit.estimators.gam.bayesian import fit_posterior

            with repeatably() if self.method == "MCMC" else nullcontext():
                return fit_posterior(design, self, specs, family)
        return fit_by_criterion(design, self, *assemble(design, specs, family), self.method)
