"""The contract of an estimator, as a test suite that any plug-in can run."""

import dataclasses
import os
import pickle
import re
import subprocess
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, ModelWarning
from modelkit.model import Model
from modelkit.numerics.arrays import FloatArray
from modelkit.registry import find_estimator, make_estimator
from modelkit.results.estimator import Abilities
from modelkit.results.regression import RegressionResults

__all__ = ["check_estimator", "example_data"]

_LOAD_AND_PREDICT = """
import pickle, sys
fit, data = pickle.load(sys.stdin.buffer)
pickle.dump((fit.predict(data), str(fit.summary())), sys.stdout.buffer)
"""


def example_data() -> pd.DataFrame:
    """The 120 seeded rows that estimators are checked on.

    `y` is a continuous response, `count` and `event` discrete ones; `x` and `z` are predictors and `g` a factor; `w`
    holds weights, `id` 30 groups of four, `t` the time in a group, `day` the time overall, `east` and `north` sites.
    """
    rng, n = np.random.default_rng(2718), 120
    group = np.repeat(np.arange(30), 4)
    x, z = np.round(rng.uniform(0, 4, (2, n)) * 1024) / 1024  # exact in binary, even after a shift by 1e9
    g, (east, north) = rng.choice(["a", "b", "c"], n), rng.uniform(0, 10, (2, n))
    signal = (
        0.5 * x
        + np.sin(2 * z)
        + 0.6 * (g == "b")
        + rng.normal(0, 0.5, 30)[group]
        + np.sin(east / 2) * np.cos(north / 2)
    )
    responses = {
        "y": 2 + signal + rng.normal(0, 0.5, n),
        "count": rng.poisson(np.exp(signal / 2)),
        "event": rng.binomial(1, 1 / (1 + np.exp(1.2 - signal))),
    }
    layout = {"id": group, "t": np.tile(np.arange(1, 5), 30), "day": np.arange(n), "east": east, "north": north}
    return pd.DataFrame({**responses, "x": x, "z": z, "g": g, "w": rng.uniform(0.5, 2, n), **layout, "unused": "spare"})


def check_estimator(name: str, formula: str | None = None, **options: Any) -> None:
    """Hold a registered estimator to the input rules; raise an AssertionError that lists what it breaks.

    It is fitted to `example_data()` with each of the examples that its abilities declare, or with `formula` and
    `options`. The formula should use `x`, and `y` if its response is continuous.
    """
    abilities = find_estimator(name).abilities
    examples = [(formula or text, {**given, **options}) for text, given in abilities.examples]
    failures = []
    for text, given in [(formula, options)] if formula else examples:
        case = _Case(name, text, given)
        for check in _CHECKS:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.simplefilter("ignore", ModelWarning)
                try:
                    check(case)
                except Exception as error:
                    failures.append(f"- {text} {given or ''}: {check.__doc__}\n  {type(error).__name__}: {error}")
    if failures:
        raise AssertionError("\n".join([f"{name} breaks these rules:", *failures]))


@dataclass
class _Case:
    name: str
    formula: str
    options: Mapping[str, Any]

    @cached_property
    def abilities(self) -> Abilities:
        return make_estimator(self.name, dict(self.options)).promised_abilities()

    def fit(self, data: object, **more: Any) -> Any:
        return Model(self.formula, data, self.name, **{**self.options, **more}).fit(progress=False)

    def predictions(self, data: Any) -> FloatArray:
        """Predictions for the rows fitted, with their standard errors where the fit has them."""
        return _answers(self.fit(data), data)

    @cached_property
    def reference(self) -> FloatArray:
        return self.predictions(example_data())

    def expect(self, got: Any, wanted: Any = None) -> None:
        expected = self.reference if wanted is None else np.asarray(wanted, dtype=float)
        size = np.nanmax(np.abs(expected), axis=0)
        _require(np.shape(got) == expected.shape, f"got the shape {np.shape(got)} for {expected.shape}")
        error = np.abs(np.asarray(got, dtype=float) - expected)
        _require(
            bool((error <= self.abilities.tolerance * size).all()), f"off by {np.max(error / size):.2g} (relative)"
        )

    def uses(self, column: str) -> bool:
        return re.search(rf"\b{column}\b", self.formula) is not None


def _answers(fit: Any, data: object) -> FloatArray:
    if isinstance(fit, RegressionResults):
        return fit.predict_interval(data)[["fit", "se"]].to_numpy()
    return np.asarray(fit.predict(data), dtype=float)


def _require(holds: bool, problem: str) -> None:
    if not holds:
        raise AssertionError(problem)


def _require_refusal(attempt: Callable[[], object], word: str) -> None:
    try:
        attempt()
    except ModelError as error:
        _require(word in str(error), f"the message does not name {word!r}: {error}")
    else:
        raise AssertionError("it was not refused")


