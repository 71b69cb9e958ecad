"""The tree of an R expression. `str(node)` writes it as R would, which gives terms their labels."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from modelkit.report.numbers import format_number

_PLAIN_NAME = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*")
_RESERVED = frozenset(["if", "else", "repeat", "while", "function", "for", "in", "next", "break"])
_UNSPACED = frozenset(["/", "^", ":", "%%", "%/%"])
KEYWORDS: dict[str, bool | float | None] = {
    "TRUE": True,
    "FALSE": False,
    "NULL": None,
    "NA": float("nan"),
    "NaN": float("nan"),
    "Inf": float("inf"),
    "True": True,
    "False": False,
    "None": None,
}


@dataclass(frozen=True)
class Name:
    name: str

    def __str__(self) -> str:
        if _PLAIN_NAME.fullmatch(self.name) and self.name not in _RESERVED and self.name not in KEYWORDS:
            return self.name
        return _quoted(self.name, "`")


@dataclass(frozen=True)
class Literal:
    value: float | str | bool | None
    text: str

    @staticmethod
    def of(value: float | str) -> "Literal":
        return Literal(value, _quoted(value, '"') if isinstance(value, str) else format_number(value, 15))

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Call:
    function: str
    arguments: "tuple[tuple[str | None, Node], ...]"  # each with its keyword, if it has one

    @property
    def positional(self) -> "list[Node]":
        return [node for keyword, node in self.arguments if keyword is None]

    @property
    def keywords(self) -> "dict[str, Node]":
        return {keyword: node for keyword, node in self.arguments if keyword is not None}

    def __str__(self) -> str:
        arguments = (str(node) if keyword is None else f"{Name(keyword)} = {node}" for keyword, node in self.arguments)
        return f"{self.function}({', '.join(arguments)})"


@dataclass(frozen=True)
class Prefix:
    operator: str
    operand: "Node"

    def __str__(self) -> str:
        return f"{self.operator}{self.operand}"


@dataclass(frozen=True)
class Chain:
    """Operators of one precedence, applied from the left. A long sum is so a flat list, not a deep tree."""

    first: "Node"
    rest: "tuple[tuple[str, Node], ...]"

    @property
    def operator(self) -> str:
        return self.rest[0][0]

    def __str__(self) -> str:
        return str(self.first) + "".join(
            f"{op}{node}" if op in _UNSPACED else f" {op} {node}" for op, node in self.rest
        )


@dataclass(frozen=True)
class Brackets:
    inner: "Node"

    def __str__(self) -> str:
        return f"({self.inner})"


Node: TypeAlias = Name | Literal | Call | Prefix | Chain | Brackets


def children(node: Node) -> list[Node]:
    match node:
        case Call(_, arguments):
            return [child for _, child in arguments]
        case Chain(first, rest):
            return [first, *(child for _, child in rest)]
        case Prefix(_, child) | Brackets(child):
            return [child]
    return []


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it, in reading order."""
    yield node
    for child in children(node):
        yield from walk(child)


def names_in(node: Node) -> list[str]:
    """The distinct names that an expression mentions, other than those that it calls."""
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark).replace("\n", "\\n").replace("\t", "\\t") + mark
