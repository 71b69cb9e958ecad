"""From the posterior of a linear predictor to means and intervals on the response's scale."""

from dataclasses import dataclass

import numpy as np

from modelkit.families.family import Family
from modelkit.families.links import IDENTITY, Link
from modelkit.families.prediction import mixed_count_limits
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.marginals import Marginals

POINTS_FOR_COUNTS = 4000


@dataclass(frozen=True)
class RowMarginals:
    """η in some rows: a part that the fit knows of, plus normal noise such as a new group's effect."""

    rows: slice
    known: Marginals
    noise: FloatArray  # its variance, by component and row

    def moments(self, link: Link) -> tuple[FloatArray, FloatArray]:
        """The mean and standard deviation of the inverse link."""
        marginals = self._for_moments(link)
        if link is IDENTITY:
            return marginals.mean, marginals.sd
        centre = link.inverse(marginals.mean)
        first = second = np.zeros(len(centre))
        for weights, eta in marginals.nodes():
            excess = link.inverse(eta) - centre
            first, second = first + weights @ excess, second + weights @ excess**2
        return centre + first, np.sqrt(np.maximum(second - first**2, 0))

    def band(self, link: Link, alpha: float) -> FloatArray:
        """Four rows: the moments of the inverse link, and its limits."""
        limits = self.known.with_noise(self.noise).quantiles(np.array([alpha / 2, 1 - alpha / 2]))
        return np.vstack([*self.moments(link), link.inverse(limits)])

    def count_band(self, family: Family, all_trials: FloatArray | None, alpha: float) -> FloatArray:
        """The same for a new count, or for a new proportion of each row's trials."""
        link, marginals, limits = family.link, self.known.with_noise(self.noise), []
        (mean, sd), trials = self.moments(link), None if all_trials is None else all_trials[self.rows]
        variance = sum(weights @ family.variance(link.inverse(eta)) for weights, eta in self._for_moments(link).nodes())
        for rows in row_blocks(len(mean), POINTS_FOR_COUNTS, least=256):
            means = link.inverse(marginals.part(slice(None), rows).spread_evenly(POINTS_FOR_COUNTS))
            limits.append(mixed_count_limits(means, None if trials is None else trials[rows], alpha))
        return np.vstack([mean, np.sqrt(sd**2 + variance / (1 if trials is None else trials)), np.hstack(limits)])

    def _for_moments(self, link: Link) -> Marginals:
        """Noise of unknown variance has tails so heavy that exp(η) has no mean. It then gets its mean variance."""
        is_held = link.name == "log" and len(self.noise) > 1
        return self.known.with_noise(self.known.weights @ self.noise if is_held else self.noise)
