"""Linear fits keep their digits however small the noise is beside the effects, or else warn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from benchmarks import precision
from skmixed import BayesianMixedRegressor, DoublyRobustRegressor, MixedRegressor
from skmixed._models.mixed.engine.linalg import orthogonal


@pytest.mark.parametrize(("i", "design"), list(enumerate(precision.DESIGNS)))
@pytest.mark.parametrize("is_vast", [False, True])
def test_unbalanced_fits_match_extended_precision(i, design, is_vast):
    ratio = 1e8 if is_vast else [1e3, 1e-8, 1e5][i % 3]
    errors = precision.check(design, ratio, reml=i % 2 == 0, weighted=i % 4 < 2)[1].errors()
    assert max(errors.values()) < 1e-3, errors


def lines(noise, seed=0):
    """Return twelve balanced lines in a random order, and each line's own least-squares fit."""
    rng, t = np.random.default_rng(0), np.arange(6.0)
    y = rng.normal(2, 1, (12, 2)) @ [t**0, t] + rng.normal(0, noise, (12, 6))
    data = pd.DataFrame({"g": np.repeat(range(12), 6), "t": np.tile(t, 12), "y": y.ravel()})
    return data.sample(frac=1, random_state=seed), np.linalg.lstsq(np.vander(t, 2, True), y.T)


@pytest.mark.parametrize("noise", [1e-1, 1e-2, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("order", [0, 1])
def test_balanced_slopes_give_the_t_test_in_any_row_order(noise, order):
    data, (coef, squares, _, _) = lines(noise, order)
    table = MixedRegressor("y ~ t + (t | g)").fit(data).summary()
    assert_allclose(table.estimate[:2], coef.mean(axis=1), rtol=1e-6)
    assert_allclose(table.se[:2], coef.std(axis=1, ddof=1) / np.sqrt(12), rtol=1e-4)
    assert_allclose(table.df[:2], 11, rtol=1e-3)
    sigma = np.sqrt(squares.sum() / 48)
    assert_allclose(table.loc["sd(residual)", ["estimate", "se"]], [sigma, sigma / 96**0.5], 1e-4)


@pytest.mark.parametrize(("noise", "origin"), [(0, 0), (1e-13, 0), (0, 1e9)])
def test_noise_that_rounding_could_explain_is_an_exact_fit(noise, origin):
    data = lines(noise)[0]
    with pytest.warns(UserWarning, match="fits the response exactly"):
        MixedRegressor("y ~ t + (t | g)").fit(data.assign(y=data.y + origin))


def test_a_design_too_large_for_orthogonal_steps_is_right_or_warns(monkeypatch):
    monkeypatch.setattr(orthogonal, "_MOST_WORK", 0)
    for design in ("crossed", "nested"):
        errors = precision.check(design, 1e4)[1].errors()
        assert max(errors.values()) < 1e-3, errors
    with pytest.warns(ConvergenceWarning, match="rounding may have spoilt"):
        precision.check("crossed", 1e7)


def test_unseen_groups_densities_are_right_or_warn():
    for design, ratio in [("intercept", 1e8), ("slope", 1e5), ("nested", 1e5)]:
        model, dense = precision.check(design, ratio, reml=False)
        total = model.log_predictive_density(dense.data, effects="marginal").sum()
        assert total == pytest.approx(dense.loglik, abs=1e-3)
    model, dense = precision.check("slope", 1e8)
    with pytest.warns(UserWarning, match="rounding may have spoilt"):
        model.log_predictive_density(dense.data, effects="marginal")
    row, Z = dense.data[:3], np.vander(dense.data.t[:3], 2, True)
    sd = np.sqrt(np.diag(Z @ model.covariance_["g"].to_numpy() @ Z.T))
    expected = stats.norm(model.predict(row, effects="zero"), sd).logpdf(row.y)
    assert_allclose(model.log_predictive_density(row, by=None, effects="marginal"), expected)


def test_the_sampler_is_right_or_warns():
    model = BayesianMixedRegressor("y ~ t + (t | g)", random_state=0)
    data, (_, squares, _, _) = lines(1e-5)
    # With so little noise, the residual variance's posterior is inverse gamma on 48 df.
    variances = model.fit(data).draws_["sd(residual)"] ** 2
    assert variances.mean() == pytest.approx(squares.sum() / 46, rel=0.02, abs=0)
    with pytest.warns(ConvergenceWarning, match="rounding may have spoilt"):
        model.fit(lines(1e-6)[0])


@pytest.mark.parametrize("method", ["aipw", "br", "opt"])
def test_the_dropout_model_settles_as_the_noise_vanishes(method):
    rng, t = np.random.default_rng(0), np.arange(4)
    exact, noise = rng.normal(size=(60, 2)) @ [t**0, t], rng.normal(size=(60, 4))
    seen = (t < rng.integers(2, 7, 60)[:, None]).ravel()
    data = pd.DataFrame({"id": np.repeat(range(60), 4), "t": np.tile(t, 60)})
    model = DoublyRobustRegressor("y ~ t + (t | id)", visit="t", hazard="y", method=method)
    # Two visits then fix the last, so the answer is the complete data's.
    complete = [exact[:, -1].mean(), exact[:, -1].std() / np.sqrt(60)]
    for sd in (1e-3, 1e-5, 1e-8):
        table = model.fit(data.assign(y=(exact + sd * noise).ravel())[seen]).summary()
        assert_allclose(table[["estimate", "se"]].iloc[0], complete, rtol=0.02)
