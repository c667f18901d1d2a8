import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skmixed._models.mixed.view import SampledView
from tests.models.mixed.prediction.models import (
    brute_density,
    lattice,
    linear_model,
    log_likelihood,
    model,
    response_covariance,
)

PSI = [[1.0, 0.3], [0.3, 0.5]]
GAUSSIAN_DESIGNS = [
    ("y ~ x + (x | g)", [PSI]),
    ("y ~ x + (x | i) + (1 | h) + (x | g)", [PSI, 0.4, PSI]),
    ("y ~ x + (x | g) + (1 | item)", [PSI, 0.7]),
    ("y ~ x + (1 | h) + (1 | g) + (x | item)", [0.3, 0.8, PSI]),
]


def normal_density(fitted, rows, s=0):
    parameters, problem = fitted._fit.parameters, fitted._spec.transform(rows, response=True)
    covariances = [root[s] @ root[s].T for root in parameters.roots]
    V = response_covariance(problem, covariances, parameters.dispersion[s])
    seen = ~np.isnan(problem.y)
    mean = problem.X @ parameters.coef[s] + problem.offset
    return stats.multivariate_normal(mean[seen], V[np.ix_(seen, seen)]).logpdf(problem.y[seen])


def log_mean(values):
    return special.logsumexp(values, axis=0) - np.log(len(values))


@pytest.mark.parametrize(("formula", "covariances"), GAUSSIAN_DESIGNS)
@pytest.mark.parametrize("by", ["g", "item", "half", "row"])
def test_gaussian_units_match_the_dense_normal(data, formula, covariances, by):
    data = data.assign(half=data.g % 2, row=np.arange(48)).sample(frac=0.8, random_state=0)
    fitted = model(
        formula + " + offset(z)", data, [1, 0.5], covariances, n_draws=4, precision=["w"]
    )
    expected = [
        log_mean([normal_density(fitted, rows, s) for s in range(4)])
        for _, rows in data.groupby(by)
    ]
    result = fitted.log_predictive_density(data, by=by, effects="marginal")
    assert_allclose(result, expected, rtol=1e-10)
    assert result.index.tolist() == sorted(set(data[by]))


def test_gaussian_outcomes_with_missing_cells(data):
    data = data.assign(z=data.z.where(data.item > 0), y=data.y.where(data.g > 0))
    formulas, families = ["y ~ x + (1 | g) + (1 | h)", "z ~ 1 + (1 | g)"], ["gaussian"] * 2
    fitted = model(formulas, data, [1, 0.5, 0], [PSI, 0.4], [1, 2], n_draws=4, family=families)
    expected = [
        log_mean([normal_density(fitted, rows, s) for s in range(4)])
        for _, rows in data.groupby("g")
    ]
    assert_allclose(fitted.log_predictive_density(data, effects="marginal"), expected, rtol=1e-10)


def test_gaussian_density_survives_large_offsets_and_units(data):
    small = model("y ~ x + (x | g)", data, [1, 0.5], [PSI], n_draws=4)
    moved = data.assign(y=data.y + 1e7)
    large = model("y ~ x + (x | g)", moved, [1 + 1e7, 0.5], [PSI], n_draws=4)
    assert_allclose(
        large.log_predictive_density(moved, effects="marginal"),
        small.log_predictive_density(data, effects="marginal"),
        atol=1e-6,
    )


