"""Profile intervals against dense likelihoods and against refits with a coefficient held."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skmixed import (
    BayesianMixedRegressor,
    MixedRegressor,
    MultivariateMixedRegressor,
    inference,
)
from tests.covariance.test_own_structure import AR1

CUT = stats.chi2.ppf(0.95, 1)


def panel(m=14, n=4, sd=1.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(m), n), "t": np.tile(np.arange(n), m)})
    b, x = rng.normal(size=m)[data.g], rng.normal(size=m * n)
    noise = rng.normal(size=(2, m * n))
    mean = np.exp(1.5 + 0.3 * x + 0.5 * b)
    return data.assign(
        x=x,
        y=x + sd * b + noise[0],
        other=b + rng.normal(size=m)[data.g] + noise[1],
        count=rng.poisson(mean * rng.gamma(3, 1 / 3, m * n)),
    )


def dense_rise(model, data, responses, covariance, label):
    """Return the profile deviance's rise at each bound; `covariance` takes the summary's values."""
    Y = data[responses].to_numpy().reshape(data.g.nunique(), -1, len(responses)).mT
    Y = Y.reshape(len(Y), -1)
    start = model.summary().estimate.iloc[len(responses) :]
    means = np.kron(np.eye(len(responses)), np.ones(Y.shape[1] // len(responses)))

    def deviance(values):
        V = covariance(*values)
        if np.linalg.eigvalsh(V)[0] < 1e-8:
            return 1e6
        pull = means @ np.linalg.inv(V)
        left = Y - np.linalg.solve(pull @ means.T, pull @ Y.mean(axis=0)) @ means
        return len(Y) * np.linalg.slogdet(V)[1] + np.vdot(left.T, np.linalg.solve(V, left.T))

    c = start.index.get_loc(label)
    limits = [(-1, 1) if name.startswith("cor") else (0, None) for name in start.index.delete(c)]
    bounds = inference.confidence_intervals(model, data, parameters=label).loc[label]
    held = [
        optimize.minimize(
            lambda rest, at=at: deviance(np.insert(rest, c, at)), start.drop(label), bounds=limits
        ).fun
        for at in bounds
    ]
    return bounds, np.array(held) - deviance(start)


@pytest.mark.parametrize("row", [1, 2, 3])
def test_a_structured_block(row):
    data, rng = panel(40, 6), np.random.default_rng(1)
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    data["y"] = rng.multivariate_normal(np.zeros(6), 3 * 0.75**lags + np.eye(6), 40).ravel()
    model = MixedRegressor("y ~ 1 + ar1(0 + C(t) | g)", reml=False, context={"ar1": AR1()})
    model.fit(data)

    def covariance(sd, rho, sigma):
        return sd**2 * rho**lags + sigma**2 * np.eye(6)

    _, rise = dense_rise(model, data, ["y"], covariance, model.summary().index[row])
    assert_allclose(rise, CUT, atol=0.01)


@pytest.mark.parametrize("row", [2, 4, 6])
def test_several_outcomes(row):
    data = panel(30)
    model = MultivariateMixedRegressor(["y ~ 1 + (1 | g)", "other ~ 1 + (1 | g)"]).fit(data)

    def covariance(a, b, rho, s, t):
        between = [[a * a, rho * a * b], [rho * a * b, b * b]]
        return np.kron(between, np.ones((4, 4))) + np.kron(np.diag([s * s, t * t]), np.eye(4))

    label = model.summary().index[row]
    bounds, rise = dense_rise(model, data, ["y", "other"], covariance, label)
    # The correlation's estimate is 1, so only its lower bound is a crossing.
    if label.startswith("cor"):
        assert bounds.upper == 1
        rise = rise[:1]
    assert_allclose(rise, CUT, atol=0.01)


def test_a_variance_of_zero():
    data = panel(sd=0)
    data["y"] -= 0.8 * data.groupby("g").y.transform("mean")
    model = MixedRegressor("y ~ 1 + (1 | g)", reml=False).fit(data)
    assert model.singular_
    bounds, rise = dense_rise(
        model, data, ["y"], lambda sd, sigma: sd**2 + sigma**2 * np.eye(4), "sd(Intercept|g)"
    )
    assert bounds.lower == 0
    assert rise[1] == pytest.approx(CUT, abs=0.01)
    found = inference.confidence_intervals(MixedRegressor("y ~ x + (x | g)").fit(data), data)
    assert list(found.loc["cor(Intercept,x|g)"]) == [-1, 1]


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("count", {"family": "negative_binomial"}),
        ("count", {"family": "poisson", "n_quad": 7}),
        ("y", {"reml": False}),
    ],
)
def test_a_coefficient_against_an_offset(left, options):
    data = panel()
    model = MixedRegressor(f"{left} ~ x + (1 | g)", **options).fit(data)
    found, table = inference.confidence_intervals(model, data), model.summary()
    assert ((found.lower < table.estimate) & (table.estimate < found.upper)).all()
    held = MixedRegressor(f"{left} ~ offset(held) + (1 | g)", **options)
    for bound in found.loc["x"]:
        loglik = held.fit(data.assign(held=bound * data.x)).loglik_
        assert 2 * (model.loglik_ - loglik) == pytest.approx(CUT, abs=0.01)


def test_a_shape_against_scipy():
    data = panel()
    model = MixedRegressor("count ~ 1", family="negative_binomial").fit(data)
    for shape in inference.confidence_intervals(model, data).loc["shape(residual)"]:
        share = shape / (shape + data["count"].mean())
        loglik = stats.nbinom.logpmf(data["count"], shape, share).sum()
        assert 2 * (model.loglik_ - loglik) == pytest.approx(CUT, abs=0.01)


def test_samplers_and_refusals():
    data = panel()
    sampled = BayesianMixedRegressor("y ~ x + (1 | g)", random_state=0).fit(data)
    found = inference.confidence_intervals(sampled, data, level=0.8)
    assert_allclose(found, sampled.draws_.quantile([0.1, 0.9]).T)
    with pytest.raises(ValueError, match="posterior intervals"):
        inference.confidence_intervals(sampled, data, "bootstrap")
    model = MixedRegressor("y ~ x + (1 | g)").fit(data)
    with pytest.raises(ValueError, match="rows that the model was fitted to"):
        inference.confidence_intervals(model, data[1:])
    with pytest.raises(ValueError, match="parameters must be among"):
        inference.confidence_intervals(model, data, parameters="z")
