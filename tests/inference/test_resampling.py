"""Bootstraps, power and influence against closed forms and brute-force refits."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skmixed import MixedRegressor, MultivariateMixedRegressor, inference, metrics
from tests.covariance.test_own_structure import AR1

M, N = 12, 5


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(M), N)
    b, x, t = rng.normal(size=M)[g], rng.normal(size=M * N), np.tile(np.arange(N), M)
    frame = pd.DataFrame({"g": [f"g{i:02}" for i in g], "arm": np.where(g < M / 2, "a", "b")})
    return frame.assign(
        x=x,
        t=t,
        site=g // 3,
        y=2 * b + 0.3 * x + rng.normal(size=M * N),
        count=rng.poisson(np.exp(1 + 0.6 * b + 0.2 * x)),
    )


@pytest.fixture(scope="module")
def model(data):
    return MixedRegressor("y ~ arm + (1 | g)").fit(data)


def coefficients(fit):
    return fit.fixed_effects_


def test_parametric_replicates_have_their_exact_distributions(model, data):
    table = model.summary()
    found = inference.bootstrap(model, data, coefficients, 2000, random_state=0)
    assert found.n_failed == 0
    assert "2,000 replicates" in repr(found)
    for name, values in found.replicates.items():
        assert stats.kstest(values, stats.norm(*table.loc[name, ["estimate", "se"]]).cdf)[1] > 0.01
    bounds = inference.confidence_intervals(
        model, data, "bootstrap", n_replicates=4000, random_state=0
    )
    df, sigma = M * (N - 1), table.estimate["sd(residual)"]
    shares = stats.chi2.cdf(df * (bounds.loc["sd(residual)"] / sigma) ** 2, df)
    assert_allclose(shares, [0.025, 0.975], atol=0.008)


@pytest.mark.parametrize("kind", ["parametric", "groups"])
@pytest.mark.parametrize(
    "estimator",
    [
        MixedRegressor("y ~ x + (x | g)"),
        MixedRegressor("y ~ x + (1 | g) + (x | site)", reml=False),
        MixedRegressor("y ~ x + ar1(0 + C(t) | g)", context={"ar1": AR1()}),
        MixedRegressor("count ~ x + (1 | g)", family="poisson"),
    ],
)
def test_quick_refits_equal_whole_ones(estimator, kind, data):
    def both(fit):
        quick = [fit.loglik_, *fit.fixed_effects_]
        assert np.isfinite(fit.summary().estimate).all()
        return np.subtract(quick, [fit.loglik_, *fit.fixed_effects_])

    found = inference.bootstrap(clone(estimator).fit(data), data, both, 8, kind, random_state=0)
    assert_allclose(found.replicates, 0, atol=1e-3)


def test_a_group_drawn_twice_is_two_groups(data):
    model, means = MixedRegressor("y ~ 1 + (1 | g)").fit(data), data.groupby("g").y.mean()

    def errors(fit):
        own = means[fit.random_effects_["g"].index]
        assert len(own) == M
        assert np.isfinite(pickle.loads(pickle.dumps(fit)).predict(data)).all()
        found = inference.hypothesis(fit, data, "Intercept = 0").summary().iloc[0]
        return {"mean": found.estimate - own.mean(), "se": found.se - own.sem()}

    found = inference.bootstrap(model, data, errors, 5, "groups", random_state=0)
    assert_allclose(found.replicates[["mean", "se"]], 0, atol=1e-4)


def test_results_do_not_depend_on_the_jobs(model, data):
    first = inference.bootstrap(model, data, coefficients, 600, random_state=3)
    with joblib.parallel_config(backend="threading"):
        second = inference.bootstrap(model, data, coefficients, 600, random_state=3, n_jobs=2)
    assert_array_equal(first.replicates, second.replicates)


def test_failures_are_counted(data):
    data = data.assign(rare=1.0 * (data.g == "g00"))
    model = MixedRegressor("y ~ rare + (1 | g)").fit(data)
    with pytest.warns(ConvergenceWarning, match="of 30 replicates failed.*could not be estimated"):
        found = inference.bootstrap(model, data, coefficients, 30, "groups", random_state=0)
    assert 0 < found.n_failed == 30 - len(found.replicates)
    with pytest.warns(ConvergenceWarning, match="1 of 12 refits failed"):
        table = inference.influence(model, data)
    assert list(table.index[table.isna().any(axis=1)]) == ["g00"]


def test_bootstrap_ratio_equals_the_exact_f_test(model, data):
    small, large = (
        MixedRegressor(f"y ~ {x} + (1 | g)", reml=False).fit(data) for x in ("1", "arm")
    )
    found = metrics.likelihood_ratio_test(
        small, large, data, method="bootstrap", n_replicates=4000, random_state=0
    )
    statistic, df, p_value = found
    assert (statistic, df) == metrics.likelihood_ratio_test(small, large)[:2]
    assert abs(p_value - model.summary().p_value["arm[T.b]"]) < 3 * found.mcse
    f = (M - 2) * np.expm1(found.replicates / M)
    assert stats.kstest(f, stats.f(1, M - 2).cdf)[1] > 0.01
    with pytest.raises(ValueError, match="Pass the same X"):
        metrics.likelihood_ratio_test(small, large, method="bootstrap")


def test_bootstrap_ratio_of_a_variance(data):
    data = data.assign(y=data.x + 0.1 * data.y)
    small, large = (MixedRegressor(text).fit(data) for text in ("y ~ 1", "y ~ 1 + (1 | g)"))
    found = metrics.likelihood_ratio_test(small, large, data, method="bootstrap", random_state=0)
    exact = stats.f_oneway(*data.y.to_numpy().reshape(M, N))
    assert exact.statistic > 1
    assert abs(found.p_value - exact.pvalue) < 3 * found.mcse


def test_power_equals_the_noncentral_f(model, data):
    found = inference.power(model, data, "arm", {"arm[T.b]": 2.0}, [8, 20], 300, random_state=0)
    variance = M * model.summary().se["arm[T.b]"] ** 2
    for m, row in found.iterrows():
        exact = stats.ncf.sf(stats.f.isf(0.05, 1, m - 2), 1, m - 2, 2.0**2 * m / variance)
        assert abs(row.power - exact) < 3 * row.mcse


def test_each_way_to_name_a_test_agrees(model, data):
    tests = ["arm", "arm[T.b] = 0", [[0, 1]], lambda fit: fit.summary().p_value["arm[T.b]"]]
    found = [inference.power(model, data, each, [0, 2], 10, 12, random_state=0) for each in tests]
    assert 0 < found[0].power[10] < 1
    assert all(each.equals(found[0]) for each in found)


@pytest.mark.parametrize(
    ("estimator", "by"),
    [
        (MixedRegressor("y ~ x + (1 | g) + (1 | t)"), "t"),
        (MixedRegressor("y ~ x + (x | g)"), "site"),
        (MixedRegressor("count ~ x + (1 | site) + (1 | g)", family="poisson"), "site"),
        (
            MultivariateMixedRegressor(
                ["y ~ x + (1 | g)", "count ~ 1 + (1 | g)"], family=["gaussian", "poisson"]
            ),
            "site",
        ),
    ],
)
def test_influence_equals_refits(estimator, by, data):
    data = data.sample(frac=0.9, random_state=0)
    model = clone(estimator).fit(data)
    found, covariance = inference.influence(model, data, by), model.coef_covariance_
    assert list(found.index) == sorted(set(data[by]))
    for level, row in found.iterrows():
        change = clone(estimator).fit(data[data[by] != level]).fixed_effects_ - model.fixed_effects_
        distance = change @ np.linalg.solve(covariance, change) / len(change)
        assert_allclose(row, [distance, *change], atol=2e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, d: inference.bootstrap(m, d, "mean"), "function of the refitted"),
        (lambda m, d: inference.bootstrap(m, d, lambda fit: fit), "must return numbers"),
        (lambda m, d: inference.bootstrap(m, d[1:], coefficients), "Pass the same X"),
        (lambda m, d: inference.power(m, d, "amr"), "name one of the terms: 'arm'"),
        (lambda m, d: inference.power(m, d, "arm", {"arm": 1}), r"some of 'Intercept', 'arm\["),
        (lambda m, d: inference.power(m, d, lambda fit: 3.0), "one p-value"),
        (lambda m, d: inference.influence(m, d, "G"), "Did you mean 'g'"),
    ],
)
def test_refusals(call, message, model, data):
    with pytest.raises(ValueError, match=message):
        call(model, data)
