"""Likelihood fits where a variance is at or near zero, against the profile likelihood."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, stats

from skmixed import MixedRegressor

RISE = stats.chi2.ppf(0.95, 1)


def grouped(rng, sizes, sds):
    """Return groups with independent effects on the first of the columns one, x and w."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    columns = np.c_[np.ones(len(g)), rng.normal(size=(len(g), 2))]
    effects = rng.normal(size=(len(sizes), len(sds))) * sds
    y = (columns[:, : len(sds)] * effects[g]).sum(axis=1) + rng.normal(size=len(g))
    return pd.DataFrame(columns, columns=["one", "x", "w"]).assign(g=g, y=y)


def one_way_deviance(data, sd):
    """Return the ML deviance of y ~ (1 | g) at this sd, but for a constant."""
    groups = data.groupby("g")["y"]
    n, means = groups.size().to_numpy(), groups.mean().to_numpy()
    within = ((data["y"] - groups.transform("mean")) ** 2).sum()

    def deviance(variance):
        total = sd**2 + variance / n
        between = (means - np.average(means, weights=1 / total)) ** 2 / total + np.log(total)
        return between.sum() + (n - 1).sum() * np.log(variance) + within / variance

    return optimize.minimize_scalar(deviance, bounds=(0.3, 3), options={"xatol": 1e-8}).fun


def profile_limit(x, y):
    """Return the upper 95% limit of a slope's sd, by dense algebra on equal groups."""
    X = np.stack([np.ones_like(x), x], axis=2)

    def deviance(slope_sd, sd, angle, sigma):
        root = X @ np.array([[sd * np.cos(angle), sd * np.sin(angle)], [slope_sd, 0]])
        V = root @ root.mT + sigma**2 * np.eye(x.shape[1])
        left = X.mT @ np.linalg.inv(V)
        r = y[..., None] - X @ np.linalg.solve((left @ X).sum(0), (left @ y[..., None]).sum(0))
        return np.linalg.slogdet(V)[1].sum() + (r.mT @ np.linalg.solve(V, r)).sum()

    best = optimize.minimize(lambda p: deviance(*p), [0.2, 1, 1.5, 1])

    def excess(slope_sd):
        least = optimize.minimize(lambda p: deviance(slope_sd, *p), [1, 1.5, 1]).fun
        return least - best.fun - RISE

    return optimize.brentq(excess, abs(best.x[0]), 3, xtol=1e-3)


def test_an_sds_limit_beside_a_correlation_of_one_is_near_the_profile_likelihoods():
    rng, ratios = np.random.default_rng(0), []
    while len(ratios) < 4:
        x, noise = rng.normal(size=(2, 40, 6))
        y = rng.normal(size=(40, 1)) + 0.2 * rng.normal(size=(40, 1)) * x + noise
        data = pd.DataFrame({"g": np.repeat(np.arange(40), 6), "x": x.ravel(), "y": y.ravel()})
        model = MixedRegressor("y ~ x + (x | g)", reml=False).fit(data)
        if model.singular_:
            slope, correlation = model.summary().iloc[3:5].itertuples()
            ratios.append(slope.upper / profile_limit(x, y))
            # A slope that may have no variance may have any correlation.
            assert slope.lower > 0 or (correlation.lower, correlation.upper) == (-1, 1)
    assert_allclose(ratios, 1, atol=0.25)


@pytest.mark.parametrize("sds", [(0.2, 1), (0.2, 1, 0.3), (0, 1, 0), (0, 0, 0)])
def test_singular_limits_do_not_depend_on_the_order_of_terms(sds):
    rng, names, seen = np.random.default_rng(1), ["one", "x", "w"][: len(sds)], 0
    while seen < 3:
        data = grouped(rng, np.full(40, 6), sds)
        first, *others = (
            MixedRegressor(f"y ~ x + (0 + {' + '.join(terms)} | g)", reml=False).fit(data)
            for terms in itertools.permutations(names)
        )
        if first.singular_:
            seen, rows = seen + 1, [f"sd({name}|g)" for name in names]
            for other in others:
                found, expected = (each.summary().loc[rows, "upper"] for each in (other, first))
                assert_allclose(found, expected, rtol=0.01)


