"""Classical tests, with formulas, missing values and R's print-outs.

>>> import modelkit as mk
>>> test = mk.stats.t_test("extra ~ group", mk.datasets.load("sleep"))
>>> round(test.pvalue, 4)
0.0794
"""

from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.stats.association import cor_test
from modelkit.stats.counts import binom_test, sign_test
from modelkit.stats.dirichlet_process import polya_urn, stick_breaking
from modelkit.stats.distribution import ks_test, lilliefors_test, shapiro_test
from modelkit.stats.means import oneway_test, t_test
from modelkit.stats.pictures import box_plot, qq_plot
from modelkit.stats.ranks import kruskal_test, wilcoxon_test
from modelkit.stats.residuals import breusch_pagan_test, durbin_watson_test, ljung_box_test
from modelkit.stats.runs import runs_test, wald_wolfowitz_test
from modelkit.stats.spread import bartlett_test, levene_test, var_test

__all__ = [
    "HypothesisTest",
    "bartlett_test",
    "binom_test",
    "box_plot",
    "breusch_pagan_test",
    "cor_test",
    "durbin_watson_test",
    "kruskal_test",
    "ks_test",
    "levene_test",
    "lilliefors_test",
    "ljung_box_test",
    "oneway_test",
    "polya_urn",
    "qq_plot",
    "runs_test",
    "shapiro_test",
    "sign_test",
    "stick_breaking",
    "t_test",
    "var_test",
    "wald_wolfowitz_test",
    "wilcoxon_test",
]


def __dir__() -> list[str]:
    return __all__
