"""The plots of means, contrasts and predictions hold the tables' numbers, under literal labels."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from skmixed import MixedRegressor
from skmixed.datasets import load_oats
from skmixed.inference import marginal_means
from skmixed.plots import plot_contrasts, plot_means, plot_predictions
from tests.fitted_models import PRICE, fitted

DATA = load_oats().replace({"Variety": {"Victory": PRICE}})


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    # Drawing fails if a label is taken for mathematics.
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=20)
    pyplot.close("all")


@pytest.fixture(scope="module")
def model():
    return MixedRegressor("log(yield) ~ Variety * nitro + (1 | Block)").fit(DATA)


def test_means_have_a_series_for_each_level_of_the_second_column(model):
    means = marginal_means(model, DATA, "nitro", "Variety", {"nitro": [0, 0.6]})
    ax, table = plot_means(means, 0.8), means.summary(0.8)
    assert_allclose(np.hstack([line.get_ydata() for line in ax.lines]), table.estimate)
    bars = np.vstack([each.get_segments() for each in ax.collections])
    assert_allclose(bars[:, :, 1], table[["lower", "upper"]])
    assert ax.figure.legends[0].get_texts()[0].get_text() == f"Variety = {PRICE}"
    with pytest.raises(ValueError, match="marginal_means"):
        plot_means(model)


def test_ratios_stand_against_one_on_a_log_axis(model):
    ratios = marginal_means(model, DATA, "Variety", scale="response").contrast()
    ax = plot_contrasts(ratios)
    assert_allclose(ax.lines[0].get_xdata(), ratios.summary().estimate)
    assert (ax.get_xscale(), ax.lines[1].get_xdata()[0]) == ("log", 1)
    assert [each.get_text() for each in ax.get_yticklabels()] == list(ratios.index)


def test_each_outcome_has_its_own_panel_and_scale():
    means = marginal_means(*fitted("joint_ml"), "years", at={"years": [0, 5]}, scale="response")
    assert [ax.get_xscale() for ax in plot_contrasts(means.contrast())] == ["log", "linear"]
    titles = [ax.get_title() for ax in plot_predictions(*fitted("joint_ml"), "years")]
    assert titles == ["outcome = bili", "outcome = platelet"]


def test_a_curve_and_its_band_are_the_predictions_of_a_typical_group(model):
    ax = plot_predictions(model, DATA, "nitro", "Variety")
    x, curve = ax.lines[0].get_data()
    rows = DATA.iloc[np.zeros(len(x), int)].assign(nitro=x, Variety=PRICE)
    assert_allclose(curve, np.exp(model.predict(rows, effects="zero")))
    band = np.exp(model.predict_interval(rows, kind="mean", effects="zero"))
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [band.min(), band.max()])
    assert (x[0], x[-1], ax.get_ylabel()) == (0, 0.6, "yield")
    with pytest.raises(ValueError, match="plot_means"):
        plot_predictions(model, DATA, "Variety")
