"""Structures defined outside the package, against equivalent formulas and dense computations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.base import clone

from skmixed import (
    BayesianMixedRegressor,
    DoublyRobustRegressor,
    MixedRegressor,
    MultivariateMixedRegressor,
    metrics,
)
from skmixed.covariance import Structure, Unstructured
from skmixed.priors import LKJ, HuangWand, InverseGamma


class AR1(Structure):
    shares_sd = True

    def size(self, k):
        return 1

    def correlation(self, theta, k):
        return np.tanh(theta[0]) ** np.abs(np.subtract.outer(range(k), range(k)))


class Exchangeable(AR1):
    def correlation(self, theta, k):
        return np.where(np.eye(k), 1.0, special.expit(theta[0]))


class Compound(AR1):
    shares_sd = False

    def correlation(self, theta, k):
        return np.where(np.eye(k), 1.0, (k * special.expit(theta[0] - np.log(k - 1)) - 1) / (k - 1))


class Shrunk(AR1):
    def log_prior(self, correlations):
        return 2 * np.log1p(-(correlations[0] ** 2))


class Slow(Unstructured):
    """Every covariance, by the path of a user's structure."""


CONTEXT = {"ar1": AR1(), "ex": Exchangeable(), "cs": Compound(), "slow": Slow()}
SD, COR = "sd(f[a]..f[d]|g)", "cor(f[a],f[b]|g)"
LAGS = np.abs(np.subtract.outer(range(4), range(4)))


def simulate(rho=0.6, sds=1.0, m=25, seed=0):
    rng = np.random.default_rng(seed)
    g, f = np.repeat(np.arange(m), 8), np.tile(np.arange(4), 2 * m)
    x = rng.normal(size=len(g))
    b = (sds * rng.multivariate_normal(np.zeros(4), rho**LAGS, m))[g, f]
    columns = {"g": g, "f": np.array(list("abcd"))[f], "x": x, "b": b, "h": rng.permutation(g) % 6}
    y, count = 1 + x + b + 0.7 * rng.normal(size=len(g)), rng.poisson(np.exp(1 + 0.6 * b))
    return pd.DataFrame(columns).assign(y=y, count=count, half=np.where(f < 2, "p", "q"))


DATA = simulate()


def fit(formula, data=DATA, kind=MixedRegressor, **options):
    return kind(formula, **{"context": CONTEXT} | options).fit(data)


def dense_loglik(data, psi, sigma):
    """Return the log-likelihood of y ~ x at its best coefficients."""
    Z = np.tile(np.eye(4), (2, 1))
    V = Z @ psi @ Z.T + sigma**2 * np.eye(8)
    columns = np.column_stack([np.ones(len(data)), data["x"], data["y"]]).reshape(-1, 8, 3)
    white = np.linalg.solve(np.linalg.cholesky(V), columns).reshape(-1, 3)
    squares = np.linalg.lstsq(white[:, :2], white[:, 2])[1][0]
    return -(squares + len(columns) * np.linalg.slogdet(2 * np.pi * V)[1]) / 2


@pytest.mark.parametrize(
    ("left", "options"),
    [("y", {}), ("y", {"reml": False}), ("count", {"family": "poisson"})],
)
def test_one_sd_and_one_correlation_equal_nested_intercepts(left, options):
    own = fit(f"{left} ~ x + ex(0 + f | g)", **options)
    nested = fit(f"{left} ~ x + (1 | g) + (1 | g:f)", **options)
    assert own.aic_ == pytest.approx(nested.aic_, abs=1e-6)
    pd.testing.assert_frame_equal(own.summary()[:2], nested.summary()[:2], rtol=2e-3, atol=1e-9)
    shared, apart = (each.iloc[0, 0] for each in nested.covariance_.values())
    assert_allclose(own.covariance_["g"], shared + apart * np.eye(4), rtol=1e-3)
    assert own.summary().loc[COR, "estimate"] == pytest.approx(shared / (shared + apart), rel=1e-3)
    new = pd.concat([DATA[:8], DATA[8:16].assign(g=99)])
    assert_allclose(own.predict(new), nested.predict(new), rtol=1e-3, atol=1e-4)
    given = {"X": new[8:], "given": new[8:11]}
    assert_allclose(own.predict(**given), nested.predict(**given), rtol=1e-2, atol=1e-3)
    if left == "y":
        assert_allclose(own.predict_interval(new), nested.predict_interval(new), atol=2e-3)


