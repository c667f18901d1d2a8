"""The predictive methods on real fits, where the fit gives an independent answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed.datasets import load_epil, load_penicillin, load_sleepstudy


@pytest.mark.parametrize(
    ("load", "formula", "options"),
    [
        (load_sleepstudy, "Reaction ~ Days + (Days | Subject)", {"reml": False}),
        (load_sleepstudy, "Reaction ~ Days", {"reml": False}),
        (load_epil, "y ~ lbase + (1 | subject)", {"family": "poisson", "n_quad": 25}),
        (load_epil, "y ~ lbase", {"family": "negative_binomial"}),
    ],
)
def test_marginal_densities_add_up_to_the_log_likelihood(load, formula, options):
    data = load()
    fitted = MixedRegressor(formula, **options).fit(data)
    total = fitted.log_predictive_density(data, effects="marginal").sum()
    assert total == pytest.approx(fitted.loglik_, abs=1e-5)


def test_giving_the_training_rows_changes_nothing_in_a_crossed_fit():
    data = load_penicillin()
    fitted = MixedRegressor("diameter ~ 1 + (1 | plate) + (1 | sample)", reml=False).fit(data)
    for method in (fitted.predict, fitted.predict_interval, fitted.log_predictive_density):
        assert_allclose(method(data, given=data), method(data), rtol=1e-7)
    whole = fitted.log_predictive_density(data.assign(all=0), by="all", effects="marginal")
    assert whole.item() == pytest.approx(fitted.loglik_)


def test_a_variance_at_zero_leaves_the_plain_regression(data):
    flat = data.assign(y=data.y - data.groupby("g").y.transform("mean"))
    fitted = MixedRegressor("y ~ 1 + (1 | g)", reml=False).fit(flat)
    assert fitted.singular_
    expected = stats.norm(0, flat.y.std(ddof=0)).logpdf(flat.y)
    for given in (None, flat[:8]):
        assert_allclose(fitted.log_predictive_density(flat, by=None, given=given), expected, 1e-5)
        assert_allclose(fitted.predict(flat, given=given), 0, atol=1e-6)
        assert np.isfinite(fitted.predict_interval(flat, given=given)).all()


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "y ~ x"])
def test_a_samplers_draws_fall_inside_its_intervals(data, formula):
    fitted = BayesianMixedRegressor(formula, random_state=0).fit(data)
    new = data[:4].assign(g=[0, 1, 9, None], x=[0, 1, 2, np.nan])
    draws, bounds = fitted.sample_y(new, 20_000, 0), fitted.predict_interval(new, 0.8)
    below = (draws[:3, None] < bounds[:3, :, None]).mean(axis=2)
    assert_allclose(below, [[0.1, 0.9]] * 3, atol=0.012)
    assert np.isnan(draws[3]).all()
    for rows in (new[:0], new[3:]):
        assert fitted.predict(rows).shape == (len(rows),)
        assert fitted.predict_interval(rows).shape == (len(rows), 2)
        assert fitted.sample_y(rows, 3).shape == (len(rows), 3)
        assert fitted.log_predictive_density(rows).isna().all()
