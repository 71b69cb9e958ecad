"""The gam estimator and its options."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, listing
from modelkit.estimators.gam.additive import AdditiveResults
from modelkit.estimators.gam.smoothing import fit_by_criterion
from modelkit.estimators.gam.structure import assemble
from modelkit.families.family import make_family
from modelkit.formula.design import Design
from modelkit.formula.recipe import RowInput
from modelkit.formula.terms import Formula
from modelkit.results.estimator import Abilities, Estimator
from modelkit.smooths.reading import read_terms
from modelkit.smooths.spec import Spec

METHODS = ("REML", "ML", "GCV", "EM")
_MGCV_SPELLINGS = {"gcv.cp": "GCV", "ubre": "GCV", "freml": "REML"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveModel(Estimator):
    """g(E y) = Xβ + f₁ + f₂ + … + offset, minimising deviance + Σ λⱼ·(the penalty of fⱼ), with the λⱼ estimated.

    A term is a spline, s(x, bs="tp"|"cr"|"cc"|"ps"|"trunc", k=, m=, by=, sp=, fx=) or te(x, z); an effect of time,
    s(t, bs="rw1"|"rw2"|"season"); a field on regions, s(r, bs="mrf"); or a random effect, (1 | g) or (x || g).

    family="gaussian", link=None: as in glm.
    weights=None, offset=None: a column's name or an array.
    method="REML": how the λⱼ are chosen. "ML", "GCV" (UBRE if the scale is known), or "EM", a slow route to REML.
    neighbors=None: for bs="mrf", a dict from each region to its neighbours; for several maps, a dict of such dicts
        by variable.

    >>> import modelkit as mk
    >>> fit = mk.Model("accel ~ s(times, k=20)", mk.datasets.load("mcycle")).fit()
    >>> fit.smooths["edf"].round(1).to_dict()
    {'s(times)': 12.2}
    """

    family: str = "gaussian"
    link: str | None = None
    weights: str | ArrayLike | None = None
    offset: str | ArrayLike | None = None
    method: str = "REML"
    neighbors: Mapping[Any, Any] | None = None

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

    def row_inputs(self, formula: Formula) -> dict[str, RowInput]:
        of_terms = {name: item for spec in self._specs(formula) for name, item in spec.row_inputs().items()}
        return super().row_inputs(formula) | of_terms

    def fit(self, design: Design) -> AdditiveResults:
        structure, model = assemble(design, self._specs(design.formula), make_family(self.family, self.link))
        return fit_by_criterion(design, self, structure, model, self.method)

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
