"""Every classical test that R has, on the cases of r/stats.R."""

import pytest

import modelkit as mk
from tests.support import assert_close, frame, r_answers

ANSWERS = r_answers("stats")
BIG = frame(ANSWERS["data"])
SCOPE = {
    **{name: getattr(mk.stats, name) for name in mk.stats.__all__},
    "check_assumptions": mk.check_assumptions,
    "lm": lambda formula, data: mk.Model(formula, data).fit(),
    "big": BIG,
    "small": BIG[:40],
    "tiny": BIG[:7],
}


@pytest.mark.parametrize("call", [name for name in ANSWERS if "(" in name])
def test_numbers_and_print_out_are_those_of_r(call):
    test, wanted = eval(call, SCOPE), ANSWERS[call]  # noqa: S307
    numbers = [test.statistic, *test.parameters.values(), test.pvalue, *(test.conf_int or ()), *test.estimates.values()]
    rtol = 1e-6 if call.startswith("shapiro") else 1e-8  # scipy's weights rest on normal quantiles of seven digits
    assert_close(numbers, [float(number) for number in wanted["numbers"]], rtol=rtol, atol=1e-14)
    if wanted["lines"]:
        lines = [line for line in str(test).splitlines() if line and not line.startswith("data:")]
        assert lines[: len(wanted["lines"])] == wanted["lines"]
