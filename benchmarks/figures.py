"""Redraw the manual's figures in docs/figures: all of them, or those named.

    python -m benchmarks.figures [NAME ...]

The site draws its own figures, and these are copies for readers on a code host. Most are the one
that the example of that name draws. speed.png holds timings, so it comes from `benchmarks.speed`.
"""

import argparse
import contextlib
import io
import runpy
import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import Image

from skmixed import BayesianMixedRegressor, MixedClassifier, MixedRegressor
from skmixed.datasets import load_contraception, load_sleepstudy
from skmixed.model_selection import PriorSearchCV
from skmixed.plots import plot_effects, plot_predictions, plot_prior_scale, plot_smooths
from skmixed.priors import HuangWand, InverseWishart

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))
NAMES = [
    "compare_priors",
    "domains",
    "dropout_sensitivity",
    "dropout_trial",
    "effects",
    "prior_scale",
    "smooths",
    "split_plot",
]


def run_example(name):
    """Run an example as a script in an empty folder, which leaves its figure open."""
    path = str(ROOT / "examples" / f"{name}.py")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(path, run_name="__main__")


def search_scales():
    """Return a search over twenty scales of two priors."""
    model = BayesianMixedRegressor("log(Reaction) ~ Days + (Days | Subject)", random_state=0)
    grid = {"prior": [HuangWand(), InverseWishart(df=3)], "prior__scale": np.logspace(-3, 1, 20)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A prior conflicts")
        return PriorSearchCV(model, grid, param="grid", cv=6).fit(load_sleepstudy())


def draw_smooths():
    """Draw a smooth, and beside it the probabilities that it implies."""
    data = load_contraception()
    model = MixedClassifier("use ~ urban + livch + s(age) + (1 | district)").fit(data)
    left, right = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1]
    plot_smooths(model, ax=left)
    plot_predictions(model, data, "age", by="urban", ax=right)
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)


def draw(name, folder):
    """Write one figure to the folder, and return its path."""
    if name == "effects":
        plot_effects(MixedRegressor("Reaction ~ Days + (Days | Subject)").fit(load_sleepstudy()))
    elif name == "prior_scale":
        plot_prior_scale(search_scales())
    elif name == "smooths":
        draw_smooths()
    else:
        run_example(name)
    (number,) = pyplot.get_fignums()
    image, path = io.BytesIO(), folder / f"{name}.png"
    pyplot.figure(number).savefig(image, format="png", dpi=110)
    pyplot.close(number)
    # A palette makes the file about a third of the size.
    pixels = Image.open(image).convert("RGB")
    pixels.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    return path


def main():
    parser = argparse.ArgumentParser(description="Redraw the figures in docs/figures.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := sorted(set(names) - set(NAMES)):
        parser.error(f"there is no figure {unknown[0]!r}; choose from {', '.join(NAMES)}")
    pyplot.switch_backend("agg")
    for name in names:
        print(f"Wrote {draw(name, ROOT / 'docs' / 'figures').relative_to(ROOT)}", flush=True)


if __name__ == "__main__":
    main()
