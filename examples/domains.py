"""Relate age to 26 tests of mental ability, grouped in five domains.

Writes domains.png to the current folder.
"""

from skmixed import DomainNestedRegressor
from skmixed.datasets import load_holzinger
from skmixed.plots import plot_domain_slopes
from skmixed.priors import HuangWand

data = load_holzinger()
domains = {
    "spatial": ["visual", "cubes", "paper", "flags", "paperrev", "flagssub"],
    "verbal": ["general", "paragrap", "sentence", "wordc", "wordm"],
    "speed": ["addition", "code", "counting", "straight"],
    "memory": ["wordr", "numberr", "figurer", "object", "numberf", "figurew"],
    "math": ["deduct", "numeric", "problemr", "series", "arithmet"],
}
model = DomainNestedRegressor(
    "Gender + school", domains=domains, exposure="age", prior=HuangWand(scale=0.1), random_state=0
).fit(data)

print("Overall and domain slopes, in sds of a score per sd of age")
print(model.summary().filter(regex="^(overall|domain)_slope", axis=0).round(3).to_string())

slopes = model.slopes_
print("\nPoints per year of age")
print(slopes[["domain", "estimate", "se", "separate_estimate", "separate_se"]].round(2).to_string())
print(f"Pooled standard errors are {1 - (slopes.se / slopes.separate_se).mean():.0%} smaller.")

pairs = model.residual_correlations(data)
worst = (pairs["observed"] - pairs["implied"]).abs().nlargest(5).index
print("\nThe pairs of tests whose correlation the model describes worst")
print(pairs.loc[worst].round(2).to_string())

print("\nTwo tests that one school did not take, filled in from the other 24")
print(model.impute(data).loc[data["paperrev"].isna(), ["paperrev", "flagssub"]].head().round(1))

ax = plot_domain_slopes(model)
ax.figure.savefig("domains.png", dpi=120)