def _common_results(case: _Case) -> None:
    """A fit converges, is frozen, and has a summary in four formats and three tidy frames."""
    fit = case.fit(example_data())
    summary = fit.summary()
    _require(fit.converged and fit.nobs == 120, "it did not converge on all 120 rows")
    _require(fit.formula in str(summary), "the summary does not show the formula")
    _require(all([repr(fit), summary._repr_html_(), summary.to_markdown(), summary.to_latex()]), "a format is empty")
    _require({"term", "estimate", "std_error", "statistic", "pvalue"} <= set(fit.tidy()), "tidy() lacks columns")
    _require(len(fit.glance()) == 1 and len(fit.augment()) == 120, "glance() or augment() has the wrong rows")
    try:
        fit.converged = False
    except dataclasses.FrozenInstanceError:
        return
    raise AssertionError("the fit is not frozen")


def _rescaled_response(case: _Case) -> None:
    """Rescaling y rescales the predictions and their errors."""
    if case.abilities.unit_free and case.formula.partition("~")[0].strip() == "y":
        for factor in (1e-6, 1e6):
            data = example_data()
            case.expect(case.predictions(data.assign(y=data.y * factor)) / factor)


def _shifted_predictor(case: _Case) -> None:
    """Shifting x by 1e9 changes no prediction."""
    if case.abilities.unit_free:
        data = example_data()
        case.expect(case.predictions(data.assign(x=data.x + 1e9)))


def _shuffled_rows(case: _Case) -> None:
    """The order of the rows does not matter."""
    if not case.abilities.row_order_matters:
        case.expect(_answers(case.fit(example_data().sample(frac=1, random_state=1)), example_data()))


def _repeated_labels(case: _Case) -> None:
    """Repeated index labels are fine, and results stay on them."""
    data = example_data().set_axis([7, 8, 9] * 40)
    fit = case.fit(data)
    case.expect(_answers(fit, data))
    _require(fit.predict(data).index.equals(data.index), "predictions are not on the data's index")


def _other_dtypes(case: _Case) -> None:
    """Nullable, object and categorical columns, and a dict of columns, give the same fit."""
    data = example_data()
    case.expect(case.predictions(data.convert_dtypes().astype({"g": "category"})))
    case.expect(case.predictions(data.astype(object).to_dict("list")))


def _missing_value(case: _Case) -> None:
    """A row with a missing value is dropped and counted, or refused on request, and is NaN in predictions."""
    data, column = example_data(), "x" if case.uses("x") else "y"
    holed = data.assign(**{column: data[column].mask(data.index == 119)})
    fit = case.fit(holed)
    _require(fit.nobs == 119, f"nobs is {fit.nobs} for 119 complete rows")
    _require("1 observation deleted" in str(fit.summary()), "the summary does not count the dropped row")
    case.expect(_answers(fit, data[:119]), case.predictions(data[:119]))
    _require_refusal(lambda: case.fit(holed, missing="raise"), column)
    if column == "x":
        gaps = np.isnan(np.asarray(fit.predict(holed), dtype=float)).reshape(120, -1).any(axis=1)
        _require(np.flatnonzero(gaps).tolist() == [119], "the prediction is not NaN in that row alone")


def _unknown_option(case: _Case) -> None:
    """An unknown option is refused by name."""
    _require_refusal(lambda: case.fit(example_data(), no_such_option=1), "no_such_option")


def _unchanged_input(case: _Case) -> None:
    """The data and numpy's global generator are not changed, and changing the data later does not change the fit."""
    data, state = example_data(), pickle.dumps(np.random.get_state())  # noqa: NPY002
    fit = case.fit(data)
    _require(data.equals(example_data()), "the data was changed")
    _require(state == pickle.dumps(np.random.get_state()), "the global generator was used")  # noqa: NPY002
    data.loc[:, ["y", "x", "z", "w", "east", "north"]] = 1.0
    case.expect(_answers(fit, example_data()))
    _require(str(fit.summary()) == str(case.fit(example_data()).summary()), "the summary changed with the data")


def _training_rows(case: _Case) -> None:
    """Predicting at the rows that were fitted gives the fit's own predictions."""
    fit = case.fit(example_data())
    case.expect(fit.predict(example_data()), fit.predict())
    if isinstance(fit, RegressionResults):
        case.expect(fit.predict(), fit.fittedvalues)


def _pickled(case: _Case) -> None:
    """A pickle holds only the columns used, and predicts the same in a new process."""
    data = example_data()
    fit = case.fit(data)
    _require(b"spare" not in pickle.dumps(fit), "the pickle holds a column that was not used")
    if type(fit.estimator).__module__ == "__main__":  # no other process could import the class
        loaded = pickle.loads(pickle.dumps(fit))
        predictions, summary = loaded.predict(data), str(loaded.summary())
    else:
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", _LOAD_AND_PREDICT]
        done = subprocess.run(command, input=pickle.dumps((fit, data)), capture_output=True, env=environment)
        _require(done.returncode == 0, done.stderr.decode(errors="replace")[-500:])
        predictions, summary = pickle.loads(done.stdout)
    case.expect(predictions, fit.predict(data))
    _require(summary == str(fit.summary()), "the summary differs")


_CHECKS = (
    _common_results,
    _rescaled_response,
    _shifted_predictor,
    _shuffled_rows,
    _repeated_labels,
    _other_dtypes,
    _missing_value,
    _unknown_option,
    _unchanged_input,
    _training_rows,
    _pickled,
)
