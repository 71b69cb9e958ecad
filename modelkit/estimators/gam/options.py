"""The options of gam, and their checks."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_count, listing
from modelkit.estimators.gam.priors import checked_pair
from modelkit.families.family import make_family
from modelkit.formula.recipe import RowInput
from modelkit.formula.terms import Formula
from modelkit.results.estimator import Abilities, Estimator
from modelkit.runtime import MOST_SWEEPS, Seed, generator
from modelkit.smooths.reading import read_terms
from modelkit.smooths.spec import Spec

METHODS = ("REML", "ML", "GCV", "EM", "MCMC", "INLA")
# A normal prior allows any linear predictor, so the link must too; and these make the likelihood log-concave.
BAYESIAN_LINKS = {"gaussian": ("identity",), "binomial": ("logit", "probit", "cloglog"), "poisson": ("log",)}
_MGCV_SPELLINGS = {"gcv.cp": "GCV", "ubre": "GCV", "freml": "REML"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveOptions(Estimator):
    """See `AdditiveModel` for their meanings."""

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

    def check_options(self) -> None:
        self._set("family", make_family(self.family, self.link).name)
        self._set("method", _MGCV_SPELLINGS.get(str(self.method).lower(), self.method))
        self._choose("method", METHODS)
        if self.neighbors is not None:
            self._set("neighbors", _copied_map(self.neighbors))
        self._check_priors()
        self._check_sampling()

    @property
    def is_bayesian(self) -> bool:
        return self.method in ("MCMC", "INLA")

    def promised_abilities(self) -> Abilities:
        return replace(self.abilities, unit_free=not self.is_bayesian, row_order_matters=self.method == "MCMC")

    def _check_priors(self) -> None:
        link = make_family(self.family, self.link).link.name
        if self.is_bayesian and link not in BAYESIAN_LINKS.get(self.family, ()):
            known = "; ".join(f"{family} ({', '.join(links)})" for family, links in BAYESIAN_LINKS.items())
            raise ModelError(
                f"method={self.method!r} does not fit the {self.family} family with the {link} link. It fits {known}. "
                "For extra variation in counts, add a random effect with a level for each row; or use method='REML'."
            )
        for option, names, least in (("scale_prior", ("shape", "rate"), 0), ("coef_prior", ("mean", "sd"), -math.inf)):
            if getattr(self, option) is not None:
                if not self.is_bayesian:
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
        of_terms = {name: item for spec in self.specs(formula) for name, item in spec.row_inputs().items()}
        return super().row_inputs(formula) | of_terms

    def specs(self, formula: Formula) -> list[Spec]:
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
