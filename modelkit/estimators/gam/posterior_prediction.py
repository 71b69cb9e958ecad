"""Predictions of a Bayesian additive fit, by MCMC or by INLA: all of them follow from the marginals of X·x."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from modelkit.errors import ModelError
from modelkit.estimators.gam.prediction import AdditiveResponse, Shares, TermsPredictor
from modelkit.estimators.gam.priors import SCALE
from modelkit.estimators.gam.row_marginals import RowMarginals
from modelkit.families.family import Binomial
from modelkit.families.links import IDENTITY
from modelkit.formula.design import Rows
from modelkit.latent.columns import Columns
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.marginals import Marginals
from modelkit.results.predictor import Band
from modelkit.results.response import on_its_own_scale

VALUES_AT_ONCE = 1_000_000  # components times rows
_BAND = ("fit", "se", "lwr", "upr")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PosteriorPredictor(TermsPredictor):
    """The posterior of x is a mixture, with a component for each draw or each point of integration."""

    marginals: Callable[[Columns], Marginals]  # of X times the engine's coefficients
    shift: FloatArray  # x less those
    component_variances: Mapping[str, FloatArray]  # each variance by name, as a column with a row for each component

    def _in_blocks(self, columns: Columns, shares: Shares, first: int = 0) -> Iterator[RowMarginals]:
        """X·x plus the noise that `shares` describe. X holds their rows from `first` on."""
        for rows in row_blocks(
            columns.n, VALUES_AT_ONCE, least=max(VALUES_AT_ONCE // len(self.component_variances[SCALE]), 1)
        ):
            part, among_all = columns.take(rows), slice(first + rows.start, first + rows.stop)
            noise = np.zeros((1, 1))
            for name, share in shares.items():
                if np.any(own := share[among_all] if isinstance(share, np.ndarray) and share.size > 1 else share):
                    noise = noise + self.component_variances[name] * own
            yield RowMarginals(among_all, self.marginals(part).shifted(part @ self.shift), noise)

    def by_blocks(self, rows: Rows, further: Shares | None = None) -> Iterator[RowMarginals]:
        shares, first = self._unknown_shares(rows) | (further or {}), 0
        for columns in self._column_blocks(rows):
            for each in self._in_blocks(columns, shares, first):
                yield each if rows.offset is None else replace(each, known=each.known.shifted(rows.offset[each.rows]))
            first += columns.n

    def latent_variances(self, columns: Columns) -> FloatArray:
        return np.hstack([[], *(each.known.sd**2 for each in self._in_blocks(columns, {}))])

    def term_band(self, columns: Columns, shares: Shares, alpha: float) -> Band:
        return _joined(each.band(IDENTITY, alpha) for each in self._in_blocks(columns, shares))

    def mean(self, rows: Rows) -> FloatArray:
        if self.link is IDENTITY:
            return self.linear(rows)
        return np.hstack([[], *(each.moments(self.link)[0] for each in self.by_blocks(rows))])

    def band(self, rows: Rows, alpha: float, on_link: bool = False) -> Band:
        return _joined(each.band(IDENTITY if on_link else self.link, alpha) for each in self.by_blocks(rows))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PosteriorResponse(AdditiveResponse):
    """The fitted values are posterior means, and intervals have equal tails."""

    predictor: PosteriorPredictor

    @cached_property
    def mu(self) -> FloatArray:
        with np.errstate(all="ignore"):
            return self.eta if self.is_linear else self.predictor.mean(self.design)

    def prediction_band(self, rows: Rows, alpha: float, on_link: bool) -> Band:
        predictor = self.predictor
        further = predictor.left_out_shares(rows)
        if self.is_linear:
            further[SCALE] = self.relative_variance(rows)
            return _joined(each.band(IDENTITY, alpha) for each in predictor.by_blocks(rows, further))
        if on_link:
            raise on_its_own_scale()
        trials = self.weights if isinstance(self.family, Binomial) else None
        if trials is not None and (rows is not self.design or trials.max() <= 1):
            raise ModelError(
                "A binomial prediction interval needs several trials in each row, so it is only for the rows of a fit "
                "to counts. Use kind='confidence'."
            )
        return _joined(each.count_band(self.family, trials, alpha) for each in predictor.by_blocks(rows, further))

    @cached_property
    def log_densities(self) -> FloatArray:
        """For each row that counts, in a column: log f at the posterior means, E log f, Var log f and log E f."""
        figures, link = np.zeros((3, self.design.n)), self.family.link
        scales: Any = self.predictor.component_variances[SCALE]  # a column, which broadcasts as one scale would
        with np.errstate(all="ignore"):
            centre = self.family.log_density(self.outcome, link.inverse(self.eta), self.scale)
            for each in self.predictor.by_blocks(self.design):
                outcome = self.outcome.take(each.rows)
                for weights, eta in each.known.nodes():
                    excess = self.family.log_density(outcome, link.inverse(eta), scales) - centre[each.rows]
                    figures[:, each.rows] += [weights @ values for values in (excess, excess**2, np.exp(excess))]
            first, second, density = figures
            return np.array([centre, centre + first, second - first**2, centre + np.log(density)])[:, self.counted]


def _joined(bands: Iterable[FloatArray]) -> Band:
    return dict(zip(_BAND, np.hstack([np.zeros((len(_BAND), 0)), *bands]), strict=True))
