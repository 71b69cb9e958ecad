"""How the errors within a group are correlated, for `gls` and `gee`. Rows of different groups are independent.

>>> import modelkit as mk
>>> mk.correlation.ARMA(2, 0)
ARMA(p=2, q=0)
"""

from modelkit.correlation.serial import AR1, ARMA, CAR1
from modelkit.correlation.structures import Exchangeable, Independence, Unstructured

__all__ = ["AR1", "ARMA", "CAR1", "Exchangeable", "Independence", "Unstructured"]
