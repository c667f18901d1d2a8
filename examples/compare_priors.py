"""Does losing sleep slow people down? Find out whether the answer depends on the prior.

Eighteen people slept three hours a night, and their reaction times were measured for ten days. Each
has their own intercept and slope, on the log scale. This ranks seven priors on the covariance of
those two by cross-validation over subjects, prints the decision, and saves compare_priors.png.
"""

import warnings

import matplotlib.pyplot as plt

from skmixed import BayesianMixedRegressor, priors
from skmixed.datasets import load_sleepstudy
from skmixed.model_selection import PriorSearchCV
from skmixed.plots import plot_prior_comparison, plot_prior_estimates

model = BayesianMixedRegressor("log(Reaction) ~ Days + (Days | Subject)", random_state=0)
candidates = {
    # Often taken to be uninformative.
    "inverse-Wishart(3, I)": priors.InverseWishart(df=3, scale=1),
    "inverse-Wishart(3, 0.1 I)": priors.InverseWishart(df=3, scale=0.1),
    "Huang-Wand": priors.HuangWand(),
    "LKJ(2)": priors.LKJ(eta=2),
    "half-normal(1)": priors.HalfNormal(scale=1),
    "matrix-F, empirical": priors.MatrixF(scale="empirical"),
    "uniform shrinkage": priors.UniformShrinkage(),
}

# A fit warns of a prior that fights the data. Here the search is about to say as much.
warnings.filterwarnings("ignore", "A prior conflicts")
search = PriorSearchCV(model, candidates, cv=6).fit(load_sleepstudy())
print(search)

print("\nWhat a day adds to the log of the reaction time, with its 95% interval")
print(search.estimates_.xs("Days", level="parameter").round(3).to_string())

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
axes[0].set_title("How well each predicts a new person")
axes[1].set_title("Posterior mean and 95% interval")
plot_prior_comparison(search, ax=axes[0])
plot_prior_estimates(search, "Days", ax=axes[1])
axes[1].set(xlabel="effect of a day on log reaction time", xlim=(-0.1, 0.17))
axes[1].tick_params(labelleft=False)
for ax in axes:
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("compare_priors.png", dpi=150)
print("\nSaved compare_priors.png")
