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


@dataclass(frozen=True)
class Priors:
    coefficients: Pair | None  # the mean and sd of each parametric coefficient; None is flat
    gammas: dict[str, Pair | None]  # for each element of ψ by name: its shape and rate, or None for the default
    shift: FloatArray  # the prior mean of x. The engine's coefficients are x less this.

    @staticmethod
    def of(structure: Structure, has_scale: bool, scale_prior: Pair | None, coef_prior: Pair | None) -> "Priors":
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
        return Priors(coef_prior, gammas | ({SCALE: scale_prior} if has_scale else {}), shift)

    def posterior(self, structure: Structure, model: LatentModel) -> Hyperposterior:
        """With a prior for the coefficients, the structure must be on their `principal_axes`."""
        given = structure.layout.given_theta
        is_free, origin = np.isnan(given), np.nan_to_num(given)
        follows_scale = is_free  # λ = φ·precision, whereas a given sp fixes λ itself
        if self.coefficients:
            model = self._with_normal_coefficients(structure, model)
            origin = np.append(-2 * math.log(self.coefficients[1]), origin)
            is_free, follows_scale = np.append(False, is_free), np.append(True, follows_scale)
        loadings = np.eye(len(origin) + 1)[:, np.flatnonzero(is_free)]
        if model.is_linear:
            loadings = np.column_stack([loadings, -1.0 * np.append(follows_scale, True)])
        shapes, rates = np.reshape([prior or DEFAULT_PRIOR for prior in self.gammas.values()], (-1, 2)).T
        quadratic = first_quadratic(model) if model.is_linear else None
        return Hyperposterior(model, shapes, rates, np.append(origin, 0), loadings, quadratic)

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
            lines.append("  1/{}: Gamma(shape {:g}, rate {:g})".format(what, *(prior or DEFAULT_PRIOR)))
        lines += [f"  Variance of {name}: fixed by sp" for name in structure.penalty_labels if name not in self.gammas]
        return ["Priors:", *lines]


def principal_axes(basis: Basis) -> Basis:
    """The basis, rotated so that independent priors of one variance stay independent, and keep their digits."""
    rotation = np.linalg.svd(basis.transform, full_matrices=False)[2].T
    return Basis(basis.Q @ rotation, basis.transform @ rotation, basis.aliased)


def checked_pair(option: str, value: object, names: tuple[str, str], first_above: float) -> Pair:
    if not (isinstance(value, Sequence | np.ndarray) and np.shape(np.array(value, dtype=object)) == (2,)):
        raise ModelError(f"{option} must be two numbers, ({', '.join(names)}), not {value!r:.60}.")
    first = check_number(f"The {names[0]} in {option}", value[0], above=first_above)
    return first, check_number(f"The {names[1]} in {option}", value[1], above=0)
