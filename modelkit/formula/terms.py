"""Expand a formula's operators into a list of terms. formulaic does the algebra on sets of terms."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Factor, OrderedSet, Term

from modelkit.errors import ModelError, warn
from modelkit.formula.misreads import check_dot_columns
from modelkit.formula.nodes import Brackets, Call, Chain, Literal, Name, Node, Prefix, names_in
from modelkit.formula.parser import parse_formula

MAX_TERMS = 10_000
SMOOTH_FUNCTIONS = frozenset(["s", "te", "sx", "f"])

Variables: TypeAlias = tuple[str, ...]  # one term, as the labels of its variables
_Terms: TypeAlias = list[Any]  # formulaic's terms, in order and without repeats


@dataclass(frozen=True)
class Formula:
    """A formula with its operators expanded. `str` gives it as it was written, in R's spacing."""

    text: str
    response: Node | None
    intercept: bool
    terms: tuple[Variables, ...]  # the ordinary terms, main effects first
    variables: Mapping[str, Node]  # those of the ordinary terms, by label
    offsets: tuple[Call, ...] = ()
    smooths: tuple[Call | Chain, ...] = ()  # s(x) and its kin, and the inside of (1 | g)
    strata: Call | None = None  # Error(...)
    removed: tuple[Node, ...] = ()  # mentioned but in no term; as in R, their missing values still drop rows
    bare_powers: tuple[str, ...] = ()  # variables written as x^2, which is just x
    own_functions: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.text

    @property
    def labels(self) -> list[str]:
        """The ordinary terms' names, such as 'a:b'."""
        return [":".join(term) for term in self.terms]

    def with_terms(self, terms: Iterable[Variables]) -> "Formula":
        """The formula with other ordinary terms, and the same response, intercept, smooths and offsets."""
        return read_formula(f"{self.response or ''} ~ {self._right_side(terms)}", (), self.own_functions)

    def updated(self, change: str) -> "Formula":
        """R's update: in `change`, a dot stands for the same side of this formula."""
        left, right = parse_formula(change)
        if left is None:
            left = self.response
        elif self.response is not None:
            left = _replace_dot(left, self.response)
        old_right = parse_formula(f"~ {self._right_side(self.terms)}")[1]
        expanded = expand(left, _replace_dot(right, Brackets(old_right)), (), self.own_functions)
        return replace(expanded.with_terms(expanded.terms), bare_powers=expanded.bare_powers)

    def _right_side(self, terms: Iterable[Variables]) -> str:
        parts = [":".join(_as_term(self.variables.get(label, label)) for label in term) for term in terms]
        parts += [_as_term(node) for node in (*self.smooths, *self.offsets, self.strata) if node is not None]
        return " + ".join(parts or ["1"]) + ("" if self.intercept else " - 1")


def read_formula(text: str, columns: Sequence[str] = (), own_functions: Iterable[str] = ()) -> Formula:
    """Parse and expand. A dot stands for the `columns` not on the left; a user's own `f` is not INLA's."""
    try:
        left, right = parse_formula(text)
    except ModelError:
        _refuse_unquoted(text, [name for name in columns if any(map(str.isalpha, name))])
        raise
    if unknown := {name for side in (left, right) if side for name in names_in(side)}.difference(columns, "."):
        _refuse_unquoted(text, [name for name in columns if unknown.intersection(re.split(r"[^\w.]+", name))])
    return expand(left, right, columns, own_functions)


def _refuse_unquoted(text: object, columns: Sequence[str]) -> None:
    """Say so if one of these columns stands in the formula without the backticks that it needs."""
    bare = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", text) if isinstance(text, str) else ""
    for name in columns:
        if name in bare and str(Name(name)) != name:
            raise ModelError(f"The column {name!r} is no plain name, so it needs backticks: {Name(name)}.") from None


def expand(left: Node | None, right: Node, columns: Sequence[str] = (), own_functions: Iterable[str] = ()) -> Formula:
    """The formula with these two sides."""
    on_the_left = names_in(left) if left else []
    expander = _Expander([name for name in columns if name not in on_the_left], left)
    found = sorted(expander.terms(right), key=lambda term: len(term.factors))
    order = {label: position for position, label in enumerate(expander.variables)}
    terms: list[Variables] = []
    special: dict[str, list[Any]] = {"offset": [], "Error": [], "smooth": []}
    smooth_functions = SMOOTH_FUNCTIONS.difference(own_functions)
    kinds = {label: _special_kind(node, smooth_functions) for label, node in expander.variables.items()}
    for term in found:
        labels = tuple(sorted((factor.expr for factor in term.factors), key=order.__getitem__))
        kind = next(filter(None, map(kinds.get, labels)), None)
        if kind and len(labels) > 1:
            remedy = "For a smooth in each group, write s(x, by = g)." if kind == "smooth" else "Add it with +."
            raise ModelError(f"In {':'.join(labels)}, the {kind} term cannot be part of an interaction. {remedy}")
        if kind:
            special[kind].append(expander.variables[labels[0]])
        elif labels == (str(left),):
            warn(f"The response {left} also stands on the right side, where it is left out.", "formula-slip")
        else:
            terms.append(labels)
    if len(special["Error"]) > 1:
        raise ModelError("A formula can have only one Error() term. Nest or add strata inside it: Error(block/plot).")
    used = {label for term in terms for label in term}
    check_dot_columns([name for name in expander.dot if expander.has_dot and str(Name(name)) in used])
    unused = [node for label, node in expander.variables.items() if label not in used and not kinds[label]]
    return Formula(
        text=f"{left} ~ {right}" if left else f"~{right}",
        response=left,
        intercept=expander.intercept,
        terms=tuple(terms),
        variables={label: node for label, node in expander.variables.items() if label in used},
        offsets=tuple(special["offset"]),
        smooths=tuple(special["smooth"]),
        strata=next(iter(special["Error"]), None),
        removed=tuple(node for node in unused if node != left),
        bare_powers=tuple(expander.bare_powers),
        own_functions=tuple(own_functions),
    )


