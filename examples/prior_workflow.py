"""Check a prior before the fit, and afterwards see whether it drove the answer.

Six samples of penicillin were each assayed on 24 plates, by the diameter (mm) of the zone in which
they stopped bacteria. How much do samples differ? Six of them say little, so the prior on their sd
matters. This simulates from a vague prior and a considered one, fits the second, finds which
estimates lean on it, confirms that by refitting, and saves prior_workflow.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone

from skmixed import BayesianMixedRegressor, plots
from skmixed.datasets import load_penicillin
from skmixed.diagnostics import prior_predictive, prior_sensitivity
from skmixed.priors import HalfNormal, HalfStudentT, Normal

data, between = load_penicillin(), "sd(Intercept|sample)"
base = BayesianMixedRegressor("diameter ~ (1 | plate) + (1 | sample)", random_state=0)
vague = clone(base).set_params(
    coef_prior=Normal(0, 100), prior=HalfNormal(100), dispersion_prior=HalfNormal(100)
)
# The guess: zones are about 25 mm across, and each source of variation adds about 1 mm.
considered = clone(base).set_params(
    coef_prior=Normal(25, 5), prior=HalfNormal(1), dispersion_prior=HalfNormal(1)
)

print("Before any fit: 90% of simulated diameters (mm) lie between")
for name, model in {"vague": vague, "considered": considered}.items():
    low, high = np.quantile(prior_predictive(model, data, random_state=0).y, [0.05, 0.95])
    print(f"  {low:4.0f} and {high:3.0f} under the {name} priors")

print("\nAfter the fit: how much each estimate depends on the considered priors, and on the data")
print(prior_sensitivity(considered.fit(data), data).round(3).to_string())

# A half-t on the same scale says much the same, but its tail gives way to the data.
fits = {
    "half-normal(1)": considered,
    "half-t(3, 1)": clone(considered).set_params(prior=HalfStudentT(3, 1)).fit(data),
    "half-normal(5)": clone(considered).set_params(prior=HalfNormal(5)).fit(data),
}
print(f"\nRefits confirm it: {between} under three priors on the sds")
table = pd.DataFrame({name: fit.summary().loc[between] for name, fit in fits.items()}).T
print(table[["estimate", "lower", "upper"]].round(2).to_string())

figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
titles = [
    "1. Vague priors allow negative diameters",
    "2. Considered priors cover the data",
    "3. Yet the samples' sd leans on its prior",
    "4. Refits under other priors confirm it",
]
for ax, title in zip(axes.flat, titles, strict=True):
    ax.set_title(title, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
plots.plot_prior_predictive(vague, data, ax=axes[0, 0])
plots.plot_prior_predictive(considered, data, ax=axes[0, 1])
plots.plot_prior_sensitivity(considered, data, ax=axes[1, 0])
plots.plot_prior_posterior(fits, between, ax=axes[1, 1])
figure.savefig("prior_workflow.png", dpi=150)
print("\nSaved prior_workflow.png")
