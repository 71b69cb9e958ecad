"""Tests that a whole term is zero.

A term with an unpenalised part gets the Wald test of Wood (2013, Biometrika 100, 221-228), on as many of its leading
principal components as it has degrees of freedom. One without gets the test of a variance component of Wood (2013,
Biometrika 100, 1005-1010), as does a term too large to be written out that has many degrees of freedom.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelkit.latent.model import Mode
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.bordered import BorderedFactor, Patch
from modelkit.numerics.chi2_mixture import mixture_pvalue
from modelkit.numerics.distributions import f_pvalue

MOST_WRITTEN_OUT = 600
MOST_COMPONENTS = 30


def is_small(size: int, total: int) -> bool:
    """Whether a term of `size` coefficients, among `total`, can have its columns of Σ written out quickly."""
    return size <= MOST_WRITTEN_OUT and size * total <= 2e6


class Significance(NamedTuple):
    df: float
    chi2: float
    pvalue: float


@dataclass(frozen=True)
class TermTest:
    """The tests of the coefficients at `positions`. `df_resid` is infinite if the scale is known."""

    mode: Mode
    positions: IntArray
    scale: float
    df_resid: float

    def wald(self, rank: float, reference: FloatArray) -> Significance:
        """The test on `rank` components. A fractional rank mixes the last two, whose relative sign is arbitrary.

        The p-value is the mean for both signs. The statistic takes those that agree with the coefficients `reference`.
        """
        root, _ = self._whitening
        information = (self.mode.gram @ self._embedded(root))[self.positions]
        vectors = np.linalg.eigh(root.T @ information)[1][:, ::-1]
        z = np.where(reference @ information @ vectors < 0, -1, 1) * (self._scores @ vectors)
        return self._truncated(z, rank)

    def large_wald(self, rank: float) -> Significance:
        """The same test, with the leading components found by subspace iteration from a fixed start."""
        mode, own = self.mode, self.positions

        def informed(coef: FloatArray) -> FloatArray:
            return (mode.gram @ self._embedded(coef))[own]

        subspace = np.random.default_rng(0).standard_normal((len(own), 2 * int(rank) + 6))
        for _ in range(4):
            subspace = np.linalg.qr(mode.factor.solve(self._embedded(informed(subspace)))[own])[0]
        information = informed(subspace)
        lengths, directions = np.linalg.eigh(subspace.T @ information)
        seen = lengths > 1e-10 * lengths[-1]
        information = information @ (directions[:, seen] / np.sqrt(lengths[seen]))
        variances, vectors = np.linalg.eigh(information.T @ mode.factor.solve(self._embedded(information))[own])
        z = mode.coef[own] @ information @ vectors / np.sqrt(self.scale * np.maximum(variances, 1e-14))
        return self._truncated(z[::-1], rank)

    def _truncated(self, z: FloatArray, rank: float) -> Significance:
        rank = min(max(rank, 1), len(z))
        whole, part = int(rank), rank % 1
        if not part:
            chi2 = float(z[:whole] @ z[:whole])
            return Significance(rank, chi2, float(f_pvalue(chi2 / rank, rank, self.df_resid)))
        squares = float(z[:whole] @ z[:whole] + part * z[whole] ** 2)
        mixed = math.sqrt(2 * part * (1 - part)) * float(z[whole - 1] * z[whole])
        spread = math.sqrt(1 - part**2)
        weights = np.r_[np.ones(whole - 1), (1 + part + spread) / 2, (1 + part - spread) / 2]
        pvalues = [mixture_pvalue(squares + sign * mixed, weights, self.df_resid) for sign in (1, -1)]
        return Significance(rank, squares + mixed, sum(pvalues) / 2)

    def variance_component(self, random: list[Patch]) -> Significance:
        """u'Σᵤ⁻¹u/φ, where Σᵤ is the term's block of Σ. `random` holds the penalties of the other random effects.

        Under the null hypothesis those vary along with the data, and the other smooths do not.
        """
        influence = self._covariances @ self._whitening[1].T
        spread = sum((patch @ influence for patch in random), self.mode.gram @ influence)
        weights = np.linalg.eigvalsh(influence.T @ spread)
        weights = weights[weights > max(1e-7 * weights[-1], 0)]
        chi2 = float(self._scores @ self._scores)
        return Significance(max(len(weights), 1), chi2, mixture_pvalue(chi2, weights, self.df_resid))

    def large_variance_component(self, edf: float, squares: float) -> Significance:
        """The same statistic, against a scaled χ² with its mean tr F = `edf` and variance 2·tr F² = 2·`squares`."""
        mode, own = self.mode, np.zeros(len(self.mode.coef))
        own[self.positions] = 1
        matrix = mode.penalty.added_to(mode.gram).without(self.positions)
        others = BorderedFactor(matrix, mode.penalty.layout.constraints[~self._own_constraints])
        coef = own * mode.coef
        pull = mode.gram @ coef
        explained = (1 - own) * pull @ others.solve((1 - own) * pull)  # Σᵤ⁻¹ is a Schur complement
        chi2 = max(float(coef @ pull - explained) + mode.penalty.of(coef), 0) / self.scale
        if edf < 1e-3:
            return Significance(self._size, chi2, 1.0)
        df = min(edf**2 / max(squares, 1e-300), self._size)
        return Significance(self._size, chi2, float(f_pvalue(chi2 / edf, df, self.df_resid)))

    @cached_property
    def _own_constraints(self) -> np.ndarray:
        return np.asarray(self.mode.penalty.layout.constraints[:, self.positions].any(axis=1))

    @property
    def _size(self) -> int:
        return len(self.positions) - int(self._own_constraints.sum())

    def _embedded(self, values: FloatArray) -> FloatArray:
        full = np.zeros((len(self.mode.coef), values.shape[1]))
        full[self.positions] = values
        return full

    @cached_property
    def _covariances(self) -> FloatArray:
        """The term's columns of Σ."""
        return self.mode.factor.solve(self._embedded(np.eye(len(self.positions))))

    @cached_property
    def _whitening(self) -> tuple[FloatArray, FloatArray]:
        """L, with LL' the term's block of Σ, and a left inverse of it."""
        block = self._covariances[self.positions]
        sd = np.sqrt(np.maximum(np.diag(block), 1e-300))
        values, vectors = np.linalg.eigh(block / sd / sd[:, None])
        lengths, vectors = np.sqrt(np.maximum(values, 1e-15))[-self._size :], vectors[:, -self._size :]
        return sd[:, None] * vectors * lengths, (vectors / lengths).T / sd

    @property
    def _scores(self) -> FloatArray:
        """The term's coefficients, made uncorrelated with variance 1."""
        return np.asarray(self._whitening[1] @ self.mode.coef[self.positions] / math.sqrt(self.scale))
