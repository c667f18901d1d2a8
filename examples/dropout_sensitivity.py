"""The two arms of Beat the Blues over time, and how far the effect rests on dropout at random.

The right panel makes the missed scores of the programme's patients better or worse than their
history implies, and marks where the effect at eight months would become significant.

Writes dropout_sensitivity.png to the current folder.
"""

from matplotlib import pyplot

from skmixed import DoublyRobustRegressor
from skmixed.datasets import load_btheb
from skmixed.plots import plot_arms, plot_tipping_point

data = load_btheb()
model = DoublyRobustRegressor(
    "y ~ time*trt + drug + (time | id)",
    visit="time",
    hazard="y + drug",
    target="trt",
    target_visit="all",
    method="aipw",
).fit(data)
print(model.arm_means(data).round(2), end="\n\n")

table = model.tipping_point(data, range(-8, 9, 2), direction="trt")
print(table.xs("8~trt", level="term").round(3))
print(f"The effect at eight months tips at {table.attrs['tipping_point']['8~trt']:.2f}.")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_arms(model, data, left)
plot_tipping_point(model, data, range(-8, 9, 2), ax=right, direction="trt")
figure.savefig("dropout_sensitivity.png", dpi=120)
