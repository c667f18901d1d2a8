"""The measurement-error plots draw the model's own numbers."""

import matplotlib as mpl
import numpy as np
import pytest

from skmixed import MeasurementErrorSplineRegressor as Model
from skmixed.plots import plot_curve, plot_latent_density
from tests.models.measurement_error.cases import simulate

mpl.use("Agg")
from matplotlib import pyplot

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

NAME = r"$\bad{ <b>$"
DATA = simulate(n=40).rename(columns={"v": NAME})
FORMULAS = ["y ~ me(w) + sex", f"t ~ me(`{NAME}`)"]
QUICK = {"group": "id", "n_chains": 2, "n_warmup": 50, "n_draws": 20, "random_state": 0}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_curve_beside_the_linear_and_naive_fits():
    model, linear = Model(FORMULAS, **QUICK).fit(DATA), Model.linear(FORMULAS, **QUICK).fit(DATA)
    first, second = plot_curve(model, DATA, compare={"linear": linear})
    first.figure.canvas.draw()
    assert second.get_xlabel() == f"{NAME} (true value)"
    curve, straight, naive = first.lines
    np.testing.assert_allclose(curve.get_ydata(), model.curve()["w"]["estimate"])
    np.testing.assert_allclose(straight.get_ydata(), linear.curve()["w"]["estimate"])
    # Least squares passes through the means.
    assert np.interp(DATA["w"].mean(), *naive.get_data()) == pytest.approx(DATA["y"].mean())
    assert len(first.collections[-1].get_offsets()) == 40
    with pytest.raises(ValueError, match="has no curve of 't'"):
        plot_curve(model, compare={"one": Model.linear(FORMULAS[0], **QUICK).fit(DATA)})


def test_latent_density_on_the_users_axes():
    model, ax = Model(FORMULAS, **QUICK).fit(DATA), pyplot.subplots()[1]
    assert plot_latent_density(model, DATA, column=NAME, ax=ax) is ax
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), model.latent_density()[NAME]["estimate"])
    with pytest.raises(ValueError, match="column must be"):
        plot_latent_density(model, column="y")
