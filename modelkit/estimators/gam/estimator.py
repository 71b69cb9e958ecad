"""The gam estimator and its options."""

import math
from collections.abc import Hashable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_count, listing
from modelkit.estimators.gam.additive import AdditiveResults
from modelkit.estimators.gam.priors import checked_pair
from modelkit.estimators.gam.smoothing import fit_by_criterion
from modelkit.estimators.gam.structure import assemble
from modelkit.families.family import make_family
from modelkit.formula.design import Design
from modelkit.formula.recipe import RowInput
from modelkit.formula.terms import Formula
from modelkit.results.estimator import Abilities, Estimator
from modelkit.runtime import MOST_SWEEPS, Seed, generator, repeatably
from modelkit.smooths.reading import read_terms
from modelkit.smooths.spec import Spec

METHODS = ("REML", "ML", "GCV", "EM", "MCMC", "INLA")
# A normal prior allows any linear predictor, so the link must too; and these make the likelihood log-concave.
BAYESIAN_LINKS = {"gaussian": ("identity",), "binomial": ("logit", "probit", "cloglog"), "poisson": ("log",)}
_MGCV_SPELLINGS = {"gcv.cp": "GCV", "ubre": "GCV", "freml": "REML"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveModel(Estimator):
    """g(E y) = Xβ + f₁ + f₂ + … + offset, minimising deviance + Σ λⱼ·(the penalty of fⱼ), with the λⱼ estimated.

    A term is a spline, s(x, bs="tp"|"cr"|"cc"|"ps"|"trunc", k=, m=, by=, sp=, fx=) or te(x, z); an effect of time,
    s(t, bs="rw1"|"rw2"|"season"); a field on regions, s(r, bs="mrf"); or a random effect, (1 | g) or (x || g).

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

    family: str = "gaussian"
    link: str | None = None
    weights: str | ArrayLike | None = None
    offset: str | ArrayLike | None = None
    method: str = "REML"
    neighbors: Mapping[Any, Any] | None = None
    scale_prior: tuple[float, float] | None = None
    coef_prior: tuple[float, float] | None = None
    chains: int | None = None
    draws: int | None = None
    burnin: int | None = None
    seed: Seed = None

    name = "gam"
    abilities = Abilities(
        offsets=True,
        smooths=True,
        examples=(
            ("y ~ g + s(x) + s(z, bs = 'cr') + (1 | id)", {"weights": "w"}),
            ("count ~ te(x, z, k = 4) + s(day, bs = 'rw1')", {"family": "poisson"}),
        ),
    )

    def check_options(self) -> None:
        self._set("family", make_family(self.family, self.link).name)
        self._set("method", _MGCV_SPELLINGS.get(str(self.method).lower(), self.method))
        self._choose("method", METHODS)
        if self.neighbors is not None:
            self._set("neighbors", _copied_map(self.neighbors))
        self._check_priors()
        self._check_sampling()

    @property
    def _is_bayesian(self) -> bool:
        return self.method in ("MCMC", "INLA")

    @property
    def _promises(self) -> Abilities:
        return replace(self.abilities, unit_free=not self._is_bayesian, row_order_matters=self.method == "MCMC")

    def _check_priors(self) -> None:
        link = make_family(self.family, self.link).link.name
        if self._is_bayesian and link not in BAYESIAN_LINKS.get(self.family, ()):
            known = "; ".join(f"{family} ({', '.join(links)})" for family, links in BAYESIAN_LINKS.items())
            raise ModelError(
                f"method={self.method!r} does not fit the {self.family} family with the {link} link. It fits {known}. "
                "For extra variation in counts, add a random effect with a level for each row; or use method='REML'."
            )
        for option, names, least in (("scale_prior", ("shape", "rate"), 0), ("coef_prior", ("mean", "sd"), -math.inf)):
            if getattr(self, option) is not None:
                if not self._is_bayesian:
                    raise ModelError(f"{option} is for method='MCMC' or 'INLA', not {self.method}. Set {option}=None.")
                self._set(option, checked_pair(option, getattr(self, option), names, least))
        if self.scale_prior and self.family != "gaussian":
            raise ModelError(f"The {self.family} family has no error variance, so it takes no scale_prior.")

    def _check_sampling(self) -> None:
        for option in ("chains", "draws", "burnin", "seed"):
            if getattr(self, option) is not None and self.method != "MCMC":
                raise ModelError(f"{option} is for method='MCMC'; {self.method} draws nothing. Set {option}=None.")
        for option, least in (("chains", 1), ("draws", 10), ("burnin", 0)):
            if getattr(self, option) is not None:
                self._set(option, check_count(option, getattr(self, option), least=least, most=MOST_SWEEPS))
        generator(self.seed)

    def row_inputs(self, formula: Formula) -> dict[str, RowInput]:
        of_terms = {name: item for spec in self._specs(formula) for name, item in spec.row_inputs().items()}
        return super().row_inputs(formula) | of_terms

    def fit(self, design: Design) -> AdditiveResults:
        specs, family = self._specs(design.formula), make_family(self.family, self.link)
        if self._is_bayesian:
            from modelkit.estimators.gam.bayesian import fit_posterior

            with repeatably() if self.method == "MCMC" else nullcontext():
                return fit_posterior(design, self, specs, family)
        return fit_by_criterion(design, self, *assemble(design, specs, family), self.method)

    def _specs(self, formula: Formula) -> list[Spec]:
        """The formula's smooth and random terms, each field with its map."""
        specs = read_terms(formula)
        if self.neighbors is not None and not any(spec.basis == "mrf" for spec in specs):
            raise ModelError("neighbors is for a term such as s(region, bs = 'mrf'), and the formula has none.")
        return [self._with_map(spec) if spec.basis == "mrf" else spec for spec in specs]

    def _with_map(self, spec: Spec) -> Spec:
        maps, variable = self.neighbors, str(spec.variables[0]).strip("`")
        if maps is None:
            raise spec.refusal("the field needs its map: Model(..., neighbors={'a': ['b'], 'b': ['a', 'c'], ...}).")
        if not isinstance(next(iter(maps.values())), Mapping):
            return replace(spec, neighbours=maps)
        if variable not in maps:
            raise spec.refusal(f"neighbors has no map for {variable!r}, only for {listing(maps)}.")
        return replace(spec, neighbours=maps[variable])


def _copied_map(given: object, outermost: bool = True) -> dict[Hashable, Any]:
    if isinstance(given, Mapping) and given:
        if outermost and all(isinstance(value, Mapping) for value in given.values()):
            return {name: _copied_map(value, outermost=False) for name, value in given.items()}
        lists: Iterable[Any] = given.values()
        if all(pd.api.types.is_list_like(others) and not isinstance(others, Mapping) for others in lists):
            return {region: tuple(others) for region, others in given.items()}
    raise ModelError(
        f"neighbors must be a dict from each region to a list of its neighbours, such as {{'a': ['b'], 'b': ['a']}}, "
        f"not {given!r:.60}."
    )
