import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from sklearn.model_selection import LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks.search import FORMULA, exact_scores, families, simulate
from skmixed import BayesianMixedRegressor
from skmixed._engine.sampling import importance
from skmixed.model_selection import PriorSearchCV, _posteriors
from skmixed.priors import CovariancePrior, HalfNormal, HuangWand, InverseGamma

MODEL = BayesianMixedRegressor(FORMULA, random_state=0)
SIX = simulate(6, 5, 1.2, seed=6)


def search(estimator, priors, data, **options):
    options = {"cv": LeaveOneGroupOut(), "refit": False} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return PriorSearchCV(estimator, dict(enumerate(priors)), **options).fit(data)


def errors(found, data, priors):
    return np.abs(found.comparison_["elpd"].sort_index() - exact_scores(data, priors).sum(axis=0))


@pytest.mark.parametrize(
    ("n_groups", "family", "within_folds"),
    [(27, "half-t", False), (6, "inverse-gamma", False), (6, "half-normal", True)],
)
def test_forty_priors_match_quadrature_from_few_fits(n_groups, family, within_folds, monkeypatch):
    data, priors = simulate(n_groups, 4, 1.2, seed=n_groups), families()[family]
    fits, fit = [], _posteriors._fit
    monkeypatch.setattr(_posteriors, "_fit", lambda *each: fits.append(1) or fit(*each))
    # A transformer is fitted again in each fold, so the fits to all rows cannot serve.
    estimator = make_pipeline(FunctionTransformer(), MODEL) if within_folds else MODEL
    found = search(estimator, priors, data)
    gaps = errors(found, data, priors)
    assert gaps.median() < 0.15 and gaps.max() < 1
    assert len(fits) < 40 * n_groups / 5 and found.comparison_["reused"].mean() > 0.8
    assert (found.comparison_["ess_bulk"] > 100).all()


class Spiked(CovariancePrior):
    """Log-normal about an sd of 1, and with these log odds about an sd of 0.002."""

    def __init__(self, log_odds):
        self.log_odds = log_odds

    def logpdf(self, matrix):
        x = np.log(matrix[0, 0])
        return np.logaddexp(-(x**2) / 8, self.log_odds - 2 * (x + 12.4) ** 2) - x


def test_a_peak_where_no_anchor_has_draws_is_found():
    data, priors = simulate(6, 4, 1.2, seed=1), [HuangWand(scale=3), HalfNormal(2), Spiked(30)]
    found = search(make_pipeline(FunctionTransformer(), MODEL), priors, data)
    assert errors(found, data, priors).max() < 0.5
    assert found.comparison_.loc[2, "reused"] == 0


def test_a_peak_that_only_one_fold_has_is_found():
    data = simulate(8, 6, 0.0, seed=2)
    data.loc[data["g"] == "g00", "y"] += 6
    priors = [HuangWand(scale=each) for each in (1e-3, 1e-2, 0.1, 1, 10)]
    found, exact = search(MODEL, priors, data), exact_scores(data, priors)
    # Without the outlying group its density rests on a rare tail, which any fit finds roughly.
    assert_allclose(found.pointwise_.sort_index(axis=1)[1:], exact[1:], atol=0.1)
    assert found.comparison_.loc[0, "reused"] < 1
    assert found.pointwise_.loc["g00", 0] < exact[0, 0] + 1


def test_auto_scales_come_from_each_folds_own_rows():
    data = SIX.assign(y=SIX["y"] + 3 * (SIX["g"] == "g00"))
    priors = [HalfNormal(1), HalfNormal(5), HalfNormal("auto")]
    found = search(MODEL, priors, data)
    assert found.comparison_.loc[2, "reused"] > 0.5
    for k, (name, _) in enumerate(data.groupby("g")):
        own = HalfNormal(2.5 * data.loc[data["g"] != name, "y"].std())
        assert abs(found.pointwise_.loc[name, 2] - exact_scores(data, [own])[k, 0]) < 0.15


def test_reweighted_priors_keep_their_estimates_and_their_conflicts():
    priors = {each: InverseGamma(50, each) for each in (5000, 5400, 5200, 5100, 50, 55)}
    with pytest.warns(UserWarning) as caught:
        found = PriorSearchCV(MODEL, priors, cv=3, refit=False).fit(SIX)
    (conflict,) = (str(each.message) for each in caught if "conflicts" in str(each.message))
    under = conflict.partition(", under")[2]
    assert "5200" in under and "5100" in under and "55" not in under
    with pytest.warns(UserWarning, match="conflicts"):
        own = BayesianMixedRegressor(FORMULA, prior=priors[5100], random_state=1).fit(SIX).summary()
    gaps = (found.estimates_.loc[5100] - own[found.estimates_.columns]).div(own["se"], axis=0)
    assert np.abs(gaps).max(axis=None) < 0.3


def test_scores_do_not_depend_on_workers_and_reuse_can_be_turned_off():
    priors, options = [HalfNormal(each) for each in (0.1, 1, 2, 3)], {"cv": 2, "holdout": "rows"}
    serial = search(MODEL, priors, SIX, **options)
    with joblib.parallel_config("threading"):
        pd.testing.assert_frame_equal(
            serial.pointwise_, search(MODEL, priors, SIX, n_jobs=2, **options).pointwise_
        )
    each = search(MODEL, priors, SIX, reuse=False, **options)
    assert serial.comparison_["reused"].any() and not each.comparison_["reused"].any()
    assert_allclose(serial.pointwise_[each.pointwise_.columns], each.pointwise_, atol=0.15)
    with pytest.raises(ValueError, match="reuse must be 'auto' or False"):
        search(MODEL, priors, SIX, reuse="always")


def test_smoothing_matches_arviz():
    logs = np.random.default_rng(0).normal(size=(3, 2000)) * [[0.3], [1], [2.5]]
    weights = importance.normalised(logs)[0]
    k = importance.smooth(weights)
    expected, expected_k = array_stats.psislw(-logs)
    assert_allclose(k, expected_k, atol=1e-6)
    assert_allclose(weights, np.exp(expected), rtol=1e-5)


def test_constants_of_overlapping_normals():
    means, sds = np.array([[0.0], [1.5], [4]]), np.array([[1.0], [2], [0.7]])
    draws = (means + sds * np.random.default_rng(0).normal(size=(3, 4000))).ravel()
    logs = -(((draws - means) / sds) ** 2) / 2
    assert_allclose(importance.log_constants(logs, np.zeros(3)), np.log(sds[:, 0]), atol=0.06)
    shift, overlap = importance.log_ratio((logs[1] - logs[0])[:8000], 4000)
    assert abs(shift - np.log(2)) < 3 / np.sqrt(overlap) < 0.1
