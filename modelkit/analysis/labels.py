"""The names by which users and tables speak of a fit's terms and its response."""

from collections.abc import Sequence

from modelkit.errors import ModelError, did_you_mean, listing
from modelkit.families.links import IDENTITY, Link
from modelkit.formula.design import Design
from modelkit.formula.parser import parse_expression


def find_label(text: object, labels: Sequence[str], what: str) -> str:
    """The term or variable that `text` names, whatever its spacing, backticks or order within an interaction."""
    if not isinstance(text, str):
        raise ModelError(f"A {what} is named by text, such as 'g', not {text!r:.60}.")
    spellings = [text, f"`{text}`", f"factor({text})", f"C({text})", f"as.factor({text})"]
    if exact := [spelling for spelling in spellings if spelling in labels]:
        return exact[0]
    try:
        wanted = sorted(str(parse_expression(text)).split(":"))
    except ModelError:
        wanted = []
    for label in labels:
        if sorted(label.split(":")) == wanted:
            return label
    raise ModelError(f"The fit has no {what} {text!r}.{did_you_mean(text, labels)} It has {listing(labels) or 'none'}.")


def predictor_name(design: Design, link: Link) -> str:
    """The response, inside its link."""
    return design.response_name if link is IDENTITY else f"{link.name}({design.response_name})"