def test_ar1_matches_a_dense_likelihood_and_its_curvature():
    model = fit("y ~ x + ar1(0 + f | g)", reml=False)

    def loss(p):
        return -dense_loglik(DATA, p[0] ** 2 * p[1] ** LAGS, p[2])

    best = optimize.minimize(loss, [1, 0.5, 1], bounds=[(0.1, 3), (-0.9, 0.9), (0.1, 3)], tol=1e-13)
    table = model.summary().loc[[SD, COR, "sd(residual)"]]
    assert model.loglik_ == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(table["estimate"], best.x, rtol=1e-3)
    hessian = optimize.approx_fprime(best.x, lambda p: optimize.approx_fprime(p, loss, 1e-4), 1e-4)
    assert_allclose(table["se"], np.sqrt(np.linalg.inv(hessian).diagonal()), rtol=1e-2)
    assert model.n_parameters_ == 5
    assert SD in str(model)
    for twin in (pickle.loads(pickle.dumps(model)), clone(model).fit(DATA)):
        pd.testing.assert_frame_equal(twin.summary(), model.summary())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + {}(0 + f | g) + (x | h)", {}),
        ("y ~ x + {}(I(1e6 * b + 3e5 * x) | h)", {}),
        ("I(y + 1e5 * b) ~ x + {}(0 + f | g)", {}),
        ("count ~ {}(0 + half | g)", {"family": "poisson", "n_quad": 5}),
    ],
)
def test_a_structure_that_holds_every_covariance_equals_the_built_in_one(formula, options):
    own, built_in = (fit(formula.format(name), **options) for name in ("slow", "us"))
    assert own.loglik_ == pytest.approx(built_in.loglik_, abs=1e-5)
    assert own.singular_ == built_in.singular_
    columns = ["estimate"] if own.singular_ else ["estimate", "se"]
    pd.testing.assert_frame_equal(own.summary()[columns], built_in.summary()[columns], rtol=5e-3)


def test_diag_and_us_are_the_bars():
    for name, bar in (("diag", "||"), ("us", "|")):
        named = fit(f"y ~ x + {name}(x | g)", context={"diag": np.diag})
        pd.testing.assert_frame_equal(named.summary(), fit(f"y ~ x + (x {bar} g)").summary())


def flattened(data, by):
    """Shrink the groups' means of y, so that their variance is estimated as zero."""
    return data.assign(y=data["y"] - 0.9 * data.groupby(by)["y"].transform("mean"))


def test_an_sd_of_zero_leaves_the_correlation_unknown():
    data = flattened(DATA, ["g", "f"])
    model = fit("y ~ ar1(0 + f | g)", data)
    assert model.singular_
    assert model.loglik_ == pytest.approx(fit("y ~ 1", data).loglik_, abs=1e-6)
    sd, cor = model.summary().loc[SD], model.summary().loc[COR]
    assert sd["estimate"] == sd["lower"] == 0 < sd["upper"] < data["y"].std()
    assert (cor["lower"], cor["upper"]) == (-1, 1)


def test_a_correlation_of_one_is_a_random_intercept():
    data = flattened(DATA, ["g", "f"]).eval("y = y + sin(g)")
    model, intercept = fit("y ~ ar1(0 + f | g)", data), fit("y ~ (1 | g)", data)
    assert model.singular_
    assert model.loglik_ == pytest.approx(intercept.loglik_, abs=1e-6)
    columns = ["estimate", "se", "df"]
    assert_allclose(model.summary()[columns][:2], intercept.summary()[columns][:2], rtol=1e-2)
    cor = model.summary().loc[COR]
    assert 0.8 < cor["lower"] < cor["estimate"] == cor["upper"] == 1


