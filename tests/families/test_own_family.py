"""Families defined outside the package, through the public base class alone."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.base import clone

from skmixed import BayesianMixedRegressor, MixedRegressor, MultivariateMixedRegressor, families
from skmixed.datasets import load_epil

FORMULA = "y ~ x + (1 | g)"
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)


class Beta(families.Family):
    name, links, mean_range = "my_beta", ("logit",), (0, 1)
    dispersion_name, support = "shape", "numbers between 0 and 1"

    def log_density(self, y, mean, size, dispersion):
        a, b = mean / dispersion, (1 - mean) / dispersion
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)

    def variance(self, mean, dispersion=1.0):
        return mean * (1 - mean) * dispersion / (1 + dispersion)

    def sample(self, mean, size, dispersion, rng):
        return rng.beta(mean / dispersion, (1 - mean) / dispersion)

    def cdf(self, y, mean, size, dispersion):
        return special.betainc(mean / dispersion, (1 - mean) / dispersion, np.clip(y, 0, 1))


class FixedShape(families.Poisson):
    name = "fixed_shape"

    def __init__(self, shape=1.0, link=None):
        self.shape, self.link = shape, link

    def log_density(self, y, mean, size, dispersion):
        k = self.shape
        ways = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
        return ways + y * np.log(mean) + k * np.log(k) - (y + k) * np.log(k + mean)

    def variance(self, mean, dispersion=1.0):
        return mean + mean**2 / self.shape

    def sample(self, mean, size, dispersion, rng):
        return rng.negative_binomial(self.shape, self.shape / (self.shape + mean))

    def cdf(self, y, mean, size, dispersion):
        return stats.nbinom.cdf(y, self.shape, self.shape / (self.shape + mean))


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 6)
    x = rng.normal(size=len(g))
    mean = special.expit(0.3 + 0.5 * x + rng.normal(0, 0.5, 30)[g])
    return pd.DataFrame({"y": rng.beta(12 * mean, 12 * (1 - mean)), "x": x, "g": g})


@pytest.fixture(scope="module")
def fitted(data):
    return MixedRegressor(FORMULA, family=Beta(), n_quad=15).fit(data)


def by_group(data, a, b, sd, shape):
    mean = special.expit(a + b * data.x.to_numpy()[:, None] + sd * NODES)
    rows = stats.beta.logpdf(data.y.to_numpy()[:, None], shape * mean, shape * (1 - mean))
    return special.logsumexp(rows.reshape(30, 6, -1).sum(axis=1), 1, WEIGHTS / WEIGHTS.sum())


def test_its_fit_maximises_scipys_likelihood(data, fitted):
    table = fitted.summary()
    best = optimize.minimize(
        lambda z: -by_group(data, *table.estimate + z * table.se).sum(), [0] * 4
    )
    assert_allclose(fitted.loglik_, -best.fun, atol=1e-5)
    assert_allclose(best.x, 0, atol=1e-3)


def test_it_predicts(data, fitted):
    a, b, sd, shape = fitted.summary().estimate
    new = data.assign(g=data.g + 100)
    assert_allclose(fitted.log_predictive_density(new), by_group(data, a, b, sd, shape), atol=1e-5)
    means = special.expit(a + b * data.x.to_numpy()[:, None] + sd * NODES) @ WEIGHTS / WEIGHTS.sum()
    assert_allclose(fitted.predict(new), means, atol=1e-6)
    draws = fitted.sample_y(new[:3], 40_000, random_state=0)
    assert_allclose(
        fitted.predict_interval(new[:3], 0.8).T, np.quantile(draws, [0.1, 0.9], 1), 0.02
    )
    intra = fitted.correlations().estimate["intra"]
    typical = data[:2].assign(g=-1, x=data.x.mean())
    assert abs(intra - np.corrcoef(fitted.sample_y(typical, 40_000, 0))[0, 1]) < 0.03


def test_it_is_sampled(data, fitted):
    drawn = BayesianMixedRegressor(FORMULA, family=Beta(), random_state=0).fit(data).summary()
    table = fitted.summary()
    assert (abs(drawn.estimate - table.estimate) < 0.5 * table.se).all()
    assert_allclose(drawn.se, table.se, rtol=0.2)


def test_it_joins_other_outcomes(data):
    both = data.assign(
        z=special.logit(data.y.groupby(data.g).transform("mean")) + np.sin(data.index)
    )
    model = MultivariateMixedRegressor([FORMULA, "z ~ (1 | g)"], family=[Beta(), "gaussian"])
    assert model.fit(both).summary().estimate["cor(y~Intercept,z~Intercept|g)"] > 0.7


def test_a_response_outside_its_support_is_refused(data):
    with pytest.raises(ValueError, match=r"my_beta family needs numbers between 0 and 1.* 1\.5"):
        MixedRegressor(FORMULA, family=Beta()).fit(data.assign(y=data.y.mask(data.index == 3, 1.5)))


def test_its_parameters_are_used_and_kept():
    epil, formula = load_epil(), "y ~ trt + (1 | subject)"
    free = MixedRegressor(formula, family="negative_binomial").fit(epil)
    shape = free.summary().estimate["shape(residual)"]
    model = clone(MixedRegressor(formula, family=FixedShape()).set_params(family__shape=shape))
    assert_allclose(model.fit(epil).loglik_, free.loglik_, atol=1e-7)
    again = pickle.loads(pickle.dumps(model))
    assert again.family == FixedShape(shape) != FixedShape(2.0)
    assert_allclose(again.log_predictive_density(epil), model.log_predictive_density(epil))


class Unused(families.Poisson):
    def __init__(self, shape=2.0, link=None):
        self.shape, self.link = shape, link


class OnlyVariance(families.Poisson):
    def variance(self, mean, dispersion=1.0):
        return 2 * mean


class Bare(families.Family):
    name, code, links = "bare", 99, ("log",)


class Branching(families.Poisson):
    def log_density(self, y, mean, size, dispersion):
        return -mean if y == 0 else y * np.log(mean) - mean


class Scalar(families.Poisson):
    def log_density(self, y, mean, size, dispersion):
        return y * math.log(mean) - mean


class Cornered(families.Gaussian):
    def log_density(self, y, mean, size, dispersion):
        return np.where(y > mean, 0.9, -0.1) * (mean - y) / dispersion - np.log(dispersion / 0.09)


class Undispersed(families.Gaussian):
    def log_density(self, y, mean, size, dispersion):
        return -((y - mean) ** 2 + np.log(2 * np.pi)) / 2


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (Unused, "its own shape, which the fit would ignore"),
        (OnlyVariance, "its own variance, which the fit would ignore"),
        (Bare, "must define log_density, variance, sample, cdf"),
        (Branching, r"write np\.where"),
        (Scalar, "NumPy's functions"),
        (Cornered, "has a corner where the mean equals y"),
        (Undispersed, "does not use its dispersion"),
    ],
)
def test_what_cannot_be_used_is_refused(family, message):
    with pytest.raises(ValueError, match=message):
        MixedRegressor("y ~ (1 | subject)", family=family()).fit(load_epil())


class Robust(families.Gaussian):
    variance = families.Gaussian.variance

    def log_density(self, y, mean, size, dispersion):
        return np.log(3 / 8 / dispersion**0.5) - 2.5 * np.log1p((y - mean) ** 2 / dispersion / 4)


def test_what_it_inherits_from_another_density_is_reported(data):
    with (
        pytest.warns(UserWarning, match="inherits sample, cdf, .* those of Gaussian"),
        pytest.raises(ValueError, match=r"precision='w' would be ignored: Robust\.log_density"),
    ):
        MixedRegressor(FORMULA, family=Robust(), precision="w").fit(data.assign(w=data.g + 1))