@pytest.mark.parametrize(("formula", "covariances"), GAUSSIAN_DESIGNS)
@pytest.mark.parametrize("by", ["g", "row"])
def test_known_groups_are_conditioned_on_their_training_rows(data, formula, covariances, by):
    data = data.assign(row=np.arange(48))
    held = (data.row % 5 < 2) | (data.g == 5) | (data.h == 2)
    train, new = data[~held], data[held]
    fitted = linear_model(formula, train, covariances, 0.8)
    base = normal_density(fitted, train)
    expected = [normal_density(fitted, pd.concat([train, r])) - base for _, r in new.groupby(by)]
    assert_allclose(fitted.log_predictive_density(new, by=by), expected, rtol=1e-8)
    assert_allclose(fitted.log_predictive_density(new, by=by, given=train), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("response", "family", "link", "coef", "psi", "tolerance"),
    [
        ("event", "bernoulli", "logit", 0.2, 1.0, 1e-6),
        ("event", "bernoulli", "probit", 0.2, 1.0, 1e-6),
        ("event", "bernoulli", "cloglog", 0.2, 1.0, 1e-6),
        ("cbind(hits, n - hits)", "binomial", "logit", 0.2, 1.0, 1e-6),
        ("cbind(hits, n - hits)", "binomial", "log", -0.1, 0.2, 1e-4),
        ("count", "poisson", "log", 0.2, 1.0, 1e-6),
        ("count", "poisson", "sqrt", 1.5, 0.2, 1e-3),
        ("count", "poisson", "identity", 0.1, 4.0, 1e-2),
        ("count", "negative_binomial", "log", 0.2, 1.0, 1e-6),
        ("time", "gamma", "log", 0.2, 1.0, 1e-6),
        ("time", "gamma", "inverse", 0.1, 0.5, 1e-4),
        ("time", "exponential", "log", 0.2, 1.0, 1e-6),
        ("time", "inverse_gaussian", "log", 0.2, 1.0, 1e-6),
        ("time", "gaussian", "log", 0.2, 1.0, 1e-6),
    ],
)
def test_every_family_matches_brute_force(data, response, family, link, coef, psi, tolerance):
    formula = f"{response} ~ x + (1 | g)"
    fitted = model(formula, data, [coef, 0.1], [psi], 0.4, family=family, link=link)
    expected = [brute_density(fitted, rows, 4001) for _, rows in data.groupby("g")]
    assert_allclose(
        fitted.log_predictive_density(data, effects="marginal"), expected, atol=tolerance
    )


@pytest.mark.parametrize("sd", [0.001, 5.0, 12.0])
@pytest.mark.parametrize(("response", "family"), [("event", "bernoulli"), ("count", "poisson")])
@pytest.mark.parametrize(("n_draws", "tolerance"), [(1, 2e-5), (4, 1e-3)])
def test_lone_rows_and_all_zero_groups(data, sd, response, family, n_draws, tolerance):
    fitted = model(
        f"{response} ~ x + (1 | g)", data, [1, 0.5], [sd**2], family=family, n_draws=n_draws
    )
    new = data[:11].assign(g=[10, 11, 12] + [13] * 8, event=[1] + [0] * 10, count=[3] + [0] * 10)
    expected = [brute_density(fitted, rows, 4001) for _, rows in new.groupby("g")]
    assert_allclose(fitted.log_predictive_density(new), expected, atol=tolerance)


def test_a_count_far_from_its_prediction(data):
    fitted = model("count ~ x + (1 | g)", data, [40.0, 0.1], [100.0], family="poisson")
    new = data[:3].assign(g=9, count=[2, 3, 1])
    assert_allclose(fitted.log_predictive_density(new), brute_density(fitted, new, 4001), atol=1e-6)


@pytest.mark.parametrize(("n_draws", "tolerance"), [(1, 1e-5), (4, 2e-3)])
@pytest.mark.parametrize("scale", [1, 25])
def test_vector_effects(data, n_draws, tolerance, scale):
    psi = scale * np.array(PSI)
    fitted = model(
        "event ~ x + (x | g)", data, [0.2, 0.5], [psi], family="bernoulli", n_draws=n_draws
    )
    new = data[:17].assign(g=data.g[:17] + 10)
    expected = [brute_density(fitted, rows, 141) for _, rows in new.groupby("g")]
    assert_allclose(fitted.log_predictive_density(new), expected, atol=tolerance)


