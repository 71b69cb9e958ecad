"""The mixed estimator and its options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from modelkit.correlation.options import make_correlation
from modelkit.correlation.structures import Correlation
from modelkit.errors import ModelError, check_count
from modelkit.estimators.mixed.fitting import fit_generalised, fit_linear
from modelkit.estimators.mixed.problem import ExactFit
from modelkit.estimators.mixed.results import MixedResults
from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.families.family import make_family
from modelkit.formula.design import Design
from modelkit.formula.nodes import Call
from modelkit.formula.recipe import RowInput
from modelkit.formula.terms import Formula
from modelkit.results.estimator import Abilities, Estimator, chosen_options
from modelkit.runtime import Seed
from modelkit.smooths.bars import correlated_pairs, read_bars
from modelkit.variance import Variance, make_variance

GAM_METHODS = ("MCMC", "INLA", "EM", "GCV")
BAYESIAN_OPTIONS = ("scale_prior", "coef_prior", "chains", "draws", "burnin", "seed")
LINEAR_OPTIONS = ("df", "correlation", "time", "variance")
MOST_POINTS = 100


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixedModel(Estimator):
    """g(E y) = Xβ + Zb + offset, where each group has normal random effects b. As R's lmer, glmer and lme.

    A random term is (1 | g), (x | g) with a correlation, (x || g) without, or (1 | a/b) for nested groups.

    family="gaussian", link=None: as in glm.
    weights=None, offset=None: a column's name or an array.
    method=None: "REML" for a linear model and "ML" otherwise, or either by name. "MCMC" and "INLA" hand the model to
        gam, with scale_prior, coef_prior, chains, draws, burnin and seed.
    quadrature=1: the points of adaptive Gauss-Hermite quadrature, for a single effect; 1 is Laplace's approximation.
    df="satterthwaite": or "kenward-roger", the degrees of freedom of a linear model's t and F tests.
    correlation=None, time=None, variance=None: for the errors within the innermost groups, as in gls.

    >>> import modelkit as mk
    >>> fit = mk.Model("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy")).fit()
    >>> fit.variances.round(1).to_dict()
    {'s(Subject)': 612.1, 's(Days,Subject)': 35.1}
    """

    family: str = "gaussian"
    link: str | None = None
    weights: str | ArrayLike | None = None
    offset: str | ArrayLike | None = None
    method: str | None = None
    quadrature: int = 1
    df: str = "satterthwaite"
    correlation: str | Correlation | None = None
    time: str | ArrayLike | None = None
    variance: str | Variance | None = None
    scale_prior: tuple[float, float] | None = None
    coef_prior: tuple[float, float] | None = None
    chains: int | None = None
    draws: int | None = None
    burnin: int | None = None
    seed: Seed = None

    name = "mixed"
    abilities = Abilities(
        offsets=True,
        smooths=True,
        tolerance=1e-5,
        examples=(
            ("y ~ x + g + (x | id)", {"weights": "w"}),
            ("y ~ x + (1 | id)", {"correlation": "ar1", "time": "t", "method": "ML"}),
            ("count ~ x + (1 | id) + (1 | t)", {"family": "poisson"}),
        ),
    )
    other_spellings: ClassVar[Mapping[str, str]] = {
        "REML": "method='REML' or method='ML'",
        "reml": "method='REML' or method='ML'",
        "nAGQ": "quadrature=",
        "ddf": "df=",
        **dict.fromkeys(("groups", "random", "re_formula"), "a term such as (x | g) in the formula"),
    }

    def check_options(self) -> None:
        family = make_family(self.family, self.link)
        self._set("family", family.name)
        self._set("quadrature", check_count("quadrature", self.quadrature, most=MOST_POINTS))
        self._choose("df", ("satterthwaite", "kenward-roger"))
        if self.method is not None:
            self._choose("method", ("REML", "ML", *GAM_METHODS))
        if self.correlation is not None:
            self._set("correlation", make_correlation(self.correlation))
        if self.variance is not None:
            self._set("variance", make_variance(self.variance))
        if self.method in GAM_METHODS:
            self._as_gam()
            return
        chosen = chosen_options(self)
        for option in set(BAYESIAN_OPTIONS).intersection(chosen):
            raise ModelError(f"{option} is for a Bayesian fit. Add method='MCMC', or set {option}=None.")
        if not family.has_likelihood or (self.method == "REML" and not self._is_linear):
            raise ModelError(
                f"mixed fits the {family.name} family by its likelihood, which "
                f"{'has no REML version' if family.has_likelihood else 'does not exist'}. "
                "For an approximate REML fit, use 'gam'."
            )
        for option in set(("quadrature",) if self._is_linear else LINEAR_OPTIONS).intersection(chosen):
            kind = "a linear model, whose likelihood is exact" if self._is_linear else "a model that is not linear"
            raise ModelError(f"{option} has no meaning in {kind}. Leave it out.")
        if self.time is not None and self.correlation is None:
            raise ModelError("time has no effect without a correlation. Add one, such as correlation='ar1'.")
        if self.df == "kenward-roger" and (self.correlation or self.variance):
            raise ModelError("df='kenward-roger' is for independent errors of one variance. Use 'satterthwaite'.")
        if self.df == "kenward-roger" and self.method == "ML":
            raise ModelError("df='kenward-roger' rests on REML. Use method='REML', or df='satterthwaite'.")

    @property
    def _is_linear(self) -> bool:
        return self.family == "gaussian" and make_family(self.family, self.link).link.name == "identity"

    def _own_options(self) -> list[str]:
        """Those chosen that gam does not have."""
        return [option for option in chosen_options(self) if option in ("quadrature", *LINEAR_OPTIONS)]

    def _as_gam(self) -> Estimator:
        from modelkit.estimators.gam import AdditiveModel

        for option in self._own_options():
            raise ModelError(f"{option} is for method='REML' or 'ML', not {self.method}. Leave it out.")
        return AdditiveModel(**chosen_options(self))

    def check_formula(self, formula: Formula) -> None:
        super().check_formula(formula)
        for term in (term for term in formula.smooths if isinstance(term, Call)):
            raise ModelError(f"mixed cannot fit the smooth term {term}. Use 'gam', which takes random terms too.")
        if not formula.smooths:
            raise ModelError(f"{formula} has no random term such as (1 | g). Add one, or use 'lm', 'gls' or 'glm'.")

    def row_inputs(self, formula: Formula) -> dict[str, RowInput]:
        inputs = super().row_inputs(formula)
        if isinstance(self.variance, Variance) and self.variance.column is not None:
            inputs["variance"] = self.variance.row_input()
        return inputs | {name: item for bar in read_bars(formula) for name, item in bar.row_inputs().items()}

    def fit(self, design: Design) -> Any:
        if self.method in GAM_METHODS:
            return self._as_gam().fit(design)
        try:
            return MixedResults.of(self, make_family(self.family, self.link), self._solve(design))
        except ExactFit:
            if correlated_pairs(design.formula) or self._own_options():
                raise
            return self._as_gam().fit(design)  # which still gives the coefficients, with a warning

    def _solve(self, design: Design) -> MixedSolution:
        if not self._is_linear:
            return fit_generalised(design, make_family(self.family, self.link), self.quadrature)
        correlation = self.correlation if isinstance(self.correlation, Correlation) else None
        variance = self.variance if isinstance(self.variance, Variance) else None
        solution = fit_linear(design, self.method != "ML", correlation, variance)
        return solution.corrected() if self.df == "kenward-roger" else solution
