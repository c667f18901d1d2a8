"""`coef_` lines up with the columns of X, or selectors get importances that do."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import RFE, RFECV, SelectFromModel

import skmixed
from skmixed import MixedClassifier, MixedRegressor, MultivariateMixedRegressor

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(120, 3)), columns=["x", "noise", "a b"])
DATA = DATA.assign(g=np.arange(120) // 6, f=np.tile(list("pqr"), 40), t=np.arange(120) % 6)
Y = (3 * DATA.x + RNG.normal(size=20)[DATA.g] + RNG.normal(size=120)).rename("y")
BOTH = pd.DataFrame({"y": Y, "z": 1000 * (DATA.x + RNG.normal(size=120))})
CHAINS = {"n_draws": 20, "n_warmup": 30, "n_chains": 1, "random_state": 0}


def best(model, X, y, **options):
    selector = SelectFromModel(model, max_features=1, threshold=0, **options)
    return selector.fit(X, y).get_feature_names_out().tolist()


def test_own_columns_come_in_the_order_of_x():
    X = DATA[["x", "noise", "a b"]]
    expected = np.linalg.lstsq(X.assign(one=1), Y)[0][:3]
    assert_allclose(MixedRegressor("y ~ `a b` + noise + x").fit(X, Y).coef_, expected)
    assert_allclose(MixedRegressor("x2 + x0 + x1").fit(X.to_numpy(), Y).coef_, expected)
    model = MixedClassifier("noise + `a b` + x").fit(X, Y > 0)
    assert_allclose(X @ model.coef_[0] + model.intercept_, model.decision_function(X), 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_aliased_column_keeps_its_place():
    X = np.column_stack([np.ones(120), DATA.noise, 2 * DATA.noise, DATA.x])
    model = MixedRegressor().fit(X, Y)
    assert_allclose(X @ model.coef_ + model.intercept_, model.predict(X))
    assert_array_equal(
        RFE(MixedRegressor(), n_features_to_select=1).fit(X, Y).support_, [0, 0, 0, 1]
    )


@pytest.mark.parametrize(
    ("model", "columns", "y"),
    [
        (MixedRegressor("noise + I(noise^2) + x + (1 | g)"), ["x", "noise", "g"], Y),
        (MixedRegressor("noise + scale(x)"), ["x", "noise"], Y),
        (MixedRegressor("f + x"), ["x", "f", "noise"], Y),
        (MixedClassifier("noise + x + (1 | g)"), ["g", "x", "noise"], Y > 0),
        (
            MultivariateMixedRegressor(["y ~ noise + x + (1 | g)", "z ~ x + (1 | g)"]),
            ["x", "noise", "g"],
            BOTH,
        ),
        (
            skmixed.DomainNestedRegressor(
                "scale(x)", domains={"d": ["y", "z"]}, exposure="noise", **CHAINS
            ),
            ["x", "noise"],
            BOTH,
        ),
        (
            skmixed.MeasurementErrorSplineRegressor(
                "y ~ me(x) + noise", group="g", max_knots=0, **CHAINS
            ),
            ["noise", "x", "g"],
            Y,
        ),
        (
            skmixed.DoublyRobustRegressor(
                "y ~ x + (1 | g)", visit="t", hazard="1", target="noise + x"
            ),
            ["x", "noise", "g", "t"],
            Y,
        ),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_other_designs_give_selectors_their_importances(model, columns, y):
    X = DATA[columns]
    if hasattr(model, "hazard") or hasattr(model, "group"):
        # These want covariates that are constant within a person.
        X = X.assign(**DATA[["x", "noise"]].groupby(DATA.g).transform("first"))
        y = y + 3 * (X.x - DATA.x)
        X = X.assign(x=X.x + 0.1 * DATA["a b"] * hasattr(model, "group"))
        y = y.mask((DATA.t > 3) & (DATA.g % 5 == 0))
    fitted = clone(model).fit(X, y)
    assert fitted.feature_importances_.shape == (len(columns),)
    assert fitted.coef_.ndim == 1 + (is_classifier(model) or hasattr(model, "domains"))
    assert best(fitted, X, y, prefit=True) == ["x"]
    with pytest.raises(AttributeError, match="feature_importances_"):
        best(fitted, X, y, prefit=True, importance_getter="coef_")
    loaded = pickle.loads(pickle.dumps(fitted))
    assert_array_equal(loaded.feature_importances_, fitted.feature_importances_)


def test_the_domain_model_orders_its_own_columns():
    model = skmixed.DomainNestedRegressor(
        "x", domains={"d": ["y", "z"]}, exposure="noise", **CHAINS
    )
    X = DATA[["x", "noise"]]
    assert model.fit(X, BOTH).predictors_ == ["x", "noise"]
    assert_allclose(X @ model.coef_.T + model.intercept_, model.predict(X))
    assert model._facts()["Exposure"] == "noise"


def test_an_importance_is_the_sd_of_the_terms_that_read_the_column():
    weights = np.arange(120) % 4
    model = MixedRegressor("y ~ poly(x, 2) + f + offset(noise / 5) + (1 | g)")
    model.fit(DATA.assign(y=Y), sample_weight=weights)
    rows, expected = DATA.loc[DATA.index.repeat(weights)], []
    for name in DATA:
        alone = rows.assign(**DATA.iloc[1].drop(name))
        expected.append(model.predict(alone).std())
    assert_allclose(model.feature_importances_, [*expected, 0], atol=1e-10)
    assert_array_equal(model.coef_, model.fixed_effects_[1:])


def test_importances_ignore_units_and_origins():
    formulas = ["y ~ x + (1 | g)", "z ~ noise + x + (1 | g)"]
    first, second = (
        MultivariateMixedRegressor(formulas).fit(X, y).feature_importances_
        for X, y in ((DATA, BOTH), (DATA.assign(x=50 * DATA.x + 9), BOTH / [1, 1000]))
    )
    assert_allclose(first, second, atol=1e-3)


def test_recursive_elimination_with_a_grouping_column():
    # From scikit-learn 1.10, RFE passes a frame on as a frame, so these tests give it arrays.
    X, model = DATA[["g", "noise", "x", "a b"]].to_numpy(), MixedRegressor("~ . + (1 | x0)")
    assert RFE(model, n_features_to_select=2).fit(X, Y).support_.tolist() == [1, 0, 1, 0]
    assert RFECV(model, min_features_to_select=2, cv=2).fit(X, Y).support_[[0, 2]].all()


def test_recursive_elimination_cannot_change_what_a_name_means():
    X = DATA[["noise", "g", "x"]].assign(other=np.arange(len(DATA)) % 7)
    with pytest.raises(ValueError, match=r"'x1' would mean column [23]"):
        RFE(MixedRegressor("~ . + (1 | x1)"), n_features_to_select=2).fit(X.to_numpy(), Y)

    X, model = X[["other", "noise", "x"]], MixedRegressor("~ . + (1 | x0)")
    y = X["noise"] + X["x"] + np.random.default_rng(0).normal(0, 0.1, len(X))
    selector = RFE(model, n_features_to_select=2)
    with pytest.raises(ValueError, match="'x0' would mean column 1"):
        selector.fit(X.to_numpy(), y)
    selector.set_params(importance_getter=lambda m: np.r_[1e99, m.feature_importances_[1:]])
    assert selector.fit(X.to_numpy(), y).support_[0]


def test_a_getter_of_ones_own_is_warned():
    with pytest.warns(UserWarning, match="not the columns of X"):
        best(
            MixedRegressor("noise + I(x)"),
            DATA[["x", "noise"]],
            Y,
            importance_getter=lambda m: m.coef_,
        )


def test_a_model_saved_without_importances_is_refused_by_selectors():
    path = Path(__file__).parents[1] / "release/saved/0.1.0/DomainNestedRegressor.pickle"
    model = pickle.loads(path.read_bytes())
    assert model.coef_.shape == (4, 2)
    with pytest.raises(ValueError, match="feature_importances_"):
        SelectFromModel(model, prefit=True).get_support()
