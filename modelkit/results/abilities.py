"""What a fit may be able to do beyond its estimates.

A fit lists its abilities in `fit.abilities`. A function of fits names those that it needs in analysis/gate.py, and gets
one with `fit.find(Simulates)`. An ability is a record of functions, so nothing is computed until it is asked for.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from modelkit.formula.frame import Frame
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.least_squares import LeastSquares
from modelkit.report.table import Table
from modelkit.results.anova_tables import StrataTable
from modelkit.results.parameters import Parameters
from modelkit.results.predictor import Predictor


class Simulates(NamedTuple):
    """The fit assumes a whole distribution: `draw(rng)` gives a new response for each of its rows."""

    draw: Callable[[np.random.Generator], FloatArray]
    draw_anew: Callable[[np.random.Generator], FloatArray] | None = None  # with new random effects too


class Leverages(NamedTuple):
    """The rows are independent, and `values()` gives the diagonal of the fit's hat matrix."""

    values: Callable[[], FloatArray]


class Scores(NamedTuple):
    """The estimates solve X'u = 0, and the last step was a weighted regression. That is all that a sandwich needs."""

    solution: LeastSquares
    residuals: Callable[[], FloatArray]  # u
    cluster_factor: float = 1.0  # the small-sample factor of clustered errors, besides G/(G − 1)


class Deviance(NamedTuple):
    """The fit has a deviance, or a residual sum of squares, whose differences test nested fits."""

    value: float
    measure: Hashable  # equal for two fits whose deviances are one function of the fitted means
    df: Callable[[], float]  # the residual df in such a test, where a penalised fit counts more than its edf


class Submodels(NamedTuple):
    """`deviance(columns)` gives the rank and the deviance of the same model on some of the model matrix's columns."""

    deviance: Callable[[BoolArray], tuple[int, float]]


class QuasiLikelihood(NamedTuple):
    """`qic(theta, dispersion)` is Pan's criterion with these held, so that several fits can share them."""

    qic: Callable[[float | None, float], float]
    theta: float | None  # of the negative binomial
    dispersion: float


class RandomEffects(NamedTuple):
    """The fit has effects of groups. Its `predict` takes `random=`, and its fitted values hold those effects."""

    terms: frozenset[frozenset[str]]  # the variables of each
    marginal_likelihood: Callable[[], tuple[float, float]] | None = None  # its maximum, and its number of parameters
    is_integrated: bool = False  # whether `llf` has the effects integrated out, or is conditional on them


class Smooths(NamedTuple):
    """The fit has smooth terms, which are not columns of its model matrix."""

    variables: Mapping[str, Sequence[str]]  # for each term, the data's columns that it is a function of
    multipliers: Mapping[str, Sequence[str]]  # and those of its `by`
    centred: frozenset[str]  # the terms that average to zero, as one that multiplies a number does not
    periodic: frozenset[str]  # those that return to where they began, and so cannot be a line
    tests: Callable[[], pd.DataFrame]  # a row for each term: its df, statistic and p-value
    columns: Callable[[str, Frame], FloatArray]  # what a term's value is, at some rows, in all coefficients
    joined: Callable[[FloatArray], Parameters]  # β, followed by some such combinations of the coefficients


class LinearMeans(NamedTuple):
    """`basis()` gives what marginal means are made of, where that is not simply the fit's parameters, and a note."""

    basis: Callable[[], tuple[Parameters, Predictor, str]]


class Strata(NamedTuple):
    """The fit has an error term in each stratum, and `table()` tests each term against its own."""

    table: Callable[[], StrataTable]


class TermTable(NamedTuple):
    """`table(type)` tests the terms by hypotheses of the fit's own; it is None where the usual ones must serve."""

    table: Callable[[int], Table | None]


class LeavesOneOut(NamedTuple):
    """`predictions()` predicts each row from the others without fitting again, under the condition in `note`."""

    predictions: Callable[[], FloatArray]
    note: str


class ModelEvidence(NamedTuple):
    """The fit has a marginal likelihood p(y), in which a flat prior counts as a density of 1."""

    log_marginal: Callable[[], float]
    flat_directions: Callable[[], tuple[FloatArray, float]]  # an orthonormal basis of them, and the prior's log density
    vague_priors: frozenset[str]  # the variances whose priors were left at the default
