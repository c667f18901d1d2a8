import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skmixed._models.mixed.view import SampledView
from skmixed.families import resolve_family
from tests.models.mixed.prediction.models import (
    dense_z,
    distribution,
    lattice,
    linear_model,
    model,
    response_covariance,
)

PSI = [[1.0, 0.3], [0.3, 0.5]]
FAMILIES = [
    ("time", "gaussian", "log"),
    ("hits", "binomial", "logit"),
    ("event", "bernoulli", "cloglog"),
    ("count", "poisson", "log"),
    ("count", "negative_binomial", "log"),
    ("time", "gamma", "log"),
    ("time", "exponential", "log"),
    ("time", "inverse_gaussian", "log"),
]


@pytest.mark.parametrize("name", [family for _, family, _ in FAMILIES])
def test_cdf_matches_scipy(name):
    y, size = (
        np.array([-1, 0, 0.5, 1, 2, 3, 7.0]),
        1.0 if name in ("bernoulli", "exponential") else 3.0,
    )
    phi = 1.0 if name == "exponential" else 0.7
    expected = distribution(name, 0.6, size, phi).cdf(y)
    assert_allclose(resolve_family(name).cdf(y, 0.6, size, phi), expected, atol=1e-14)


def predictive_moments(fitted, train, new, covariances, phi):
    """The best linear unbiased prediction of new means, and its error covariance (kriging)."""
    both, n = fitted._spec.transform(pd.concat([train, new]), response=True), len(train)
    V = response_covariance(both, covariances, [phi])
    C, inverse = V[n:, :n], np.linalg.inv(V[:n, :n])
    X, gap = both.X[:n], both.X[n:] - C @ inverse @ both.X[:n]
    information = X.T @ inverse @ X
    coef = np.linalg.solve(information, X.T @ inverse @ both.y[:n])
    error = V[n:, n:] - C @ inverse @ C.T + gap @ np.linalg.solve(information, gap.T)
    return gap @ coef + C @ inverse @ both.y[:n], error


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(
    ("formula", "covariances"),
    [("y ~ x + (x | g)", [PSI]), ("y ~ x + (1 | h) + (1 | g) + (x | item)", [0.3, 0.8, PSI])],
)
def test_gaussian_intervals_and_draws_match_kriging(data, formula, covariances, given):
    train, new = data[:40], data[34:44].assign(x=np.linspace(-2, 3, 10))
    fitted = linear_model(formula, train, covariances, 0.8, precision=["w"])
    mean, error = predictive_moments(fitted, train, new, covariances, 0.8)
    options = {"given": train if given else None}
    assert_allclose(fitted.predict(new, **options), mean)
    for kind, noise in (("observation", 0.0), ("mean", 0.8 / new.w)):
        expected = stats.norm(mean, np.sqrt(error.diagonal() - noise)).interval(0.9)
        assert_allclose(fitted.predict_interval(new, 0.9, kind, **options).T, expected, rtol=1e-6)
    draws = fitted.sample_y(new, 20_000, 0, **options).T
    white = np.linalg.solve(np.linalg.cholesky(error), (draws - mean).T)
    assert_allclose(white.mean(axis=1), 0, atol=0.03)
    assert_allclose(np.cov(white), np.eye(10), atol=0.04)


@pytest.mark.parametrize(("response", "family", "link"), FAMILIES)
@pytest.mark.parametrize(("intercept", "sd"), [(0.5, 0.01), (0.5, 1.0), (6.0, 1.0), (-1.0, 5.0)])
@pytest.mark.parametrize(("n_draws", "slack"), [(1, 1e-4), (200, 6e-4)])
def test_observation_bounds_have_their_probability(
    data, response, family, link, intercept, sd, n_draws, slack
):
    options = {"family": family, "link": link, "n_draws": n_draws}
    options["trials"] = ["n" if family == "binomial" else None]
    fitted = model(f"{response} ~ x + (1 | g)", data, [intercept, 0.5], [sd**2], 0.3, **options)
    new, parameters, own = data[:2], fitted._fit.parameters, fitted._spec.families[0]
    bounds = fitted.predict_interval(new, effects="marginal").T
    # The draws take turns along one fine grid.
    u, log_weight = lattice(1, 30_000, 5.5)
    turn = np.arange(len(u)) % n_draws
    eta = parameters.coef[turn] @ [np.ones(2), new.x] + u * parameters.roots[0][turn, 0]
    size = new.n.to_numpy() if family == "binomial" else 1.0

    def chance(y):
        mean = own.link_function.inverse(eta)
        return np.exp(log_weight) @ own.cdf(y[:, None], mean, size, parameters.dispersion[turn])

    levels = np.array([[0.025] * 2, [0.975] * 2])
    if own.discrete:
        assert (bounds % 1 == 0).all()
        assert (chance(bounds) > levels - slack).all()
        assert (chance(bounds - 1) < levels + slack).all()
    else:
        assert_allclose(chance(bounds), levels, atol=slack)


