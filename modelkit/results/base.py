"""What every fit offers, and the one way in which an estimator is run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, Notice, collect_warnings, counted, warn
from modelkit.formula.design import Design, Rows
from modelkit.report.display import Display, Paragraph, Summary
from modelkit.results.assumptions import Assumptions, Dependence, Tests
from modelkit.results.estimator import Estimator, options_of, written_options
from modelkit.results.storage import storage_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Parts = list[Display | str]
Ability = TypeVar("Ability")
Fit = TypeVar("Fit", bound="Results")

COV_TYPES = ("HC0", "HC1", "HC2", "HC3", "cluster", "HAC")  # the sandwiches that replace a model's own covariance


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Results(ABC):
    """A fitted model. It is frozen, and keeps its design and its estimator so that it can be fitted again."""

    design: Design
    estimator: Estimator
    converged: bool = True
    warnings: tuple[str, ...] = ()

    @property
    def formula(self) -> str:
        """The formula, in R's spacing."""
        return str(self.design.formula)

    @property
    def nobs(self) -> int:
        """The number of rows used, without those of zero weight."""
        return self.design.nobs

    def summary(self) -> Summary:
        """The full print-out: the call, the estimator's tables, and any warnings."""
        return self._framed(self._summary_parts())

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """One row for each estimate: term, estimate, std_error, statistic, pvalue."""

    def glance(self) -> pd.DataFrame:
        """One row that describes the whole fit."""
        figures = self._glance_figures()
        if isinstance(self, Likelihood):
            figures |= {"llf": self.llf, "aic": self.aic, "bic": self.bic}
        return pd.DataFrame([{"nobs": self.nobs, **figures, "converged": self.converged}])

    def augment(self) -> pd.DataFrame:
        """The rows and columns that were used, with what the fit says of each row.

        A new column whose name the data already has gets a dot in front.
        """
        storage_of(self.design).require_rows("augment")
        frame = self.design.data.to_pandas(self.design.kept)
        added = {("." + name if name in frame else name): values for name, values in self._row_figures().items()}
        return frame.assign(**added)

    @abstractmethod
    def predict(self, newdata: object = None) -> "pd.Series[Any] | pd.DataFrame":
        """One row for each row of `newdata`, or for each row of the fit."""

    @abstractmethod
    def plot(self) -> "Figure":
        """The usual picture of this kind of fit."""

    # The contract with functions of fits

    @property
    def assumptions(self) -> Assumptions:
        """What the numbers rest on. By default it follows from options named groups, time, weights and cov_type."""
        inputs, options = self.design.recipe.inputs, options_of(self.estimator)
        covariance, clusters = str(options.get("cov_type") or ""), ("groups",) if "groups" in inputs else ()
        dependence: Dependence = "series" if "time" in inputs or covariance == "HAC" else "none"
        tests: Tests = "likelihood" if isinstance(self, Likelihood) and covariance not in COV_TYPES else "wald"
        bayesian = hasattr(type(self), "dic")  # a plug-in may declare a posterior by that name; see `named_figures`
        return Assumptions(
            dependence="clusters" if clusters else dependence,
            clusters=clusters,
            time_by_rows="time" not in inputs and options.get("correlation") is not None,
            tests="nothing" if bayesian else tests,
            bayesian=bayesian,
            covariance=covariance,
            robust=covariance in COV_TYPES,
            weights="precisions" if "weights" in inputs else "none",
        )

    @property
    def abilities(self) -> tuple[object, ...]:
        """What else the fit can do for functions of fits, such as `Simulates`."""
        return ()

    def find(self, kind: type[Ability]) -> Ability | None:
        """The fit's ability of this kind, if it has one."""
        return next((ability for ability in self.abilities if isinstance(ability, kind)), None)

    # The fit prints as a brief summary.

    def __repr__(self) -> str:
        return str(self._framed(self._brief_parts()))

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """An HTML fragment."""
        return self._framed(self._brief_parts()).to_html()

    def to_markdown(self) -> str:
        """GitHub-flavoured Markdown."""
        return self._framed(self._brief_parts()).to_markdown()

    def to_latex(self) -> str:
        """A LaTeX fragment that needs no packages."""
        return self._framed(self._brief_parts()).to_latex()

    # What a subclass fills in for its print-outs and frames.

    @abstractmethod
    def _summary_parts(self) -> Parts:
        """The summary between the call and the warnings."""

    def _brief_parts(self) -> Parts:
        """What the fit itself prints between the call and the warnings."""
        return self._summary_parts()

    def _glance_figures(self) -> dict[str, Any]:
        return {}

    def _row_figures(self) -> dict[str, Any]:
        return {}

    # What subclasses share.

    def _framed(self, parts: Parts) -> Summary:
        call = f"{self.estimator.name}({', '.join([f'formula = {self.formula}', *written_options(self.estimator)])})"
        warnings = [Paragraph(f"Warning: {message}") for message in self.warnings]
        return Summary(f"Call:\n{call}", "", *parts, *([""] if warnings else []), *warnings)

    def _deleted(self, template: str = "  ({})") -> list[str]:
        """R's line on rows with missing values, if there were any."""
        count = self.design.n_dropped
        return [template.format(f"{counted(count, 'observation')} deleted due to missingness")] if count else []

    def _rows(self, newdata: object) -> Rows:
        return self.design if newdata is None else self.design.new_rows(newdata)


