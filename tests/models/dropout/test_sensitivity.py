"""Shifts of the missed outcomes, and the tipping point."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skmixed.datasets import load_btheb
from tests.models.dropout.cases import METHODS, STRICT, assert_same, model, numbers

pytestmark = STRICT
BOOTSTRAP = {"se": "bootstrap", "n_replicates": 20, "random_state": 0, "hazard": "y"}


@pytest.fixture
def data():
    return load_btheb()


@pytest.mark.parametrize("method", METHODS)
def test_delta_adds_the_regression_of_the_shifts(data, method):
    options = {"method": method, "target": "trt + drug", "target_visit": [0, 4, 8]}
    plain = model(**options).fit(data)
    fit = model(delta="4 * trt - (length == '>6m') + 2^2", **options).fit(data)
    data["added"] = (4 * data["trt"] - (data["length"] == ">6m") + 4) * data["y"].isna()
    expected = [
        np.linalg.lstsq(np.c_[np.ones(100), rows[["trt", "drug"]]], rows["added"])[0]
        for rows in (data[data["time"] == visit] for visit in (0, 4, 8))
    ]
    assert_allclose(fit.fixed_effects_ - plain.fixed_effects_, np.ravel(expected), atol=1e-12)
    assert "2^2, added to the missed outcomes" in str(fit)


def test_errors_allow_for_the_share_who_left(data):
    fit = model(hazard="1", target="1", method="ipw", delta=10).fit(data)
    seen = data.loc[data["time"] == 8, "y"].dropna()
    assert fit.intercept_ == pytest.approx(seen.mean() + 10 * 0.48)
    variance = seen.var(ddof=0) / 52 + 10**2 * 0.48 * 0.52 / 100
    assert fit.coef_covariance_.iloc[0, 0] == pytest.approx(variance)
    # A new outcome comes from a mixture of the completers and their shifted copies.
    variance += np.r_[seen, seen + 10] ** 2 @ np.repeat([0.52, 0.48], 52) / 52 - fit.intercept_**2
    assert np.ptp(fit.predict_interval(data[:1])) == pytest.approx(2 * 1.959964 * variance**0.5)


@pytest.mark.parametrize("options", [{}, BOOTSTRAP], ids=["sandwich", "bootstrap"])
@pytest.mark.parametrize("method", METHODS)
def test_each_row_of_the_table_is_the_fit_with_that_delta(data, method, options):
    options = options | {"method": method, "target_visit": [2, 4]}
    fit = pickle.loads(pickle.dumps(model(delta="trt", **options).fit(data)))
    table = fit.tipping_point(data[::-1], [1, -3, "-3 * trt"])
    assert_allclose(table.loc[1].iloc[:, :5], fit.summary(), rtol=1e-6)
    expected = model(delta="-3 * trt", **options).fit(data).summary()
    for delta in (-3, "-3 * trt"):
        assert_allclose(table.loc[delta].iloc[:, :5], expected, rtol=1e-6)


def test_the_interval_touches_zero_at_the_tipping_point(data):
    X, y = pl.from_pandas(data.drop(columns=["y", "length"])), data["y"]
    for method, sign in [("opt", -1), ("ipw", 1)]:
        fit = model(method=method).fit(X, y)
        table = fit.tipping_point(X, [-10, 0, 10], y, direction="trt", level=0.9)
        point = table.attrs["tipping_point"]
        assert table["tipped"].xs("trt", level="term").tolist() == [sign < 0, False, sign > 0]
        assert np.isnan(point["Intercept"])
        there = model(method=method, delta=f"{point['trt']} * trt").fit(data)
        assert there.summary().loc["trt", "p_value"] == pytest.approx(0.1)


def test_numbers_alone_shift_everyone(data):
    fit = model(delta=5).fit(data)
    assert_same(fit, model(delta="5").fit(data))
    table = fit.set_params(method="ipw", delta="drug").tipping_point(data, np.array([0, 5]))
    assert_allclose(table.loc[5, ["estimate", "se"]], numbers(fit))
    assert_allclose(table.loc[0, ["estimate", "se"]], numbers(model().fit(data)))


@pytest.mark.parametrize(
    ("delta", "message"),
    [
        *[(bad, "delta must be a finite number") for bad in (np.nan, True, [1], "", "~ trt")],
        ("4 * arm", "no column 'arm'"),
        ("y", "delta takes baseline covariates, but 'y' is time-varying"),
        ("length", "one number for each subject"),
        ("4 * length", "one number for each subject"),
        ("1 / trt", "one number for each subject"),
        ("holed", "delta needs 'holed' for every subject"),
    ],
)
def test_bad_delta(data, delta, message):
    with pytest.raises(ValueError, match=message):
        model(delta=delta).fit(data.assign(holed=data["trt"].where(data["id"] > 1)))


def test_bad_tipping_points(data):
    fit = model().fit(data)
    for deltas in ([], 4, "4 * trt", [np.inf], [None], [[1, 2]]):
        with pytest.raises(ValueError, match="deltas must be a list"):
            fit.tipping_point(data, deltas)
    with pytest.raises(ValueError, match="direction must be an expression"):
        fit.tipping_point(data, ["trt"], direction="trt")
    for other in (data[data["id"] > 1], data.assign(y=data["y"] + 1)):
        with pytest.raises(ValueError, match="rows that the model was fitted to"):
            fit.tipping_point(other, [0, 1])


def test_a_misspelt_arm_in_delta_warns(data):
    with pytest.warns(UserWarning, match=r"In delta, length.*is False for every subject"):
        model(delta="4 * (length == '>6M ago')").fit(data)