def test_mixed_families_with_missing_cells(data):
    data = data.assign(count=data["count"].where(data.item > 0), y=data.y.where(data.g > 0))
    formulas, families = ["y ~ x + (1 | g)", "count ~ 1 + (1 | g)"], ["gaussian", "poisson"]
    fitted = model(formulas, data, [1, 0.5, 0.2], [PSI], 1.5, family=families)
    expected = [brute_density(fitted, rows, 101) for _, rows in data.groupby("g")]
    assert_allclose(fitted.log_predictive_density(data, effects="marginal"), expected, atol=1e-6)
    rows = fitted.log_predictive_density(data[7:11], by=None, effects="marginal")
    assert_allclose(
        rows, [brute_density(fitted, data[i : i + 1], 101) for i in range(7, 11)], atol=1e-6
    )


def nested_density(fitted, rows, factors, s=0):
    """Integrate scalar effects level by level, outermost first in `factors`, on a plain grid."""
    parameters, family = fitted._fit.parameters, fitted._spec.families[0]
    names = [each.name for each in fitted._spec.factors]
    u, log_weight = lattice(1, 41, 6.0)

    def level(rows, depth, shift):
        if depth == len(factors):
            eta = shift[..., None] + parameters.coef[s] @ [np.ones(len(rows)), rows.x]
            return log_likelihood(family, rows[fitted._spec.outcomes[0]].to_numpy(), eta).sum(-1)
        b = u[:, 0] * parameters.roots[names.index(factors[depth])][s, 0, 0]
        return sum(
            special.logsumexp(level(part, depth + 1, shift[..., None] + b) + log_weight, axis=-1)
            for _, part in rows.groupby(factors[depth])
        )

    return level(rows, 0, np.zeros(()))


@pytest.mark.parametrize(
    ("factors", "n_draws", "tolerance"),
    [("gh", 1, 1e-6), ("gh", 8, 1e-3), ("ghi", 1, 2e-3), ("ghi", 4, 2e-3)],
)
def test_nested_effects_are_integrated_jointly(data, factors, n_draws, tolerance):
    formula = "event ~ x + " + " + ".join(f"(1 | {each})" for each in factors)
    fitted = model(
        formula, data, [0.2, 0.5], [2.0] * len(factors), family="bernoulli", n_draws=n_draws
    )
    new = data[:16]
    expected = [
        log_mean([nested_density(fitted, rows, factors, s) for s in range(n_draws)])
        for _, rows in new.groupby("g")
    ]
    assert_allclose(
        fitted.log_predictive_density(new, effects="marginal"), expected, atol=tolerance
    )


def test_many_effects_use_quasi_random_points(data):
    """Six independent slopes on separate rows factorise, which the rule does not know."""
    data = data.assign(f=(np.arange(48) % 8 % 6).astype(str))
    fitted = model("count ~ 1 + (0 + C(f) | g)", data, [0.3], [2 * np.eye(6)], family="poisson")
    single = model("count ~ 1 + (1 | f)", data, [0.3], [2.0], family="poisson")
    expected = [
        sum(brute_density(single, part, 801) for _, part in rows.groupby("f"))
        for _, rows in data.groupby("g")
    ]
    assert_allclose(fitted.log_predictive_density(data, effects="marginal"), expected, atol=3e-3)


def test_crossed_known_effects_use_their_draws(data):
    fitted = model(
        "count ~ x + (1 | g) + (1 | item)", data, [0.2, 0.1], [1, 0.3], family="poisson", n_draws=8
    )
    fit, new = fitted._fit, data[:8].assign(g=99)
    u, log_weight = lattice(1, 401)
    values = []
    for s, items in zip(fit.kept, fit.effect_draws[1], strict=True):
        eta = fit.parameters.coef[s] @ [np.ones(8), new.x] + items[new.item, 0]
        rates = np.exp(eta + u * fit.parameters.roots[0][s, 0, 0])
        values.append(
            special.logsumexp(stats.poisson.logpmf(new["count"], rates).sum(1) + log_weight)
        )
    assert_allclose(fitted.log_predictive_density(new), log_mean(values), atol=1e-3)


