"""The shortcuts for plenty of rows, against whole folds and exact leave-one-out errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmixed import MixedRegressor, RandomEffectsRegressor
from skmixed._models.mixed.learners.shortcuts import as_if_held_out, shortened
from tests.models.mixed.learners.test_learners import ONE, coverage, simulate

pytestmark = pytest.mark.filterwarnings("error")


def test_scaled_errors_are_those_of_leaving_each_row_out():
    rng, n = np.random.default_rng(0), 15_000
    # Each cell has three rows to learn from, and one that is held out. The learner is their mean.
    cell, held = np.arange(4 * n) // 4, np.arange(4 * n) % 4 == 0
    y = rng.normal(size=4 * n)
    sums = np.bincount(cell, y * ~held)[cell]
    scaled = as_if_held_out(y - sums / 3, held, y, np.ones(4 * n))
    assert_allclose(scaled[held], (y - sums / 3)[held])
    # Those that learn from two rows have a variance of 3/2, and from three, 4/3.
    assert_allclose(scaled[~held], (y - (sums - y) / 2)[~held] * (8 / 9) ** 0.5, 0.015, 1e-9)


@pytest.mark.parametrize(
    ("learner", "between", "n_fits"),
    [
        (HistGradientBoostingRegressor(min_samples_leaf=5, max_iter=60), False, 2),
        (HistGradientBoostingRegressor(max_iter=60), True, 5),
        (RandomForestRegressor(15), False, 2),
        (KNeighborsRegressor(2), False, 2),
        (KNeighborsRegressor(1), False, 4),
    ],
    ids=repr,
)
def test_a_learner_that_overfits_gets_the_variances_of_whole_folds(learner, between, n_fits):
    train, known, unseen, _ = simulate(800, 4, between=between)
    brief = RandomEffectsRegressor(learner, ONE, random_state=0).fit(train)
    whole = clone(brief).set_params(n_folds=3).fit(train)
    assert (brief.n_fits_, whole.n_fits_) == (n_fits, 4 + 3 * between)
    rows = ["sd(Intercept|g)", "sd(residual)"]
    found, expected = (each.summary().loc[rows] for each in (brief, whole))
    assert (abs(found["estimate"] - expected["estimate"]) < 2.5 * found["se"]).all()
    assert found["estimate"].min() > 0.93  # Both are 1, without the learner's error.
    errors = [np.std(each.predict(known) - known["y"]) for each in (brief, whole)]
    assert errors[0] < 1.05 * errors[1]  # Two neighbours lose most: 2% on average.
    assert all(0.92 < coverage(brief, rows) < 0.98 for rows in (known, unseen))


def test_the_summary_allows_for_the_rows_that_were_not_held_out():
    model = RandomEffectsRegressor(KNeighborsRegressor(3), ONE).fit(simulate()[0])
    sd, se, lower, upper = model.summary().loc["sd(residual)"]
    assert se == pytest.approx(sd / (2 * 400) ** 0.5, rel=0.1)
    assert upper - lower == pytest.approx(2 * 1.96 * se, rel=0.01)
    assert model._fitting_facts()["Held out"] == "20% of the rows"


def test_an_outlier_counts_alike_whether_or_not_it_is_held_out():
    data = simulate()[0]
    for row in range(8):
        spoiled = data.assign(y=data["y"] + 100 * (np.arange(len(data)) == row))
        model = RandomEffectsRegressor(LinearRegression(), ONE, random_state=row).fit(spoiled)
        plain = MixedRegressor("y ~ x + w + (1 | g)").fit(spoiled)
        found, expected = (each.summary()["estimate"]["sd(residual)"] for each in (model, plain))
        # The last is held out, and would by itself raise the sd by 70%.
        assert found == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("learner", "rounds"),
    [
        (HistGradientBoostingRegressor(learning_rate=0.01, max_iter=120), {"max_iter": 30}),
        (GradientBoostingRegressor(learning_rate=0.02, n_estimators=60), {"n_estimators": 25}),
    ],
    ids=repr,
)
def test_shortened_boosting_gets_as_far(learner, rounds):
    X = np.repeat([[0.0], [1.0]], 30, axis=0)
    piped = make_pipeline(StandardScaler(), learner)
    short = shortened(piped)
    assert rounds.items() <= short[-1].get_params().items()
    assert_allclose(short.fit(X, X[:, 0]).predict(X), piped.fit(X, X[:, 0]).predict(X), atol=1e-6)
