"""Several correlated slopes on few levels, whose posterior has funnels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmixed import BayesianMixedRegressor, priors
from skmixed._models.mixed.engine.sampling import axes, peaks, reserve
from skmixed._models.mixed.engine.sampling.coordinates import Space
from skmixed._models.mixed.engine.sampling.gibbs import posterior as gibbs

pytestmark = pytest.mark.filterwarnings("error")


def fit(k, n_levels, seed, family="gaussian", **options):
    rng, g = np.random.default_rng(seed), np.arange(12 * n_levels) // 12
    X = rng.normal(0.5, 1, (len(g), k - 1))
    eta = (np.c_[np.ones(len(g)), X] * rng.normal(0, 0.5, (n_levels, k))[g]).sum(axis=1)
    y = rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta / 2))
    data = pd.DataFrame(X).add_prefix("x")
    terms = " + ".join(data)
    model = BayesianMixedRegressor(f"y ~ {terms} + ({terms} | g)", family=family, random_state=0)
    return model.set_params(**options).fit(data.assign(g=g, y=y))


# On orthonormal terms, these need over a hundred transitions a draw.
@pytest.mark.parametrize(
    ("k", "n_levels", "family"), [(3, 6, "gaussian"), (6, 8, "gaussian"), (4, 10, "poisson")]
)
def test_the_chains_mix_with_little_thinning(k, n_levels, family):
    model = fit(k, n_levels, 0, family)
    assert model.thin_ < 50 and model.summary()["ess_bulk"].min() > 400


@pytest.mark.parametrize("k", [3, 6])
def test_the_posterior_is_that_of_gibbs_sweeps_which_have_no_axes(k, monkeypatch):
    options = {"prior": priors.HuangWand(scale=1.0), "coef_prior": priors.Normal(0, 3)}
    turned = fit(k, 10, 1, **options).summary()
    monkeypatch.setattr("skmixed._models.mixed.engine.sampling.gaussian.posterior._MANY", 1)
    monkeypatch.setattr(gibbs, "FEWEST_TERMS", 1)
    monkeypatch.setattr(axes, "own_terms", None)
    swept = fit(k, 10, 1, **options).summary()
    error = np.hypot(turned["mcse"], swept["mcse"])
    assert_allclose((turned["estimate"] - swept["estimate"]) / error, 0, atol=4)
    assert_allclose(turned["se"], swept["se"], rtol=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_the_chains_mix_when_three_terms_move_as_one(seed):
    rng, g = np.random.default_rng(seed), np.arange(240) // 12
    X = rng.normal(0.5, 1, (len(g), 2))
    y = rng.normal(2 * (rng.normal() + X @ rng.normal(size=2)) * rng.normal(size=20)[g])
    data = pd.DataFrame(X, columns=["a", "b"]).assign(g=g, y=y)
    model = BayesianMixedRegressor("y ~ a + b + (a + b | g)", random_state=0).fit(data)
    assert model.thin_ < 50 and model.summary()["ess_bulk"].min() > 400


def test_sweeps_take_over_from_stuck_moves_with_the_same_posterior(monkeypatch):
    moved = fit(3, 10, 2)
    monkeypatch.setattr(reserve, "_PATIENCE", (0, np.inf))
    expected, found = moved.summary(), fit(3, 10, 2).summary()
    z = (found["estimate"] - expected["estimate"]) / np.hypot(found["mcse"], expected["mcse"])
    assert 0 < z.abs().min() <= z.abs().max() < 4
    assert_allclose(found["se"], expected["se"], rtol=0.15)


@pytest.mark.parametrize(
    ("patience", "options"), [(0, {}), (np.inf, {"prior": priors.PenalizedComplexity()})]
)
def test_the_moves_go_on_if_sweeps_stick_too_or_cannot_run(patience, options, monkeypatch):
    expected = fit(3, 10, 2, **options).draws_
    monkeypatch.setattr(reserve, "_PATIENCE", (0, patience))
    assert_array_equal(fit(3, 10, 2, **options).draws_, expected)


def test_a_climb_stays_off_a_ridge_that_rises_without_bound():
    # The last of three terms has x[5] as its partial correlation with the second.
    def log_densities(xs):
        z = xs[:, 5]
        return np.logaddexp(z, -z) - ((xs[:, :3] - 0.2) ** 2 + xs[:, 2:5] ** 2).sum(axis=1)

    space = Space(np.array([[0, 3, 0]]), *[None] * 5)
    found = peaks.climb(peaks.Surface(space, None, log_densities, None), np.full(6, 0.5))
    assert_allclose(found.centre, [0.2, 0.2, 0.1, 0, 0, 0], atol=0.15)
