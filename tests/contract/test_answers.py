"""Covariances, residuals, predictive sds, draws of the mean and unseen levels, in every model."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from skmixed.inference import hypothesis
from tests.contract import cases
from tests.contract.cases import ALL, READERS, WITH_DENSITY, each, fitted, means, trial

pytestmark = cases.strict
DATA = trial()
NEW = pd.concat([DATA[:3], DATA[-3:].assign(id=0)], ignore_index=True)
LEVELS = ["control", "high", "low"]


@each(ALL)
def test_hypotheses_follow_from_the_coefficients_and_their_covariance(case):
    model = fitted(case)
    coef, covariance = model.fixed_effects_, model.coef_covariance_
    assert list(covariance) == list(covariance.index) == list(coef.index)
    assert_allclose(np.diag(covariance), model.summary().se[coef.index] ** 2)
    a, b = coef.index[-2:]
    found = hypothesis(model, DATA.sample(frac=1, random_state=0), f"{a} - 2 * {b} = 1").summary()
    assert_allclose(found.estimate, coef[a] - 2 * coef[b] - 1)
    assert_allclose(found.se**2, [1, -2] @ covariance.loc[[a, b], [a, b]].to_numpy() @ [1, -2])
    with pytest.raises(ValueError, match="rows that the model was fitted to"):
        hypothesis(model, DATA[3:], f"{a} = 0")


@each(ALL)
def test_response_residuals_are_what_the_predictions_leave(case):
    model, data = fitted(case), DATA.assign(x=DATA.x.mask(DATA.index == 1))
    X, y = case.split(data)
    observed = (y == "yes") * 1.0 if case.is_classifier else y
    expected = observed - means(getattr(model, "outcome_model_", model), X)
    assert_allclose(model.residuals(data), expected)
    for kind in ("pearson", "quantile"):
        found = model.residuals(X, y, kind)
        assert (np.isnan(found) == np.isnan(expected)).all(axis=None)
        assert 0.6 < np.nanstd(found) < 1.2


@each([case for case in ALL if not case.is_classifier])
def test_the_sd_is_that_of_a_new_observation(case):
    model = fitted(case)
    mean, sd = model.predict(NEW, return_std=True)
    assert_allclose(mean, model.predict(NEW))
    ends = model.predict_interval(NEW, special.erf(np.sqrt(0.5)))
    assert_allclose(sd, np.ptp(ends, axis=-1) / 2, rtol=0.1)
    if case in WITH_DENSITY and case is not cases.SPLINE:
        assert_allclose(sd, model.sample_y(NEW, 4000, 0).std(axis=-1), rtol=0.05)


@each(WITH_DENSITY)
@pytest.mark.parametrize("effects", ["conditional", "marginal", "zero"])
def test_draws_of_the_mean_fill_its_interval(case, effects):
    model, rows = fitted(case), NEW.assign(id=[301, 302, 303, 1, 2, 3])
    draws = model.sample_mean(rows, 2000, 0, effects=effects)
    ends = model.predict_interval(rows, 0.6, "mean", effects=effects)
    inside = (ends[..., :1] <= draws) & (draws <= ends[..., 1:])
    assert_allclose(inside.mean(axis=-1), 0.6, atol=0.06)


@functools.cache
def averaging(name):
    case = next(case for case in ALL if case.name == name)
    return pickle.loads(pickle.dumps(case.make("x * arm", handle_unknown="average").fit(DATA)))


@each(READERS)
def test_an_unseen_level_gets_the_average_of_the_known_ones(case):
    model, unseen = averaging(case.name), NEW.assign(arm="other")
    link = special.logit if case.is_classifier else np.asarray
    each_level = [link(means(model, NEW.assign(arm=arm), effects="zero")) for arm in LEVELS]
    assert_allclose(link(means(model, unseen, effects="zero")), np.mean(each_level, axis=0))
    assert np.isfinite(model.predict_interval(unseen)).all()
    if case in WITH_DENSITY:
        assert np.isfinite(model.log_predictive_density(unseen)).all()
    with pytest.warns(UserWarning, match="differ only by"):
        model.predict(NEW.assign(arm="High"))
    with pytest.raises(ValueError, match="handle_unknown='average'"):
        fitted(case).predict(unseen)
    with pytest.raises(ValueError, match="handle_unknown must be"):
        case.make(handle_unknown="ignore").fit(DATA)
