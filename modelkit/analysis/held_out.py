"""A model fitted afresh to some of its rows, its predictions for others, and their loss."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from modelkit.analysis.gate import admit_regression
from modelkit.analysis.resampling import converged_refit, with_times
from modelkit.errors import ModelError, check_choice, collect_warnings
from modelkit.formula.design import Design
from modelkit.formula.evaluate import Evaluator
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Frame, as_factor
from modelkit.formula.nodes import Call, Name, names_in
from modelkit.formula.parser import parse_expression
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.results.abilities import RandomEffects
from modelkit.results.regression import RegressionResults
from modelkit.results.response import LossFunction, Response, squared_loss

_LEVEL_FUNCTIONS = ("C", "as.factor", "as.ordered", "factor", "interaction", "ordered", "relevel")
_CENTRING_FUNCTIONS = ("center", "poly", "scale")


def _absolute(observed: FloatArray, predicted: FloatArray) -> FloatArray:
    return np.abs(observed - predicted)


def _misclassified(observed: FloatArray, predicted: FloatArray) -> FloatArray:
    """The share of the row's trials that are not of the more probable class."""
    return np.where(predicted > 0.5, 1 - observed, observed)


@dataclass(frozen=True)
class Loss:
    """A loss for each row. Its mean is weighted as the fit is, and a binomial row by its trials."""

    name: str
    function: LossFunction
    observed: FloatArray
    weights: FloatArray

    @staticmethod
    def of(fit: RegressionResults, loss: str | LossFunction | None) -> "Loss":
        """By default the loss is squared error, which suits a mean; a quantile has its own."""
        response = fit.response
        if loss is None:
            loss = "squared" if fit.assumptions.quantile is None else "deviance"
        name, function = ("your own loss", loss) if callable(loss) else _named_loss(response, loss)
        weights = np.ones(fit.design.n) if response.weights is None else response.weights
        return Loss(name, function, response.observed, weights)

    def __call__(self, rows: IntArray, predicted: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            losses = np.asarray(self.function(self.observed[rows], predicted.copy()), dtype=float)
        if losses.shape != predicted.shape:
            raise ModelError("loss must give one number for each row, not their mean: lambda y, fit: abs(y - fit).")
        if np.isnan(losses).any():
            raise ModelError("The loss is undefined for some predictions, which may be out of its range. Use another.")
        return losses

    def mean(self, rows: IntArray, predicted: FloatArray) -> float:
        return float(np.average(self(rows, predicted), weights=self.weights[rows]))


def _named_loss(response: Response, loss: str) -> tuple[str, LossFunction]:
    loss = check_choice("loss", loss, ("squared", "absolute", "deviance", "misclassification"))
    if loss == "misclassification":
        if response.observed.min() < 0 or response.observed.max() > 1:
            raise ModelError("loss='misclassification' needs a yes-or-no response, or proportions.")
        return "misclassification rate", _misclassified
    if loss == "deviance":
        return response.deviance_loss
    return f"mean {loss} error", squared_loss if loss == "squared" else _absolute


@dataclass(frozen=True)
class Relearner:
    """Fits the model to some rows as if they were all the data: knots, centres and levels are learnt again."""

    fit: RegressionResults
    options: dict[str, str]  # of `predict`

    @staticmethod
    def of(fit: object, function: str, random: str) -> "Relearner":
        admitted = admit_regression(fit, function)
        return Relearner(admitted, {"random": random} if admitted.find(RandomEffects) else {})

    @cached_property
    def fitted(self) -> FloatArray:
        """The whole fit's predictions for its own rows."""
        return self.fit.predict(**self.options).to_numpy()

    @cached_property
    def _whole(self) -> Design:
        """The design, with any array that predictions need turned into an ordinary column."""
        design = with_times(self.fit)
        data, inputs = design.data.fork(), dict(design.recipe.inputs)
        for name, item in design.recipe.inputs.items():
            if item.predicts and item.source == Name(f"({name})"):
                data.columns[f"({name} by row)"] = data[f"({name})"]
                inputs[name] = replace(item, source=Name(f"({name} by row)"))
        return replace(design, data=data, recipe=replace(design.recipe, inputs=inputs))

    def design(self, rows: IntArray) -> Design:
        """The response is not learnt again, so that all predictions are on one scale."""
        design, response = self._whole.relearn(rows), self._whole.response
        if design.n < len(rows) or response is None:
            raise ModelError("A term is undefined in some rows once it is learnt from them alone.")
        return design.with_response(response[rows])

    def predict(self, training: Design, rows: IntArray, rng: np.random.Generator) -> tuple[FloatArray, list[str]]:
        """Predictions for these rows from a fit to `training`; NaN, with the reason, where there is none."""
        again, frame = converged_refit(self.fit, training, rng), self._whole.data.take(self._whole.positions[rows])
        predicted = np.full(len(rows), np.nan)
        with collect_warnings() as warnings:
            known = _has_known_levels(training, frame)
            if known.any():
                predicted[known] = again.predict(frame.take(known), **self.options)
        problems = [f"In a training part: {message}" for message in warnings if message.code == "not-estimable"]
        if np.isnan(predicted).any():
            problems.insert(0, "Some rows have a level, or a value, that the training part does not cover.")
        return predicted, problems


def _has_known_levels(training: Design, frame: Frame) -> BoolArray:
    evaluator, known = Evaluator(frame, training.recipe.functions, training.memories), np.ones(len(frame), dtype=bool)
    for label, coding in training.layout.codings.items():
        value = evaluator.variable(training.formula.variables[label])
        if isinstance(value, Factor):
            known &= ~value.recoded(coding.levels).missing
    return known


def has_fixed_span(design: Design) -> bool:
    """Whether learning the terms from other rows leaves the space of the columns as it is.

    Levels and constants do, and so does centring or scaling a main effect beside an intercept. Knots do not.
    """
    formula = design.formula
    main_effects = set(formula.variables) - {label for term in formula.terms if len(term) > 1 for label in term}
    expressions = [*formula.variables, *map(str, formula.offsets)]

    def is_harmless(label: str) -> bool:
        node, uses = parse_expression(label), [text for text in expressions if label in text]
        if not uses or not isinstance(node, Call) or not names_in(node) or node.function in _LEVEL_FUNCTIONS:
            return True
        return node.function in _CENTRING_FUNCTIONS and formula.intercept and uses == [label] and label in main_effects

    return all(is_harmless(label) for label, memory in design.memories.items() if memory)


def row_labels(design: Design, groups: object) -> Factor:
    """A label for each of the design's rows, from a column of its data or from one value for each row of the data."""
    data = design.data.fork()
    if not isinstance(groups, str):
        data.attach("(folds)", groups, "groups")
    labels = as_factor(data[groups if isinstance(groups, str) else "(folds)"])[design.kept]
    if labels.missing.any():
        raise ModelError("groups is missing for some of the fit's rows. Give each a group, or fit without them.")
    return labels
