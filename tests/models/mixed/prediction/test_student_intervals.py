"""A linear likelihood fit's intervals take Satterthwaite's df for each row's own variance."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import precision
from skmixed import MixedRegressor
from skmixed._models.mixed.engine.linalg import uncertainty
from skmixed.datasets import load_sleepstudy

fitted = cache(precision.check)
CASES = [
    ("slope", 1.0),
    ("nested", 3.0),
    ("crossed unequal", 2.0),
    ("no slope", 0.01),
    ("slope alone", 1e8),
    ("outer", 1e8),
    ("inner", 1e8),
    ("crossed", 1e8),
]


def half_widths(model, rows, **options):
    return np.diff(model.predict_interval(rows, **options))[:, 0] / 2


def expected(dense, rows, noise=False):
    sd, df = np.array([dense.prediction(rows[i : i + 1], noise) for i in range(len(rows))]).T
    return stats.t.ppf(0.975, np.maximum(df, 3)) * sd


@pytest.mark.parametrize(("design", "ratio"), CASES)
def test_known_and_unseen_groups_match_dense_algebra(design, ratio):
    model, dense = fitted(design, ratio)
    rows = dense.data[:4].assign(
        t=[0.0, 1, 5, 2], g=lambda d: d.g.where([True, True, False, False], 99)
    )
    rows.loc[3, ["a", "h"]] = 99
    mean = expected(dense, rows)
    assert_allclose(half_widths(model, rows, kind="mean"), mean, rtol=3e-4)
    assert_allclose(half_widths(model, rows), np.maximum(mean, expected(dense, rows, True)), 3e-4)


@pytest.mark.parametrize(("design", "ratio"), CASES)
def test_giving_the_training_rows_gives_the_known_groups_intervals(design, ratio):
    model, dense = fitted(design, min(ratio, 1e4))
    rows = dense.data[:5]
    found = half_widths(model, rows, kind="mean", given=dense.data)
    assert_allclose(found, expected(dense, rows), rtol=1e-3)


@pytest.mark.parametrize(("design", "ratio"), CASES[:3])
def test_the_coefficients_covariance_has_the_right_derivatives(design, ratio):
    model, dense = fitted(design, ratio)
    covariance, derivatives = model._fit.inference().coef_covariance()
    assert_allclose(covariance, dense.C.astype(float), rtol=1e-8)
    slopes = (dense.gls @ dense.parts @ dense.gls.T).reshape(len(dense.parts), -1)
    spread, derivatives = (slopes.T @ dense.spread @ slopes), derivatives.reshape(len(slopes), -1)
    sds = np.sqrt(spread.diagonal().astype(float))
    assert_allclose(
        (derivatives.T @ derivatives - spread.astype(float)) / np.outer(sds, sds), 0, atol=1e-3
    )


@pytest.mark.parametrize("subjects", [2, 3, 6])
def test_the_intercept_has_one_interval_in_the_summary_and_as_a_mean(subjects):
    sleep = load_sleepstudy()[: 10 * subjects]
    model = MixedRegressor("Reaction ~ Days + (1 | Subject)").fit(sleep)
    bounds = model.predict_interval(sleep[:1], 0.9, kind="mean", effects="zero")
    assert_allclose(bounds[0], model.summary(0.9).loc["Intercept", ["lower", "upper"]])
    outer = model.predict_interval(sleep[:1], 0.9, effects="zero")
    assert outer[0, 0] <= bounds[0, 0] and bounds[0, 1] <= outer[0, 1]


def test_a_plain_regression_has_the_textbook_intervals():
    sleep = load_sleepstudy()[:8]
    model, X = MixedRegressor("Reaction ~ Days").fit(sleep), np.vander(sleep.Days, 2)
    leverage = np.diag(X @ np.linalg.pinv(X))
    reach = stats.t.ppf(0.975, 6) * np.sqrt(np.linalg.lstsq(X, sleep.Reaction)[1] / 6)
    assert_allclose(half_widths(model, sleep, kind="mean"), reach * np.sqrt(leverage))
    assert_allclose(half_widths(model, sleep), reach * np.sqrt(1 + leverage))


def test_an_sd_near_zero_leaves_a_new_groups_interval_bounded():
    # The group means' variance is 1.01 times what noise explains, so Satterthwaite's df are 0.1.
    means = np.arange(6) / np.arange(6).std(ddof=1) * np.sqrt(1.01)
    data = pd.DataFrame({"g": np.repeat(range(6), 2), "y": (means[:, None] + [-1, 1]).ravel()})
    model = MixedRegressor("y ~ (1 | g)").fit(data)
    found = half_widths(model, data[:1], kind="mean", effects="marginal")
    assert_allclose(found, stats.t.ppf(0.975, 3) * np.sqrt(0.01 + 1.01 / 6), rtol=1e-4)


def test_a_sparse_factor_gives_the_same_intervals(monkeypatch):
    model, dense = fitted("nested", 3.0)
    monkeypatch.setattr(uncertainty, "_DENSE_UP_TO", 0)
    rows = dense.data[:4]
    assert_allclose(half_widths(model, rows, kind="mean"), expected(dense, rows), rtol=3e-4)
