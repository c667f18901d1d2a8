"""Learners beside related levels and multiple membership, against the linear mixed model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from skmixed import MixedClassifier, MixedRegressor, RandomEffectsClassifier, RandomEffectsRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LEVELS = np.array([f"L{i}" for i in range(120)])
K = pd.DataFrame(0.7 ** abs(np.subtract.outer(range(120), range(120))), LEVELS, LEVELS)
TERMS = {"(1 | a)": {"known_covariance": {"a": K}}, "(1 | mm(a, b, weights=cbind(u, v)))": {}}


def simulate(term, n):
    """Return rows of the first hundred levels, and new rows of them all."""
    rng = np.random.default_rng(0)
    a, b = np.hstack([rng.integers(100, size=(2, n)), rng.integers(120, size=(2, 1000))])
    data = pd.DataFrame({"a": LEVELS[a], "x": rng.normal(size=len(a))})
    effects = rng.normal(size=120)
    if "mm" in term:
        u = rng.random(len(a))
        data, own = data.assign(b=LEVELS[b], u=u, v=1 - u), u * effects[a] + (1 - u) * effects[b]
    else:
        own = (np.linalg.cholesky(K) @ effects)[a]
    data["y"] = 5 + data["x"] + own + rng.normal(size=len(a))
    return data[:n], data[n:]


@pytest.mark.parametrize("n", [600, 2000])
@pytest.mark.parametrize("term", TERMS)
def test_a_linear_learner_gives_the_linear_mixed_model(term, n):
    data, new = simulate(term, n)
    data = data.assign(a=data["a"].mask(data.index == 3))
    with pytest.warns(UserWarning, match="Dropped 1 "):
        plain = MixedRegressor(f"y ~ x + {term}", **TERMS[term]).fit(data)
    with pytest.warns(UserWarning, match="Dropped 1 "):
        model = RandomEffectsRegressor(LinearRegression(), f"y ~ {term}", **TERMS[term]).fit(data)
    model = pickle.loads(pickle.dumps(model))
    assert model.estimator_.feature_names_in_.tolist() == ["x"]
    assert_allclose(model.summary()["estimate"], plain.summary()["estimate"][2:], rtol=0.02)
    for options in ({}, {"given": new[100:130]}, {"effects": "marginal"}):
        found, expected = (each.predict_interval(new[:100], **options) for each in (model, plain))
        assert_allclose(found, expected, atol=0.1)


@pytest.mark.parametrize("term", TERMS)
def test_a_linear_learner_of_classes_gives_the_logistic_mixed_model(term):
    data, new = simulate(term, 1500)
    data = data.assign(y=data["y"] > 5)
    plain = MixedClassifier(f"y ~ x + {term}", **TERMS[term]).fit(data)
    model = RandomEffectsClassifier(LogisticRegression(), f"y ~ {term}", **TERMS[term]).fit(data)
    assert np.std(model.predict_proba(new) - plain.predict_proba(new)) < 0.015


@pytest.mark.parametrize("term", TERMS)
def test_a_learner_that_memorises_keeps_the_variance_or_is_refused(term):
    data, new = simulate(term, 1500)
    plain = MixedRegressor(f"y ~ x + {term}", **TERMS[term]).fit(data)
    model = RandomEffectsRegressor(DecisionTreeRegressor(), f"y ~ {term}", **TERMS[term]).fit(data)
    expected = plain.summary().iloc[2]
    assert abs(model.summary()["estimate"].iloc[0] - expected["estimate"]) < expected["se"]
    lower, upper = model.predict_interval(new).T
    assert 0.92 < np.mean((lower < new["y"]) & (new["y"] < upper)) < 0.98
    with pytest.raises(ValueError, match="apart by 'size', and take in their effects"):
        model.fit(data.assign(size=data["a"].str[1:].astype(int)))
