"""Read the formula's smooth and random terms, in the spellings of mgcv, lme4, BayesX and INLA."""

from collections.abc import Iterable
from dataclasses import replace

from modelkit.errors import ModelError, check_choice, check_count, check_number, did_you_mean, listing
from modelkit.formula.evaluate import constant
from modelkit.formula.nodes import Call, Chain, Node
from modelkit.formula.terms import Formula
from modelkit.formula.values import as_tuple
from modelkit.smooths.bars import read_bar
from modelkit.smooths.catalogue import BASES, MARGINS
from modelkit.smooths.spec import Spec

DEFAULT_PRIOR = (0.001, 0.001)

_DEFAULT_BASIS = {"s": "tp", "sx": "ps", "te": "cr"}
_INLA_MODELS = {"iid": "re", "rw1": "rw1", "rw2": "rw2", "seasonal": "season", "besag": "mrf"}
_COMMON = ("by", "sp", "a", "b", "param")
_MAP_ARGUMENTS = ("xt", "graph", "map")


def read_terms(formula: Formula) -> list[Spec]:
    """The terms in the formula's order. One bar, such as (1 | a/b), may stand for several."""
    specs = [
        spec for node in formula.smooths for spec in (_read_call(node) if isinstance(node, Call) else _read_bar(node))
    ]
    seen: dict[tuple[object, ...], Spec] = {}
    for spec in specs:
        key = (spec.basis, frozenset(spec.variables), spec.by, spec.period)
        if seen.setdefault(key, spec) is not spec:
            raise ModelError(f"{seen[key].text} and {spec.text} both hold the term {spec.label}. Keep one of them.")
    return specs


def _read_call(call: Call) -> list[Spec]:
    arguments, variables = call.keywords, call.positional
    try:
        if len(arguments) + len(variables) < len(call.arguments):
            raise ModelError("an argument is given twice.")
        if call.function == "f":
            arguments, variables = _from_inla(arguments, variables)
        if not variables or len(set(variables)) < len(variables):
            raise ModelError("the variables must come first, each once, as in s(x).")
        return [_read_arguments(call, tuple(variables), arguments)]
    except ModelError as error:
        raise ModelError(f"In {call}, {error}") from None


def _from_inla(arguments: dict[str, Node], variables: list[Node]) -> tuple[dict[str, Node], list[Node]]:
    """INLA's arguments under mgcv's names. A second variable multiplies the effect."""
    renamed = {"period" if name == "season.length" else name: node for name, node in arguments.items()}
    if len(variables) == 2 and "by" not in renamed:
        return {**renamed, "by": variables[1]}, variables[:1]
    return renamed, variables


def _read_arguments(call: Call, variables: tuple[Node, ...], arguments: dict[str, Node]) -> Spec:
    for name in _MAP_ARGUMENTS:
        if name in arguments:
            raise ModelError(
                f"{name} cannot be used. Give a field's neighbours to the Model: neighbors={{'a': ['b']}}."
            )
    given = {name: as_tuple(constant(node)) for name, node in arguments.items() if name != "by"}
    if call.function == "f":
        names = [_INLA_MODELS[check_choice("model", _one("model", given.pop("model", ("iid",))), _INLA_MODELS)]]
    else:
        choices = MARGINS if call.function == "te" else BASES
        names = [check_choice("bs", name, choices) for name in given.pop("bs", ()) or [_DEFAULT_BASIS[call.function]]]
    is_tensor = call.function == "te"
    basis = "te" if is_tensor else str(_one("bs", tuple(names)))
    _check_names(given, ("k", "m", "fx") if is_tensor else BASES[basis].arguments, basis)
    labelled = basis == "mrf" or (basis == "re" and call.function != "s")
    spec = Spec(
        text=str(call),
        basis=basis,
        variables=variables,
        labelled=(labelled,) * len(variables),
        knots=tuple(check_number("each knot", knot) for knot in given.get("knots", ())),
        period=check_count("period", _one("period", given["period"]), least=2) if "period" in given else None,
        by=arguments.get("by"),
        sp=tuple(check_number("sp", value) for value in given.get("sp", ())),
        fx=_flag("fx", _one("fx", given.get("fx", (False,)))),
        prior=_read_prior(given),
    )
    sizes = [check_count("k", k, least=2) if k != -1 else None for k in given.get("k", ())] or [None]
    orders = tuple(check_count("m", order, least=0) for order in given.get("m", ()))
    _check_smoothing(spec, len(variables) if is_tensor else 1)
    if is_tensor:
        return replace(spec, margins=_margins(spec, names, sizes, orders))
    if len(variables) > 1 and not BASES[basis].takes_several_variables:
        raise ModelError(f"the {basis} basis takes one variable. Name the other arguments; for a surface, use te().")
    _one("k", tuple(sizes))
    return replace(spec, k=sizes[0], m=orders)


