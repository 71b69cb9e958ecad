from modelkit.report.layouts import coefficient_table
from modelkit.report.numbers import format_numbers, format_pvalues
from tests.support import r_answers

R = r_answers("numbers")


def test_vectors_print_as_in_r():
    assert [format_numbers(case["x"], case["digits"]) for case in R["vectors"]] == [c["cells"] for c in R["vectors"]]


def test_pvalues_print_as_in_r():
    assert [format_pvalues(case["p"], case["digits"]) for case in R["pvalues"]] == [c["cells"] for c in R["pvalues"]]


def test_coefficient_tables_print_as_in_r():
    for case in R["tables"]:
        columns = dict(zip(["Estimate", "Std. Error", "t value", "Pr(>|t|)"], case["values"], strict=True))
        assert str(coefficient_table(case["rows"], columns)).splitlines() == case["lines"]
