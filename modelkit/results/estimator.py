"""The contract of an estimator: frozen options, declared abilities, and `fit(design)`."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from functools import cache
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from modelkit.errors import ModelError, check_choice, did_you_mean, listing
from modelkit.formula.contrasts import CONTRASTS
from modelkit.formula.design import Design
from modelkit.formula.frame import Frame
from modelkit.formula.nodes import Chain, Name
from modelkit.formula.recipe import Recipe, RowInput
from modelkit.formula.terms import Formula

Kind = TypeVar("Kind", bound="Estimator")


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
    other_spellings: ClassVar[Mapping[str, str]] = {}  # for an option of R or statsmodels, what to write here

    @abstractmethod
    def fit(self, design: Design) -> Any:
        """Estimate, and return `Results`. Read data from the design alone, so that other rows can be fitted too."""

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

    def promised_abilities(self) -> Abilities:
        """The abilities under these options."""
        return self.abilities

    def _set(self, option: str, value: object) -> None:
        """While options are being checked: store one in its standard form."""
        object.__setattr__(self, option, value)

    def _choose(self, option: str, choices: Iterable[str]) -> None:
        """While options are being checked: require one of `choices`, in any case."""
        self._set(option, check_choice(option, getattr(self, option), choices))

    def __repr__(self) -> str:
        return described(self)

    def prepare_design(self, formula: Formula, data: Frame) -> tuple[Self, Design]:
        """The design for this estimator, and the estimator with its arrays moved into the design's data."""
        recipe = make_recipe(self, formula, data)
        design = Design.build(recipe, data)
        if design.layout.codings and not self.abilities.factors:
            label = next(iter(design.layout.codings))
            raise ModelError(
                f"{self.name} takes only numbers, and {label} is a factor or text. Leave it out: - {label}"
            )
        moved = [name for name in option_names(self) if name in recipe.inputs and f"({name})" in data.columns]
        arrays = {name: f"({name})" for name in moved if recipe.inputs[name].source == Name(f"({name})")}
        return with_options(self, **arrays), design

    def check_formula(self, formula: Formula) -> None:
        """Refuse a formula that needs more than the estimator's abilities."""
        can = self.abilities
        if can.response and formula.response is None:
            raise ModelError(f"{self.name} needs a response on the left of the ~, as in 'y ~ x'.")
        if not can.response and formula.response is not None:
            raise ModelError(f"{self.name} takes a formula with nothing on the left, as in '~ {formula.response}'.")
        if formula.smooths and not can.smooths:
            other = "mixed" if all(isinstance(term, Chain) for term in formula.smooths) else "gam"
            raise ModelError(f"{self.name} cannot fit the smooth or random term {formula.smooths[0]}. Use {other!r}.")
        if formula.strata and not can.strata:
            raise ModelError(f"{self.name} cannot fit {formula.strata}. Use 'aov'.")
        if formula.offsets and not can.offsets:
            raise ModelError(f"{self.name} cannot fit {formula.offsets[0]}. Subtract it from the response instead.")


def make_recipe(estimator: Estimator, formula: Formula, data: Frame) -> Recipe:
    estimator.check_formula(formula)
    contrasts = {_as_label(label, formula): name for label, name in (estimator.contrasts or {}).items()}
    recipe = Recipe(formula, {}, contrasts, estimator.missing, estimator.functions or {})
    return recipe.with_inputs(estimator.row_inputs(formula), data)


_fields = cache(fields)  # of an estimator's class; they are read several times in every fit


def option_names(estimator: Estimator | type[Estimator]) -> list[str]:
    return [option.name for option in _fields(estimator if isinstance(estimator, type) else type(estimator))]


def options_of(estimator: Estimator) -> dict[str, Any]:
    return {name: getattr(estimator, name) for name in option_names(estimator)}


def chosen_options(estimator: Estimator) -> dict[str, Any]:
    """The options that are not at their defaults."""
    chosen = {}
    for option in _fields(type(estimator)):
        value = getattr(estimator, option.name)
        default = option.default if option.default_factory is MISSING else option.default_factory()
        if not (type(value) is type(default) and value == default):
            chosen[option.name] = value
    return chosen


def written_options(estimator: Estimator) -> list[str]:
    """The chosen options, written as in R."""
    chosen = chosen_options(estimator).items()
    return [f"{name} = {_written(value, name)}" for name, value in chosen if name != "functions"]


def described(estimator: Estimator) -> str:
    """Its name and chosen options. A plug-in's dataclass may have a `repr` of its own."""
    return f"{estimator.name}({', '.join(written_options(estimator))})"


def check_option_names(kind: type[Estimator], options: Iterable[str]) -> None:
    known, instead = option_names(kind), kind.other_spellings
    for name in options:
        if name not in known:
            hint = f" Use {instead[name]}." if name in instead else did_you_mean(name, known)
            raise ModelError(f"{kind.name} has no option {name!r}.{hint} Its options are {listing(known, 30)}.")


def with_options(estimator: Kind, /, **options: Any) -> Kind:
    check_option_names(type(estimator), options)
    return replace(estimator, **options) if options else estimator


def reseeded(estimator: Kind, rng: np.random.Generator) -> Kind:
    """An estimator that draws random numbers, and has no whole number for a seed, takes one from `rng`."""
    seed = options_of(estimator).get("seed", 0)
    if seed is None:
        try:
            with_options(estimator, seed=0)
        except ModelError:  # its other options involve no random numbers
            return estimator
    is_open = seed is None or isinstance(seed, np.random.Generator)
    return with_options(estimator, seed=int(rng.integers(2**62))) if is_open else estimator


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
