"""Draws from the prior against the distributions that they should follow."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmixed import BayesianMixedClassifier, BayesianMixedRegressor, MixedRegressor
from skmixed.covariance import Structure
from skmixed.datasets import load_cbpp, load_sleepstudy
from skmixed.diagnostics import prior_predictive
from skmixed.priors import (
    R2D2,
    CoefficientPrior,
    CovariancePrior,
    HalfNormal,
    Horseshoe,
    InverseGamma,
    Normal,
    Ridge,
    StudentT,
)
from tests.fitted_models import SAMPLERS, SLEEP, fitted

DATA = load_sleepstudy()
STATED = {"prior": HalfNormal(2), "coef_prior": Normal(1, 3), "dispersion_prior": HalfNormal(1.5)}
PROPER = {"coef_prior": Normal(), "dispersion_prior": HalfNormal()}


def follows(values, law):
    return stats.kstest(values, law.cdf).pvalue > 0.001


def test_rows_have_the_moments_that_the_priors_imply():
    rows = pd.DataFrame({"x": [0.0, 1, 2, 1, 3, np.nan], "g": list("aaabbb")})
    model = BayesianMixedRegressor("y ~ x + (x | g)", **STATED)
    found = prior_predictive(model, rows, 20_000, 0)
    assert not hasattr(model, "draws_") and np.isnan(found.y[5]).all()
    Z = np.vander(rows["x"][:5], 2, True)
    same = rows["g"].to_numpy()[:5, None] == rows["g"].to_numpy()[:5]
    assert_allclose(found.y[:5].mean(axis=1), Z.sum(axis=1), atol=0.25)
    assert_allclose(np.cov(found.y[:5]), Z @ Z.T * (9 + 4 * same) + 2.25 * np.eye(5), rtol=0.1)
    assert follows(found.parameters["sd(x|g)"], stats.halfnorm(scale=2))
    assert follows(found.parameters["cor(Intercept,x|g)"], stats.uniform(-1, 2))


def test_each_data_set_goes_with_its_parameters():
    found = prior_predictive(BayesianMixedRegressor("Reaction ~ Days", **PROPER), DATA, 300, 0)
    draws = found.parameters
    means = draws["Intercept"].to_numpy() + np.outer(DATA["Days"], draws["Days"])
    assert follows(((found.y - means) / draws["sd(residual)"].to_numpy()).ravel(), stats.norm)
    # The intercept's "auto" prior acts at the mean predictor.
    centre = stats.norm(DATA["Reaction"].mean(), 2.5 * DATA["Reaction"].std())
    assert follows(means.mean(axis=0), centre)


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_has_the_summarys_labels(name):
    model, data = fitted(name)
    spare = clone(model).set_params(**PROPER if name in ("sleep", "joint") else {})
    found = prior_predictive(spare, data, 50, 0)
    assert list(found.parameters) == list(model.summary().index)
    assert found.y.shape == model.sample_y(data, 50).shape
    assert np.isfinite(found.parameters).all(axis=None) and not np.isnan(found.y).any()
    np.testing.assert_array_equal(found.y, prior_predictive(spare, data, 50, 0).y)


def test_the_domain_models_slopes_follow_their_hierarchy():
    model, data = fitted("domains")
    stated = {"prior": HalfNormal(0.5), "variance_prior": HalfNormal(1), "coef_prior": Normal(0, 1)}
    found = prior_predictive(clone(model).set_params(**stated), data, 2000, 0)
    draws = found.parameters
    for lower, upper, variance in [
        ("domain_slope[verbal]", "overall_slope", "var_slope_domain"),
        ("slope[wordc]", "domain_slope[verbal]", "var_slope_outcome"),
    ]:
        assert follows((draws[lower] - draws[upper]) / np.sqrt(draws[variance]), stats.norm)
    # The intercept, the covariate, the slope's three levels, and three person variances.
    assert_allclose(found.y[:, 0].var() / data["visual"].var(), 1 + 1 + 1.5 + 3, rtol=0.1)


def test_the_spline_models_curves_rise_and_its_knots_are_poisson():
    model, data = fitted("spline")
    draws = prior_predictive(model, data, 2000, 0).parameters
    assert_allclose((draws["n_knots(reported)"] == 0).mean(), np.exp(-1), atol=0.04)
    line = model.linear(model.formula, group="id", monotone="increasing")
    found = prior_predictive(line, data, 500, 0)
    draws, means = found.parameters, data.groupby("id").mean()
    slopes = draws["reported~me(measured)"]
    assert follows(slopes * means["measured"].std() / means["reported"].std(), stats.halfnorm(0, 2))
    spread = np.hypot(slopes * draws["sd(me(measured))"], draws["sd(reported~residual)"])
    centre = draws["reported~Intercept"] + slopes * draws["mean(me(measured))"]
    assert follows(((found.y[::3] - centre.to_numpy()) / spread.to_numpy()).ravel(), stats.norm)


def test_covariates_shift_the_true_values():
    model, data = fitted("spline")
    line = model.linear(model.formula, group="id", latent="arm", mean_prior=Normal(3, 0.1))
    found = prior_predictive(line, data.assign(arm=data["id"] % 2), 500, 0)
    draws, arm = found.parameters, (data["id"] % 2 == 1).to_numpy()
    gaps = found.y[arm].mean(axis=0) - found.y[~arm].mean(axis=0)
    expected = draws["reported~me(measured)"] * draws["me(measured)~arm"]
    assert_allclose(np.polyfit(expected, gaps, 1)[0], 1, atol=0.02)
    means = data.groupby("id")["measured"].mean()
    assert follows((draws["mean(me(measured))"] - means.mean()) / means.std(), stats.norm(3, 0.1))


def test_improper_priors_are_named():
    with pytest.raises(ValueError, match=r"proper.*Flat\(\).*Jeffreys\(\).*coef_prior=Normal"):
        prior_predictive(BayesianMixedRegressor(SLEEP), DATA)
    with pytest.raises(ValueError, match="needs a model with priors"):
        prior_predictive(MixedRegressor(SLEEP), DATA)


@pytest.mark.parametrize("formula", [SLEEP, "log(Reaction) ~ Days + (1 | Subject)", "~ Days"])
def test_the_response_is_needed_only_by_auto_scales(formula):
    stated = STATED | ({} if "|" in formula else {"prior": None})
    model, rows = BayesianMixedRegressor(formula, **stated), DATA.drop(columns="Reaction")
    given = {"X": DATA} if "|" in formula else {"X": rows, "y": DATA["Reaction"]}
    expected = prior_predictive(model, n_samples=5, random_state=0, **given).y
    for X in (rows, pl.DataFrame(rows.to_dict("list")), rows.assign(Reaction=np.nan)):
        assert_allclose(prior_predictive(model, X, 5, 0).y, expected)
    with pytest.raises(ValueError, match="'auto' scales of 'coef_prior' are taken from the resp"):
        prior_predictive(model.set_params(coef_prior=Normal()), rows)


def test_classes_and_counts_without_a_response():
    herds = load_cbpp().drop(columns="incidence")
    classes = prior_predictive(BayesianMixedClassifier("y ~ period + (1 | herd)"), herds, 9, 0).y
    assert {*classes.ravel()} == {0, 1}
    model = BayesianMixedRegressor("cbind(y, size - y) ~ 1", family="binomial")
    found = prior_predictive(model, herds, 200, 0)
    rates = special.expit(found.parameters["Intercept"])
    assert_allclose(found.y.sum(axis=0) / herds["size"].sum(), rates, atol=0.07)
    with pytest.raises(ValueError, match="trials are read from 'y', 'z'"):
        prior_predictive(model.set_params(formula="cbind(y, z) ~ 1"), herds)
    with pytest.raises(ValueError, match=r"standardised scale.*lacks 'visual'"):
        prior_predictive(fitted("domains")[0], fitted("domains")[1].drop(columns="visual"))


def test_a_pipeline_is_fitted_on_a_copy():
    scale = ColumnTransformer(
        [("days", StandardScaler(), ["Days"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    model = BayesianMixedRegressor(SLEEP, **STATED)
    scaled = DATA.assign(Days=stats.zscore(DATA["Days"]))
    for X in (DATA, DATA.drop(columns="Reaction")):
        found = prior_predictive(make_pipeline(scale, model), X, 5, 0)
        assert_allclose(found.y, prior_predictive(model, scaled, 5, 0).y)
    assert not hasattr(scale, "transformers_")


@pytest.mark.parametrize("prior", [Ridge(), Horseshoe(), R2D2()])
def test_shrinkage_priors_allow_more_columns_than_rows(prior):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 31))).add_prefix("x")
    priors = {"Intercept": StudentT(4, 1, 2), "slopes": prior}
    model = BayesianMixedRegressor("x0 ~ .", coef_prior=priors, dispersion_prior=InverseGamma(3, 2))
    draws = prior_predictive(model, wide, 1000, 0).parameters
    assert draws.shape == (1000, 32) and follows(draws["Intercept"], stats.t(4, 1, 2))
    # The slopes share a scale.
    assert stats.spearmanr(draws["x1"].abs(), draws["x2"].abs()).statistic > 0.08


class Wishart(CovariancePrior):
    def __init__(self, rate=0.5):
        self.rate = rate

    def logpdf(self, matrix):
        return -self.rate * np.trace(matrix)


class Laplace(CoefficientPrior):
    def logpdf(self, values):
        return -np.abs(values - 100) / 5


def test_a_users_density_is_sampled_or_found_improper():
    model = BayesianMixedRegressor(SLEEP, **STATED | {"prior": Wishart(), "coef_prior": Laplace()})
    draws = prior_predictive(model, DATA, 600, 0).parameters
    assert follows(draws["Days"], stats.laplace(100, 5))
    assert follows(draws["sd(Days|Subject)"], stats.chi(3))
    assert follows(draws["sd(Intercept|Subject)"], stats.chi(3))
    assert follows(draws["cor(Intercept,Days|Subject)"], stats.uniform(-1, 2))
    with pytest.raises(ValueError, match=r"Wishart\(rate=0\) is improper"):
        prior_predictive(model.set_params(prior__rate=0), DATA)


class AR1(Structure):
    shares_sd = True

    def size(self, k):
        return 1

    def correlation(self, theta, k):
        return np.tanh(theta[0]) ** np.abs(np.subtract.outer(range(k), range(k)))


def test_a_structure_has_uniform_correlations():
    rows = pd.DataFrame({"f": list("abc") * 100, "g": np.arange(300) // 3})
    model = BayesianMixedRegressor("y ~ own(0 + f | g)", context={"own": AR1()}, **STATED)
    found = prior_predictive(model.set_params(dispersion_prior=HalfNormal(1e-3)), rows, 300, 0)
    _, sds, correlations, _ = found.parameters.to_numpy().T
    assert follows(sds, stats.halfnorm(scale=2)) and follows(correlations, stats.uniform(-1, 2))
    seen = [np.corrcoef(each[::3], each[2::3])[0, 1] for each in found.y.T]
    assert np.mean(np.abs(seen - correlations**2)) < 0.1
