"""The priors of a Bayesian additive model, and the posterior of its hyperparameters under them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from modelkit.errors import ModelError, check_number
from modelkit.estimators.gam.structure import Structure
from modelkit.formula.design import Basis
from modelkit.latent.blocks import Block
from modelkit.latent.hyperposterior import Hyperposterior
from modelkit.latent.model import LatentModel
from modelkit.latent.precision import DiagonalPrecision
from modelkit.latent.search import first_quadratic
from modelkit.numerics.arrays import FloatArray
from modelkit.smooths.reading import DEFAULT_PRIOR

Pair = tuple[float, float]

SCALE = "scale"
HALF_T_DF = 3
LINK_SPREAD = 2.5  # the scale of a standard deviation's prior, where the response gives none


@dataclass(frozen=True)
class Priors:
    coefficients: Pair | None  # the mean and sd of each parametric coefficient; None is flat
    gammas: dict[str, Pair | None]  # for each element of ψ by name: its shape and rate, or None for the default
    shift: FloatArray  # the prior mean of x. The engine's coefficients are x less this.
    tails: dict[str, float]  # for the elements of ψ that belong to correlated effects, whose priors are no gammas
    spread: float  # the scale of their half-t priors

    @staticmethod
    def of(structure: Structure, model: LatentModel, scale_prior: Pair | None, coef_prior: Pair | None) -> "Priors":
        gammas = {}
        penalties = zip(structure.penalty_labels, structure.penalty_terms, structure.layout.given_theta, strict=True)
        for label, j, given in penalties:
            spec = structure.terms[j].spec
            if np.isnan(given):
                gammas[label] = spec.prior
            elif spec.prior and min(spec.sp) > 0:
                raise spec.refusal("sp fixes the variance, so a prior has no effect. Leave out one of them.")
        shift, kept = np.zeros(structure.layout.size), structure.transform[~structure.aliased]
        if coef_prior:
            if not kept.size:
                raise ModelError("coef_prior is for parametric coefficients, and the formula has none. Leave it out.")
            shift[structure.layout.positions[0]] = np.linalg.solve(kept, np.full(len(kept), coef_prior[0]))
        tails, spread = {}, _spread(model) if structure.correlated else LINK_SPREAD
        for slopes, precision, _ in structure.correlated:
            # These beta priors of the partial correlations make all correlation matrices equally likely.
            betas = [((precision.width - b) / 2,) * 3 for b in precision.pairs[1].tolist()]
            half_t = (HALF_T_DF / 2, HALF_T_DF * spread**2 / 2, 0.5)
            for label, (a, b, c) in zip(slopes.entry_labels, [half_t] * precision.width + betas, strict=True):
                gammas[label], tails[label] = (a, b), c
        return Priors(coef_prior, gammas | ({SCALE: scale_prior} if model.is_linear else {}), shift, tails, spread)

    def variances(self, structure: Structure, posterior: Hyperposterior, psi: FloatArray) -> FloatArray:
        """For each row of ψ: the structure's `variances`, and then the scale."""
        theta, scale = posterior.theta_and_scale(psi)
        return np.concatenate([structure.variances(theta[..., self.coefficients is not None :], scale), scale], axis=-1)

    def posterior(self, structure: Structure, model: LatentModel) -> Hyperposterior:
        """With a prior for the coefficients, the structure must be on their `principal_axes`."""
        given = structure.layout.given_theta
        is_free, origin = np.isnan(given), np.nan_to_num(given)
        follows_scale = is_free & structure.layout.are_weights  # λ = φ·precision, whereas a given sp fixes λ itself
        if self.coefficients:
            model = self._with_normal_coefficients(structure, model)
            origin = np.append(-2 * math.log(self.coefficients[1]), origin)
            is_free, follows_scale = np.append(False, is_free), np.append(True, follows_scale)
        loadings = np.eye(len(origin) + 1)[:, np.flatnonzero(is_free)]
        if model.is_linear:
            loadings = np.column_stack([loadings, -1.0 * np.append(follows_scale, True)])
        shapes, rates = np.reshape([prior or DEFAULT_PRIOR for prior in self.gammas.values()], (-1, 2)).T
        quadratic = first_quadratic(model) if model.is_linear else None
        tails = np.array([self.tails.get(name, math.inf) for name in self.gammas]) if self.tails else None
        return Hyperposterior(model, shapes, rates, np.append(origin, 0), loadings, quadratic, tails)

    def _with_normal_coefficients(self, structure: Structure, model: LatentModel) -> LatentModel:
        precision = DiagonalPrecision(np.sum(structure.transform**2, axis=0)[None])
        first, *others = structure.layout.blocks
        layout = replace(structure.layout, blocks=(Block(first.size, precision), *others))
        return replace(model, columns=model.columns.take(slice(None), layout), offset=model.eta(self.shift))

    def lines(self, structure: Structure) -> list[str]:
        """For the summary."""
        lines = []
        if structure.transform.size:
            shape = "flat" if self.coefficients is None else "Normal(mean {:g}, sd {:g})".format(*self.coefficients)
            lines.append(f"  Parametric coefficients: {shape}")
        if free := [term.label for term in structure.terms if term.free.size]:
            lines.append(f"  Unpenalised part of {', '.join(free)}: flat")
        for name, prior in self.gammas.items():
            what = "scale" if name == SCALE else f"variance of {name}"
            if name not in self.tails:
                lines.append("  1/{}: Gamma(shape {:g}, rate {:g})".format(what, *(prior or DEFAULT_PRIOR)))
        for slopes, _, own in structure.correlated:
            columns = "centred and scaled to sd 1" if slopes.layout.intercept else "scaled to a mean square of 1"
            lines += [
                f"  {structure.terms[structure.penalty_terms[own[0]]].label}, with its columns {columns}:",
                f"    each standard deviation: half-t(df {HALF_T_DF}, scale {self.spread:.4g})",
                "    correlations: uniform, LKJ(1)",
            ]
        lines += [f"  Variance of {name}: fixed by sp" for name in structure.penalty_labels if name not in self.gammas]
        return ["Priors:", *lines]


def _spread(model: LatentModel) -> float:
    """The standard deviation of a Gaussian response, less its offset."""
    y = model.outcome.y if model.offset is None else model.outcome.y - model.offset
    return (model.is_linear and float(np.std(y[model.outcome.weights > 0], ddof=1))) or LINK_SPREAD


def principal_axes(basis: Basis) -> Basis:
    """The basis, rotated so that independent priors of one variance stay independent, and keep their digits."""
    rotation = np.linalg.svd(basis.transform, full_matrices=False)[2].T
    return Basis(basis.Q @ rotation, basis.transform @ rotation, basis.aliased)


def checked_pair(option: str, value: object, names: tuple[str, str], first_above: float) -> Pair:
    if not (isinstance(value, Sequence | np.ndarray) and np.shape(np.array(value, dtype=object)) == (2,)):
        raise ModelError(f"{option} must be two numbers, ({', '.join(names)}), not {value!r:.60}.")
    first = check_number(f"The {names[0]} in {option}", value[0], above=first_above)
    return first, check_number(f"The {names[1]} in {option}", value[1], above=0)
