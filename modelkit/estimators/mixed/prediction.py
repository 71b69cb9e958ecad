"""Predictions with and without the groups' effects, and the response about them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from modelkit.errors import ModelError, check_choice, listing
from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.estimators.mixed.terms import RandomTerm
from modelkit.families.prediction import prediction_limits
from modelkit.formula.design import Design, Rows
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.results.generalised import FamilyResponse
from modelkit.results.predictor import Band, Predictor, symmetric_band

if TYPE_CHECKING:
    from modelkit.estimators.gls.response import GlsResponse

Variances = Callable[[MixedSolution], FloatArray]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixedPredictor(Predictor):
    """η = Xβ + Zb + offset. Its variance is that of the error of prediction, in which β and b are correlated."""

    solution: MixedSolution
    random: str = "known"

    def read(self, design: Design, newdata: object) -> Rows:
        """At the level of the population, new data need no groups."""
        if newdata is None or self.random != "population":
            return super().read(design, newdata)
        unused = {name for term in self.solution.problem.terms for name in term.bar.group_inputs}
        inputs = {name: item for name, item in design.recipe.inputs.items() if name not in unused}
        return super().read(replace(design, recipe=replace(design.recipe, inputs=inputs)), newdata)

    def linear(self, rows: Rows) -> FloatArray:
        solution = self.solution
        if rows is solution.problem.design and self.random != "population":
            return solution.eta
        eta = rows.plus_offset(rows.matrix @ solution.coef)
        for (codes, values), modes in zip(self.effects(rows), solution.modes, strict=True):
            eta = eta + np.einsum("ai,ai->i", values, modes[:, codes]) * (codes >= 0)
        return eta

    def moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        return self.linear(rows), self.variances(rows)(self.solution)

    def band(self, rows: Rows, alpha: float, on_link: bool = False) -> Band:
        band = error_band(self, self.linear(rows), self.variances(rows), alpha)
        return band if on_link else self.through_link(band)

    def variances(self, rows: Rows, of_observation: bool = False) -> Variances:
        """As a function of the estimates. The population's mean has no effects, but a new observation from it has."""
        fixed, effects = rows.matrix @ self.solution.problem.transform, self.effects(rows)
        if self.random == "population" and not of_observation:
            effects = [(codes, 0 * values) for codes, values in effects]
        return lambda solution: solution.error_variances(fixed, effects)

    def effects(self, rows: Rows) -> list[tuple[IntArray, FloatArray]]:
        """For each term, the rows' groups (−1 if unknown) and values."""
        return [(self.codes(term, rows), term.values(rows.inputs, rows.n)) for term in self.solution.problem.terms]

    def codes(self, term: RandomTerm, rows: Rows) -> IntArray:
        if self.random == "population":
            return np.full(rows.n, -1)
        groups = term.bar.factor(rows.inputs)
        codes = groups.recoded(term.groups.levels).codes
        if self.random == "known" and (codes < 0).any():
            raise ModelError(
                f"{term.bar.group_name} has levels that the fit has not seen: "
                f"{listing(groups[codes < 0].without_unused().levels)}. Pass random='new' to predict for new groups, "
                "or random='population' to leave out all random effects."
            )
        return codes


