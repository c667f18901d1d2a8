"""Scores are compared on one scale, or not at all."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_validate

from skmixed import BayesianMixedRegressor, MixedRegressor, MultivariateMixedRegressor
from skmixed.datasets import load_sleepstudy
from skmixed.metrics import log_score, loo
from skmixed.model_selection import ClusterKFold, PriorSearchCV

DATA = load_sleepstudy().eval("k = Reaction // 20").assign(other=np.sin(np.arange(180)) + 2)
RIGHT = " ~ Days + (1 | Subject)"
LOGS = np.log(DATA.Reaction).groupby(DATA.Subject).sum()


def scores(*lefts, weights=None, **options):
    formulas = {left: left + RIGHT for left in lefts}
    search = PriorSearchCV(MixedRegressor(), formulas, param="formula", cv=3, **options)
    return search.fit(DATA, sample_weight=weights).pointwise_


@pytest.mark.parametrize("options", [{}, {"by": None}, {"holdout": "rows"}])
def test_left_sides_that_differ_are_taken_to_their_column(options):
    lefts = "Reaction", "log(Reaction)", "I(Reaction / 1000)", "I(Reaction - 3 * Days)"
    found = scores(*lefts, **options)
    assert_allclose(found[lefts[1]], scores(lefts[1], **options)[lefts[1]] - LOGS)
    assert_allclose(found[list(lefts[2:])], found[[lefts[0]] * 2], 1e-6)


def test_outcomes_are_matched_in_any_order():
    formulas = {
        "plain": ["Reaction" + RIGHT, "other" + RIGHT],
        "scaled": ["I(other * 10)" + RIGHT, "I(Reaction / 1000)" + RIGHT],
    }
    model = MultivariateMixedRegressor(formulas["plain"])
    found = PriorSearchCV(model, formulas, param="formula", cv=2).fit(DATA).pointwise_
    assert_allclose(found["scaled"], found["plain"], 1e-4)


@pytest.mark.filterwarnings("ignore:.*several columns")
@pytest.mark.parametrize("left", ["other", "round(Reaction)", "log(Reaction / other)"])
def test_other_left_sides_are_refused(left):
    with pytest.raises(ValueError, match=r"density of 'Reaction'.*cannot be compared"):
        scores("Reaction", left)


def test_a_probability_is_not_compared_with_a_density():
    search = PriorSearchCV(MixedRegressor("k" + RIGHT), ["gaussian", "poisson"], param="family")
    with pytest.raises(ValueError, match=r"density of 'k'.*probability of 'k'"):
        search.fit(DATA)


def test_fractional_weights_reach_the_fits_and_the_scores():
    weights, lefts = 0.25 + DATA.Days.to_numpy() / 4, ("Reaction", "log(Reaction)")
    found = scores(*lefts, weights=weights)
    with sklearn.config_context(enable_metadata_routing=True):
        for left in lefts:
            model = MixedRegressor(left + RIGHT).set_fit_request(sample_weight=True)
            options = {"cv": ClusterKFold("Subject", 3), "params": {"sample_weight": weights}}
            expected = cross_validate(model, DATA, scoring=log_score, **options)["test_score"]
            assert_allclose(found[left].sum() / weights.sum(), expected.mean())


def test_routed_weights_reach_a_search_and_its_score():
    weights, search = 1 + DATA.Days % 3, PriorSearchCV(MixedRegressor("Reaction" + RIGHT), [None])
    cv = ClusterKFold("Subject", 2)
    expected = cross_validate(search, DATA.loc[DATA.index.repeat(weights)], cv=cv)["test_score"]
    with sklearn.config_context(enable_metadata_routing=True):
        search.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        found = cross_validate(search, DATA, cv=cv, params={"sample_weight": weights})
    assert_allclose(found["test_score"], expected, 1e-5)


@pytest.mark.filterwarnings("ignore")
def test_loo_adds_the_jacobian_of_the_rows_in_use():
    data = DATA.assign(Days=DATA.Days.mask((DATA.Days == 2) | (DATA.Subject == 309)))[::-1]
    model = BayesianMixedRegressor("log(Reaction)" + RIGHT, n_draws=50, random_state=0).fit(data)
    logs = np.log(data.dropna().Reaction)
    for by, expected in ((None, logs), ("auto", logs.groupby(data.Subject).sum())):
        gap = loo(model, data, by=by).pointwise - loo(model, data, by=by, jacobian=True).pointwise
        assert_allclose(gap, expected)