def test_a_samplers_intervals(data):
    fitted = model("y ~ x + (1 | g)", data, [1, 0.5], [2.0], n_draws=400)
    fit, X = fitted._fit, [np.ones(48), data.x]
    eta = fit.parameters.coef[fit.kept] @ X + fit.effect_draws[0][:, data.g, 0]
    expected = np.quantile(eta, [0.025, 0.975], axis=0).T
    assert_allclose(fitted.predict_interval(data, kind="mean"), expected)
    sd = np.sqrt(fit.parameters.dispersion + fit.parameters.roots[0][:, 0] ** 2)
    bounds = fitted.predict_interval(data.assign(g=9)).T[:, None]
    chances = special.ndtr((bounds - fit.parameters.coef @ X) / sd).mean(axis=1)
    assert_allclose(chances.T, [[0.025, 0.975]] * 48, atol=1e-6)


def test_the_inverse_link_turns_the_bounds_round(data):
    fitted = model("time ~ x + (1 | g)", data, [2, 0], [0.04], 0.2, family="gamma", link="inverse")
    new = data[:1].assign(g=9)
    expected = 1 / stats.norm(2, 0.2).ppf([0.975, 0.025])
    assert_allclose(fitted.predict_interval(new, kind="mean")[0], expected)
    below = (fitted.predict_interval(new) > fitted.sample_y(new, 100_000, 0).T).mean(axis=0)
    assert_allclose(below, [0.025, 0.975], atol=0.002)


def test_binomial_means_are_proportions_and_observations_counts(data):
    fitted = model("hits ~ x + (1 | g)", data, [0, 0.5], [1.0], family="binomial", trials=["n"])
    bare, many = data.drop(columns="n"), data.assign(n=[0] + [1000] * 47)
    assert (fitted.predict_interval(bare, kind="mean") < 1).all()
    assert_allclose(
        fitted.sample_y(many, 500, 0).T.mean(axis=0), many.n * fitted.predict(bare), atol=3
    )
    assert fitted.predict_interval(many)[0].tolist() == [0, 0]
    for method in (fitted.predict_interval, fitted.sample_y, fitted.log_predictive_density):
        with pytest.raises(ValueError, match="'n'"):
            method(bare)


def test_rows_of_a_group_share_its_effects(data):
    fitted = model("y ~ x + (1 | g)", data, [0, 0], [3.0])
    new = data[:5].assign(g=[9, 9, 10, None, None])
    expected = 4 * np.eye(5)
    assert_allclose(
        np.cov(fitted.sample_y(new[["x"]], 20_000, 0, effects="marginal")), expected, atol=0.15
    )
    expected[0, 1] = expected[1, 0] = 3
    for effects in ("conditional", "marginal"):
        assert_allclose(
            np.cov(fitted.sample_y(new, 20_000, 0, effects=effects)), expected, atol=0.15
        )
    assert np.array_equal(fitted.sample_y(new, 3, 1), fitted.sample_y(new, 3, 1))


def test_replicates_follow_the_kept_draws(data):
    fitted = model("y ~ x + (x | g)", data, [1, 0.5], [PSI], 1e-12, n_draws=12)
    fit, problem = fitted._fit, fitted._spec.transform(data)
    effects = fit.effect_draws[0].reshape(6, -1) @ dense_z(problem.factors[0]).T
    expected = fit.parameters.coef[fit.kept] @ problem.X.T + effects
    assert_allclose(
        SampledView(fitted).replicates(data, 0), expected.reshape(2, 3, 48, 1), atol=1e-5
    )
