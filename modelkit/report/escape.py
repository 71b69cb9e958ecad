"""Keep users' text as text in each markup language."""

import html
import unicodedata


def _greek_name(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA").lower()
    return name.capitalize() if letter.isupper() else name


_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}"}
    | {"‘": "`", "’": "'", "\t": " ", "\n": " ", "\r": " ", "²": r"\textsuperscript{2}", "−": "$-$"}
    | {"≤": r"$\le$", "≥": r"$\ge$", "√": r"$\surd$"}
    | {letter: f"$\\{_greek_name(letter)}$" for letter in "αβγδεζηθκλμνξπρστφχψωΓΔΘΛΣΦΩ"}
)
# Notebooks look for $...$ in finished HTML, so a dollar sign gets an element of its own, where it has no partner.
_DOLLAR = "<span>$</span>"
_MARKDOWN = str.maketrans(
    {character: "\\" + character for character in "\\`*_[]|~#$"}
    | {"<": "&lt;", ">": "&gt;", "&": "&amp;", "\t": " ", "\n": " ", "\r": " "}
)


def escape_html(text: str) -> str:
    return html.escape(text).replace("$", _DOLLAR)


def escape_markdown(text: str) -> str:
    return text.translate(_MARKDOWN)


def escape_latex(text: str) -> str:
    return text.translate(_LATEX)
