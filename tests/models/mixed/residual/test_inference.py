"""Tests, intervals and refits of models with residual structures."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.base import clone

from skmixed import MixedRegressor, inference, metrics
from tests.models.mixed.residual import dense
from tests.models.mixed.residual.cases import trial

DATA = trial(n=30, k=3)
COMPLETE = trial(n=24, k=3, missed=0)


@functools.cache
def fit(residual, terms="", reml=True):
    return MixedRegressor(f"y ~ t + arm{terms}", residual=residual, reml=reml).fit(DATA)


@functools.cache
def mmrm():
    return MixedRegressor("y ~ arm * visit", residual="us(visit | id)").fit(COMPLETE)


def by_arm():
    wide = COMPLETE.pivot(index=["arm", "id"], columns="visit", values="y")
    return wide.loc["drug"].to_numpy(), wide.loc["placebo"].to_numpy()


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_complete_data_give_a_t_test_at_each_visit(df):
    means = inference.marginal_means(mmrm(), COMPLETE, "arm", by="visit", df=df)
    found, expected = means.contrast("pairwise").summary(), stats.ttest_ind(*by_arm())
    assert_allclose(found.estimate / found.se, expected.statistic, rtol=1e-4)
    assert_allclose(found.df, 22, rtol=1e-3)


def test_kenward_roger_gives_hotellings_test_of_the_interaction():
    a, b = (np.diff(each) for each in by_arm())
    gap, pooled = a.mean(axis=0) - b.mean(axis=0), (np.cov(a.T) + np.cov(b.T)) / 2
    expected = 6 * gap @ np.linalg.solve(pooled, gap) * 21 / (22 * 2)
    row = inference.anova(mmrm(), COMPLETE, df="kenward-roger").loc["arm:visit"]
    assert_allclose([row.statistic, row.den_df], [expected, 21], rtol=1e-3)


def test_groups_with_their_own_sd_give_welchs_test():
    last = DATA[DATA.t == 2]
    expected = stats.ttest_ind(*(g.y for _, g in last.groupby("arm")), equal_var=False)
    row = MixedRegressor("y ~ arm", dispersion="arm").fit(last).summary().loc["arm[T.placebo]"]
    assert_allclose([row.df, row.p_value], [expected.df, expected.pvalue], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "terms", "labels"),
    [
        (
            "us(visit | id)",
            "",
            ["t", "sd(residual[week 9])", "cor(residual[week 6],residual[week 9])"],
        ),
        (
            "car1(time | id)",
            " + (1 | site)",
            ["sd(residual)", "cor(residual[time],residual[time+1])"],
        ),
    ],
)
def test_the_profile_rises_by_z_squared_at_each_bound(name, terms, labels):
    model = fit(name, terms, reml=False)
    bounds, values = inference.confidence_intervals(model, DATA, parameters=labels), model.summary()

    def covariance(v):
        own = terms and dense.effects(v, DATA.site, "site", {"Intercept": np.ones(len(DATA))})
        return dense.residuals(v, DATA, name.split("(")[0]) + (own if terms else 0)

    X = np.column_stack([np.ones(len(DATA)), DATA.t, DATA.arm == "placebo"])
    oracle = dense.Dense(X, DATA.y, covariance, values.estimate[3:], False)
    for label, side in zip(labels, ["lower", "upper", "upper"], strict=False):
        at, start = values.index.get_loc(label), values.estimate.to_numpy()

        def deviance(free, at=at, bound=bounds.loc[label, side]):
            x = np.insert(free, at, bound)
            try:
                return -2 * oracle.loglik(x[3:], x[:3])
            except np.linalg.LinAlgError:
                return 1e6

        limits = [
            (0.01, 0.99) if row[:3] == "cor" else (None, None) for row in values.index.drop(label)
        ]
        lowest = optimize.minimize(
            deviance, np.delete(start, at), method="SLSQP", bounds=limits
        ).fun
        assert lowest + 2 * model.loglik_ == pytest.approx(3.8415, abs=0.01)


def test_the_profile_of_a_log_sd_has_its_closed_form():
    model = MixedRegressor("y ~ arm", dispersion="arm").fit(DATA)
    label, first = "dispersion~Intercept", DATA.y[DATA.arm == "drug"]
    bounds = inference.confidence_intervals(model, DATA, parameters=[label]).loc[label]
    ratio = first.var(ddof=0) / np.exp(2 * bounds.to_numpy())
    assert_allclose(len(first) * (ratio - 1 - np.log(ratio)), 3.8415, atol=0.01)


def test_influence_equals_fits_without_each_subject():
    model = fit("ar1h(visit | arm / id)", " + (1 | site)")
    found = inference.influence(model, DATA, by="id")
    for who in ("p0", "p17"):
        change = clone(model).fit(DATA[DATA.id != who]).fixed_effects_ - model.fixed_effects_
        assert_allclose(found.loc[who, change.index], change, atol=1e-4)


def test_simulated_responses_have_the_fitted_covariance():
    model = mmrm()
    found = inference.bootstrap(
        model, COMPLETE, lambda fit: fit.fixed_effects_, n_replicates=150, random_state=0
    )
    # With complete data the estimates are exactly normal, with the stated covariance.
    errors = found.replicates - model.fixed_effects_
    root = np.linalg.cholesky(model.coef_covariance_)
    assert_allclose(np.cov(np.linalg.solve(root, errors.T)), np.eye(6), atol=4 * np.sqrt(2 / 150))


def test_a_subject_that_is_drawn_twice_counts_as_two():
    model = fit("us(visit | id)")
    training = inference._refits.training_of(model, DATA, None, None, "test", "")[1]
    units = training.units("auto")
    chosen = np.r_[0, 0, 0, 1, 1, 5:30]
    some = units.take(chosen)
    copies = [DATA[DATA.id == units.labels[u]].assign(id=i) for i, u in enumerate(chosen)]
    expected = clone(model).fit(pd.concat(copies))
    assert training.maximum().to_rows(some.rows, some.codes).loglik == pytest.approx(
        expected.loglik_
    )
    with pytest.raises(ValueError, match="would part the rows"):
        inference.bootstrap(model, DATA, lambda fit: fit.coef_, kind="groups", by="rater")


def test_power_is_that_of_the_t_test():
    model, term = mmrm(), "arm[T.placebo]"
    found = inference.power(
        model, COMPLETE, f"{term} = 0", {term: 1.5}, n_groups=40, n_replicates=100, random_state=0
    )
    shift = 1.5 / np.sqrt(model.residual_covariance_.iloc[0, 0] / 10)
    assert found.power.item() == pytest.approx(
        stats.nct.sf(stats.t.isf(0.025, 38), 38, shift), abs=0.15
    )


def test_a_weight_repeats_a_subject():
    weights = DATA.id.str[1:].astype(int) % 3
    model = clone(fit("toeph(visit | id)")).fit(DATA, sample_weight=weights)
    copies = [DATA[weights > i].assign(id=lambda d, i=i: d.id + f" {i}") for i in range(2)]
    expected = clone(model).fit(pd.concat(copies))
    assert model.loglik_ == pytest.approx(expected.loglik_)
    assert_allclose(*(m.summary(df="kenward-roger") for m in (model, expected)), rtol=2e-3)
    found = inference.confidence_intervals(model, DATA, sample_weight=weights, parameters="t")
    assert_allclose(
        found, inference.confidence_intervals(expected, pd.concat(copies), parameters="t"), 1e-3
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ((None,), ("ar1(visit | id)",), 1),
        (("ar1(visit | id)",), ("toep(visit | id)",), 1),
        (("cs(visit | id)",), ("toeph(visit | id)",), 3),
        (("ar1(visit | id)",), ("ar1h(visit | arm / id)",), 6),
        (("car1(t | id)",), ("us(t | id)",), 4),
        ((None, " + (1 | id)"), ("us(visit | id)",), 4),
        ((None, " + (1 | id)"), ("toep(visit | id)",), 1),
        ((None, " + (1 | id)"), ("ar1(visit | id)", " + (1 | id)"), 1),
    ],
)
def test_nested_structures_are_tested(small, large, df):
    small, large = fit(*small), fit(*large)
    found = metrics.likelihood_ratio_test(small, large)
    assert (found.df, found.statistic) == (df, pytest.approx(2 * (large.loglik_ - small.loglik_)))


@pytest.mark.parametrize(
    ("small", "large", "reason"),
    [
        ("cs(visit | id)", "ar1h(visit | id)", "no special case"),
        ("ar1(visit | arm / id)", "us(visit | id)", "differ by 'arm'"),
        ("diag(visit | id)", "ar1(visit | arm / id)", "its own sd"),
    ],
)
def test_other_structures_are_refused(small, large, reason):
    with pytest.raises(ValueError, match=reason):
        metrics.likelihood_ratio_test(fit(small), fit(large))


def test_a_saved_model_answers_alike():
    model = fit("csh(visit | arm / id)", " + (1 | site)")
    saved = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(*(m.summary(df="kenward-roger") for m in (saved, model)))
    pd.testing.assert_frame_equal(saved.residual_covariance_, model.residual_covariance_)
    assert "csh(visit | arm / id), for 30 subjects at 3 visits" in str(saved)
    sd = model.summary().estimate["sd(residual[week 6]|arm[placebo])"]
    assert model.residual_covariance_.loc[("placebo", "week 6"), "week 6"] == pytest.approx(sd**2)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_the_coefficients_of_a_log_sd_are_tested_by_wald(df):
    model = MixedRegressor("y ~ t", dispersion="visit").fit(DATA)
    found, wald = (
        inference.hypothesis(model, DATA, np.eye(5)[3:], df=d).joint() for d in (df, "wald")
    )
    assert found.p_value == pytest.approx(wald.p_value)


def test_a_printed_summary_keeps_the_arm_at_the_end_of_a_long_label():
    table = MixedRegressor("y ~ x", residual="us(visit | arm / id)").fit(trial()).summary()
    assert max(map(len, table.index)) > 50
    for text in (str(table), repr(table.round(2))):
        assert all(each in text for each in [*table.index, *table.columns]) and "..." not in text
    saved = pickle.loads(pickle.dumps(table))
    assert type(saved) is pd.DataFrame and saved.equals(table)