def _special_kind(node: Node, smooth_functions: frozenset[str]) -> str | None:
    match node:
        case Call("offset" | "Error" as function):
            return function
        case Call(function) if function in smooth_functions:
            return "smooth"
        case Chain() if node.operator in ("|", "||"):
            return "smooth"
    return None


def _as_term(node: Node | str) -> str:
    return f"({node})" if isinstance(node, Chain | Prefix) else str(node)


def _replace_dot(node: Node, by: Node) -> Node:
    match node:
        case Name("."):
            return by
        case Call(function, arguments):
            return Call(function, tuple((keyword, _replace_dot(child, by)) for keyword, child in arguments))
        case Chain(first, rest):
            return Chain(_replace_dot(first, by), tuple((op, _replace_dot(child, by)) for op, child in rest))
        case Prefix(operator, child):
            return Prefix(operator, _replace_dot(child, by))
        case Brackets(child):
            return Brackets(_replace_dot(child, by))
    return node


@cache
def _operators() -> dict[str, Any]:
    return {operator.symbol: operator for operator in DefaultOperatorResolver().operators if operator.arity == 2}


class _Expander:
    """One walk over the right side. Each variable is an opaque name to formulaic."""

    def __init__(self, dot: list[str], left: Node | None) -> None:
        self.dot, self.has_dot = dot, False
        self.intercept = True
        self.variables: dict[str, Node] = {str(left): left} if left else {}  # in the order of first mention
        self.bare_powers: list[str] = []

    def terms(self, node: Node, adding: bool = True) -> _Terms:
        """The node's terms. Under a minus sign `adding` is false, so that `- 1` removes the intercept."""
        match node:
            case Brackets(inner) | Prefix("+", inner):
                return self.terms(inner, adding)
            case Prefix("-", inner):
                return self.sum([("-", inner)], adding)
            case Chain(first, rest) if node.operator in ("+", "-"):
                return self.sum([("+", first), *rest], adding)
            case Chain(base, (("^", exponent),)):
                return self.power(self.terms(base, adding), exponent, node)
            case Chain(first, rest) if all(operator in ("*", "/", ":", "%in%") for operator, _ in rest):
                result = self.terms(first, adding)
                for operator, operand in rest:
                    result = self.combine(operator, result, self.terms(operand, adding), node)
                return result
            case Literal(value) if value in (0, 1, None):
                self.intercept = self.intercept if value is None else bool(value) == adding
                return []
            case Literal(value):
                remedy = "A column's name goes in backticks" if isinstance(value, str) else "Arithmetic goes in I()"
                raise ModelError(f"{node} cannot be a term. {remedy}, as in `my column` + I(2 * x).")
            case Name("."):
                if not self.dot:
                    raise ModelError("The '.' in the formula stands for the data's other columns, and there are none.")
                _check_size(len(self.dot))
                self.has_dot = True
                return [self.variable(Name(name)) for name in self.dot]
        return [self.variable(node)]

    def variable(self, node: Node) -> Any:
        label = str(node)
        self.variables.setdefault(label, node)
        return Term([Factor(label, eval_method="lookup")])

    def sum(self, operands: list[tuple[str, Node]], adding: bool) -> _Terms:
        result: dict[Any, None] = {}
        for sign, operand in operands:
            for term in self.terms(operand, adding == (sign == "+")):
                if sign == "+":
                    result[term] = None
                elif result.pop(term, False) is False and term.factors[0].expr.startswith("offset("):
                    raise ModelError(f"An offset cannot be subtracted. Put the sign inside {term}, and add it.")
            _check_size(len(result))
        return list(result)

    def combine(self, operator: str, left: _Terms, right: _Terms, node: Node) -> _Terms:
        if not left or (not right and operator == ":"):
            warn(
                f"In {node}, one side of {operator} has no terms. As in R, that part gives no terms at all.",
                "formula-slip",
            )
            return []
        if not right:
            return left
        if operator == "%in%":  # each term on the left with all variables on the right
            operator, right = ":", [Term([factor for term in right for factor in term.factors])]
        _check_size(len(left) * len(right) / 10)  # many products may be the same term
        result = list(_operators()[operator].to_terms(OrderedSet(left), OrderedSet(right)))
        _check_size(len(result))
        return result

    def power(self, base: _Terms, exponent: Node, node: Node) -> _Terms:
        times = exponent.value if isinstance(exponent, Literal) else None
        if not (isinstance(times, float) and times.is_integer() and times >= 1):
            raise ModelError(f"In {node}, ^ crosses terms and needs a whole number. For a power, write I({node}).")
        if len(base) == 1:
            self.bare_powers += [factor.expr for factor in base[0].factors]
        # Each term is a set of bits here, since formulaic would take seconds over the many products that are the same.
        factors = list(dict.fromkeys(factor for term in base for factor in term.factors))
        bit = {factor.expr: 1 << position for position, factor in enumerate(factors)}
        result = singles = [sum(bit[factor.expr] for factor in term.factors) for term in base]
        for _ in range(min(int(times), len(base)) - 1):
            _check_size(len(singles) * len(result) / 50)
            result = list(dict.fromkeys(one | other for one in singles for other in result))
            _check_size(len(result))
        return [Term([factor for factor in factors if bit[factor.expr] & bits]) for bits in result]


def _check_size(count: float) -> None:
    if count > MAX_TERMS:
        raise ModelError(f"The formula expands to too many terms; the limit is {MAX_TERMS:,}. Use fewer interactions.")
