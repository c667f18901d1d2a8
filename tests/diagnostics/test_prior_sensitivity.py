"""Power-scaling against exactly scaled posteriors, and against ArviZ."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skmixed import BayesianMixedRegressor
from skmixed.diagnostics import _sensitivity, prior_sensitivity
from skmixed.priors import HalfNormal, Normal, Ridge
from tests.fitted_models import SAMPLERS, SHORT, SLEEP, fit_briefly, fitted


def distance(p, q):
    """The cumulative Jensen-Shannon distance between masses on an even grid, from either end."""

    def one_way(P, Q):
        middle = (P + Q) / 2
        divergence = special.rel_entr(P, middle) + special.rel_entr(Q, middle)
        return np.sqrt(divergence.sum() / np.log(2) / (P + Q).sum())

    return max(one_way(*np.cumsum(pair, axis=1)) for pair in ([p, q], [p[::-1], q[::-1]]))


def test_sensitivities_match_exactly_scaled_posteriors():
    y = np.array([1.2, 0.4, 2.9, 1.7, 2.2, 0.9])
    data = pd.DataFrame({"y": y})
    priors = {"coef_prior": Normal(0, 0.8), "dispersion_prior": HalfNormal(0.7)}
    model = BayesianMixedRegressor("y ~ 1", random_state=0, **priors).fit(data)
    found = prior_sensitivity(model, data)
    mu, sigma = np.meshgrid(
        *(np.linspace(*model.draws_[c].agg(["min", "max"]), 400) for c in model.draws_)
    )
    logs = {
        "prior": stats.norm.logpdf(mu, 0, 0.8) + stats.halfnorm.logpdf(sigma, scale=0.7),
        "likelihood": stats.norm.logpdf(y[:, None, None], mu, sigma).sum(axis=0),
    }
    for name, own in logs.items():
        base, scaled = (special.softmax(sum(logs.values()) + step * own) for step in (0, 0.01))
        exact = [distance(base.sum(axis=j), scaled.sum(axis=j)) / np.log2(1.01) for j in (0, 1)]
        assert_allclose(found[name], exact, rtol=0.15)
    assert (found["diagnosis"] == "potential prior-data conflict").all()


def test_arviz_agrees_and_weak_priors_raise_no_alarm():
    model, data = fitted("sleep")
    found, tree = prior_sensitivity(model, data), model.to_arviz(data)
    assert (found["diagnosis"] == "-").all()
    for name in ("prior", "likelihood"):
        if az.__version__.startswith("0."):
            theirs = az.psens(az.from_datatree(tree), component=name)
        else:
            theirs = az.psense(tree, group=name)
        assert_allclose(found[name], [theirs[row] for row in found.index], rtol=0.05, atol=0.001)


def test_a_shrinkage_scale_is_scaled_as_an_sd():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("yabc"))
    coef_prior = {"Intercept": Normal(0, 2), "slopes": Ridge(scale=5, df=4)}
    model = BayesianMixedRegressor("y ~ a + b + c", coef_prior=coef_prior, random_state=0)
    found = model.fit(data).to_arviz(data)["log_prior"]["coef_prior"].values.ravel()
    exact = stats.t.logpdf(np.exp(model._fit.parameters.scales[:, 0]), 4, scale=5) + np.log(2)
    assert_allclose(found, exact + stats.norm.logpdf(model.draws_["Intercept"], 0, 2))
    # Over its log, a prior that is all but flat in the sd would seem to drive the slopes.
    assert (prior_sensitivity(model, data)["prior"][["a", "b", "c"]] < 0.02).all()


def test_a_prior_that_outweighs_the_data_is_told_from_a_conflict():
    data = fitted("sleep")[1]
    model = BayesianMixedRegressor(SLEEP, coef_prior={"Days": Normal(10, 0.3)}, random_state=0)
    found = prior_sensitivity(model.fit(data), data.sample(frac=1, random_state=0))["diagnosis"]
    assert found.pop("Days") == "potential strong prior / weak likelihood"
    assert (found == "-").all()


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler(name):
    model, data = fitted(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With these draws, chance")
        found = prior_sensitivity(model, data)
    assert found.index.equals(model.summary().index)
    assert (found[["prior", "likelihood"]] > 0).all(axis=None)


def test_weights_count_as_repeated_rows_and_other_rows_are_refused():
    data, weights = fitted("sleep")[1], np.tile([1, 2], 90)
    model = fit_briefly(BayesianMixedRegressor(SLEEP, **SHORT), data, sample_weight=weights)
    pd.testing.assert_frame_equal(
        prior_sensitivity(model, data, sample_weight=weights),
        prior_sensitivity(model, data.loc[data.index.repeat(weights)]),
    )
    with pytest.raises(ValueError, match="rows that the model was fitted to"):
        prior_sensitivity(model, data)
    with pytest.raises(ValueError, match="needs posterior draws"):
        prior_sensitivity(fitted("sleep_ml")[0], data)


@pytest.mark.parametrize(
    ("spread", "warning", "diagnosis"),
    [(20, "chance alone", "too few draws to tell"), (500, "rest on a few draws", "unreliable")],
)
def test_noise_and_failed_weights_are_flagged(monkeypatch, spread, warning, diagnosis):
    model, data = fitted("sleep")
    logs = np.random.default_rng(0).normal(0, spread, (4, 1000))
    monkeypatch.setattr(_sensitivity.export, "log_prior", lambda *_: {"prior": logs})
    with pytest.warns(UserWarning, match=warning):
        found = prior_sensitivity(model, data)
    assert found["diagnosis"].str.contains(diagnosis).sum() >= 3
