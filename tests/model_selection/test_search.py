import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skmixed import (
    BayesianMixedClassifier,
    BayesianMixedRegressor,
    BayesianMultivariateMixedRegressor,
    DomainNestedRegressor,
    MixedRegressor,
    priors,
)
from skmixed.datasets import load_cbpp, load_epil, load_holzinger, load_penicillin, load_sleepstudy
from skmixed.metrics import log_score
from skmixed.model_selection import ClusterKFold, PriorSearchCV
from skmixed.priors import LKJ, CovariancePrior, Flat, HuangWand, InverseWishart, Normal
from tests.cases import load_reference

DATA = load_sleepstudy()
FORMULA = "Reaction ~ Days + (Days | Subject)"
WEAK = {"weak": HuangWand()}
PRIORS = {"tight": InverseWishart(50, 1), **WEAK}
# Most tests compare two routes to the same short run.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SHORT = {"n_draws": 40, "n_warmup": 100, "n_chains": 2, "random_state": 0}


def model(formula=FORMULA, **options):
    return BayesianMixedRegressor(formula, **SHORT | options)


def search(estimator=None, candidates=WEAK, **options):
    return PriorSearchCV(
        model() if estimator is None else estimator, candidates, **{"cv": 3} | options
    )


def by_hand(estimator, splits, data=DATA, by="auto"):
    return pd.concat(
        clone(estimator).fit(data.iloc[train]).log_predictive_density(data.iloc[test], by=by)
        for train, test in splits
    )


def same_scores(left, right):
    assert_allclose(left.pointwise_["weak"], right.pointwise_["weak"], rtol=1e-6)


@pytest.fixture(scope="module")
def fitted():
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        return search(candidates=PRIORS).fit(DATA)


def test_leave_one_group_out_matches_the_reference():
    reference = load_reference("prior-cv")
    candidates = {
        name: getattr(priors, each.pop("kind"))(**each)
        for name, each in reference["priors"].items()
    }
    estimator = BayesianMixedRegressor(reference["formula"], random_state=0)
    found = PriorSearchCV(estimator, candidates, cv=LeaveOneGroupOut(), refit=False).fit(DATA)
    for name, expected in reference["expected"].items():
        assert_allclose(found.comparison_.loc[name, "elpd"], expected["elpd"], atol=1.0)
        assert_allclose(found.comparison_.loc[name, "se"], expected["se"], atol=1.0)
        assert_allclose(found.pointwise_[name], list(expected["by_group"].values()), atol=0.5)
    assert found.comparison_.index[-1] == "inverse_wishart"
    assert not hasattr(found, "predict")


def test_the_table_is_what_a_loop_over_folds_gives(fitted):
    splits = list(ClusterKFold("Subject", 3).split(DATA))
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        tight, weak = (by_hand(model(prior=each), splits).sort_index() for each in PRIORS.values())
    table = fitted.comparison_
    assert list(table.index) == ["weak", "tight"]
    assert list(table)[:7] == [
        "elpd",
        "se",
        "elpd_diff",
        "se_diff",
        "r_hat",
        "ess_bulk",
        "fit_time",
    ]
    assert_allclose(table["elpd"], [weak.sum(), tight.sum()])
    assert_allclose(table["se"], np.sqrt(18) * np.array([weak.std(), tight.std()]))
    assert_allclose(table["elpd_diff"], [0, (tight - weak).sum()])
    assert_allclose(table["se_diff"], [0, np.sqrt(18) * (tight - weak).std()])
    assert list(fitted.pointwise_.index) == list(weak.index)
    assert fitted.best_prior_ == HuangWand()


