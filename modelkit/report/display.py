"""Things that show themselves in four formats, and summaries made of them."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from modelkit.report.escape import escape_html, escape_latex, escape_markdown

LINE_WIDTH = 80  # R's default
_GAP = re.compile(r"(?<![:=,\s])\s{2,}(?!on |degrees |\s)")


class Display(ABC):
    """Prints as R does, and has HTML, Markdown and LaTeX forms."""

    @abstractmethod
    def __str__(self) -> str: ...

    @abstractmethod
    def to_html(self) -> str:
        """An HTML fragment."""

    @abstractmethod
    def to_markdown(self) -> str:
        """GitHub-flavoured Markdown."""

    @abstractmethod
    def to_latex(self) -> str:
        """A LaTeX fragment that needs no packages."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.to_html()


class Text(Display):
    """Lines of plain text. Blank lines space out the printed form only."""

    def __init__(self, text: str) -> None:
        self._text = text

    def _lines(self, escape: Callable[[str], str], gap: str) -> list[str]:
        """The lines, with `gap` where several spaces set figures apart."""
        lines = [_GAP.split(line.strip()) for line in self._text.splitlines() if line.strip()]
        return [gap.join(escape(" ".join(phrase.split())) for phrase in phrases) for phrases in lines]

    def __str__(self) -> str:
        return self._text

    def to_html(self) -> str:
        lines = "<br>".join(self._lines(escape_html, "&emsp; "))
        return f'<p style="margin:0.5em 0">{lines}</p>' if lines else ""

    def to_markdown(self) -> str:
        return "  \n".join(self._lines(escape_markdown, "&emsp; "))

    def to_latex(self) -> str:
        lines = " \\\\\n".join(self._lines(escape_latex, " \\quad "))
        return f"\\noindent {lines}" if lines else ""


class Paragraph(Text):
    """A sentence or more, broken into lines only when printed."""

    def __str__(self) -> str:
        return textwrap.fill(self._text, LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)


class Composite(Display):
    """A display that is its parts, one under another. A string is a part of text, and "" a blank line."""

    @abstractmethod
    def _parts(self) -> "list[Display | str]": ...

    def _displays(self) -> Iterator[Display]:
        return (Text(part) if isinstance(part, str) else part for part in self._parts())

    def __str__(self) -> str:
        return "\n".join(map(str, self._parts()))

    def to_html(self) -> str:
        return "<div>" + "\n".join(filter(None, (part.to_html() for part in self._displays()))) + "</div>"

    def to_markdown(self) -> str:
        return "\n\n".join(filter(None, (part.to_markdown() for part in self._displays())))

    def to_latex(self) -> str:
        return "\n\n\\medskip\n".join(filter(None, (part.to_latex() for part in self._displays())))


class Summary(Composite):
    """The print-out of a fit: text and tables."""

    def __init__(self, *parts: Display | str) -> None:
        self._contents = parts

    def _parts(self) -> list[Display | str]:
        return list(self._contents)

    @property
    def tables(self) -> list[Display]:
        """The tables in it, from the top."""
        return [part for part in self._displays() if hasattr(part, "to_frame")]
