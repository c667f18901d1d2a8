import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed.diagnostics import _predictive, predictive_check
from tests.fitted_models import LIKELIHOODS, SAMPLERS, fitted


def test_replicated_means_follow_students_t():
    y = np.random.default_rng(0).normal(3, 2, 12)
    data = pd.DataFrame({"y": y})
    model = BayesianMixedRegressor("y ~ 1", random_state=0).fit(data)
    row = predictive_check(model, data, statistic="mean", n_samples=4000, level=0.8).loc["mean"]
    exact = stats.t(11, y.mean(), y.std(ddof=1) * np.sqrt(2 / 12))
    assert row["observed"] == pytest.approx(y.mean())
    np.testing.assert_allclose(row[["lower", "upper"]], exact.interval(0.8), atol=0.1 * exact.std())
    assert row["p_value"] == pytest.approx(0.5, abs=0.04)


def test_excess_zeros_are_found_only_where_they_are():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(30), 10)
    data = pd.DataFrame({"g": group, "y": rng.poisson(np.exp(1 + rng.normal(0, 0.4, 30)[group]))})
    inflated = data.assign(y=data["y"] * (rng.random(300) > 0.3))
    model = MixedRegressor("y ~ (1 | g)", family="poisson")
    assert 0.02 < predictive_check(model.fit(data), data).loc["zeros", "p_value"] < 0.98
    row = predictive_check(model.fit(inflated), inflated).loc["zeros"]
    assert row["observed"] == (inflated["y"] == 0).mean()
    assert row["p_value"] < 0.005


def test_group_means_show_a_missing_group_effect():
    model, data = fitted("sleep_ml")
    options = {"statistic": "sd", "by": "Subject", "effects": "marginal"}
    row = predictive_check(MixedRegressor("Reaction ~ Days").fit(data), data, **options).loc["sd"]
    assert row["observed"] == pytest.approx(data.groupby("Subject")["Reaction"].mean().std())
    assert row["p_value"] == 0
    assert 0.2 < predictive_check(model, data, **options).loc["sd", "p_value"] < 0.8


@pytest.mark.parametrize("name", [*SAMPLERS, *LIKELIHOODS])
def test_every_model_reproduces_its_means(name):
    model, data = fitted(name)
    table = predictive_check(model, data, statistic=["mean", len], n_samples=200)
    is_mean = table.index.get_level_values("statistic") == "mean"
    assert table.loc[is_mean, "p_value"].between(0.05, 0.95).all()
    # Both sides leave out the same missing cells, and a tie counts half.
    sizes = table[~is_mean]
    assert (sizes["observed"] == sizes["replicated"]).all()
    assert (sizes["p_value"] == 0.5).all()


def test_batches_and_statistics_that_sort_in_place(monkeypatch):
    model, data = fitted("sleep_ml")
    monkeypatch.setattr(_predictive, "_SAMPLED_PER_CALL", 180 * 7)
    calls = []

    def least(values):
        values.sort()
        calls.append(1)
        return values[0]

    table = predictive_check(model, data, statistic=[least, lambda y: y[0]], n_samples=30)
    assert len(calls) == 31
    assert table["observed"].to_dict() == {
        "least": data["Reaction"].min(),
        "statistic 2": data["Reaction"].iloc[0],
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "average"}, "statistic must be one of"),
        ({"statistic": []}, "statistic must be one of"),
        ({"statistic": np.sort}, "must return one number"),
        ({"by": "subject"}, "no column 'subject'"),
        ({"n_samples": 1}, "n_samples"),
        ({"effects": "all"}, "effects must be one of"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        predictive_check(*fitted("sleep_ml"), **options)


def test_a_dropout_model_points_to_its_outcome_model():
    with pytest.raises(ValueError, match="outcome_model_"):
        predictive_check(*fitted("dropout"))
