"""Fits of the beta, beta-binomial, lognormal, linear negative binomial, t and Tweedie."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skmixed import BayesianMixedRegressor, MixedRegressor, MultivariateMixedRegressor, families
from skmixed.datasets import load_sleepstudy
from skmixed.inference import average_effects, bootstrap, confidence_intervals
from skmixed.metrics import likelihood_ratio_test
from skmixed.priors import HalfNormal, InverseGamma, Normal
from tests.families import reference

FORMULA = "y ~ x + (1 | g)"
KINDS = "beta", "beta_binomial", "nbinom1", "lognormal", "student_t", "tweedie"
LABELS = {name: name for name in ("precision", "alpha", "scale", "nu", "phi", "power")}
LABELS["sigma"] = "sd"


@functools.cache
def fitted(name):
    return MixedRegressor(**reference.arguments(name)).fit(reference.data_of(name))


def rows(seed=0, n_groups=25, per_group=8):
    """Return a generator, predictors, and a linear predictor."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), per_group)
    x = rng.normal(size=len(g))
    return rng, pd.DataFrame({"x": x, "g": g}), 0.3 * x + rng.normal(0, 0.6, n_groups)[g]


def fit(data, family, **options):
    return MixedRegressor(FORMULA, family=family, reml=False, **options).fit(data)


@pytest.mark.parametrize("name", reference.names(*KINDS))
def test_reference_fits(name):
    model, expected = fitted(name), reference.CASES[name]["expected"]
    table = model.summary()
    assert_allclose(model.loglik_, expected["loglik"], atol=1e-5)
    reference.check_part(table, expected)
    for key in LABELS.keys() & expected:
        assert_allclose(table.estimate[f"{LABELS[key]}(residual)"], expected[key], rtol=1e-4)
    assert_allclose(model.predict(reference.data_of(name)[:5]), expected["predicted"], rtol=1e-5)


@pytest.mark.parametrize("name", ["beta_gasoline", "lognormal_sleepstudy", "t_orthodont"])
def test_reference_cases_sample_untuned(name):
    model = BayesianMixedRegressor(**reference.arguments(name), random_state=0)
    table, exact = model.fit(reference.data_of(name)).summary(), fitted(name).summary()
    assert table.r_hat.max() < 1.01 and table.ess_bulk.min() > 400
    assert (abs(table.estimate - exact.estimate) < 0.8 * table.se).all()


def test_a_t_by_quadrature_has_the_likelihood_of_a_grid():
    data, z = reference.data_of("t_orthodont"), np.linspace(-7, 7, 2801)
    model = MixedRegressor(**reference.arguments("t_orthodont"), n_quad=31).fit(data)
    at = model.summary().estimate
    means = model.predict(data, effects="zero")[:, None] + at["sd(Intercept|Subject)"] * z
    law = stats.t(at["nu(residual)"], means, at["scale(residual)"])
    heights = law.logpdf(data[["distance"]]).reshape(27, 4, -1).sum(axis=1) + stats.norm.logpdf(z)
    exact = special.logsumexp(heights, axis=1, b=z[1] - z[0]).sum()
    assert_allclose(model.loglik_, exact, atol=5e-3)
    new = model.log_predictive_density(data, effects="marginal")
    assert_allclose(new.sum(), exact, atol=1e-4)


def test_a_ts_posterior_is_that_of_a_grid():
    rng, g = np.random.default_rng(5), np.repeat(np.arange(8), 5)
    y = rng.normal(0, 0.7, 8)[g] + 0.6 * rng.standard_t(3, len(g))
    model = BayesianMixedRegressor(
        "y ~ 0 + (1 | g)",
        family="student",
        prior=HalfNormal(0.7),
        coef_prior={"nu~Intercept": Normal(2, 0.7)},
        dispersion_prior=InverseGamma(4, 1.5),
        random_state=0,
    )
    table = model.fit(pd.DataFrame({"y": y, "g": g})).summary()
    # Axes: log(nu - 1), the log of the squared scale, and the groups' sd.
    nu, phi, sd = np.ix_(np.arange(-1, 5, 0.4), np.arange(-2.4, 1, 0.2), np.arange(0.025, 3, 0.05))
    b = np.linspace(-5, 5, 301)
    law = stats.t(1 + np.exp(nu[..., None]), b, np.exp(phi[..., None] / 2))
    groups = np.exp(law.logpdf(y[:, None]).reshape(nu.size, phi.size, 8, 5, -1).sum(axis=3))
    height = np.log(groups @ stats.norm.pdf(b[:, None], 0, sd.ravel())).sum(axis=2)
    mass = special.softmax(height - ((nu - 2) ** 2 + sd**2) / 0.98 - 4 * phi - 1.5 * np.exp(-phi))
    expected = [(mass * each).sum() for each in (sd, np.exp(phi / 2), 1 + np.exp(nu))]
    assert (abs(table.estimate - expected) < 4 * table.mcse).all()


