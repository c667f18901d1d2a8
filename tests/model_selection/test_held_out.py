"""What a search holds out, and what it does with a fit that fails."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut, cross_val_score

from skmixed import MixedRegressor
from skmixed.datasets import load_penicillin
from skmixed.model_selection import ClusterKFold, PriorSearchCV
from skmixed.priors import LKJ, InverseGamma
from tests.model_selection.test_search import DATA, by_hand, model

PLATES, CROSSED = load_penicillin(), "diameter ~ (1 | plate) + (1 | sample)"
PRIORS = {"default": None, "absurd": {"sample": InverseGamma(50, 5e5)}}
PLAIN = MixedRegressor("Reaction ~ Days + (1 | Subject)")
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:A prior conflicts"
)


def plain(**options):
    return PriorSearchCV(PLAIN, {"only": None}, **options)


def test_a_prior_on_a_factor_that_is_never_held_out_is_pointed_out():
    with pytest.warns(UserWarning, match=r"prior on 'sample'.*by=\['plate', 'sample'\]"):
        found = PriorSearchCV(model(CROSSED), PRIORS, cv=2).fit(PLATES)
    assert "No level of sample was held out" in found.verdict()


@pytest.mark.filterwarnings("error:The candidates differ")
@pytest.mark.parametrize(
    ("formula", "prior", "options"),
    [
        (CROSSED, {"plate": LKJ()}, {}),
        (CROSSED, LKJ(), {"holdout": "rows"}),
        ("diameter ~ (1 | plate/half)", LKJ(), {}),
    ],
)
def test_factors_that_are_judged_raise_no_alarm(formula, prior, options):
    data = PLATES.assign(half=PLATES["sample"].isin(["A", "B", "C"]))
    found = PriorSearchCV(model(formula), [None, prior], cv=2, **options).fit(data)
    assert "was held out" not in found.verdict()


def test_holding_out_each_factor_finds_the_absurd_prior():
    found = PriorSearchCV(model(CROSSED), PRIORS, cv=3, by=["plate", "sample"]).fit(PLATES)
    assert found.comparison_["trails"].to_dict() == {"default": False, "absurd": True}
    assert "24 levels of plate and 6 levels of sample" in found.verdict()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).pointwise_, found.pointwise_)


def test_scores_and_errors_add_up_over_factors():
    estimator, counts = MixedRegressor(CROSSED), {"plate": 7, "sample": 6}
    found = PriorSearchCV(estimator, {"only": None}, cv=7, by=list(counts)).fit(PLATES)
    parts = [
        by_hand(estimator, ClusterKFold(by, count).split(PLATES), PLATES, by).sort_index()
        for by, count in counts.items()
    ]
    assert_allclose(found.pointwise_["only"], pd.concat(parts))
    assert_allclose(found.comparison_["se"], sum(len(p) ** 0.5 * p.std() for p in parts))


@pytest.mark.parametrize("cv", [3, GroupKFold(3), LeaveOneGroupOut()])
def test_groups_make_the_folds(cv):
    sites = np.repeat(["x", "y", "z"], 60)
    expected = by_hand(PLAIN, LeaveOneGroupOut().split(DATA, groups=sites))
    assert_allclose(plain(cv=cv).fit(DATA, groups=sites).pointwise_["only"], expected)


def test_routed_groups_stay_with_the_outer_splitter():
    with sklearn.config_context(enable_metadata_routing=True):
        options = {"cv": GroupKFold(2), "params": {"groups": DATA.Subject}}
        found = cross_val_score(plain(cv=2), DATA, DATA.Reaction, **options)
        assert_allclose(found, cross_val_score(PLAIN, DATA, DATA.Reaction, **options))


@pytest.mark.parametrize("error_score", [np.nan, -np.inf, -1e4])
def test_a_failure_takes_the_error_score(error_score):
    search = PriorSearchCV(model(), {"bad": LKJ(-1), "good": None}, cv=2, error_score=error_score)
    with pytest.warns(FitFailedWarning, match=r"2 of 4 fits failed, under 'bad'.*eta must be"):
        table = search.fit(DATA).comparison_
    assert table["trails"].to_dict() == {"good": False, "bad": True}
    assert_allclose(table.loc["bad", "elpd"], 2 * error_score)
    assert "since the others failed. Fitting failed in some fold for 'bad'" in search.verdict()
    with pytest.raises(ValueError, match=r"Every candidate failed.*eta must be"):
        search.set_params(priors=[LKJ(-1)]).fit(DATA)


def test_a_fold_that_fails_for_all_favours_none():
    data = DATA.assign(lab=np.where(DATA.Subject == 309, "rare", np.where(DATA.Days % 2, "a", "b")))
    formulas = ["Reaction ~ lab", "Reaction ~ lab + Days"]
    search = PriorSearchCV(PLAIN, formulas, param="formula", cv=3, error_score=0, refit=False)
    with pytest.warns(FitFailedWarning, match=r"2 of 6 fits failed.*favours failure"):
        search.fit(data)
    assert ". 'Reaction ~ lab + Days' scored best." in search.verdict()
    assert "failed" not in search.verdict()
    assert len(search.estimates_.index.unique("prior")) == 2


@pytest.mark.parametrize(
    ("options", "groups", "message"),
    [
        ({"by": []}, None, "one or more different"),
        ({"by": ["Days", "Days"]}, None, "one or more different"),
        ({"by": ["auto", "Subject"]}, None, "twice"),
        ({"by": ["Days", "Subject"], "cv": KFold()}, None, "its own folds"),
        ({"by": ["Days", "Subject"]}, DATA.Days, "its own folds"),
        ({"error_score": "ignore"}, None, "'raise' or a number"),
        ({}, [1, 2], "one label for each"),
        ({"cv": ClusterKFold("Subject")}, DATA.Days, "Leave out groups"),
    ],
)
def test_refusals(options, groups, message):
    with pytest.raises(ValueError, match=message):
        plain(**options).fit(DATA, groups=groups)