def test_the_best_prior_is_refitted(fitted):
    best = model(prior=HuangWand()).fit(DATA)
    for each in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert_array_equal(each.predict(DATA, effects="zero"), best.predict(DATA, effects="zero"))
        assert_array_equal(each.predict_interval(DATA, 0.5), best.predict_interval(DATA, 0.5))
        assert_array_equal(each.sample_y(DATA, 2, 0), best.sample_y(DATA, 2, 0))
        assert_array_equal(each.log_predictive_density(DATA), best.log_predictive_density(DATA))
        assert each.score(DATA) == best.score(DATA)
        assert log_score(each, DATA) == log_score(best, DATA)
        assert each.comparison_.equals(fitted.comparison_)
    assert b"pandas" not in pickle.dumps(fitted)
    assert not hasattr(fitted, "predict_proba")
    with pytest.raises(NotFittedError):
        clone(fitted).predict(DATA)


def test_splitters_and_repeats(fitted):
    splits = list(ClusterKFold("Subject", 3).split(DATA))
    for cv in (ClusterKFold("Subject", 3), splits, splits * 2):
        same_scores(search(cv=cv, refit=False).fit(DATA), fitted)
    found = search(cv=GroupKFold(2), refit=False).fit(DATA)
    expected = by_hand(model(), GroupKFold(2).split(DATA, groups=DATA.Subject))
    assert_allclose(found.pointwise_["weak"], expected.sort_index())


@pytest.mark.parametrize(
    ("options", "splitter"),
    [
        ({"holdout": "rows"}, ClusterKFold("Subject", 3, holdout="rows")),
        ({"cv": KFold(3, shuffle=True, random_state=0)}, KFold(3, shuffle=True, random_state=0)),
    ],
)
def test_held_out_rows_are_totalled_by_group(options, splitter):
    expected = by_hand(model(), splitter.split(DATA)).groupby(level=0).sum()
    assert_allclose(search(**options).fit(DATA).pointwise_["weak"], expected)


def test_rows_can_be_scored_one_by_one():
    expected = by_hand(model(), ClusterKFold("Subject", 3).split(DATA), by=None)
    found = search(by=None).fit(DATA).pointwise_["weak"]
    assert len(found) == 18
    assert_allclose(found.sum(), expected.sum())


def test_a_model_without_groups_and_another_parameter():
    candidates = [Flat(), Normal(0, 1)]
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        found = search(model("Reaction ~ Days"), candidates, param="coef_prior").fit(DATA)
    assert list(found.comparison_.index) == [repr(each) for each in candidates]
    assert len(found.pointwise_) == 180


def test_the_seed_shuffles_the_folds_and_seeds_the_model():
    unseeded = model(random_state=None)
    first, again, other = (search(unseeded, random_state=seed).fit(DATA) for seed in (1, 1, 2))
    same_scores(first, again)
    assert_array_equal(first.predict(DATA), again.predict(DATA))
    assert not np.allclose(first.pointwise_, other.pointwise_)


def test_containers(fitted):
    same_scores(search().fit(pl.DataFrame(DATA.to_dict("list"))), fitted)
    same_scores(search().fit(DATA.set_index(np.zeros(180))), fitted)
    same_scores(search().fit(DATA[["Days", "Subject"]], DATA.Reaction.tolist()), fitted)
    array = DATA[["Days", "Subject"]].to_numpy()
    same_scores(search(model("x0 + (x0 | x1)")).fit(array, DATA.Reaction), fitted)


@pytest.mark.parametrize("holdout", ["groups", "rows"])
def test_missing_responses_and_labels_are_removed_rows(holdout):
    holed = DATA.astype({"Subject": float})
    holed.loc[[*range(10), 25, 47], "Reaction"] = np.nan
    holed.loc[[60, 71], "Subject"] = np.nan
    with pytest.warns(UserWarning) as caught:
        found = search(holdout=holdout).fit(holed)
    messages = [str(each.message) for each in caught]
    assert sum("Dropped 2 of 180" in each for each in messages) == 1
    assert sum("Dropped" in each for each in messages) == 1
    assert len(found.pointwise_) == 17
    same_scores(found, search(holdout=holdout).fit(holed.dropna()))


