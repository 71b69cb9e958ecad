"""The bases, by the names that `bs=` takes."""

from modelkit.smooths.basis import Basis, Spline
from modelkit.smooths.field import MarkovField
from modelkit.smooths.groups import RandomEffect
from modelkit.smooths.splines import CubicSpline, CyclicSpline, PSpline, TruncatedPowers
from modelkit.smooths.thin_plate import ThinPlate
from modelkit.smooths.walks import FirstOrderWalk, Season, SecondOrderWalk

MARGINS: dict[str, type[Spline]] = {"tp": ThinPlate, "cr": CubicSpline, "cc": CyclicSpline, "ps": PSpline}
BASES: dict[str, type[Basis]] = {
    **MARGINS,
    "trunc": TruncatedPowers,
    "re": RandomEffect,
    "rw1": FirstOrderWalk,
    "rw2": SecondOrderWalk,
    "season": Season,
    "mrf": MarkovField,
}
