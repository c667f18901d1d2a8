"""Does manure raise the yield of oats, and does the variety matter? A split-plot trial.

Each of six blocks has a plot for each of three varieties, and each plot has a subplot for each of
four amounts of nitrogen. Varieties are compared between plots, and the amounts within them.

Writes split_plot.png to the current folder.
"""

from matplotlib import pyplot

from skmixed import MixedRegressor
from skmixed.datasets import load_oats
from skmixed.inference import anova, marginal_means
from skmixed.plots import plot_contrasts, plot_means

data = load_oats()
model = MixedRegressor("yield ~ Variety * factor(nitro) + (1 | Block/Variety)").fit(data)

tests = anova(model, data, df="kenward-roger")
print("Which terms matter?", tests.round(4), sep="\n", end="\n\n")

# There is no sign of an interaction, so the amounts are compared on average over the varieties.
amounts = marginal_means(model, data, "nitro", df="kenward-roger")
pairs = amounts.contrast("consecutive")
print(amounts, pairs, amounts.contrast("poly"), sep="\n\n")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
plot_means(marginal_means(model, data, ["nitro", "Variety"], df="kenward-roger"), ax=left)
plot_contrasts(pairs, ax=right)
left.set(xlabel="nitrogen (hundredweights an acre)", ylabel="yield (quarter-pounds)")
right.set(title="What each further dose adds")
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("split_plot.png", dpi=120)
