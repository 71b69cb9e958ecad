"""The contract of an estimator: frozen options, declared abilities, and `fit(design)`."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from modelkit.errors import ModelError, check_choice, collect_warnings, did_you_mean, listing
from modelkit.formula.contrasts import CONTRASTS
from modelkit.formula.design import Design
from modelkit.formula.frame import Frame
from modelkit.formula.nodes import Name
from modelkit.formula.recipe import Recipe, RowInput
from modelkit.formula.terms import Formula

if TYPE_CHECKING:
    from modelkit.results.base import Results


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """What an estimator accepts and promises. Model refuses the rest, and `check_estimator` tests the promises."""

    response: bool = True  # false for a one-sided formula, "~ x"
    factors: bool = True
    offsets: bool = False  # offset() in the formula
    smooths: bool = False  # s(x), (1 | g)
    strata: bool = False  # Error()
    row_order_matters: bool = False  # time is read from the rows, or random draws are tied to them
    unit_free: bool = True  # false if an option, such as a prior, is in the data's units
    tolerance: float = 1e-6  # the relative change in its answers that a change of units may cause
    examples: tuple[tuple[str, Mapping[str, Any]], ...] = (("y ~ x + z + g", {}),)  # formulas and options to check


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimator(ABC):
    """The base of all estimators. A subclass is a frozen dataclass whose fields are its options."""

    contrasts: Mapping[str, str] | None = None
    missing: str = "drop"
    functions: Mapping[str, Callable[..., Any]] | None = None

    name: ClassVar[str] = "estimator"  # set by `register` if the class has none of its own
    abilities: ClassVar[Abilities] = Abilities()
    _instead: ClassVar[Mapping[str, str]] = {}  # for an option of R or statsmodels, what to write here

    @abstractmethod
    def fit(self, design: Design) -> "Results":
        """Estimate. Read data from the design alone, so that the model can be refitted on other rows."""

    def check_options(self) -> None:  # noqa: B027
        """Refuse bad or conflicting options. Called when the estimator is made."""

    def row_inputs(self, formula: Formula) -> dict[str, RowInput]:
        """What else is needed for each row. Options named weights, offset, groups and time are found here."""
        standard = {
            "weights": RowInput(None),
            "offset": RowInput(None, predicts=True),
            "groups": RowInput(None, "label"),
            "time": RowInput(None, "any"),
        }
        given = {name: getattr(self, name, None) for name in standard}
        return {name: replace(standard[name], source=value) for name, value in given.items() if value is not None}

    def __post_init__(self) -> None:
        self._choose("missing", ("drop", "raise"))
        if self.contrasts is not None:
            if not isinstance(self.contrasts, Mapping):
                raise ModelError(f"contrasts must be a dict such as {{'g': 'sum'}}, not {self.contrasts!r:.60}.")
            chosen = {label: str(name).removeprefix("contr.") for label, name in self.contrasts.items()}
            self._set("contrasts", {k: check_choice(f"contrasts[{k!r}]", v, CONTRASTS) for k, v in chosen.items()})
        if self.functions is not None:
            if not isinstance(self.functions, Mapping) or not all(map(callable, self.functions.values())):
                raise ModelError("functions must be a dict from names to functions, such as {'cube': my_cube}.")
            self._set("functions", dict(self.functions))
        self.check_options()

    @property
    def _promises(self) -> Abilities:
        """The abilities under these options."""
        return self.abilities

    def _set(self, option: str, value: object) -> None:
        """While options are being checked: store one in its standard form."""
        object.__setattr__(self, option, value)

    def _choose(self, option: str, choices: Iterable[str]) -> None:
        """While options are being checked: require one of `choices`, in any case."""
        self._set(option, check_choice(option, getattr(self, option), choices))

    @classmethod
    def _option_names(cls) -> list[str]:
        return [option.name for option in fields(cls)]

    @classmethod
    def _check_names(cls, options: Iterable[str]) -> None:
        known = cls._option_names()
        for name in options:
            if name not in known:
                hint = f" Use {cls._instead[name]}." if name in cls._instead else did_you_mean(name, known)
                raise ModelError(f"{cls.name} has no option {name!r}.{hint} Its options are {listing(known, 30)}.")

    def _with_options(self, **options: Any) -> Self:
        self._check_names(options)
        return replace(self, **options) if options else self

    def _arguments(self) -> list[str]:
        """The options that are not at their defaults, written as in R."""
        shown = []
        for option in fields(self):
            value = getattr(self, option.name)
            default = option.default if option.default_factory is MISSING else option.default_factory()
            if option.name != "functions" and not (type(value) is type(default) and value == default):
                shown.append(f"{option.name} = {_written(value, option.name)}")
        return shown

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(self._arguments())})"

    def _prepare(self, formula: Formula, data: Frame) -> tuple[Self, Design]:
        """The design for this estimator, and the estimator with its arrays moved into the design's data."""
        recipe = self._recipe(formula, data)
        design = Design.build(recipe, data)
        if design.layout.codings and not self.abilities.factors:
            label = next(iter(design.layout.codings))
            raise ModelError(
                f"{self.name} takes only numbers, and {label} is a factor or text. Leave it out: - {label}"
            )
        moved = [name for name in self._option_names() if name in recipe.inputs and f"({name})" in data.columns]
        arrays = {name: f"({name})" for name in moved if recipe.inputs[name].source == Name(f"({name})")}
        return self._with_options(**arrays), design

    def _recipe(self, formula: Formula, data: Frame) -> Recipe:
        self._check_formula(formula)
        contrasts = {_as_label(label, formula): name for label, name in (self.contrasts or {}).items()}
        recipe = Recipe(formula, {}, contrasts, self.missing, self.functions or {})
        return recipe.with_inputs(self.row_inputs(formula), data)

    def _check_formula(self, formula: Formula) -> None:
        can = self.abilities
        if can.response and formula.response is None:
            raise ModelError(f"{self.name} needs a response on the left of the ~, as in 'y ~ x'.")
        if not can.response and formula.response is not None:
            raise ModelError(f"{self.name} takes a formula with nothing on the left, as in '~ {formula.response}'.")
        if formula.smooths and not can.smooths:
            raise ModelError(f"{self.name} cannot fit the smooth or random term {formula.smooths[0]}. Use 'gam'.")
        if formula.strata and not can.strata:
            raise ModelError(f"{self.name} cannot fit {formula.strata}. Use 'aov'.")
        if formula.offsets and not can.offsets:
            raise ModelError(f"{self.name} cannot fit {formula.offsets[0]}. Subtract it from the response instead.")

    def _run(self, design: Design) -> "Results":
        """`fit`, with numpy's complaints kept from the user and our own warnings kept in the result."""
        with collect_warnings() as warnings, np.errstate(all="ignore"):
            try:
                results: Results = design._fit_by(self)
            except np.linalg.LinAlgError as error:
                raise ModelError(
                    f"{self.name} could not solve its equations for {design.formula} ({error}). "
                    "The data may be too few or too alike for this model; try a simpler one."
                ) from None
            except MemoryError:
                raise ModelError(
                    f"{self.name} ran out of memory on {design.formula}. Use fewer rows or terms."
                ) from None
        if not results.converged and not any("converge" in message for message in warnings):
            warnings.append(f"{self.name} did not converge, so its estimates are not reliable. Try a simpler model.")
        object.__setattr__(results, "warnings", tuple(dict.fromkeys([*design.warnings, *results.warnings, *warnings])))
        return results


def _as_label(name: str, formula: Formula) -> str:
    """A column's name as the formula writes it, in backticks if need be."""
    return str(Name(name)) if str(Name(name)) in formula.variables else name


def _written(value: object, option: str) -> str:
    if isinstance(value, str):
        return "<array>" if value == f"({option})" else json.dumps(value, ensure_ascii=False)
    if isinstance(value, np.random.Generator):
        return "<Generator>"
    text = (
        "<array>"
        if hasattr(value, "shape") and value.shape
        else repr(value.item() if isinstance(value, np.generic) else value)
    )
    return text if len(text) <= 120 else f"<{type(value).__name__}>"
