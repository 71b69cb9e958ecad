"""Formula-driven statistical modelling: R's formulas, numbers and print-outs under statsmodels' names.

>>> import modelkit as mk
>>> fit = mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit()
>>> summary = fit.summary()
"""

import pkgutil as _pkgutil
import typing as _typing

from modelkit.errors import ModelError, ModelWarning
from modelkit.model import Model
from modelkit.registry import available_estimators, register
from modelkit.results.base import Results

if _typing.TYPE_CHECKING:
    from modelkit import datasets, plugins, testing

__version__ = "0.1.0"

# Public names that are imported on first use, so that a first fit starts quickly.
_LAZY = {
    "datasets": "modelkit.datasets",
    "plugins": "modelkit.plugins",
    "testing": "modelkit.testing",
}

__all__ = [
    "Model",
    "ModelError",
    "ModelWarning",
    "Results",
    "available_estimators",
    "datasets",
    "plugins",
    "register",
    "testing",
]


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'modelkit' has no attribute {name!r}")
    return _pkgutil.resolve_name(_LAZY[name] if ":" in _LAZY[name] else _LAZY[name] + ":")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