def compound_loss(p, data):
    return -dense_loglik(data, np.outer(p[:4], p[:4]) * np.where(LAGS, p[4], 1), p[5])


def test_one_sd_of_zero_leaves_the_others_their_correlation():
    data = simulate(0.8, np.array([-0.3, 1, 1, 1]))
    model = fit("y ~ x + cs(0 + f | g)", data, reml=False)
    bounds = [*[(0, 3)] * 4, (-0.3, 0.99), (0.1, 3)]
    best = optimize.minimize(compound_loss, [1, 1, 1, 1, 0.5, 1], (data,), bounds=bounds, tol=1e-13)
    assert model.singular_
    assert model.loglik_ == pytest.approx(-best.fun, abs=1e-6)
    table = model.summary()[2:]
    assert_allclose(table["estimate"], best.x, atol=1e-3)
    assert (table["upper"] > table["estimate"]).all()


def test_the_best_of_several_optima_is_found():
    data = simulate(-0.6, np.array([0.0, 0.0, 0.0, 0.0]), m=12, seed=6)
    bounds = [*[(0, 3)] * 4, (-1 / 3, 1), (0.1, 3)]
    starts = ([0.5, 0.5, 0.5, 0.5, rho, 1] for rho in (-0.3, 0.8))
    losses = [optimize.minimize(compound_loss, x, (data,), bounds=bounds).fun for x in starts]
    assert np.ptp(losses) > 0.1
    model = fit("y ~ x + cs(0 + f | g)", data, reml=False)
    assert model.loglik_ == pytest.approx(-min(losses), abs=1e-5)


def test_the_posterior_matches_a_grid():
    data, prior = simulate(m=10), InverseGamma(3, 2)
    options = {"prior": prior, "dispersion_prior": prior, "random_state": 0, "n_chains": 2}
    model = fit(
        "y ~ ar1(0 + f | g)", data, BayesianMixedRegressor, context={"ar1": Shrunk()}, **options
    )
    axes = np.linspace(0.3, 2.5, 30), np.linspace(-0.975, 0.975, 40), np.linspace(0.7, 1.9, 25)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    sd, rho, sigma = grid.T[:, :, None, None]
    V = np.tile(sd**2 * rho**LAGS, (2, 2)) + sigma**2 * np.eye(8)
    inverse, y = np.linalg.inv(V), data["y"].to_numpy().reshape(10, 8)
    ones, cross = 10 * inverse.sum(axis=(1, 2)), inverse.sum(axis=1) @ y.sum(axis=0)
    squares = (inverse * (y.T @ y)).sum(axis=(1, 2)) - cross**2 / ones
    log = -(10 * np.linalg.slogdet(V)[1] + np.log(ones) + squares) / 2
    log += (stats.invgamma.logpdf(grid[:, ::2] ** 2, 3, scale=2) + np.log(grid[:, ::2])).sum(axis=1)
    weight = special.softmax(log + 2 * np.log1p(-(grid[:, 1] ** 2)))
    mean, draws = weight @ grid, model.draws_[[SD, COR, "sd(residual)"]]
    spread = np.sqrt(weight @ (grid - mean) ** 2)
    assert_allclose((draws.mean() - mean) / spread, 0, atol=0.12)
    assert_allclose(draws.std(), spread, rtol=0.1)
    assert model.prior_["prior"] == {"g": prior}
    noise = sigma**2 * (y - (cross / ones)[:, None, None]) @ inverse
    assert_allclose(model.predict(data), (y - np.tensordot(weight, noise, 1)).ravel(), atol=0.06)
    expected = stats.invgamma.logpdf(draws[SD] ** 2, 3, scale=2) + 2 * np.log1p(-(draws[COR] ** 2))
    expected += np.log(draws[SD])  # exported as a density of the sd
    assert np.ptp(model.to_arviz(data)["log_prior"]["prior"].values.ravel() - expected) < 1e-8


