"""The plots of what priors imply, and of how much they matter."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skmixed import BayesianMixedRegressor, plots
from skmixed.diagnostics import prior_sensitivity
from skmixed.priors import Horseshoe, Normal
from tests.fitted_models import SHORT, SLEEP, fit_briefly, fitted

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def tidy():
    yield
    pyplot.close("all")


def test_simulated_data_sets_stand_beside_the_observed():
    model, data = fitted("counts")
    ax = plots.plot_prior_predictive(clone(model), data, n_samples=7)
    assert len(ax.lines) == 8 and ax.get_xscale() == "symlog"
    assert_allclose(ax.lines[-1].get_xdata()[[0, 100, -1]], data["y"].quantile([0, 0.5, 1]))
    model, data = fitted("classes")
    ax = plots.plot_prior_predictive(model, data, n_samples=7)
    assert sum(bar.get_height() for bar in ax.patches) == 7
    assert_allclose(ax.lines[0].get_xdata(), (data["use"] == "Y").mean())
    assert not plots.plot_prior_predictive(model, data.drop(columns="use")).lines


def test_coefficients_are_drawn_with_their_priors():
    data = fitted("sleep")[1]
    model = BayesianMixedRegressor(SLEEP, coef_prior={"Days": Normal(8, 3)}, **SHORT)
    flat, days = plots.plot_prior_posterior(fit_briefly(model, data), ["Intercept", "Days"])
    x, density = days.lines[1].get_data()
    assert_allclose(density[20:-20], stats.norm.pdf(x, 8, 3)[20:-20], atol=0.006)
    assert len(flat.lines) == 1 and "improper" in flat.texts[0].get_text()


def test_a_shrinkage_prior_is_drawn_and_scaled():
    data = fitted("sleep")[1].assign(noise=np.random.default_rng(0).normal(size=180))
    model = BayesianMixedRegressor("Reaction ~ Days + noise + (1 | Subject)", **SHORT)
    fit_briefly(model.set_params(coef_prior=Horseshoe()), data)
    x, density = plots.plot_prior_posterior(model, "noise").lines[1].get_data()
    assert abs(x[density.argmax()]) < 0.5
    assert 0 < prior_sensitivity(model, data).loc["Days", "prior"] < 0.05


def test_sensitivities_are_those_of_the_table():
    model, data = fitted("sleep")
    ax, table = plots.plot_prior_sensitivity(model, data), prior_sensitivity(model, data)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(table.index)
    assert_allclose([line.get_xdata() for line in ax.lines[:2]], table.iloc[:, :2].T)
