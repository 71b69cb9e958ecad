"""The one table type, and its four renderers."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from modelkit.report.display import LINE_WIDTH, Display, Text
from modelkit.report.escape import escape_html, escape_latex, escape_markdown

LEGEND = "Signif. codes:  0 ‘***’ 0.001 ‘**’ 0.01 ‘*’ 0.05 ‘.’ 0.1 ‘ ’ 1"
# No colour of its own, so that it reads in any theme.
_TABLE_STYLE = "border-collapse:collapse;white-space:nowrap;font-variant-numeric:tabular-nums;color:inherit"


@dataclass(frozen=True)
class Column:
    """A column's name, its values at full precision and its printed cells."""

    name: str
    values: Sequence[Any] | NDArray[Any]
    cells: Sequence[str]
    left: bool = False  # text is aligned left, numbers right


@dataclass(frozen=True, repr=False, eq=False)
class Table(Display):
    """Named rows and columns, with lines of text above and below, and perhaps significance stars."""

    row_names: Sequence[str]
    columns: Sequence[Column]
    heading: str = ""
    footer: str = ""
    stars: Sequence[str] = ()
    legend: bool = True
    label_width: int = 0  # the least width of the printed row names

    def to_frame(self) -> pd.DataFrame:
        """The values at full precision, under R's row and column names."""
        frame = pd.DataFrame(dict(enumerate(list(column.values) for column in self.columns)))
        return frame.set_axis(list(self.row_names)).set_axis([column.name for column in self.columns], axis=1)

    def _shown(self) -> list[Column]:
        return [*self.columns, *([Column("", (), self.stars, left=True)] if self.stars else [])]

    def _below(self, rule: str = "") -> str:
        return "\n".join(filter(None, [rule + LEGEND if self.stars and self.legend else "", self.footer]))

    def __str__(self) -> str:
        return "\n".join(filter(None, [self.heading, "\n".join(self._text_lines()), self._below("---\n")]))

    def _text_lines(self) -> Iterator[str]:
        """The grid; columns that would pass the line's end continue underneath."""
        labels = pad(["", *self.row_names], left=True, least=self.label_width)
        panel, header = [labels], labels[0]
        for column in self._shown():
            cells = pad([column.name, *column.cells], column.left)
            if len(panel) > 1 and text_width(f"{header} {cells[0]}") >= LINE_WIDTH:
                yield from map(" ".join, zip(*panel, strict=True))
                panel, header = [labels], labels[0]
            panel.append(cells)
            header += " " + cells[0]
        yield from map(" ".join, zip(*panel, strict=True))

    def _grid(self, escape: Callable[[str], str]) -> tuple[list[str], list[list[str]], list[str]]:
        """The header, the rows and each column's alignment."""
        labels = [Column("", (), self.row_names, left=True)] if any(self.row_names) else []
        shown = [*labels, *self._shown()]
        rows = [[escape(cell.strip()) for cell in row] for row in zip(*(c.cells for c in shown), strict=True)]
        return [escape(c.name) for c in shown], rows, ["left" if c.left else "right" for c in shown]

    def to_html(self) -> str:
        header, rows, alignments = self._grid(escape_html)

        def line(tag: str, cells: list[str]) -> str:
            aligned = zip(alignments, cells, strict=True)
            return "".join(f'<{tag} style="text-align:{side};padding:0.2em 0.6em">{c}</{tag}>' for side, c in aligned)

        body = "\n".join(f"<tr>{line('td', row)}</tr>" for row in rows)
        return (
            f'{Text(self.heading).to_html()}<div style="overflow-x:auto">'
            f'<table style="{_TABLE_STYLE}">\n'
            f'<thead><tr style="border-bottom:1px solid">{line("th", header)}</tr></thead>\n'
            f"<tbody>{body}</tbody></table></div>{Text(self._below()).to_html()}"
        )

    def _tabulated(self, style: str, escape: Callable[[str], str]) -> str:
        from tabulate import tabulate

        header, rows, alignments = self._grid(escape)
        return tabulate(rows, header, style, disable_numparse=True, colalign=alignments if rows else None)

    def to_markdown(self) -> str:
        grid = self._tabulated("pipe", escape_markdown)
        return "\n\n".join(filter(None, [Text(self.heading).to_markdown(), grid, Text(self._below()).to_markdown()]))

    def to_latex(self) -> str:
        grid = "\\noindent\n" + self._tabulated("latex_raw", escape_latex)
        return "\n\n".join(filter(None, [Text(self.heading).to_latex(), grid, Text(self._below()).to_latex()]))


@dataclass(frozen=True, repr=False, eq=False)
class NamedValues(Table):
    """A table of one row, printed as R prints a named vector: names above values, all in one width."""

    gap: int = 1

    def _text_lines(self) -> Iterator[str]:
        count = len(self.columns)
        padded = pad([c.name for c in self.columns] + [c.cells[0] for c in self.columns])
        per_line = max(LINE_WIDTH // (text_width(padded[0]) + self.gap), 1) if count else 1
        for start in range(0, count, per_line):
            for texts in (padded[:count], padded[count:]):
                yield "".join(text + " " * self.gap for text in texts[start : start + per_line])


def text_width(text: str) -> int:
    """The columns that a terminal gives the text: two for a wide character, none for a combining one."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def pad(texts: Sequence[str], left: bool = False, least: int = 0) -> list[str]:
    """The texts filled with spaces to one width."""
    widths = list(map(len if "".join(texts).isascii() else text_width, texts))
    widest = max([least, *widths])
    pairs = zip(texts, widths, strict=True)
    return [text + " " * (widest - width) if left else " " * (widest - width) + text for text, width in pairs]