class Likelihood(ABC):
    """A mixin for fits that maximise a likelihood."""

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log likelihood at the estimates."""

    @property
    @abstractmethod
    def n_params(self) -> float:
        """The number of parameters, variances included, as R's logLik counts them."""

    @property
    def aic(self) -> float:
        """−2 log L + 2k"""
        return -2 * self.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        """−2 log L + k log n"""
        assert isinstance(self, Results)
        return -2 * self.llf + math.log(self.assumptions.likelihood_rows or self.nobs) * self.n_params


def likelihood_of(fit: Results) -> Likelihood | None:
    """The fit, if it has a likelihood. That of a quasi family has none, though its class does."""
    return fit if isinstance(fit, Likelihood) and not math.isnan(fit.llf) else None


def named_figures(fit: Results, names: Iterable[str]) -> dict[str, float]:
    """Those of these results that the fit has. Figures such as `rsquared` and `dic` are declared by their names."""
    return {name: float(getattr(fit, name)) for name in names if name in dir(fit)}


def fit_to(estimator: Estimator, design: Design) -> Results:
    """`estimator.fit`, with numpy's complaints kept from the user and our own warnings kept in the result."""
    name = estimator.name
    with collect_warnings() as raised, np.errstate(all="ignore"):
        try:
            results = storage_of(design).fit(estimator, design)
        except np.linalg.LinAlgError as error:
            raise ModelError(
                f"{name} could not solve its equations for {design.formula} ({error}). "
                "The data may be too few or too alike for this model; try a simpler one."
            ) from None
        except MemoryError:
            raise ModelError(f"{name} ran out of memory on {design.formula}. Use fewer rows or terms.") from None
        if not isinstance(results, Results):
            raise ModelError(f"The fit method of {name} must return Results, not {type(results).__name__}.")
        if not results.converged and not any(notice.code == "not-converged" for notice in raised):
            warn(f"{name} did not converge, so its estimates are not reliable. Try a simpler model.", "not-converged")
    notices = dict.fromkeys(map(Notice.of, [*design.warnings, *results.warnings, *raised]))
    object.__setattr__(results, "warnings", tuple(notices))
    return results


def refit(fit: Fit, design: Design | None = None, estimator: Estimator | None = None) -> Fit:
    """The fit on another design, or with other options. Warnings are kept in the new fit, and not raised."""
    again: Any = fit_to(estimator or fit.estimator, design or fit.design)
    return again  # type: ignore[no-any-return]  # one estimator gives one kind of results


def announced(fit: Fit) -> Fit:
    """Raise the fit's warnings."""
    for message in fit.warnings:
        warn(message)
    return fit
