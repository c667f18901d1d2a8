"""The plots of a search show its numbers, and stay legible with many priors."""

import copy
import itertools

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from skmixed import BayesianMixedRegressor, plots
from skmixed.datasets import load_sleepstudy
from skmixed.model_selection import PriorSearchCV
from skmixed.plots._scale import _chosen, _leaves, _lines
from skmixed.priors import LKJ, HuangWand, InverseGamma
from tests.fitted_models import fitted

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:A prior conflicts"
)
SCALES, SD = np.logspace(0, 26, 14), "sd(Intercept|Subject)"


@pytest.fixture(scope="module")
def search():
    short = {"n_draws": 30, "n_warmup": 40, "n_chains": 1, "random_state": 0}
    model = BayesianMixedRegressor("Reaction ~ Days + (1 | Subject)", **short)
    grid = [{"prior": [InverseGamma(1, 1)], "prior__scale": SCALES}, {"prior": [HuangWand()]}]
    yield PriorSearchCV(model, grid, param="grid", cv=2).fit(load_sleepstudy())
    pyplot.close("all")


def test_the_score_along_the_scale(search):
    ax, table = plots.plot_prior_scale(search), search.comparison_
    curve, _, crosses, level = ax.lines
    rows = table.loc[[f"InverseGamma(shape=1), scale={each:g}" for each in SCALES]]
    assert_allclose(curve.get_data(), [SCALES, rows["elpd_diff"]])
    assert_allclose(crosses.get_xdata(), SCALES[rows["trails"]])
    assert_allclose(level.get_ydata(), table.loc["HuangWand()", "elpd_diff"])
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "symlog")


@pytest.mark.parametrize(
    ("priors", "key", "lines"),
    [
        (
            [HuangWand(nu, scale) for nu in (2, 4) for scale in (1, 3, 9)] + [LKJ(scale=1)],
            "prior__scale",
            {"HuangWand, nu=2": [0, 1, 2], "HuangWand, nu=4": [3, 4, 5], "LKJ": [6]},
        ),
        ([InverseGamma(e, e) for e in (0.1, 1)], "prior__scale", {"InverseGamma": [0, 1]}),
        ([{"g": LKJ(eta)} for eta in (1, 2)], "prior__g__eta", {"g=LKJ": [0, 1]}),
    ],
)
def test_a_list_of_priors_is_sorted_into_lines(priors, key, lines):
    leaves = [_leaves({"prior": each}) for each in priors]
    assert _chosen(None, leaves) == key
    assert _lines(dict(enumerate(leaves)), key) == lines


def test_the_estimates_under_each_prior(search):
    ax, rows = plots.plot_prior_estimates(search, SD), search.estimates_.xs(SD, level="parameter")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(rows.index)
    bars, dots, _, arrows = ax.collections
    assert_allclose(np.array(bars.get_segments())[..., 0], rows[["lower", "upper"]])
    inside = (rows["estimate"] <= ax.get_xlim()[1]).to_numpy()
    assert inside[~search.comparison_["trails"]].all() and not inside.all()
    assert_allclose(dots.get_offsets()[:, 0], rows["estimate"][inside])
    assert_allclose(arrows.get_offsets()[:, 1], np.flatnonzero(~inside))


@pytest.mark.parametrize("plot", [plots.plot_prior_comparison, plots.plot_prior_estimates])
def test_many_names_do_not_overlap(search, plot):
    ax = np.ravel(plot(search))[0]
    ax.figure.draw_without_rendering()
    boxes = [tick.get_window_extent() for tick in ax.get_yticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_refusals(search):
    for call, message in [
        (lambda: plots.plot_prior_scale(search, "nu"), "among 'prior__scale'"),
        (lambda: plots.plot_prior_scale(fitted("search")[0]), "do not vary a number"),
        (lambda: plots.plot_prior_scale(copy.copy(search).set_params(priors={})), "changed"),
        (lambda: plots.plot_prior_estimates(search, "days"), "among 'Intercept'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
