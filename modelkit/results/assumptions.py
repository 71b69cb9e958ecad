"""What the numbers of a fit rest on. Functions of fits ask here whether they are valid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from modelkit.errors import Notice

Dependence: TypeAlias = Literal["none", "clusters", "series", "other"]
Tests: TypeAlias = Literal["squares", "deviance", "likelihood", "wald", "nothing"]


@dataclass(frozen=True)
class ErrorStructure:
    """A part of a model besides the terms of its mean, such as a correlation structure. Nested fits must nest in it."""

    kind: str  # in words; structures of one kind can be compared
    value: Any
    contains: Callable[[Any], bool]  # whether another value of this kind is a special case of this one
    is_known: bool = False  # whether it is held, so that no value of the parameters takes it away


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What a fit takes for granted: how its rows depend on each other, what its weights mean, and what can be tested.

    dependence: "none"; "clusters", if rows depend only within `clusters`; "series", for a stationary series by `time`
        or in the order of the rows; or "other", in a way that no drawing of rows preserves, such as a field or a walk.
    tests: what tests of terms and of nested fits rest on: "squares", "deviance", "likelihood", "wald" or "nothing".
    """

    dependence: Dependence = "none"
    clusters: tuple[str, ...] = ()  # the row inputs that name them: the independent ones, then any nested in those
    errors: tuple[ErrorStructure, ...] = ()
    time_by_rows: bool = False  # whether a correlation counts time by the rows of the data

    tests: Tests = "wald"
    covariance: str = ""  # the option cov_type
    robust: bool = False  # whether a sandwich has replaced the covariance that the model itself implies
    bayesian: bool = False
    separated: bool = False  # whether some estimates run off to infinity

    restricted: bool = False  # whether the likelihood is REML's, which compares only between equal fixed effects
    likelihood_rows: int | None = None  # the number of values that the likelihood is of, if not `nobs`
    weights: Literal["none", "precisions", "repeats"] = "none"  # "repeats" count a row's density several times

    quantile: float | None = None  # if the fit is of that quantile of the response, and not of its mean
    serial_parameters: int = 0  # the estimates that describe serial correlation; a test of it loses that many df
    period: int | None = None  # of a seasonal series
    from_the_past: bool = False  # whether each fitted value rests on earlier responses

    @property
    def covariance_note(self) -> str:
        """A line for the foot of a table."""
        return f"Covariance: {self.covariance}" if self.covariance else ""

    def doubts_about_draws(self) -> list[Notice]:
        """Why responses drawn from the fitted distribution would not vary as the fit's standard errors say."""
        doubts = []
        if self.robust:
            doubts.append(
                f"The draws follow the model's own variance with independent rows, which cov_type={self.covariance!r} "
                "does not trust. For errors that agree with it, use mk.bootstrap with kind='pairs'."
            )
        if self.weights == "repeats":
            doubts.append(
                "The draws of counts ignore the weights, so they do not vary as the fit's standard errors suppose. "
                "If the weights are exposures, model the counts with offset(log(exposure)) instead."
            )
        return [Notice.of(text, "draws-differ-from-fit") for text in doubts]
