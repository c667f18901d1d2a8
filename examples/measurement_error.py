"""Learn a questionnaire's bias from a noisy gold standard, and calibrate new persons.

The data are simulated, so that the fits can be set beside the truth: people with a high energy
intake report less and less of it. Then come real data, Davis's reported weights and heights, where
the true values depend on sex. Writes measurement_error.png to the current folder.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from skmixed import MeasurementErrorSplineRegressor
from skmixed.datasets import load_davis
from skmixed.plots import plot_curve, plot_latent_density
from skmixed.priors import InverseGamma


def simulate(n, rng):
    """Return two rows for each of n persons, in kcal a day."""
    active = rng.random(n) < 0.35
    true = rng.normal(np.where(active, 3100, 2100), np.where(active, 300, 220))
    persons = pd.DataFrame({"id": range(n), "true": true, "sex": rng.choice(["F", "M"], n)})
    rows = persons.loc[persons.index.repeat(2)].reset_index(drop=True)
    mean = 1750 + 750 * np.tanh((rows["true"] - 2000) / 600) + 150 * (rows["sex"] == "M")
    return rows.assign(measured=rng.normal(rows["true"], 280), reported=rng.normal(mean, 150))


rng = np.random.default_rng(0)
study, later = simulate(300, rng), simulate(200, rng)

formula = "reported ~ me(measured) + sex"
model = MeasurementErrorSplineRegressor(formula, group="id", random_state=0).fit(study)
linear = MeasurementErrorSplineRegressor.linear(formula, group="id", random_state=0).fit(study)
print(model.summary().round(2), end="\n\n")
print("Probability of each number of knots", model.n_knots_.head(6).round(2), sep="\n", end="\n\n")

# The later persons only filled in the questionnaire.
truth = later.groupby("id")["true"].first()
answers = later[["id", "sex", "reported"]]
fits = {
    "spline": model.calibrate(answers)["measured"],
    "spline, inverse": model.calibrate(answers, method="inverse")["measured"],
    "linear": linear.calibrate(answers)["measured"],
}
print("New persons", fits["spline"].assign(true=truth).head().round(), sep="\n", end="\n\n")
for name, table in fits.items():
    error = (table["estimate"] - truth).abs().median()
    share = truth.between(table["lower"], table["upper"]).mean()
    print(f"{name:>15}: median error {error:.0f} kcal; 95% intervals cover {share:.0%}")

# Men are heavier and taller, which latent= keeps apart from any difference in how they report.
# Nobody was measured twice, so the split of the noise leans on dispersion_prior, as fit warns.
davis = MeasurementErrorSplineRegressor.linear(
    ["repwt ~ me(weight) + sex", "repht ~ me(height) + sex"],
    latent="sex",
    dispersion_prior=InverseGamma(2, 0.02),
    random_state=0,
).fit(load_davis())
print("", "Davis's data", davis.summary().iloc[:10, :4].round(2), sep="\n")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
plot_curve(model, study, compare={"linear": linear}, ax=left)
plot_latent_density(model, study, ax=right)
figure.savefig("measurement_error.png", dpi=120)