def test_rows_with_a_missing_predictor_are_left_out():
    holed = DATA.assign(Days=DATA.Days.where(DATA.Days != 4))
    with pytest.warns(UserWarning, match="missing"):
        found = search().fit(holed)
    same_scores(found, search().fit(holed.dropna()))


def test_weights_are_repeated_rows():
    weight = np.tile([2, 1, 0, 1, 1, 3, 1, 1, 0, 1], 18) * (DATA.Subject != 308).to_numpy()
    found = search().fit(DATA, sample_weight=weight)
    repeated = DATA.loc[DATA.index.repeat(weight)]
    for _, test in ClusterKFold("Subject", 3).split(repeated):
        train = ~DATA.Subject.isin(repeated.Subject.iloc[test])
        fit = model().fit(DATA[train], sample_weight=weight[train])
        expected = fit.log_predictive_density(repeated.iloc[test])
        assert_allclose(found.pointwise_["weak"][expected.index], expected)
    assert len(found.pointwise_) == 17


def test_nested_interacting_and_crossed_factors():
    data = DATA.assign(site=np.arange(180) // 30, seat=np.arange(180) // 10 % 3)
    nested = search(model("Reaction ~ Days + (1 | site/seat)")).fit(data)
    assert list(nested.pointwise_.index) == list(range(6))
    joint = search(model("Reaction ~ Days + (Days | site:seat)")).fit(data)
    same_scores(joint, search().fit(data))
    crossed = search(model("diameter ~ (1 | plate) + (1 | sample)")).fit(load_penicillin())
    assert crossed.pointwise_.shape == (24, 1)


def hide_response(X):
    assert "Reaction" not in X
    return X


@pytest.mark.parametrize("left", ["Reaction", "log(Reaction)"])
def test_a_pipeline_never_sees_the_response(left):
    estimator = model(f"{left} ~ Days + (Days | Subject)")
    found = search(make_pipeline(FunctionTransformer(hide_response), estimator)).fit(DATA)
    plain = search(estimator).fit(DATA)
    same_scores(found, plain)
    assert_allclose(found.predict(DATA), plain.predict(DATA))
    assert_allclose(found.best_estimator_.predict(DATA[["Days", "Subject"]]), plain.predict(DATA))
    assert_allclose(found.score(DATA), plain.score(DATA))
    assert_allclose(log_score(found, DATA), log_score(plain, DATA))


def test_transformers_are_fitted_within_each_fold():
    scale = make_column_transformer(
        (StandardScaler(), ["Days", "Subject"]), verbose_feature_names_out=False
    ).set_output(transform="pandas")
    data = DATA[DATA.Days <= DATA.Subject % 7 + 3]
    found = search(make_pipeline(scale, model())).fit(data)
    total = 0.0
    for train, test in ClusterKFold("Subject", 3).split(data):
        pipeline = clone(make_pipeline(scale, model()))
        pipeline.fit(data.iloc[train], data.Reaction.iloc[train])
        total += len(test) * log_score(pipeline, data.iloc[test], data.Reaction.iloc[test])
    assert_allclose(found.comparison_.loc["weak", "elpd"], total)
    assert len(found.pointwise_) == 18


@pytest.mark.parametrize(
    ("estimator", "data", "column"),
    [
        (model("y ~ trt + (1 | subject)", family="poisson"), load_epil(), "subject"),
        (
            model("cbind(incidence, size - incidence) ~ period + (1 | herd)", family="binomial"),
            load_cbpp(),
            "herd",
        ),
        (
            BayesianMixedClassifier("slow ~ Days + (1 | Subject)", **SHORT),
            DATA.assign(slow=np.where(DATA.Reaction > 300, "yes", "no")),
            "Subject",
        ),
        (
            BayesianMultivariateMixedRegressor(
                ["Reaction ~ Days + (1 | Subject)", "lapses ~ Days + (1 | Subject)"],
                family=["gaussian", "poisson"],
                **SHORT,
            ),
            DATA.assign(lapses=np.random.default_rng(0).poisson(DATA.Reaction / 50)),
            "Subject",
        ),
    ],
    ids=["poisson", "binomial", "classifier", "multivariate"],
)
def test_other_families(estimator, data, column):
    found = search(make_pipeline(FunctionTransformer(), estimator)).fit(data)
    expected = by_hand(estimator, ClusterKFold(column, 3).split(data), data)
    assert_allclose(found.pointwise_["weak"], expected.sort_index())
    assert is_classifier(found) == is_classifier(estimator) == hasattr(found, "predict_proba")


def test_a_model_whose_rows_are_persons():
    data, domains = load_holzinger(), {"space": ["visual", "cubes"], "words": ["wordc", "wordm"]}
    estimator = DomainNestedRegressor("Gender", domains=domains, exposure="age", **SHORT)
    found = search(make_pipeline(FunctionTransformer(), estimator), {"default": None}).fit(data)
    splits = ClusterKFold("row", 3).split({"row": np.arange(len(data))})
    assert_allclose(found.pointwise_["default"], by_hand(estimator, splits, data).sort_index())


def test_warnings_arrive_once_and_nothing_is_printed(capsys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        search(model(n_draws=30)).fit(DATA)
    assert [each.category for each in caught] == [ConvergenceWarning]
    assert "4 of 4 fits" in str(caught[0].message)
    assert capsys.readouterr() == ("", "")
    search(verbose=True).fit(DATA)
    assert "3/3" in capsys.readouterr().err


def test_a_bad_prior_fails_before_any_full_fit():
    calls = []

    class Counted(CovariancePrior):
        def logpdf(self, matrix):
            calls.append(1)
            return -np.sqrt(np.trace(matrix)) / 50

    failing = search(model(n_draws=5000), [Counted(), LKJ(eta=-1)])
    with pytest.raises(ValueError, match="eta must be a positive"):
        failing.fit(DATA)
    assert 0 < len(calls) < 5000
    assert not hasattr(failing, "comparison_")


def test_a_level_that_one_fold_lacks_is_explained():
    data = DATA.assign(lab=np.where(DATA.Subject == 309, "rare", np.where(DATA.Days % 2, "a", "b")))
    with pytest.raises(ValueError, match=r"(?s)rare.*fold 2 of 3.*merge that level"):
        search(model("Reaction ~ lab + (1 | Subject)")).fit(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": []}, "not empty"),
        ({"candidates": HuangWand()}, "list of priors"),
        ({"candidates": [LKJ(), LKJ()]}, "twice"),
        ({"candidates": ["lkj"]}, "covariance prior"),
        ({"param": "priors"}, "coef_prior"),
        ({"estimator": MixedRegressor(FORMULA)}, "Bayesian estimator"),
        ({"estimator": Ridge()}, "no log_predictive_density"),
        ({"by": "subject"}, "Did you mean 'Subject'"),
        ({"cv": 1}, "at least 2"),
        ({"cv": 19}, "there are 18"),
        ({"cv": KFold(), "holdout": "rows"}, "no effect"),
        ({"cv": [(np.arange(100), np.arange(90, 180))]}, "both the training and the test"),
        ({"holdout": "subjects"}, "holdout"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        search(**options).fit(DATA)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(k - n) ~ Days + n + (1 | Subject)", "gaussian"),
        ("cbind(k, n - k) ~ Days + (1 | Subject)", "binomial"),
    ],
)
def test_a_column_of_the_left_side_reaches_predictions_around_the_pipeline(formula, family):
    data = load_sleepstudy().eval("k = Reaction // 50").assign(n=10 + np.arange(180) % 3)
    model = BayesianMixedRegressor(formula, family=family, **SHORT)
    double = FunctionTransformer(lambda X: X.assign(Days=2 * X["Days"]))
    search = PriorSearchCV(make_pipeline(double, model), [HuangWand()], cv=2).fit(data)
    new = data.drop(columns="k")
    expected = search.best_estimator_[-1].predict_interval(double.transform(new))
    assert_array_equal(search.predict_interval(new), expected)
