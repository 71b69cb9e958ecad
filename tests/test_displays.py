"""Every estimator and function of fits, with names that are markup in each format."""

import html
import re
import shutil
import subprocess
import sys
from functools import cache

import matplotlib
import pytest
from matplotlib import cbook
from matplotlib.text import Text

import modelkit as mk
from modelkit.registry import find_estimator

NAME, RESPONSE, LEVEL = "<b>x</b> & 50%_$", "$<i>y</i>^{#$", "<u>*b*</u>|\\z$"
DATA = mk.testing.example_data().rename(columns={"x": NAME, "y": RESPONSE}).replace({"g": {"b": LEVEL}})

pytestmark = pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")


def renamed(formula):
    return re.sub(r"\b[xy]\b", lambda found: f"`{NAME if found[0] == 'x' else RESPONSE}`", formula)


@cache
def fitted(name):
    formula, options = find_estimator(name).abilities.examples[0]
    return mk.Model(renamed(formula), DATA, name, **options).fit()


def linear(formula="y ~ x + g"):
    return mk.Model(renamed(formula), DATA).fit()


OTHERS = {
    "model": lambda: mk.Model(renamed("y ~ x"), DATA),
    "mcmc": lambda: mk.Model(renamed("y ~ x + g + (1 | id)"), DATA, method="MCMC", chains=2, draws=50, seed=1).fit(),
    "inla": lambda: mk.Model(renamed("y ~ g + s(x)"), DATA, method="INLA").fit(),
    "anova": lambda: mk.anova(linear(), type=2),
    "nested": lambda: mk.anova(linear("y ~ x"), linear()),
    "drop1": lambda: mk.drop1(linear()),
    "tukey": lambda: mk.tukey_hsd(linear(), "g"),
    "means": lambda: mk.marginal_means(linear(), "g"),
    "compare": lambda: mk.compare(linear("y ~ x"), linear()),
    "side_by_side": lambda: mk.side_by_side(linear("y ~ x"), linear()),
    "assumptions": lambda: mk.check_assumptions(linear()),
    "bootstrap": lambda: mk.bootstrap(linear(), B=200, seed=1),
    "validation": lambda: mk.cross_validate(linear(), seed=1),
    "test": lambda: mk.stats.oneway_test(renamed("y ~ g"), DATA),
    "variogram": lambda: mk.spatial.variogram(renamed("y ~ x"), DATA, ["east", "north"]),
}
NAMES = [*mk.available_estimators(), *OTHERS]


@cache
def thing(name):
    return OTHERS[name]() if name in OTHERS else fitted(name)


def displays(name):
    shown = thing(name)
    return [shown, *(getattr(shown, method)() for method in ("summary", "equation") if hasattr(shown, method))]


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text_in_html_and_markdown(name):
    for display in displays(name):
        page = display._repr_html_()
        assert not re.search(r"</?[biu]>", page + display.to_markdown())
        if NAME in str(display) and not hasattr(display, "_repr_latex_"):
            assert NAME in html.unescape(re.sub(r"<[^>]+>", "", page))
            assert r"&lt;b&gt;x&lt;/b&gt; &amp; 50%\_\$" in display.to_markdown()
            assert r"\textless{}b\textgreater{}x\textless{}/b\textgreater{} \& 50\%\_\$" in display.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(tmp_path):
    body = "\n\n".join(display.to_latex() for name in NAMES for display in displays(name))
    (tmp_path / "all.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout[-1500:].decode(errors="replace")


@pytest.mark.parametrize(
    ("name", "plot"),
    [
        *((name, "plot") for name in [*mk.available_estimators(), "tukey", "bootstrap", "variogram", "inla"]),
        ("mcmc", "plot_trace"),
        ("inla", "plot_posterior"),
    ],
)
def test_plots_are_labelled_and_leave_names_and_settings_alone(name, plot):
    settings = dict(matplotlib.rcParams)
    figure = getattr(thing(name), plot)()
    assert all(ax.get_xlabel() or ax.get_ylabel() for ax in figure.axes if ax.axison)
    figure.draw_without_rendering()
    assert not [text for text in figure.findobj(Text) if "<" in text.get_text() and cbook.is_math_text(text.get_text())]
    assert dict(matplotlib.rcParams) | {"backend": None} == settings | {"backend": None}


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "modelkit.plots.figure", None)
    with pytest.raises(mk.ModelError, match="'notebook' extra"):
        linear().plot()
