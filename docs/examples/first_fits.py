"""A regression and an analysis of variance on two bundled data sets."""

import modelkit as mk
from modelkit import Model

print(Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit().summary())
print()
print(Model("count ~ spray", mk.datasets.load("InsectSprays"), "aov").fit().summary())
