"""The plots of the arms and of the tipping point draw the model's own numbers."""

import matplotlib
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmixed.datasets import load_btheb
from skmixed.plots import plot_arms, plot_tipping_point
from tests.models.dropout.cases import STRICT, model

matplotlib.use("Agg")
pytestmark = STRICT
X = load_btheb().rename(columns={"trt": "arm"})
Y = X.pop("y")


@pytest.fixture(scope="module")
def pipeline():
    rename = FunctionTransformer(lambda frame: frame.rename(columns={"arm": "trt"}))
    yield make_pipeline(rename, model(method="aipw", target_visit=[2, 4, 8])).fit(X, Y)
    pyplot.close("all")


def test_each_arm_is_a_line_through_its_means(pipeline):
    ax = plot_arms(pipeline, X)
    for arm, line in enumerate(ax.lines):
        assert_allclose(line.get_ydata(), pipeline.predict(X[X["arm"] == arm])[0])
        assert_allclose(line.get_xdata(), [2, 4, 8], atol=0.1)
    assert [each.get_text() for each in ax.figure.legends[0].get_texts()] == ["trt = 0", "trt = 1"]


def test_a_lone_mean_is_one_point():
    fit = model(target="1").fit(load_btheb())
    assert_allclose(plot_arms(fit, load_btheb()).lines[0].get_ydata(), [fit.intercept_])


def test_the_tipping_point_is_marked_on_the_last_visits_effect(pipeline):
    table = pipeline[-1].tipping_point(load_btheb(), [-8, 0, 8], direction="trt")
    ax = plot_tipping_point(pipeline, X, [8, -8, 0], Y, direction="trt")
    assert ax.get_ylabel() == "8~trt"
    assert_allclose(ax.lines[0].get_ydata(), table["estimate"].xs("8~trt", level="term"))
    assert_allclose(ax.lines[1].get_xdata(), table.attrs["tipping_point"]["8~trt"])
    ax = plot_tipping_point(pipeline, X, ["trt", "2 * drug"], Y, term="2~Intercept")
    assert [each.get_text() for each in ax.get_xticklabels()] == ["trt", "2 * drug"]
    with pytest.raises(ValueError, match="term must be one of '2~Intercept'"):
        plot_tipping_point(pipeline, X, [0, 1], Y, term="trt")
