"""Estimates at chosen visits, hazards by visit, and time-varying covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.linear_model import LogisticRegression

from benchmarks import dropout as benchmark
from skmixed.datasets import load_btheb
from tests.models.dropout.cases import METHODS, STRICT, assert_same, model, numbers

pytestmark = STRICT
STATUS = "y ~ time*arm + z1 + status + (time | id)"


@pytest.fixture
def data():
    return load_btheb()


@pytest.fixture
def trial():
    return benchmark.simulate_status(300, np.random.default_rng(0))


def with_status(formula=STATUS, **options):
    return model(formula, **{"hazard": "y + z1", "target": "arm"} | options)


@pytest.mark.parametrize("method", METHODS)
def test_a_list_of_visits_stacks_the_single_fits(data, method):
    fit = model(method=method, target_visit=[8, 0, 4]).fit(data)
    singles = [model(method=method, target_visit=v).fit(data) for v in (None, 0, 4)]
    labels = [f"{v}~{term}" for v in (8, 0, 4) for term in ("Intercept", "trt")]
    assert fit.summary().index.tolist() == fit.coef_covariance_.columns.tolist() == labels
    assert singles[2].summary().index.tolist() == ["Intercept", "trt"]
    assert_allclose(numbers(fit), np.vstack([numbers(each) for each in singles]))
    for name in ("predict", "predict_interval"):
        expected = np.stack([getattr(each, name)(data) for each in singles], axis=1)
        assert_allclose(getattr(fit, name)(data), expected)
    assert fit.score(data) == pytest.approx(np.mean([each.score(data) for each in singles]))
    assert_allclose(fit.coef_, [each.coef_ for each in singles])
    assert_allclose(fit.intercept_, [each.intercept_ for each in singles])
    assert "at time = 8, 0, 4" in str(fit)
    assert "at time = 0" in str(singles[1])


@pytest.mark.parametrize("method", ["ipw", "br"])
def test_an_earlier_visit_is_the_last_of_a_shorter_study(data, method):
    fit = model(method=method, target_visit=4).fit(data)
    shorter = model(method=method).fit(data[data["time"] <= 4])
    assert_same(fit, shorter, rtol=1e-9)
    assert_allclose(fit.weights_, shorter.weights_)
    assert fit.score(data) == pytest.approx(shorter.score(data[data["time"] <= 4]))


def test_the_joint_covariance_without_dropout_is_that_of_the_means(data):
    wide = data.pivot(index="id", columns="time", values="y").dropna()
    fit = model(target="1", target_visit="all").fit(data[data["id"].isin(wide.index)])
    assert_allclose(fit.fixed_effects_, wide.mean())
    assert_allclose(fit.coef_covariance_, wide.cov(ddof=0) / len(wide))


def test_the_joint_covariance_with_dropout_matches_the_jackknife(trial):
    analysis = benchmark.analyse(trial, *benchmark.STATUS_MODELS["hazard"])
    fit = analysis.estimate("aipw", [1, 2])
    everyone, moves = np.arange(300), []
    for i in range(12):
        again = type(analysis)(analysis.study.take(np.delete(everyone, i)), 0.0)
        moves.append(299 * (fit.coef - again.estimate("aipw", [1, 2], errors=False).coef))
    assert np.linalg.norm(moves - fit.influence[:12]) < 0.05 * np.linalg.norm(moves)


def test_what_follows_the_target_visit_may_break_positivity(data):
    emptied = data.assign(y=data["y"].where(data["time"] < 8))
    assert_same(model(target_visit=6).fit(emptied), model().fit(data[data["time"] < 8]))
    data["doomed"] = (data.groupby("id")["y"].transform("count") == 4) & (data["time"] == 6)
    fit = model(hazard={0: "y", 2: "y", 6: "doomed"}, target_visit=4).fit(data)
    assert fit.hazard_coef_.index.tolist() == [0, 2]


@pytest.mark.parametrize("kind", ["ordered", "date", "date as text"])
def test_visits_are_named_by_their_labels(data, kind):
    names = ["start", "early", "mid", "late", "end"]
    if kind != "ordered":
        names = [f"2020-0{month}-01" for month in (1, 3, 5, 7, 9)]
    labels = pd.Series(np.array(names)[data["time"] // 2])
    data["when"] = {
        "ordered": lambda: pd.Categorical(labels, names, ordered=True),
        "date": lambda: pd.to_datetime(labels),
        "date as text": lambda: labels,
    }[kind]()
    hazard = dict.fromkeys(names[:-1], "y + drug")
    fit = model(visit="when", hazard=hazard, target_visit=names[2:4])
    fit = pickle.loads(pickle.dumps(fit.fit(data.sample(frac=1, random_state=0))))
    assert fit.summary().index[1] == f"{names[2]}~trt"
    assert_same(fit, model(target_visit=np.array([4, 6])).fit(data))


def test_each_visit_has_its_own_hazard_and_needs_only_its_own_columns(data):
    data["before"] = data.groupby("id")["y"].shift()
    columns = {0: ["y"], 2: ["y", "before"], 4: ["drug"], 6: ["before"]}
    hazard = {visit: " + ".join(names) for visit, names in columns.items()}
    fit = model(hazard=hazard, method="ipw", target="1").fit(data)
    data["leaves"], K = data.groupby("id")["y"].shift(-1).isna(), 1.0
    for visit, names in columns.items():
        rows = data[(data["time"] == visit) & data["y"].notna()].set_index("id")
        alone = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
        alone.fit(rows[names], rows["leaves"])
        found = fit.hazard_coef_.loc[visit].dropna()
        assert sorted(found.index) == sorted(["Intercept", *names])
        assert_allclose(found[names], alone.coef_[0], rtol=1e-6)
        K = K * pd.Series(special.expit(-alone.decision_function(rows[names])), rows.index)
    last = data[data["time"] == 8].set_index("id")["y"].dropna()
    assert fit.intercept_ == pytest.approx(np.average(last, weights=1 / K[last.index]))
    assert fit.score(data) == pytest.approx(0, abs=1e-9)
    assert "y + before, after time = 2" in str(fit)


@pytest.mark.parametrize("method", METHODS)
def test_hazards_by_visit_that_span_the_same_columns_change_nothing(data, method):
    hazard = {6: "drug + y", 0: "y + drug", 2: "scale(y) + C(drug)", 4: "I(2 * y) + drug"}
    fit, plain = model(hazard=hazard, method=method).fit(data), model(method=method).fit(data)
    assert_same(fit, plain)
    assert pickle.loads(pickle.dumps(fit)).score(data) == pytest.approx(plain.score(data))


def test_a_visit_without_dropouts_needs_no_formula(data):
    data = data[data.groupby("id")["y"].transform("count") != 3]
    fit, plain = model(hazard=dict.fromkeys([0, 2, 6], "y + drug")).fit(data), model().fit(data)
    assert_same(fit, plain)
    assert fit.score(data) == pytest.approx(plain.score(data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"target_visit": v}, "not a visit.*0, 2, 4, 6, 8") for v in (3, "end", [[2]], False)],
        ({"target_visit": [2, 2.0]}, "time = 2 twice"),
        ({"target_visit": []}, "target_visit is empty"),
        ({"hazard": {0: "y", 4: "y"}}, "no formula for time = 2, 6"),
        ({"hazard": {}}, "no formula for time = 0"),
        ({"hazard": {1: "y"}}, "hazard names 1, which is not a visit"),
        ({"hazard": dict.fromkeys([2, 4, 6, 8], "y")}, "last visit.*after which subjects leave"),
        ({"hazard": {0: 1}}, "hazard must be a formula"),
        ({"hazard": ["y"] * 4}, "or a dict"),
    ],
)
def test_bad_visits(data, options, message):
    with pytest.raises(ValueError, match=message):
        model(**options).fit(data)


@pytest.mark.parametrize("visit", [1, 2])
def test_aipw_with_a_time_varying_covariate_matches_a_dense_computation(trial, visit):
    fit = with_status(method="aipw", target="1", target_visit=visit)
    mixed = fit.fit(trial.sample(frac=1, random_state=0)).outcome_model_
    mean, y = (
        mixed.predict(trial, effects="zero").reshape(-1, 3),
        trial["y"].to_numpy().reshape(-1, 3),
    )
    U, z1 = np.vander(np.arange(3), 2, increasing=True), trial["z1"].to_numpy()[::3]
    noise = mixed.summary().loc["sd(residual)", "estimate"] ** 2
    V = U @ mixed.covariance_["id"].to_numpy() @ U.T + noise * np.eye(3)
    g = [
        mean[:, visit] + (y - mean)[:, :t] @ np.linalg.solve(V[:t, :t], V[:t, visit])
        for t in range(1, visit + 2)
    ]
    total, K = g[0], 1.0
    for r, (a, b, c) in enumerate(fit.hazard_coef_.to_numpy()):
        K = K * special.expit(-a - b * y[:, r] - c * z1)
        total = total + np.nan_to_num((g[r + 1] - g[r]) / K)
    assert fit.intercept_ == pytest.approx(total.mean())


@pytest.mark.parametrize("wrong", benchmark.STATUS_MODELS)
def test_one_right_model_is_enough_at_every_visit(wrong):
    trial = benchmark.simulate_status(10_000, np.random.default_rng(0))
    analysis = benchmark.analyse(trial, *benchmark.STATUS_MODELS[wrong])
    for method in METHODS:
        fit = analysis.estimate(method, [1, 2])
        z = np.abs(fit.coef - [11, 1.5, 12, 3]) / np.sqrt(np.diag(fit.covariance))
        assert (z.max() > 3.5) == (method == "ipw" and wrong == "hazard")


@pytest.mark.parametrize("method", METHODS)
def test_a_time_varying_factor_is_its_indicator(trial, method):
    trial["status"] = (trial["status"] > 0).astype(float)
    words = trial.assign(status=np.where(trial["status"], "ill", "well"))[::-1]
    assert_same(with_status(method=method).fit(words), with_status(method=method).fit(trial))


def test_a_covariate_is_needed_up_to_the_target_visit(trial):
    unknown = trial["y"].isna() & (trial["time"] == 2)
    expected = with_status(target_visit=1).fit(trial)
    for partial in (trial[~unknown], trial.assign(status=trial["status"].mask(unknown))):
        assert_same(with_status(target_visit=1).fit(partial), expected)
        with pytest.raises(ValueError, match=rf"'status'.*missing at {unknown.sum()} of.*time = 2"):
            with_status().fit(partial)


def test_a_dropped_subject_lends_nobody_its_covariates(trial):
    gone = trial["id"].isin(trial.loc[trial["y"].isna(), "id"].unique()[:20])
    with pytest.warns(UserWarning, match="Dropped 20 of 300 subjects"):
        fit = with_status().fit(trial.assign(z1=trial["z1"].mask(gone)))
    assert_same(fit, with_status().fit(trial[~gone]))


def test_doubtful_covariates_at_missed_visits(trial):
    missed = trial["y"].isna()
    with pytest.raises(ValueError, match=r"repeated visit.*disagree on 'status'"):
        with_status().fit(pd.concat([trial, trial[missed][:1].assign(status=9.0)]))
    with pytest.raises(ValueError, match=r"cannot be evaluated there.*status"):
        with_status().fit(
            trial.assign(status=trial["status"].mask(missed & (trial["z1"] > 1), np.inf))
        )
    words = np.where(
        missed & (trial["status"] > 0), "dead", np.where(trial["status"] > 0, "a", "b")
    )
    with pytest.raises(ValueError, match=r"cannot be evaluated there.*dead"):
        with_status().fit(trial.assign(status=words))
    carried = trial["status"].mask(missed).ffill()
    for values in (carried, carried.groupby(trial["id"]).shift(fill_value=0)):
        with pytest.warns(UserWarning, match=r"'status' stops changing.*carried forward"):
            with_status().fit(trial.assign(status=values))


def test_arm_means_average_the_other_covariates(trial):
    fit = with_status(target="z1 + C(arm)", target_visit=[2, 1]).fit(trial)
    table = fit.arm_means(trial.dropna(subset="y"))
    assert_array_equal(table.index.tolist(), [(0, 1), (0, 2), (1, 1), (1, 2)])
    for arm in (0, 1):
        typical = pd.DataFrame({"z1": [trial["z1"].mean()], "arm": arm})
        expected = fit.predict_interval(typical, kind="mean")[0, ::-1]
        assert_allclose(table.loc[arm, ["lower", "upper"]], expected)
    with pytest.raises(ValueError, match="by must be a column of the target"):
        fit.arm_means(trial, "z2")


def test_a_first_visit_that_the_target_adjusts_for_shows_no_effect(data):
    data["base"] = data.groupby("id")["y"].transform("first")
    table = model(target="base + trt", target_visit=[0, 2]).fit(data).summary()
    assert table.loc["0~trt", ["estimate", "se"]].tolist() == [0, 0]
    assert np.isnan(table.loc["0~trt", "p_value"])
