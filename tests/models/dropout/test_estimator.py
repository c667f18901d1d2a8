import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import dropout as benchmark
from skmixed import MixedRegressor
from skmixed.datasets import load_btheb
from tests.cases import load_reference
from tests.models.dropout.cases import (
    FORMULA,
    METHODS,
    STRICT,
    assert_same,
    completers,
    model,
    numbers,
    per_subject,
)

pytestmark = STRICT
REFERENCE = load_reference("dropout")


@pytest.fixture
def data():
    return load_btheb()


@pytest.fixture(scope="module")
def fitted():
    return model().fit(load_btheb())


def fit_case(case, data, method="opt"):
    options = {"hazard": case["hazard"], "target": case["target"], "method": method}
    return model(case["formula"], **options).fit(data)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", REFERENCE["cases"])
def test_reference_estimates_and_errors(data, name, method):
    case, tolerance = REFERENCE["cases"][name], REFERENCE["tolerance"]
    table, expected = fit_case(case, data, method).summary(), case["expected"][method]
    assert table.index.tolist() == case["terms"]
    distance = (table["estimate"] - expected["estimate"]).abs() / expected["se"]
    assert distance.max() < tolerance["estimate_abs_in_se"]
    assert_allclose(table["se"], expected["se"], rtol=tolerance["se_rel"])


@pytest.mark.parametrize("name", REFERENCE["cases"])
def test_reference_working_models(data, name):
    case = REFERENCE["cases"][name]
    fit = fit_case(case, data)
    assert fit.visits_.index.tolist() == case["visits"]
    assert fit.visits_["at_risk"].tolist() == case["n_observed"]
    assert fit.visits_["dropouts"].tolist() == [3, 24, 15, 6, 0]
    assert (fit.n_obs_, fit.n_subjects_) == (sum(case["n_observed"]), 100)
    assert fit.hazard_coef_.columns.tolist() == case["hazard_terms"]
    assert fit.hazard_coef_.index.tolist() == [int(key) for key in case["hazard_coef_by_visit"]]
    assert_allclose(fit.hazard_coef_, list(case["hazard_coef_by_visit"].values()), rtol=1e-6)
    assert_allclose(1 / fit.weights_.max(), case["min_K_completers"], rtol=1e-6)
    mixed = fit.outcome_model_
    assert_allclose(mixed.loglik_, case["loglik"], atol=1e-5)
    gamma = pd.Series(case["gamma"])
    assert_allclose(mixed.fixed_effects_[gamma.index], gamma, rtol=1e-4)
    assert_allclose(mixed.covariance_["id"], case["D"], rtol=1e-3)


def test_weights_and_least_probabilities_follow_from_the_hazards(data, fitted):
    rows = data[data["time"] < 8]
    coef = fitted.hazard_coef_.loc[rows["time"]].to_numpy()
    stay = special.expit(-(coef[:, 0] + coef[:, 1] * rows["y"] + coef[:, 2] * rows["drug"]))
    K = stay.groupby(rows["id"]).cumprod()
    assert_allclose(fitted.visits_["min_probability"][:-1], K.groupby(rows["time"]).min())
    assert fitted.min_probability_ == pytest.approx(K.min())
    expected = (1 / K.groupby(rows["id"]).last()).where(lambda w: w.index.isin(completers(data)), 0)
    assert fitted.weights_.index.name == "id"
    assert_allclose(fitted.weights_[expected.index], expected)


def test_constant_hazards_give_the_completers_mean_and_binomial_errors(data):
    fit = model(hazard="1", target="1", method="ipw").fit(data)
    assert fit.intercept_ == pytest.approx(data.loc[data["time"] == 8, "y"].mean())
    left, at_risk = fit.visits_["dropouts"][:-1], fit.visits_["at_risk"][:-1]
    assert_allclose(fit.hazard_se_["Intercept"], np.sqrt(1 / left + 1 / (at_risk - left)))


@pytest.mark.parametrize("method", METHODS)
def test_no_dropout_is_least_squares_with_hc0_errors(data, method):
    data = data[data["id"].isin(completers(data))]
    fit = model(target="trt + drug", method=method).fit(data)
    last = data[data["time"] == 8]
    W = np.column_stack([np.ones(len(last)), last["trt"], last["drug"]])
    hat = np.linalg.pinv(W)
    beta = hat @ last["y"].to_numpy()
    assert_allclose(fit.fixed_effects_, beta, rtol=1e-10)
    squares = (last["y"].to_numpy() - W @ beta) ** 2
    assert_allclose(fit.coef_covariance_, hat * squares @ hat.T, rtol=1e-10)
    assert fit.hazard_coef_.empty
    assert (fit.weights_ == 1).all()
    assert fit.score(data) == pytest.approx(1 - squares.mean() / last["y"].var(ddof=0))