def test_counts_are_sampled_as_under_the_same_prior_on_an_unstructured_block():
    options = {"family": "poisson", "random_state": 0, "n_chains": 2, "n_draws": 600}
    own, built_in = (
        fit(
            f"count ~ {name}(0 + half | g)",
            DATA[:80],
            BayesianMixedRegressor,
            prior=LKJ(scale=1.0),
            **options,
        ).draws_
        for name in ("slow", "us")
    )
    assert_allclose((own.mean() - built_in.mean()) / built_in.std(), 0, atol=0.2)


def test_a_structure_stays_within_its_outcome():
    formulas = ["y ~ x + (1 | h) + ar1(0 + f | g)", "count ~ (1 | h) + (1 | g)"]
    model = fit(formulas, kind=MultivariateMixedRegressor, family=["gaussian", "poisson"])
    psi = model.covariance_["g"].to_numpy()
    assert not psi[0, 1:].any()
    assert_allclose(psi[1:, 1:], psi[1, 1] * (psi[1, 2] / psi[1, 1]) ** LAGS)
    with pytest.raises(ValueError, match="stays within its outcome"):
        fit(["y ~ ar1(0 + f | g)", "x ~ (1 | g)"], kind=MultivariateMixedRegressor)


def test_nesting_follows_the_structures():
    ar1, cs, diag, us = (fit(f"y ~ x + {s}(0 + f | g)") for s in ("ar1", "cs", "diag", "us"))
    assert metrics.likelihood_ratio_test(ar1, us).df == 8
    assert metrics.likelihood_ratio_test(diag, cs).df == 1
    with pytest.warns(UserWarning, match="may not be nested"):
        metrics.likelihood_ratio_test(fit("y ~ x + ex(0 + f | g)"), cs)
    with pytest.raises(ValueError, match="not nested"):
        metrics.likelihood_ratio_test(ar1, diag)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"correlation": lambda self, theta, k: np.eye(k + 1)}, "has shape"),
        ({"correlation": lambda self, theta, k: np.eye(k) / theta}, "NaN or infinity"),
        ({"correlation": lambda self, theta, k: theta**LAGS}, "not positive definite"),
        ({"correlation": lambda self, theta, k: 2 * np.eye(k)}, "ones on its diagonal"),
        ({"correlation": Structure.correlation}, "must define correlation"),
        ({"root": lambda self, theta, k: np.ones((k, k))}, "not the lower Cholesky"),
        ({"root_derivatives": lambda self, theta, k: np.ones((1, k, k))}, "does not match"),
        ({"size": lambda self, k: 2}, "do not each move"),
        ({"start": lambda self, k: [0, 0]}, "must return 1 numbers"),
        ({"may_rotate": True}, "must be False"),
    ],
)
def test_a_faulty_structure_is_refused(members, message):
    with pytest.raises(ValueError, match=f"Faulty.*{message}"):
        fit("y ~ bad(0 + f | g)", context={"bad": type("Faulty", (AR1,), members)()})


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("ar1(0 + f | g)", {"context": {"ar1": AR1}}, "pass an instance"),
        ("ar1(0 + f || g)", {}, "single bar"),
        ("ar1(1 | g)", {}, "more terms"),
        ("x:ar1(0 + f | g)", {}, "term of its own"),
        ("ar1(0 + f | g)", {"prior": LKJ(2)}, "log_prior"),
        ("ar1(0 + f | g)", {"prior": HuangWand(scale=[1, 2, 3, 4])}, "Bad prior"),
    ],
)
def test_a_misused_structure_is_refused(term, options, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ {term}", kind=BayesianMixedRegressor, **options)


def test_the_dropout_model_refuses_a_structure():
    with pytest.raises(ValueError, match="unstructured or diagonal"):
        fit("y ~ ar1(0 + f | g)", kind=DoublyRobustRegressor, visit="h", hazard="1")
