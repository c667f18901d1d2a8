import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests.models.mixed.prediction.models import brute_force, model, response_covariance

PSI = [[1.0, 0.6], [0.6, 0.8]]


def posterior(fitted, given, count, s=0):
    effects, log_weight = brute_force(fitted, given, count, s)
    return effects, special.softmax(log_weight)


@pytest.mark.parametrize(
    ("response", "family", "variance"),
    [
        ("event", "bernoulli", 1),
        ("event", "bernoulli", 25),
        ("count", "poisson", 1),
        ("time", "gamma", 1),
    ],
)
@pytest.mark.parametrize("rows", [1, 8])
def test_a_scalar_effect_is_integrated_not_plugged_in(data, response, family, variance, rows):
    fitted = model(f"{response} ~ x + (1 | g)", data, [0.2, 0.5], [variance], 0.5, family=family)
    given, new = data[:rows], data[:3].assign(x=[-1, 0, 2.0])
    (b,), weight = posterior(fitted, given, 8001)
    means = fitted._spec.families[0].link_function.inverse(0.2 + 0.5 * new.x.values + b[:, 0])
    assert_allclose(fitted.predict(new, given=given), weight @ means, rtol=1e-5)
    bounds = fitted.predict_interval(new, kind="mean", given=given)
    for column, pair in zip(means.T, bounds, strict=True):
        chances = np.interp(pair, column, weight.cumsum() - weight / 2)
        assert_allclose(chances, [0.025, 0.975], atol=1e-4)
    draws = fitted.sample_y(new, 4000, 0, given=given).T
    assert (np.abs(draws.mean(axis=0) - weight @ means) < 4 * draws.std(axis=0) / 4000**0.5).all()


def test_one_outcome_sharpens_another(data):
    formulas, families = ["y ~ x + (1 | g)", "count ~ 1 + (1 | g)"], ["gaussian", "poisson"]
    fitted = model(formulas, data, [1, 0.5, 0.2], [PSI], family=families)
    given, new = data[:8].assign(g=9, y=np.nan), data[:2].assign(g=9)
    (b,), weight = posterior(fitted, given, 201)
    expected = [
        [1 + 0.5 * x + weight @ b[:, 0, 0], weight @ np.exp(0.2 + b[:, 0, 1])] for x in new.x
    ]
    assert_allclose(fitted.predict(new, given=given), expected, atol=1e-3)
    assert_allclose(fitted.predict(new, given=given.drop(columns="y")), expected, atol=1e-3)
    informed, blind = (fitted.predict_interval(new, given=each)[:, 0] for each in (given, None))
    assert (np.diff(informed) < 0.95 * np.diff(blind)).all()


@pytest.mark.parametrize("other", ["h", "item"])
def test_nested_and_crossed_effects_are_inferred_jointly(data, other):
    fitted = model(
        f"event ~ x + (1 | g) + (1 | {other})", data, [0.2, 0.5], [2, 1], family="bernoulli"
    )
    given = data[:8][data.item[:8] < 2]
    (a, b), weight = posterior(fitted, given, 41)
    eta = 0.2 + 0.5 * given.x.values + a[:, 0] + b[:, given[other], 0]
    assert_allclose(fitted.predict(given, given=given), weight @ special.expit(eta), atol=2e-3)
    draws = fitted.sample_y(given, 1000, 0, given=given)
    assert_allclose(draws.mean(axis=1), weight @ special.expit(eta), atol=4 * 0.5 / 1000**0.5)


def test_a_row_can_draw_on_two_separate_sets_of_given_rows(data):
    fitted = model("count ~ 1 + (1 | g) + (1 | item)", data, [0.2], [1, 1], family="poisson")
    given = data[:2].assign(g=[0, 1], item=[0, 1], count=[3, 0])
    (a, _), first = posterior(fitted, given[:1], 101)
    (_, b), second = posterior(fitted, given[1:], 101)
    expected = np.exp(0.2) * (first @ np.exp(a[:, 0])) * (second @ np.exp(b[:, 0]))
    assert_allclose(fitted.predict(given[:1].assign(item=1), given=given), expected, rtol=0.03)


def test_a_gaussian_sampler_averages_exact_predictions(data):
    fitted = model("y ~ x + (x | g) + (1 | h)", data, [1, 0.5], [PSI, 0.5], n_draws=6)
    given, new = data[1:20:2], data[:20:2]
    both, parameters = (
        fitted._spec.transform(pd.concat([given, new]), response=True),
        fitted._fit.parameters,
    )
    means, sds = [], []
    for s, coef in enumerate(parameters.coef):
        V = response_covariance(
            both, [r[s] @ r[s].T for r in parameters.roots], parameters.dispersion[s]
        )
        gain = np.linalg.solve(V[:10, :10], V[:10, 10:]).T
        means.append(both.X[10:] @ coef + gain @ (both.y - both.X @ coef)[:10])
        sds.append(np.sqrt((V[10:, 10:] - gain @ V[:10, 10:]).diagonal()))
    assert_allclose(fitted.predict(new, given=given), np.mean(means, axis=0))
    bounds = fitted.predict_interval(new, given=given).T[:, None]
    assert_allclose(
        special.ndtr((bounds - means) / sds).mean(axis=1).T, [[0.025, 0.975]] * 10, atol=1e-6
    )


def test_a_binary_sampler_averages_over_draws(data):
    fitted = model("event ~ x + (1 | g)", data, [0.2, 0.5], [4.0], family="bernoulli", n_draws=10)
    means = []
    for s, coef in enumerate(fitted._fit.parameters.coef):
        (b,), weight = posterior(fitted, data[:4], 401, s)
        means.append(weight @ special.expit(coef[0] + coef[1] * data.x[4:8].values + b[:, 0]))
    assert_allclose(fitted.predict(data[4:8], given=data[:4]), np.mean(means, axis=0), atol=2e-3)


def test_groups_are_matched_by_label(data):
    fitted = model("y ~ x + (1 | g)", data, [0, 0], [1.0])
    given = pd.DataFrame({"g": ["9", "7", "0", None, "1"], "x": 0.0, "y": [2, 4, 6, 8, np.nan]})
    new = pd.DataFrame({"g": [7, 8, 9, 0, np.nan, 1], "x": 0.0})
    expected = [2, 0, 1, 3, 0, fitted._fit.effects[0][1, 0]]
    assert_allclose(fitted.predict(new, given=given), expected)
    assert_allclose(fitted.predict(new, given=(given[["g", "x"]], given.y.to_numpy())), expected)
    assert_allclose(fitted.predict(new, given=given[:0]), fitted.predict(new))
    with pytest.warns(UserWarning, match="1 rows of given"):
        fitted.predict(new, given=given.assign(x=[np.nan, 0, 0, 0, 0]))


def test_impossible_given_rows_are_refused(data):
    fitted = model(
        "count ~ x + (0 + x | g)", data, [-1, 0], [1.0], family="poisson", link="identity"
    )
    with pytest.raises(ValueError, match="impossible"):
        fitted.predict(data, given=data[:2].assign(x=[-1, 1.0]))