@pytest.mark.parametrize("sizes", [[8] * 4, [200] * 4 + [1] * 10])
def test_a_zero_sds_limit_allows_for_few_levels_however_many_small_ones_there_are(sizes):
    data = grouped(np.random.default_rng(2), sizes, [0.0])
    # With equal means the deviance is a pure logarithm, which its slope describes worst.
    large = data["g"] < 4
    data.loc[large, "y"] -= data[large].groupby("g")["y"].transform("mean")
    model = MixedRegressor("y ~ (1 | g)", reml=False).fit(data)
    least = one_way_deviance(data, 0.0)
    limit = optimize.brentq(lambda sd: one_way_deviance(data, sd) - least - RISE, 0, 5)
    assert model.singular_
    assert model.summary().loc["sd(Intercept|g)", "upper"] == approx(limit, rel=0.05)


@pytest.mark.parametrize("n_quad", [1, 7])
def test_zero_sds_errors_follow_the_poisson_score(n_quad):
    rng, g = np.random.default_rng(5), np.repeat(np.arange(20), 8)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=160), "y": rng.binomial(6, 0.6, 160)})
    model = MixedRegressor("y ~ x + (x | g)", family="poisson", n_quad=n_quad).fit(data)
    mean, Z = model.predict(data), np.c_[np.ones(160), data["x"]]
    scores = pd.DataFrame(Z * (data["y"].to_numpy() - mean)[:, None]).groupby(g).sum().to_numpy()
    slope = Z.T @ (Z * mean[:, None]) - scores.T @ scores
    found = model.summary().loc[["sd(Intercept|g)", "sd(x|g)"]]
    assert not found["estimate"].any()
    assert_allclose(found["se"], np.sqrt(np.linalg.inv(slope).diagonal()), rtol=1e-3)


@pytest.mark.parametrize("sd", [0.0, 0.5])
def test_quadrature_gives_laplaces_intervals_for_large_counts(sd):
    rng, g = np.random.default_rng(6), np.repeat(np.arange(12), np.arange(3, 15))
    data = pd.DataFrame({"g": g, "y": rng.binomial(80, 0.5 * np.exp(sd * -rng.random(12))[g])})
    laplace, exact = (
        MixedRegressor("y ~ (1 | g)", family="poisson", n_quad=n).fit(data) for n in (1, 7)
    )
    assert exact.singular_ == (sd == 0)
    assert_allclose(exact.summary().iloc[:, :4], laplace.summary().iloc[:, :4], rtol=0.005)


def test_the_higher_peak_is_found_when_two_large_groups_disagree_with_the_rest():
    rng, grid, n_twin_peaks = np.random.default_rng(3), np.linspace(0, 1.2, 25), 0
    for _ in range(12):
        data = grouped(rng, [120] * 2 + [2] * 38, [0.45])
        large = data["g"] < 2
        data.loc[large, "y"] -= data[large].groupby("g")["y"].transform("mean")
        profile = np.array([one_way_deviance(data, sd) for sd in grid])
        n_twin_peaks += profile.argmin() == 0 and (np.diff(profile) < 0).any()
        found = MixedRegressor("y ~ (1 | g)", reml=False).fit(data).covariance_["g"].iloc[0, 0]
        assert one_way_deviance(data, found**0.5) <= profile.min() + 1e-6
    assert n_twin_peaks


@pytest.mark.parametrize("shape", [0.5, 3, 30, 1e6])
def test_a_negative_binomial_shapes_interval_is_near_the_profile_likelihoods(shape):
    for y in np.random.default_rng(4).negative_binomial(shape, shape / (shape + 5), (4, 200)):
        model = MixedRegressor("y ~ 1", family="negative_binomial").fit(pd.DataFrame({"y": y}))
        row = model.summary().loc["shape(residual)"]

        def excess(spread, y=y, model=model):
            loglik = stats.nbinom.logpmf(y, 1 / spread, 1 / (1 + spread * y.mean())).sum()
            return 2 * (model.loglik_ - loglik) - RISE

        peak = max(1 / row["estimate"], 1e-6)
        least = optimize.brentq(excess, 1e-6, peak) if excess(1e-6) > 0 else 0.0
        most = optimize.brentq(excess, peak, 50)
        assert 1 / row["upper"] == approx(least, abs=0.05 * (most - least))
        if not model.singular_:
            assert 1 / row["lower"] == approx(most, rel=0.1)
        else:
            # On the boundary the limit follows the slope, which errs on the wide side.
            assert 0.9 * most < 1 / row["lower"] < 20 * most