def test_nu_follows_the_scale_in_every_table():
    model, data = fitted("t_orthodont"), reference.data_of("t_orthodont")
    table = model.summary()
    assert list(table.index[-3:]) == ["sd(Intercept|Subject)", "scale(residual)", "nu(residual)"]
    assert model.stochastic_errors_.index.equals(table.index)
    for options in ({}, {"method": "bootstrap", "n_replicates": 20, "random_state": 0}):
        found = confidence_intervals(model, data, **options)
        assert found.index.equals(table.index)
        assert ((found.lower < table.estimate) & (table.estimate < found.upper)).all()


def test_a_t_of_normal_data_is_the_gaussian_fit():
    rng, data, eta = rows(3)
    data["y"] = rng.normal(eta)
    model, normal = fit(data, "student"), fit(data, "gaussian")
    nu = model.summary().loc["nu(residual)"]
    assert model.singular_ and 5 < nu.lower < 20 and nu.upper == np.inf
    assert likelihood_ratio_test(normal, model).statistic < 1e-4
    assert_allclose(model.predict_interval(data[:4]), normal.predict_interval(data[:4]), atol=0.03)
    sd = normal.predict(data[:4], return_std=True)[1]
    assert_allclose(model.predict(data[:4], return_std=True)[1], sd, rtol=1e-3)
    assert_allclose(model.sample_y(data[:4], 4000, 0).std(axis=1), sd, rtol=0.05)


def test_a_miscoded_value_moves_neither_a_t_nor_its_priors():
    rng, data, eta = rows(n_groups=12, per_group=6)
    data["y"] = eta + 0.5 * rng.standard_t(4, len(data))
    found = []
    for value in (1e3, 1e12):
        data.loc[3, "y"] = value
        drawn = BayesianMixedRegressor(FORMULA, family="student", n_draws=300, random_state=0)
        found.append((fit(data, families.Student(nu=4)).fixed_effects_, drawn.fit(data).prior_))
    assert_allclose(found[0][0], found[1][0], atol=1e-3)
    assert found[0][1] == found[1][1]


def test_a_far_group_gets_a_large_effect_if_that_is_likelier():
    rng, data, eta = rows(n_groups=15, per_group=16)
    data["y"] = eta + rng.standard_t(4, len(data)) + 300 * (data.g == 3)
    normal = fit(data, "gaussian")
    assert fit(data, "student").loglik_ > normal.loglik_
    drawn = BayesianMixedRegressor(FORMULA, family="student", random_state=0).fit(data)
    assert_allclose(drawn.random_effects_["g"], normal.random_effects_["g"], atol=1.5)


def test_a_given_parameter_is_nested_in_the_free_one():
    name = "t_orthodont"
    data, free = reference.data_of(name), fitted(name)

    def given(nu):
        options = reference.arguments(name) | {"family": families.Student(nu=nu)}
        return MixedRegressor(**options).fit(data)

    same = given(3.49832347736)
    test = likelihood_ratio_test(same, free)
    assert test.df == 1 and test.statistic < 1e-6 and "nu(residual)" not in same.summary().index
    normal = MixedRegressor("distance ~ years + (1 | Subject)", reml=False).fit(data)
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(normal, same)


def test_a_lognormal_is_a_gaussian_model_of_the_logarithm():
    data, name = load_sleepstudy()[7:], "lognormal_sleepstudy"
    model = MixedRegressor(**reference.arguments(name)).fit(data)
    logs = MixedRegressor("log(Reaction) ~ Days + (Days | Subject)", reml=False).fit(data)
    assert_allclose(model.summary(), logs.summary(), rtol=1e-6)
    jacobian = np.log(data.Reaction).sum()
    assert_allclose(model.loglik_, logs.loglik_ - jacobian)
    for options in ({}, {"effects": "marginal"}, {"given": data[:6]}):
        expected = np.exp(logs.predict_interval(data[:3], **options))
        assert_allclose(model.predict_interval(data[:3], **options), expected, rtol=1e-6)
    assert_allclose(model.residuals(data, kind="quantile"), logs.residuals(data, kind="quantile"))
    up, down = (model.predict(data.assign(Days=data.Days + h), "marginal") for h in (0.01, -0.01))
    slope = average_effects(model, data, "Days").summary().estimate
    assert_allclose(slope, (up - down).mean() / 0.02, rtol=1e-4)
    own, other = (
        bootstrap(each, data, lambda m: m.loglik_, 4, random_state=0) for each in (model, logs)
    )
    assert_allclose((other.replicates - own.replicates).to_numpy(), jacobian, rtol=0.02)


