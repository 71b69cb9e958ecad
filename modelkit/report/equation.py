"""A model as typeset mathematics."""

import html
import math
from collections.abc import Sequence

from modelkit.report.display import Display
from modelkit.report.numbers import format_number

MOST_TERMS = 24
_TERMS_PER_LINE = 4
# MathJax, KaTeX and LaTeX disagree on escapes inside \text{}, so special characters are set in math mode between runs.
_SPECIAL = {
    **{character: "\\" + character for character in "&%#_{}"},
    "$": r"\$",
    "\\": r"\backslash ",
    "^": r"\hat{\ }",
    "~": r"{\sim}",
    "<": "{<}",
    ">": "{>}",
    "|": r"{\mid}",
    "`": "",
    "\n": r"\ ",
    "\r": r"\ ",
}


class Equation(Display):
    """`left = right`, as plain text in a terminal and typeset in a notebook."""

    def __init__(self, text: str, latex: str) -> None:
        self._text, self._latex = text, latex

    def __str__(self) -> str:
        return self._text

    def to_latex(self) -> str:
        return f"\\[ {self._latex} \\]"

    def to_markdown(self) -> str:
        return "$$\n" + self._latex.replace("{<}", r"{\lt}").replace("{>}", r"{\gt}") + "\n$$"

    def to_html(self) -> str:
        return f"<div>$$ {html.escape(self._latex)} $$</div>"

    def _repr_latex_(self) -> str:
        return self.to_markdown()


def math_text(text: str) -> str:
    """Users' text, upright and inert, for math mode."""
    pieces = "".join("}" + _SPECIAL[c] + r"\mbox{" if c in _SPECIAL else c for c in text)
    return (r"\mbox{" + pieces + "}").replace(r"\mbox{}", "")


def linear_equation(
    left: tuple[str, str],
    names: Sequence[str | None],
    estimates: Sequence[float] | None,
    extras: Sequence[tuple[str, str]] = (),
) -> Equation:
    """left = β₀ + β₁·name + … + extras. `left` and each extra are (text, LaTeX); the intercept's name is None."""
    terms: list[tuple[str, str, str]] = []
    for j, name in enumerate(names):
        subscript = j + (names[0] is not None)
        sign, text, latex = "+", f"b{subscript}", rf"\beta_{{{subscript}}}"
        if estimates is not None:
            if math.isnan(estimates[j]):
                continue
            sign, text = "-" if estimates[j] < 0 else "+", format_number(abs(estimates[j]), 4)
            mantissa, _, power = text.partition("e")
            latex = rf"{mantissa} \times 10^{{{int(power)}}}" if power else mantissa
        terms.append((sign, text, latex) if name is None else (sign, f"{text}*{name}", rf"{latex}\,{math_text(name)}"))
    if len(terms) > MOST_TERMS:
        terms[MOST_TERMS - 2 : -1] = [("+", "...", r"\cdots")]
    terms += [("+", *extra) for extra in extras]
    text = " ".join(f"{sign} {part}" for sign, part, _ in terms).removeprefix("+ ") or "0"
    signed = [f"{sign} {part}" for sign, _, part in terms]
    lines = [" ".join(signed[start : start + _TERMS_PER_LINE]) for start in range(0, len(terms), _TERMS_PER_LINE)]
    latex = r" \\ & ".join(lines).removeprefix("+ ") or "0"
    whole = rf"\begin{{array}}{{rl}} {left[1]} = & {latex} \end{{array}}" if len(lines) > 1 else f"{left[1]} = {latex}"
    return Equation(f"{left[0]} = {text}", whole)
