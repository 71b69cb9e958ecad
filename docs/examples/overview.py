"""The README's picture. Run it from the root of a clone."""

import matplotlib.pyplot as plt

import modelkit as mk
from modelkit import Model

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.4), width_ratios=(4, 3, 5), layout="constrained")
Model("accel ~ s(times, k=20)", mk.datasets.load("mcycle")).fit().plot_fit(ax=left)
mk.tukey_hsd(Model("count ~ spray", mk.datasets.load("InsectSprays"), "aov").fit(), "spray").plot(ax=middle)
air = mk.datasets.load("AirPassengers")
airline = Model("log(passengers) ~ 1", air, "arima", order=(0, 1, 1), seasonal=(0, 1, 1, 12), time="month").fit()
airline.plot_forecast(36, ax=right)
figure.savefig("docs/overview.png", dpi=100)