def test_a_visit_without_dropouts_has_no_hazard_model(data):
    fit = model().fit(data[data.groupby("id")["y"].transform("count") != 3])
    assert fit.visits_["dropouts"].tolist() == [3, 24, 0, 6, 0]
    assert fit.hazard_coef_.index.tolist() == [0, 2, 6]
    assert np.isfinite(numbers(fit)).all()


def test_summary_is_normal_theory(fitted):
    table = fitted.summary(level=0.9)
    assert table.columns.tolist() == ["estimate", "se", "lower", "upper", "p_value"]
    limits = stats.norm.interval(0.9, table["estimate"], table["se"])
    assert_allclose(table[["lower", "upper"]].T, limits)
    assert_allclose(table["p_value"], 2 * stats.norm.sf(abs(table["estimate"] / table["se"])))
    assert_array_equal(np.r_[fitted.intercept_, fitted.coef_], fitted.fixed_effects_)


def test_the_outcome_model_is_the_maximum_likelihood_fit(data, fitted):
    alone = MixedRegressor(FORMULA, reml=False).fit(data)
    assert_allclose(fitted.outcome_model_.summary(), alone.summary(), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_an_offset_shifts_the_answer_by_its_last_value(data, method):
    shifted = data.assign(o=data["time"] ** 2, y=data["y"] + data["time"] ** 2)
    fit = model(FORMULA + " + offset(o)", method=method).fit(shifted)
    expected = numbers(model(method=method).fit(data))
    expected[0, 0] += 64
    assert_allclose(numbers(fit), expected, rtol=1e-5)


def test_a_variance_of_zero_forecasts_by_least_squares():
    data = benchmark.simulate(300, np.random.default_rng(0))
    # Errors that cancel within a subject leave no room for a random intercept.
    noise = pd.Series(np.random.default_rng(1).normal(size=len(data)))
    several = data.groupby("id")["y"].transform("size") > 1
    data["y"] = data["z1"] + noise - 0.8 * several * noise.groupby(data["id"]).transform("mean")
    fit = model("y ~ z1 + (1 | id)", hazard="z1", target="1", method="aipw").fit(data)
    assert fit.outcome_model_.singular_
    last = data.groupby("id").last()
    line = np.polyval(np.polyfit(data["z1"], data["y"], 1), last["z1"])
    assert fit.intercept_ == pytest.approx(np.mean(line + fit.weights_ * (last["y"] - line)))
    # Rounding must not decide which directions opt finds on the boundary.
    reordered = data.assign(id=-data["id"], time=2000 + data["time"])[::-1]
    for terms in ("1", "time"):
        improved = model(f"y ~ z1 + ({terms} | id)", hazard="z1", target="1")
        assert_same(clone(improved).fit(reordered), improved.fit(data))
        assert improved.outcome_model_.singular_


def tiny_probabilities():
    data = benchmark.simulate(500, np.random.default_rng(0))
    # A dropout so far out that no completer's weight betrays it.
    alone = data.groupby("id")["y"].transform("size") == 1
    data.loc[alone.idxmax(), "z1"] = 14.0
    return data


def test_tiny_probabilities_are_checked_for_dropouts_too():
    with pytest.warns(UserWarning, match=r"probability of staying is below 0.01.*min_probability"):
        fit = benchmark.model("br").fit(tiny_probabilities())
    assert fit.min_probability_ < 0.01 < 1 / fit.weights_.max()


def test_the_floor_caps_the_weights_and_still_reports_the_least_probability():
    fit = benchmark.model("br").set_params(min_probability=0.2).fit(tiny_probabilities())
    assert fit.weights_.max() == pytest.approx(5)
    assert fit.min_probability_ < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_a_floor_that_does_not_bind_changes_nothing(data, method):
    fit = model(method=method, min_probability=0.01).fit(data)
    assert_same(fit, model(method=method).fit(data), rtol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_hazards_tending_to_zero_warn_and_give_weight_one(data, method):
    loyal = completers(data)[:12]
    data["loyal"] = data["id"].isin(loyal)
    with pytest.warns(UserWarning, match=r"time = 0, 2, 4, 6 shows separation on 'loyal'.* 12 sub"):
        fit = model(hazard="y + loyal", method=method).fit(data)
    others = model(hazard="y", method=method).fit(data[~data["loyal"]])
    assert (fit.weights_[loyal] == 1).all()
    assert_allclose(fit.weights_.drop(loyal), others.weights_)
    assert fit.hazard_se_["loyal"].isna().all()
    assert np.isfinite(numbers(fit)).all()
    assert np.isfinite(fit.score(data))


@pytest.mark.parametrize("floor", [None, 0.05])
def test_hazards_tending_to_one_are_refused(data, floor):
    data["doomed"] = data.groupby("id")["y"].transform("count") == 1
    with pytest.raises(ValueError, match=r"Positivity fails after time = 0.*tends to 1.*'doomed'"):
        model(hazard="doomed", min_probability=floor).fit(data)


def test_a_target_group_without_completers(data):
    data["early"] = data.groupby("id")["y"].transform("count") == 2
    with pytest.raises(ValueError, match=r"Positivity fails: the target's 'early'"):
        model(target="early", method="ipw").fit(data)
    with pytest.warns(UserWarning, match=r"'early'.*extrapolation"):
        model(target="early", method="aipw").fit(data)


def test_too_few_completers_are_refused(data):
    data.loc[(data["time"] == 8) & ~data["id"].isin(completers(data)[:2]), "y"] = np.nan
    with pytest.raises(ValueError, match="only 2 completer"):
        model().fit(data)


def test_br_warns_of_a_level_that_only_dropouts_have_and_ignores_its_label(data):
    site = per_subject(data, np.arange(100) % 2)
    site[data.groupby("id")["y"].transform("count") == 1] = 2
    fits = []
    for labels in ("abc", "cba"):
        with pytest.warns(UserWarning, match=r"after time = 0 do not determine"):
            relabelled = data.assign(site=np.array(list(labels))[site])
            fits.append(model(FORMULA + " + site", method="br").fit(relabelled))
    assert_same(*fits, rtol=1e-9)


def test_a_hazard_column_aliased_at_one_visit_is_dropped_there(data):
    data["baseline"] = data.groupby("id")["y"].transform("first")
    with pytest.warns(UserWarning, match=r"aliased column\(s\) 'baseline'.*time = 0\."):
        fit = model(hazard="y + baseline").fit(data)
    assert fit.hazard_coef_["baseline"].isna().tolist() == [True, False, False, False]
    assert_allclose(fit.hazard_coef_.iloc[0, :2], model(hazard="y").fit(data).hazard_coef_.iloc[0])


@pytest.fixture(scope="module")
def large_sample():
    return benchmark.simulate(20_000, np.random.default_rng(0))


@pytest.fixture
def large_trial(large_sample):
    with warnings.catch_warnings():
        # Among so many subjects, a few are bound to be unlikely to stay.
        warnings.filterwarnings("ignore", ".*probability of staying")
        yield large_sample


@pytest.mark.parametrize(("hazard", "outcome"), [("right", "wrong"), ("wrong", "right")])
def test_one_right_model_is_enough(large_trial, hazard, outcome):
    for method in ("aipw", "br", "opt"):
        estimate, se = numbers(benchmark.model(method, hazard, outcome).fit(large_trial))[0]
        assert abs(estimate - 13) < 3 * se < 0.3
    assert abs(large_trial.loc[large_trial["time"] == 2, "y"].mean() - 13) > 0.5


def test_opt_gains_on_aipw_when_the_outcome_model_is_wrong(large_trial):
    plain, improved = (
        numbers(benchmark.model(method, "right", "wrong", "arm").fit(large_trial))[:, 1]
        for method in ("aipw", "opt")
    )
    assert (improved < 0.9 * plain).all()


@pytest.mark.parametrize("method", ["br", "opt"])
def test_memory_is_linear_in_subjects(large_trial, fitted, method):
    peaks = []
    for n in (2_000, 20_000):
        rows = large_trial[large_trial["id"] < n]
        tracemalloc.start()
        benchmark.model(method).fit(rows)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


def test_predict_applies_the_target_regression_row_by_row(data, fitted):
    new = pd.DataFrame({"trt": [0, 1, np.nan]})
    a, b = fitted.fixed_effects_
    assert_allclose(fitted.predict(new), [a, a + b, np.nan])
    assert_allclose(fitted.predict(data), a + b * data["trt"])
    assert_array_equal(fitted.predict(new, effects="marginal"), fitted.predict(new))
    mean = model(target="1").fit(data)
    assert_array_equal(mean.predict(new), [mean.intercept_] * 3)
    with pytest.raises(ValueError, match="given would be ignored"):
        fitted.predict(new, given=data)
    with pytest.raises(ValueError, match="effects must be one of"):
        fitted.predict(new, effects="all")
    assert not hasattr(fitted, "sample_y")
    assert not hasattr(fitted, "log_predictive_density")


def test_predict_interval(data, fitted):
    control = pd.DataFrame({"trt": [0]})
    row = fitted.summary(0.8).loc["Intercept"]
    assert_allclose(fitted.predict_interval(control, 0.8, "mean"), [row[["lower", "upper"]]])
    last = data[data["time"] == 8].dropna()
    noise = np.average((last["y"] - fitted.predict(last)) ** 2, weights=fitted.weights_[last["id"]])
    expected = stats.norm.interval(0.8, row["estimate"], np.sqrt(row["se"] ** 2 + noise))
    assert_allclose(fitted.predict_interval(control, 0.8), [expected])


@pytest.mark.parametrize("floor", [None, 0.45])
def test_score_is_weighted_r2_on_completers_last_visits(data, floor):
    fit = model(min_probability=floor).fit(data)
    some = data[data["id"].isin(data["id"].unique()[40:])].sample(frac=1, random_state=0)
    last = some[some["time"] == 8].dropna()
    weights, y = fit.weights_[last["id"]].to_numpy(), last["y"].to_numpy()
    total = weights @ (y - np.average(y, weights=weights)) ** 2
    expected = 1 - weights @ (y - fit.predict(last)) ** 2 / total
    assert fit.score(some) == pytest.approx(expected)
    strangers = some.drop(columns="y").assign(id="new " + some["id"].astype(str))
    assert fit.score(strangers, some["y"]) == pytest.approx(expected)


def test_score_refuses_what_it_cannot_weight(data, fitted):
    with pytest.raises(ValueError, match="at least two completers"):
        fitted.score(data[data["time"] < 8])
    with pytest.raises(ValueError, match="first visit"):
        fitted.score(data[data["time"] == 8].dropna())
    with pytest.raises(ValueError, match=r"'time' is 9 .* visits in training"):
        fitted.score(data.replace({"time": {8: 9}}))


def test_clone_and_pickle(data, fitted):
    assert is_regressor(fitted)
    twin = clone(fitted)
    assert twin.get_params() == fitted.get_params()
    for call in (twin.summary, lambda: twin.predict(data), lambda: twin.score(data)):
        with pytest.raises(NotFittedError):
            call()
    saved = pickle.dumps(fitted)
    assert b"pandas" not in saved
    assert b"formulaic" not in saved
    loaded = pickle.loads(saved)
    for name in ("visits_", "hazard_coef_", "coef_covariance_"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fitted, name))
    pd.testing.assert_series_equal(loaded.weights_, fitted.weights_)
    assert_array_equal(loaded.predict(data), fitted.predict(data))
    assert loaded.score(data) == fitted.score(data)


def test_pipelines_and_searches(data, fitted):
    X, y = data.drop(columns="y"), data["y"]
    scaler = ColumnTransformer(
        [("scale", StandardScaler(), ["time", "drug"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scaler, model()).fit(X, y)
    assert_same(pipeline[-1], fitted)
    assert pipeline.score(X, y) == pytest.approx(fitted.score(data), rel=1e-5)

    folds, small = list(GroupKFold(3).split(data, groups=data["id"])), model(hazard="trt")
    with warnings.catch_warnings():
        # A fold may have all of a visit's few dropouts in one arm.
        warnings.filterwarnings("ignore", ".*shows separation")
        scores = cross_val_score(small, data, cv=folds, error_score="raise")
        search = GridSearchCV(small, {"target": ["1", "trt"]}, cv=folds, error_score="raise")
        assert search.fit(X, y).cv_results_["mean_test_score"][1] == pytest.approx(scores.mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "tmle"}, "method must be one of"),
        ({"gaps": "ignore"}, "gaps must be one of 'raise', 'truncate'"),
        ({"missing": "keep"}, "missing must be one of"),
        *[({"min_probability": bad}, "min_probability") for bad in (1, -0.1, "0.1", np.nan, True)],
    ],
)
def test_bad_settings(data, options, message):
    with pytest.raises(ValueError, match=message):
        model(**options).fit(data)
