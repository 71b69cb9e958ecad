"""The table in docs/what-works.md is written from the fits' declared abilities and the rules of the gate.

To write it anew: python -m tests.test_what_works
"""

from pathlib import Path

from modelkit.analysis.gate import RULES, Lack, findings
from tests.walk import CASES, whole_fit

PAGE = Path(__file__).parents[1] / "docs/what-works.md"
START = "<!-- The tables below are written by tests/test_what_works.py. -->\n"
TABLES = {
    "Tests and comparisons": ["anova", "anova of nested fits", "drop1", "wald_test", "step", "compare", "bayes_factor"],
    "Means and diagnostics": [
        "marginal_means",
        "tukey_hsd",
        "side_by_side",
        "vif",
        "influence",
        "check_assumptions",
        "tests of residuals",
        "durbin_watson_test",
    ],
    "Resampling": [*(name for name in RULES if "bootstrap" in name), "cross_validate", "prediction_error"],
}


def verdict(fit, function):
    mark = "yes"
    for finding in findings(fit, function):
        if isinstance(finding, Lack):
            return "no"
        mark = "warns"
    return mark


def page():
    lines = []
    for title, functions in TABLES.items():
        lines += ["", f"## {title}", "", f"| fit | {' | '.join(functions)} |", "|---" * (1 + len(functions)) + "|"]
        lines += [f"| {case} | {' | '.join(verdict(whole_fit(case), name) for name in functions)} |" for case in CASES]
    return PAGE.read_text("utf-8").partition(START)[0] + START + "\n".join(lines) + "\n"


def test_the_page_shows_what_the_gate_does():
    assert {"update", *(name for functions in TABLES.values() for name in functions)} == set(RULES)
    assert PAGE.read_text("utf-8") == page()


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