@pytest.mark.parametrize(
    ("response", "family"), [("y", "gaussian"), ("count", "negative_binomial")]
)
def test_pointwise_log_likelihood(data, response, family):
    fitted = model(f"{response} ~ x + (1 | g)", data, [0.2, 0.1], [1.0], family=family, n_draws=8)
    fit, gaps = fitted._fit, data.assign(x=data.x.where(data.index != 3))
    coef, phi = fit.parameters.coef[fit.kept], fit.parameters.dispersion[fit.kept]
    eta = coef @ [np.ones(48), data.x] + fit.effect_draws[0][:, data.g, 0]
    expected = log_likelihood(fitted._spec.families[0], data[response].to_numpy(), eta, phi=phi)
    values, index = SampledView(fitted).pointwise_log_likelihood(gaps)
    assert index.tolist() == [i for i in range(48) if i != 3]
    assert_allclose(values, expected[:, index].reshape(2, 2, 47))
    assert_allclose(fitted.log_predictive_density(data, by=None), log_mean(expected))

    values, index = SampledView(fitted).pointwise_log_likelihood(data, by="g")
    assert values.shape == (2, 4, 6)
    marginal = fitted.log_predictive_density(data, effects="marginal")
    assert_allclose(log_mean(values.reshape(8, 6)), marginal[index])


def test_given_conditions_exactly(data):
    fitted = model("count ~ x + (x | g)", data, [0.2, 0.1], [PSI], family="poisson")
    given, new = data[:4], data[4:8]
    expected = brute_density(fitted, data[:8], 161) - brute_density(fitted, given, 161)
    assert_allclose(fitted.log_predictive_density(new, given=given), expected, atol=1e-6)


def test_units_do_not_depend_on_their_batch(data):
    fitted = model(
        "event ~ x + (1 | g) + (1 | h)", data[:32], [0, 1], [4, 1], family="bernoulli", n_draws=40
    )
    together = fitted.log_predictive_density(data.sample(frac=1, random_state=0))
    apart = pd.concat([fitted.log_predictive_density(rows) for _, rows in data.groupby("g")])
    pd.testing.assert_series_equal(together, apart, rtol=1e-10)


def test_missing_values_and_labels(data):
    fitted = model("log(time) ~ x + (1 | g)", data, [0, 1], [1.0])
    new = data[:24].astype({"g": float}).set_axis(range(100, 124))
    new.loc[100, "time"], new.loc[108, "x"], new.loc[123, "g"] = np.nan, np.nan, np.nan
    result = fitted.log_predictive_density(new)
    assert result.isna().tolist() == [False, True, False, False]
    assert result.iloc[0] == pytest.approx(fitted.log_predictive_density(data[1:8]).item())
    assert result.iloc[3] == pytest.approx(normal_density(fitted, data[23:24]))
    by_row = fitted.log_predictive_density(new, by=None)
    assert by_row.index[by_row.isna()].tolist() == [100, 108]
    with pytest.raises(ValueError, match="no column 'gg'"):
        fitted.log_predictive_density(new, by="gg")
    with pytest.raises(ValueError, match="by must be"):
        fitted.log_predictive_density(new, by=new.g)


def test_an_uneven_importance_rule_warns():
    rng, row = np.random.default_rng(0), np.arange(160)
    rows = pd.DataFrame({"g": row % 80, "item": rng.permutation(row % 40), "all": 0})
    rows["event"] = rng.integers(2, size=160)
    fitted = model("event ~ 1 + (1 | g) + (1 | item)", rows, [0], [25, 25], family="bernoulli")
    with pytest.warns(UserWarning, match="may be out by"):
        fitted.log_predictive_density(rows, by="all", effects="marginal")
    with pytest.warns(UserWarning, match="only roughly"):
        fitted.predict(rows[:1], given=rows)


def test_an_integral_that_is_too_large_is_refused(data):
    fitted = model("count ~ 1 + (1 | g) + (1 | item)", data, [0], [1, 1], family="poisson")
    row = np.arange(8000)
    rows = pd.DataFrame({"g": row // 2, "item": (row + 1) // 2, "count": 1})
    with pytest.raises(ValueError, match="limits are 3,000"):
        fitted.predict(rows[:1], given=rows)
