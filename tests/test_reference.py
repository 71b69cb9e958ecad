"""docs/reference.md lists the public surface, so any change to that shows in review.

To write it anew: python -m tests.test_reference
"""

import dataclasses
import inspect
import re
import warnings
from pathlib import Path

import pytest

import modelkit as mk
from modelkit.plugins import Estimator, RegressionResults
from modelkit.registry import find_estimator

PAGE = Path(__file__).parents[1] / "docs/reference.md"
MODULES = ["datasets", "stats", "timeseries", "correlation", "variance", "spatial", "plugins", "testing"]
BRIEF = {"method": "MCMC", "chains": 1, "draws": 20, "burnin": 0, "seed": 1}
SAMPLED = {"gam": [("y ~ (1 | id)", BRIEF)], "krige": [("y ~ 1", {"coords": "east", **BRIEF})]}
INTRODUCTION = """# Reference

These are the public names, with `import modelkit as mk`. A program that uses them, and the attributes that the topic
pages describe, keeps working in later versions. Every other module, and every name that starts with `_`, is private.
`help()` on any of them says more.
"""


def signature(function, leave_out=()):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name not in leave_out]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public(value):
    return {name for name in dir(value) if not name.startswith("_")}


def code_list(names):
    return ", ".join(f"`{name}`" for name in sorted(names, key=str.lower))


def entries(module, prefix):
    for name in module.__all__:
        value = getattr(module, name)
        if not inspect.ismodule(value):
            is_called = inspect.isfunction(value) or name == "Model" or name in constructed(module)
            summary = " ".join(inspect.getdoc(value).split("\n\n")[0].split())
            yield f"- `{prefix}.{name}{signature(value) if is_called else ''}`: {summary}"


def constructed(module):
    """The classes that users make instances of, as opposed to those that they are handed."""
    if module in (mk.correlation, mk.variance):
        return module.__all__
    return ["Abilities", "RowInput", "Exponential", "Gaussian", "Spherical", "Matern", "PoweredExponential"]


def own_results(name):
    """What the fits of an estimator's examples have beyond the common results."""
    found = set()
    for formula, options in (*find_estimator(name).abilities.examples, *SAMPLED.get(name, [])):
        with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):
            fit = mk.Model(formula, mk.testing.example_data(), name, **options).fit(progress=False)
        found |= public(fit) - common(RegressionResults if isinstance(fit, RegressionResults) else mk.Results)
    return found


def common(kind):
    return public(kind) | {field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")}


def estimator_entries():
    shared = [field.name for field in dataclasses.fields(Estimator)]
    yield f"Each also takes {code_list(shared)}. Every fit has {code_list(common(mk.Results))}."
    yield f"A regression adds {code_list(common(RegressionResults) - common(mk.Results))}.\n"
    for name in mk.available_estimators():
        kind = find_estimator(name)
        yield f'- `"{name}"`, or `mk.estimators.{kind.__name__}{signature(kind, shared)}`.'
        yield f"  Its fits add, where they apply, {code_list(own_results(name))}."


def page():
    sections = {"Models and functions of fits": entries(mk, "mk"), "Estimators": estimator_entries()}
    sections |= {f"mk.{name}": entries(getattr(mk, name), name) for name in MODULES}
    return INTRODUCTION + "".join(f"\n## {title}\n\n" + "\n".join(lines) + "\n" for title, lines in sections.items())


def test_the_page_lists_the_public_surface():
    assert {name for name in mk.__all__ if inspect.ismodule(getattr(mk, name))} == {*MODULES, "estimators"}
    assert PAGE.read_text("utf-8") == page()


@pytest.mark.parametrize("name", mk.available_estimators())
def test_help_has_every_option_and_an_example(name):
    kind = find_estimator(name)
    options = [field.name for field in dataclasses.fields(kind)][len(dataclasses.fields(Estimator)) :]
    assert getattr(mk.estimators, kind.__name__) is kind
    assert ">>>" in kind.__doc__
    assert [option for option in options if option not in kind.__doc__] == []
    listed = re.search(rf"^ +{name} +{kind.__name__} +(.*(?:\n {{20,}}.*)*)", mk.Model.__doc__, re.MULTILINE)[1]
    assert sorted(listed.replace(",", " ").split()) == sorted(options)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