def error_band(predictor: MixedPredictor, fit: FloatArray, variances: Variances, alpha: float) -> Band:
    """In a linear model each row has Satterthwaite's degrees of freedom, as a new group has few."""
    solution = predictor.solution
    df = solution.df_of(variances) if solution.problem.is_linear else predictor.df
    return symmetric_band(fit, np.sqrt(variances(solution)), -np.asarray(special.stdtrit(df, alpha / 2)))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixedResponse(FamilyResponse):
    """The response about the fitted values, which hold the groups' effects."""

    predictor: MixedPredictor

    def treating(self, random: str) -> "MixedResponse":
        random = check_choice("random", random, ("known", "new", "population"))
        return self if random == "known" else replace(self, predictor=replace(self.predictor, random=random))

    @cached_property
    def within(self) -> "GlsResponse | None":
        """The errors, if they have a correlation or a variance function."""
        solution = self.predictor.solution
        if (structure := solution.problem.structure) is None:
            return None
        from modelkit.estimators.gls.response import GlsResponse

        errors = structure.errors(solution.free)
        if self.design.weights is not None:
            errors = replace(errors, spread=(errors.deviations / np.sqrt(self.design.weights))[errors.order])
        sigma = solution.problem.unit * math.sqrt(solution.at.scale)
        shared = {"design": self.design, "predictor": self.predictor, "scale": self.scale}
        return GlsResponse(**shared, structure=structure, free=solution.free, errors=errors, sigma=sigma)  # type: ignore[arg-type]

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.within.kinds if self.within else super().kinds

    def residuals(self, kind: str = "response") -> FloatArray:
        return self.within.residuals(kind) if self.within else super().residuals(kind)

    def white_residuals(self) -> FloatArray:
        return self.within.white_residuals() if self.within else super().white_residuals()

    def diagnostics(self) -> tuple[FloatArray, FloatArray]:
        return self.within.diagnostics() if self.within else super().diagnostics()

    def noise_variance(self, rows: Rows) -> FloatArray | float:
        return self.within.noise_variance(rows) if self.within else super().noise_variance(rows)

    def scaled_residuals(self) -> FloatArray:
        """Of the rows that count, each over its standard deviation."""
        return self.residuals("pearson")[self.counted] / (1 if self.within else math.sqrt(self.scale))

    def leverages(self) -> FloatArray:
        """hᵢ = wᵢ·Var(ηᵢ)/φ, with the variances of the random effects held."""
        solution, design = self.predictor.solution, self.design
        fixed, effects = design.matrix @ solution.problem.transform, self.predictor.effects(design)
        hat = self.working.weights * solution.error_variances(fixed, effects, holding_variances=True) / self.scale
        return np.where(hat > 1 - 1e-10, 1, hat)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self.within.draw(rng) if self.within else super().draw(rng)

    def draw_anew(self, rng: np.random.Generator) -> FloatArray:
        """One simulated response, with new random effects."""
        solution = self.predictor.solution
        eta = solution.eta_at(rng.standard_normal(len(solution.at.u)) * math.sqrt(solution.variance_unit))
        if self.is_linear:
            return self.draw(rng) - self.mu + eta
        if not np.isfinite(self.family.row_terms(self.outcome, eta).deviances.sum()):
            raise ModelError(
                f"New random effects give means that the {self.family.name} family rules out. Use another link."
            )
        return self.draw_at(self.family.link.inverse(eta), self.scale, rng)

    def prediction_band(self, rows: Rows, alpha: float, on_link: bool) -> Band:
        family, best = self.family, self.predictor.solution
        if not self.is_linear and (on_link or family.name == "binomial"):
            return super().prediction_band(rows, alpha, on_link)  # which says why there is none
        eta, of_eta = self.predictor.linear(rows), self.predictor.variances(rows, of_observation=True)
        noise = 1.0 if family.scale_is_known else self.noise_variance(rows)
        if self.is_linear:
            return error_band(
                self.predictor, eta, lambda near: of_eta(near) + noise * near.at.scale / best.at.scale, alpha
            )
        # A new group's effect is too large for the delta method, so the moments of y are integrals over η.
        nodes, weights = np.polynomial.hermite_e.hermegauss(15 if family.link.name == "log" else 3)
        means, weights = family.link.inverse(eta + np.outer(nodes, np.sqrt(of_eta(best)))), weights / weights.sum()
        mean = np.where(means.min(axis=0) > family.mean_range[0], weights @ means, np.nan)
        variance = weights @ (noise * family.variance(means) + (means - mean) ** 2)
        lower, upper = prediction_limits(family, mean, variance, -float(special.ndtri(alpha / 2)))
        return {"fit": family.link.inverse(eta), "se": np.sqrt(variance), "lwr": lower, "upr": upper}
