"""Text to a tree, by R's grammar for expressions. Nothing here runs any of the text."""

import re
from typing import NamedTuple, NoReturn

from modelkit.errors import ModelError
from modelkit.formula.nodes import KEYWORDS, Brackets, Call, Chain, Literal, Name, Node, Prefix

MAX_LENGTH = 100_000
MAX_NESTING = 100

_TOKEN = re.compile(
    r"""(?P<skip>\s+|\#[^\n]*)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
      | (?P<name>(?:[^\W\d]|\.)[\w.]*(?:::[\w.]+)?)
      | (?P<quoted>`(?:[^`\\]|\\.)+`)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<symbol>%in%|%/?%|\*\*|[<>=!]=|&&|\|\||[-+*/^:~<>!&|=(),\[\]])""",
    re.VERBOSE | re.DOTALL,
)
_LEVELS = ["| ||", "& &&", "!", "< > <= >= == !=", "+ -", "* /", "%in% %% %/%", ":", "sign", "^"]
_PRECEDENCE = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}
_HINTS = {
    "%": "R's operators are %%, %/% and %in%.",
    "$": "Write the column's name alone.",
    "=": "A formula has ~ between its sides, and a comparison is ==.",
    "~": "A formula has only one ~.",
    **dict.fromkeys("`'\"", "The quotation is not closed."),
}
_BACKTICKS = "A name with spaces or other symbols goes in backticks, as in `my column`."


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse_formula(text: str) -> tuple[Node | None, Node]:
    """The left side, if there is one, and the right side."""
    parser = _Parser(text)
    left = None if parser.next.text == "~" else parser.expression()
    if parser.next.kind == "end":
        parser.fail("A formula needs a ~, as in 'y ~ x'.")
    parser.expect("~")
    right = parser.expression()
    parser.expect("")
    return left, right


def parse_expression(text: str) -> Node:
    """One expression with no ~."""
    parser = _Parser(text)
    node = parser.expression()
    parser.expect("")
    return node


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise ModelError(f"The formula must be text such as 'y ~ x', not {type(text).__name__}. It comes first.")
        if len(text) > MAX_LENGTH:
            raise ModelError(f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Try '.'.")
        self.text, self.tokens, self.at, self.depth = text, list[_Token](), 0, 0
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None:
                self.fail(f"Unexpected {text[position]!r}. {_HINTS.get(text[position], _BACKTICKS)}", position)
            if match.lastgroup != "skip":
                self.tokens.append(_Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], position))
            position = match.end()
        self.tokens.append(_Token("end", "", len(text)))

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def advance(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        spot = self.next.position if position is None else position
        start = max(spot - 50, 0)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[start : spot + 25])
        raise ModelError(
            f"Cannot read the formula at character {spot + 1}. {problem}\n  {excerpt}\n  {'^':>{spot - start + 1}}"
        )

    def expect(self, text: str) -> None:
        if self.next.text == text:
            self.advance()
        elif self.next.kind == "end":
            self.fail(f"A {text!r} is missing.")
        elif self.next.kind == "symbol":
            self.fail(f"Unexpected {self.next.text!r}. {_HINTS.get(self.next.text, '')}".strip())
        else:
            self.fail(f"An operator is missing before {self.next.text[:40]!r}. {_BACKTICKS}")

    def expression(self, lowest: int = 0) -> Node:
        """An expression whose operators bind at least as tightly as level `lowest`."""
        outer_depth = self.depth
        self.descend()
        node = self.operand()
        while (level := _PRECEDENCE.get(self.infix(), -1)) >= lowest:
            rest = []
            while _PRECEDENCE.get(self.infix()) == level:
                operator = self.advance().text
                rest.append((operator, self.expression(level if operator == "^" else level + 1)))  # ^ binds rightwards
            node = Chain(node, tuple(rest))
            self.descend()
        self.depth = outer_depth
        return node

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"It is nested more than {MAX_NESTING} deep.")

    def infix(self) -> str:
        return self.next.text if self.next.kind == "symbol" and self.next.text != "!" else ""

    def operand(self) -> Node:
        kind, text, position = self.advance()
        if kind == "number":
            if text.isdigit() and len(text.strip("0")) > 15 and len(text) < 100:  # an id, which a float would round
                return Literal(int(text), text)
            return Literal(float(text[:-1]), text) if text.endswith("L") else Literal.of(float(text))
        if kind == "string":
            return Literal.of(_unquoted(text))
        if kind == "quoted":
            return Name(_unquoted(text))
        if kind == "name":
            return self.name_or_call(text)
        if text in ("+", "-", "!"):
            return Prefix(text, self.expression(_PRECEDENCE["!" if text == "!" else "sign"]))
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return Brackets(inner)
        if text == "[":  # a Python list
            return Call("c", self.arguments("]"))
        self.fail(f"A name or a number should stand {'at the end' if kind == 'end' else f'before {text!r}'}.", position)

    def name_or_call(self, name: str) -> Node:
        if self.next.text != "(":
            return Literal(KEYWORDS[name], name) if name in KEYWORDS else Name(name)
        self.advance()
        match Call(name, self.arguments(")")):
            case Call("Q", ((None, Literal(str(column))),)):  # statsmodels' spelling of backticks
                return Name(column)
            case call:
                return call

    def arguments(self, closer: str) -> tuple[tuple[str | None, Node], ...]:
        arguments: list[tuple[str | None, Node]] = []
        while self.next.text != closer:
            keyword = None
            if self.next.kind in ("name", "quoted", "string") and self.tokens[self.at + 1].text == "=":
                keyword = self.next.text if self.next.kind == "name" else _unquoted(self.next.text)
                if any(keyword == earlier for earlier, _ in arguments):
                    self.fail(f"The argument {keyword!r} is given twice.")
                self.at += 2
            arguments.append((keyword, self.expression()))
            if self.next.text != ",":
                break
            self.advance()
        self.expect(closer)
        return tuple(arguments)


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", lambda match: {"n": "\n", "t": "\t"}.get(match[1], match[1]), text[1:-1], flags=re.DOTALL)