def test_a_tweedie_fit_does_not_depend_on_the_unit():
    rng, data, eta = rows(n_groups=12, per_group=6)
    y = families.Tweedie(power=1.6).sample(np.exp(eta), 1, 2.0, rng)
    plain, large = (fit(data.assign(y=unit * y), "tweedie") for unit in (1, 1e6))
    assert_allclose(large.loglik_, plain.loglik_ - (y > 0).sum() * np.log(1e6))
    same = ["x", "power(residual)", "sd(Intercept|g)"]
    assert_allclose(large.summary().loc[same], plain.summary().loc[same], rtol=1e-3)
    drawn = BayesianMixedRegressor(FORMULA, family="tweedie", random_state=0)
    table = drawn.fit(data.assign(y=1e6 * y)).summary().loc[same]
    assert drawn.thin_ <= 6
    assert (abs(table.estimate - plain.summary().estimate[same]) < 0.6 * table.se).all()


def test_a_tweedie_of_counts_is_reported():
    rng, data, eta = rows()
    with pytest.warns(UserWarning, match="power stopped at its least value.* count family"):
        fit(data.assign(y=rng.poisson(np.exp(eta))), "tweedie")


@pytest.mark.parametrize(
    ("family", "plain", "row", "end"),
    [
        ("negative_binomial_1", "poisson", "alpha(residual)", "lower"),
        ("beta_binomial", "binomial", "precision(residual)", "upper"),
    ],
)
def test_counts_without_overdispersion_give_the_plain_fit(family, plain, row, end):
    _, data, eta = rows()
    data = data.assign(y=np.round(10 * special.expit(eta)), n=10)
    trials = "n" if plain == "binomial" else None
    model, simple = (fit(data, each, trials=trials) for each in (family, plain))
    assert model.singular_ and likelihood_ratio_test(simple, model).statistic < 1e-5
    bounds = model.summary().loc[row]
    assert bounds[end] in (0.0, 1e10) and 0.01 < min(bounds.lower or np.inf, bounds.upper) < 1e3


def test_they_join_other_outcomes():
    rng, data, eta = rows(n_groups=40, per_group=5)
    data["share"] = families.Beta().sample(special.expit(eta), 1, 0.05, rng)
    data["size"] = rng.lognormal(eta, 0.4)
    data["score"] = eta + 0.4 * rng.standard_t(4, len(data))
    kinds = {"share": "beta", "size": "lognormal", "score": "student"}
    formulas = [f"{name} ~ x + (1 | g)" for name in kinds]
    joint = MultivariateMixedRegressor(formulas, family=list(kinds.values())).fit(data)
    for name, family in kinds.items():
        alone = fit(data.assign(y=data[name]), family).summary().loc["x"]
        assert abs(joint.fixed_effects_[f"{name}~x"] - alone.estimate) < alone.se
    draws = joint.sample_y(data[:1].assign(g=-1, x=data.x.mean()), 60_000, 0)[0]
    found = joint.correlations().estimate["total(share,size)"]
    assert abs(found - np.corrcoef(draws)[0, 1]) < 0.05
    assert_allclose(joint.predict(data[:1].assign(g=-1, x=0))[0], draws.mean(axis=1), atol=0.03)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("beta", 0.0, r"strictly between 0 and 1.* 0 in row 4 .*hurdle='~ 1'"),
        ("beta", 1.0, "model 1 - y with hurdle"),
        ("beta", 35.0, "divide by 100"),
        ("gamma", 0.0, "family='tweedie'.*hurdle.*censoring"),
        ("lognormal", 0.0, "family='tweedie'"),
        ("tweedie", -1.0, "family='gaussian' or 'student'"),
        ("poisson", 0.5, r"family='gamma'.*offset\(log"),
        ("bernoulli", 0.5, "family='beta'"),
    ],
)
def test_a_response_outside_the_support_names_another_family(family, value, message):
    rng, data, _ = rows()
    y = rng.uniform(0.1, 0.9, len(data))
    data["y"] = y.round() if family in ("poisson", "bernoulli") else y
    data.loc[4, "y"] = value
    with pytest.raises(ValueError, match=message):
        fit(data, family)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (families.Student(nu=0.5), "nu must be a finite number of 1 or more"),
        (families.Tweedie(power=2), "power must be a finite number from 1.001 to 1.999"),
        (families.Beta(precision=-1), "precision must be a finite number above 0"),
        ("beta_binomial", "has one trial, which says nothing"),
    ],
)
def test_what_cannot_be_estimated_is_refused(family, message):
    _, data, eta = rows()
    with pytest.raises(ValueError, match=message):
        fit(data.assign(y=1.0 * (eta > 0)), family)
