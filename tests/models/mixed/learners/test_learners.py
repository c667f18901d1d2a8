"""Learners with group effects, against linear mixed models and simulated truths."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmixed import (
    MixedClassifier,
    MixedRegressor,
    RandomEffectsClassifier,
    RandomEffectsRegressor,
    datasets,
    inference,
)
from skmixed.metrics import log_score, mixed_r2

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ONE = "y ~ (1 | g)"


def simulate(n_groups=200, size=10, *, between=False, seed=0):
    """Return training rows, more of their groups, and two sets of rows of other groups."""
    rng = np.random.default_rng(seed)
    known, unseen = np.arange(n_groups * size) % n_groups, n_groups + np.arange(2000)
    g = np.concatenate([known, known, unseen, unseen])
    x, w = rng.uniform(-2, 2, (2, len(g)))
    w = w[g] if between else w
    y = 2 * np.sin(2 * x) + w**2 + rng.normal(size=g.max() + 1)[g] + rng.normal(size=len(g))
    data = pd.DataFrame({"g": [f"g{each}" for each in g], "x": x, "w": w, "y": y})
    edges = np.cumsum([0, len(known), len(known), 2000, 2000])
    return [data[a:b] for a, b in itertools.pairwise(edges)]


def coverage(model, rows, **options):
    lower, upper = model.predict_interval(rows, **options).T
    return np.mean((lower <= rows["y"]) & (rows["y"] <= upper))


SMALL = simulate(30, 8)[0].assign(arm=lambda d: np.where(d["x"] > 0, "<b>", "a[1]"))


@pytest.mark.parametrize("between", [False, True])
def test_a_learner_that_interpolates_does_not_shrink_the_variances(between):
    train, known, unseen, earlier = simulate(between=between)
    model = RandomEffectsRegressor(DecisionTreeRegressor(), ONE, random_state=0).fit(train)
    sds = model.summary()["estimate"]
    # Both are 1, and a full tree copies one other row's noise.
    assert 0.85 < sds["sd(Intercept|g)"] < 1.3
    assert sds["sd(residual)"] == pytest.approx(2**0.5, rel=0.1)
    assert model.covariance_["g"].iloc[0, 0] == pytest.approx(sds["sd(Intercept|g)"] ** 2)
    for rows, options in [(known, {}), (unseen, {}), (unseen, {"given": earlier})]:
        assert 0.92 < coverage(model, rows, **options) < 0.98


def test_a_learner_that_memorises_groups_does_not_shrink_their_variance():
    rng = np.random.default_rng(1)
    g = np.arange(900) % 300
    data = pd.DataFrame({"g": g, "tag": rng.normal(size=300)[g]})
    data["y"] = rng.normal(size=300)[g] + rng.normal(size=900)
    model = RandomEffectsRegressor(DecisionTreeRegressor(random_state=0), ONE).fit(data)
    # An unseen group gets the mean of another's three rows: 1 + (1 + 1/3).
    assert model.covariance_["g"].iloc[0, 0] == pytest.approx(7 / 3, rel=0.25)


def test_boosting_comes_near_the_best_possible_error():
    train, known, *_ = simulate()
    learner = HistGradientBoostingRegressor(max_iter=40, learning_rate=0.2, max_leaf_nodes=8)
    model = RandomEffectsRegressor(learner, ONE).fit(train)
    assert np.mean((model.predict(known) - known["y"]) ** 2) < 1.12 * (1 + 1 / 11)
    assert model.n_fits_ == 2
    assert model.estimator_.get_params() == learner.get_params() and model.estimator_.n_iter_ == 40


@pytest.mark.parametrize("random", ["(1 | a) + (1 | b)", "(1 | a/c)", "(x | a)"])
def test_a_linear_learner_gives_the_linear_mixed_model(random):
    rng = np.random.default_rng(2)
    a, b, c = rng.integers([60, 40, 3], size=(3000, 3)).T
    level, slope = rng.normal(size=(2, 60))
    # x is confounded with the effects of a, so least squares would be far out.
    data = pd.DataFrame({"a": a, "b": b, "c": c, "x": 0.5 * level[a] + rng.normal(size=3000)})
    extra = {"(1 | a/c)": rng.normal(size=(60, 3))[a, c], "(x | a)": slope[a] * data["x"]}
    data["y"] = data["x"] + 2 * level[a] + extra.get(random, rng.normal(size=40)[b])
    data["y"] += rng.normal(size=3000)
    data = data[[name for name in data if name in f"xy{random}"]]
    plain = MixedRegressor(f"y ~ x + {random}").fit(data)
    model = RandomEffectsRegressor(LinearRegression(), f"y ~ {random}").fit(data)
    table, expected = model.summary(), plain.summary()
    assert abs(model.estimator_.coef_[0] - plain.fixed_effects_["x"]) < expected["se"]["x"]
    shared = table.index.intersection(expected.index)
    assert len(shared) == len(expected) - 2
    assert (abs(table["estimate"] - expected["estimate"]) / expected["se"])[shared].max() < 1
    assert np.std(model.predict(data) - plain.predict(data)) < 0.05


def test_predictions_are_the_learners_plus_the_effects():
    data = datasets.load_sleepstudy()
    model = RandomEffectsRegressor(LinearRegression(), "Reaction ~ . + (Days | Subject)").fit(data)
    assert model.estimator_.feature_names_in_.tolist() == ["Days"]
    fixed = model.estimator_.predict(model.learner_input(data))
    b = model.random_effects_["Subject"].loc[data["Subject"]].to_numpy()
    assert_allclose(model.predict(data), fixed + b[:, 0] + b[:, 1] * data["Days"])
    assert_allclose(model.predict(data[["Days"]], "marginal"), fixed)

    new, Z = data[:10].assign(Subject="new"), np.c_[np.ones(10), np.arange(10)]
    between = Z @ model.covariance_["Subject"].to_numpy() @ Z.T
    V = between + model.summary()["estimate"]["sd(residual)"] ** 2 * np.eye(10)
    expected = fixed[:10] + between @ np.linalg.solve(V, new["Reaction"] - fixed[:10])
    assert_allclose(model.predict(new, given=new), expected)
    density = stats.multivariate_normal(fixed[:10], V).logpdf(new["Reaction"])
    assert model.log_predictive_density(new).item() == pytest.approx(density)
    assert log_score(model, new) == pytest.approx(density / 10)


@pytest.mark.parametrize("learner", [LogisticRegression(C=1e4), LinearRegression()], ids=repr)
def test_a_linear_learner_of_classes_gives_the_logistic_mixed_model(learner):
    data = datasets.load_contraception().drop(columns="woman")
    plain = MixedClassifier("use ~ age + urban + livch + (1 | district)").fit(data)
    model = RandomEffectsClassifier(learner, "use ~ (1 | district)").fit(data)
    assert model.classes_.tolist() == ["N", "Y"]
    assert np.std(model.predict_proba(data) - plain.predict_proba(data)) < 0.015
    assert_allclose(model.covariance_["district"], plain.covariance_["district"], rtol=0.1)


@pytest.mark.parametrize(
    "learner",
    [RandomForestClassifier(15), KNeighborsClassifier(30), KNeighborsRegressor(60)],
    ids=repr,
)
def test_probabilities_are_calibrated_whatever_the_learner(learner):
    rng, (train, known, *_) = np.random.default_rng(3), simulate(100, 20)
    # Logistic noise makes the sd of the groups' effects about 0.85 in log-odds.
    train, known = (
        d.assign(y=d["y"] - 1.3 + rng.logistic(size=len(d)) > 0) for d in (train, known)
    )
    model = RandomEffectsClassifier(learner, ONE, random_state=0).fit(train)
    check = MixedClassifier("y ~ eta").fit(known.assign(eta=model.decision_function(known)))
    assert_allclose(check.fixed_effects_, [0, 1], atol=0.15)
    assert 0.6 < model.summary()["estimate"].item() < 1.1
    blind = model.log_predictive_density(known, by=None, effects="marginal")
    assert model.log_predictive_density(known, by=None).mean() > blind.mean()


def test_a_learner_that_gives_only_certainties_is_calibrated():
    rng, (train, known, *_) = np.random.default_rng(3), simulate(100, 20)
    train, known = (d.assign(y=d["y"] + rng.logistic(size=len(d)) > 1.3) for d in (train, known))
    model = RandomEffectsClassifier(DecisionTreeClassifier(), ONE, random_state=0).fit(train)
    p = model.predict_proba(known)[:, 1]
    for side in (p < 0.5, p > 0.5):
        assert known["y"][side].mean() == pytest.approx(p[side].mean(), abs=0.04)


def test_a_classifier_that_knows_nothing_leaves_the_intercept():
    data = datasets.load_contraception()[["use", "district", "age"]]
    model = RandomEffectsClassifier(DummyClassifier(), "use ~ (1 | district)").fit(data)
    plain = MixedClassifier("use ~ (1 | district)").fit(data)
    assert_allclose(model.predict_proba(data), plain.predict_proba(data), atol=2e-3)
    p = model.predict_proba(data[:1], "zero")[0, 1]
    assert special.logit(p) == pytest.approx(plain.intercept_[0], abs=0.01)


def test_the_fit_does_not_depend_on_the_order_or_the_form_of_the_rows():
    model = RandomEffectsRegressor(KNeighborsRegressor(), ONE)
    data = SMALL.drop(columns="arm")
    expected = clone(model).fit(data).predict(data)
    assert_allclose(clone(model).fit(data.sample(frac=1, random_state=0)).predict(data), expected)
    # The response stays hidden when it is both in X and passed as y.
    for formula in ("~ (1 | g)", ONE):
        apart = clone(model).set_params(formula=formula).fit(data, data["y"])
        assert_allclose(apart.predict(data[["w", "x", "g"]]), expected)
    array = np.c_[data["g"].str[1:].astype(int), data[["x", "w"]]]
    positional = RandomEffectsRegressor(Ridge(), "(1 | x0)").fit(array, data["y"].to_numpy())
    assert positional.estimator_.n_features_in_ == 2


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("learner", "columns"),
    [
        (HistGradientBoostingRegressor(max_iter=30, learning_rate=0.3), ["x", "w", "arm"]),
        (Ridge(), ["x", "w", "arm=<b>", "arm=a[1]"]),
        (
            make_pipeline(
                make_column_transformer(
                    (OneHotEncoder(), make_column_selector(dtype_exclude="number"))
                ),
                Ridge(),
            ),
            ["x", "w", "arm"],
        ),
    ],
    ids=["boosting", "ridge", "pipeline"],
)
def test_text_and_categories_reach_the_learner_in_a_form_that_it_takes(learner, columns, dtype):
    data = SMALL.astype({"arm": dtype})
    model = RandomEffectsRegressor(learner, ONE).fit(data)
    assert model.estimator_.feature_names_in_.tolist() == columns
    one = SMALL[5:6].astype({"arm": dtype})
    assert_allclose(model.predict(one), model.predict(data)[5])
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(data), model.predict(data))


def test_missing_values_are_the_learners_only_if_it_takes_them():
    data = SMALL.assign(x=SMALL["x"].mask(np.arange(len(SMALL)) < 3))
    trees = RandomEffectsRegressor(DecisionTreeRegressor(max_depth=3), ONE).fit(data)
    assert trees.n_obs_ == len(data) and np.isfinite(trees.predict(data)).all()
    with pytest.warns(UserWarning, match="Dropped 3 of 240 rows.*'x': 3"):
        ridge = RandomEffectsRegressor(Ridge(), ONE).fit(data)
    assert_array_equal(np.isnan(ridge.predict(data)), data["x"].isna())
    assert_allclose(ridge.predict(data[3:]), clone(ridge).fit(data[3:]).predict(data[3:]))


def test_weights_are_passed_on_or_else_repeat_the_rows():
    weights, data = 1 + np.arange(len(SMALL)) % 3, SMALL.drop(columns="arm")
    expected = MixedRegressor("y ~ x + w + (1 | g)").fit(data, sample_weight=weights)
    piped = make_pipeline(StandardScaler(), LinearRegression())
    model = RandomEffectsRegressor(piped, ONE).fit(data, sample_weight=weights)
    assert np.std(model.predict(data, "zero") - expected.predict(data, "zero")) < 0.05
    with config_context(enable_metadata_routing=True):
        asks = make_pipeline(FunctionTransformer(), LinearRegression())
        asks[-1].set_fit_request(sample_weight=True)
        routed = RandomEffectsRegressor(asks, ONE).fit(data, sample_weight=weights)
    assert_allclose(routed.predict(data), model.predict(data))
    model = RandomEffectsRegressor(KNeighborsRegressor(), ONE)
    assert model.fit(data, sample_weight=weights).estimator_.n_samples_fit_ == weights.sum()
    with pytest.raises(ValueError, match="KNeighborsRegressor takes no weights"):
        model.fit(data, sample_weight=weights / 2)


def test_a_search_reaches_the_learners_parameters():
    model = make_pipeline(FunctionTransformer(), RandomEffectsRegressor(KNeighborsRegressor(), ONE))
    name = "randomeffectsregressor__estimator__n_neighbors"
    search = GridSearchCV(model, {name: [1, 8]}, scoring=log_score, cv=2, error_score="raise")
    assert search.fit(SMALL[["g", "x", "w"]], SMALL["y"]).best_params_ == {name: 8}
    assert not hasattr(model[-1].estimator, "n_samples_fit_")


@pytest.mark.parametrize(
    ("learner", "formula", "message"),
    [
        (Ridge(), "y ~ x + (1 | g)", "only random terms.*'x'"),
        (Ridge(), "y ~ . - x + (1 | g)", "only random terms.*'x'"),
        (LogisticRegression(), ONE, "is a classifier"),
        (ONE, None, "must be a scikit-learn learner"),
        (Ridge, ONE, "must be a scikit-learn learner"),
        (Ridge(), "y ~ (1 | g) + (1 | h)", "no column 'h'"),
        (make_pipeline(OneHotEncoder(), Ridge()), ONE, "handle_unknown='ignore'"),
    ],
)
def test_mistakes_are_named(learner, formula, message):
    model = RandomEffectsRegressor(learner, formula)
    with pytest.raises(ValueError, match=message):
        model.fit(SMALL)
    assert not hasattr(model, "estimator_")


def test_what_a_learner_cannot_do_is_said():
    data, formula = datasets.load_sleepstudy(), "Reaction ~ (Days | Subject)"
    with pytest.warns(UserWarning, match="miss the coefficient of 'Days' by 10"):
        model = RandomEffectsRegressor(DummyRegressor(), formula).fit(data)
    plain = MixedRegressor("Reaction ~ Days + (Days | Subject)").fit(data)
    assert np.std(model.predict(data) - plain.predict(data)) < 1
    with pytest.raises(ValueError, match="none to test"):
        inference.anova(model, data)
    with pytest.raises(ValueError, match="held-out rows"):
        mixed_r2(model, data)
    with pytest.raises(ValueError, match="'day'"):
        RandomEffectsRegressor(Ridge(), ONE).fit(SMALL.assign(day=pd.to_datetime(SMALL.index)))
    with pytest.raises(ValueError, match="no column for the learner"):
        RandomEffectsRegressor(Ridge(), ONE).fit(SMALL[["y", "g"]])
    with pytest.warns(ConvergenceWarning, match="not settled after 1 round"):
        RandomEffectsRegressor(Ridge(), ONE, max_iter=1, tol=1e-9).fit(SMALL)


@pytest.mark.filterwarnings("ignore:Dropped|.*exactly:UserWarning")
@parametrize_with_checks(
    [RandomEffectsRegressor(Ridge()), RandomEffectsClassifier(LogisticRegression(tol=1e-10))]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)
