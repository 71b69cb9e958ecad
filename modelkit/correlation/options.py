"""Read the option `correlation`."""

from modelkit.correlation.serial import AR1, ARMA, CAR1
from modelkit.correlation.structures import Correlation, Exchangeable, Independence, Unstructured
from modelkit.errors import ModelError, check_choice

STRUCTURES: dict[str, type[Correlation]] = {
    kind.__name__.lower(): kind for kind in (Independence, Exchangeable, AR1, ARMA, CAR1, Unstructured)
}
# By spelling alone, "corAR1" would be taken for a slip of "car1".
NLME_NAMES = {"corAR1": AR1, "corARMA": ARMA, "corCAR1": CAR1, "corCompSymm": Exchangeable, "corSymm": Unstructured}


def make_correlation(value: object) -> Correlation:
    """A structure, or the one with its defaults that a name stands for."""
    if isinstance(value, Correlation):
        return value
    if isinstance(value, type) and issubclass(value, Correlation):
        return value()
    if not isinstance(value, str):
        raise ModelError(
            f"correlation must be a name such as 'ar1' or a structure from mk.correlation, not {value!r:.60}. "
            "A known matrix goes to gls as cov=."
        )
    if value in NLME_NAMES:
        raise ModelError(f"nlme's {value} is correlation={NLME_NAMES[value].__name__.lower()!r} here.")
    return STRUCTURES[check_choice("correlation", value, STRUCTURES)]()