def _margins(spec: Spec, names: list[str], sizes: list[int | None], orders: tuple[int, ...]) -> tuple[Spec, ...]:
    count = len(spec.variables)
    for argument, values in (("bs", names), ("k", sizes), ("m", orders or [0])):
        if len(values) not in (1, count):
            raise ModelError(f"{argument} needs one value, or one for each of the {count} variables.")
    if orders and not any("m" in BASES[name].arguments for name in names):
        raise ModelError(f"m has no meaning for the {names[0]} basis.")
    return tuple(
        Spec(spec.text, names[j % len(names)], (node,), (False,), sizes[j % len(sizes)], (orders * count)[j : j + 1])
        for j, node in enumerate(spec.variables)
    )


def _check_names(given: Iterable[str], own: tuple[str, ...], basis: str) -> None:
    known = [*own, *_COMMON]
    for name in given:
        if name not in known:
            hint = did_you_mean(name, [*known, "bs"])
            raise ModelError(f"a {basis} term has no argument {name!r}.{hint} It takes {listing(known, 12)}.")


def _check_smoothing(spec: Spec, penalties: int) -> None:
    if spec.sp and len(spec.sp) != penalties:
        raise ModelError(f"sp needs one value for each penalty, and there are {penalties}.")
    if spec.fx and (spec.sp or spec.prior):
        raise ModelError("fx = TRUE removes the penalty, so it cannot go with sp or a prior.")
    if 0 in spec.sp and (any(spec.sp) or (spec.basis != "te" and "fx" not in BASES[spec.basis].arguments)):
        raise ModelError("sp = 0 leaves some coefficients undetermined. Give a small positive number.")


def _read_prior(given: dict[str, tuple[object, ...]]) -> tuple[float, float] | None:
    if "param" in given:
        if len(given["param"]) != 2 or "a" in given or "b" in given:
            raise ModelError("the prior is either param = c(shape, rate), or a = shape and b = rate.")
        shape, rate = given["param"]
    elif "a" in given or "b" in given:
        shape, rate = _one("a", given.get("a", DEFAULT_PRIOR[:1])), _one("b", given.get("b", DEFAULT_PRIOR[1:]))
    else:
        return None
    return check_number("the prior's shape", shape, above=0), check_number("the prior's rate", rate, above=0)


def _one(name: str, values: tuple[object, ...]) -> object:
    if len(values) != 1:
        raise ModelError(f"{name} needs one value, not {len(values)}.")
    return values[0]


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise ModelError(f"{name} must be TRUE or FALSE, not {value!r}.")
    return value


def _read_bar(bar: Chain) -> list[Spec]:
    """(x || a/b) has an intercept and a slope for each level of a, and the same for each level of a:b.

    So has (x | a/b). Its effects are joined once the data have shown their columns.
    """
    bars = read_bar(bar)
    text, effects = bars[0].text, bars[0].effects
    slopes = [()] * effects.intercept + [tuple(effects.variables[label] for label in term) for term in effects.terms]
    return [
        Spec(text, "re", (*slope, *own.groups), (False,) * len(slope) + (True,) * len(own.groups))
        for own in bars
        for slope in slopes
    ]
