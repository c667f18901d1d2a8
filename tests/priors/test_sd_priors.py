"""Half-normal, half-t and penalised-complexity priors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmixed import BayesianMixedRegressor
from skmixed.priors import LKJ, HalfNormal, HalfStudentT, PenalizedComplexity
from skmixed.priors._base import BlockScale, prior_table

SDS = np.array([0.5, 2.0, 7.0])
# Each prior at a scale, and the frozen distribution whose positive half is its sd's.
KINDS = {
    "normal": (HalfNormal, lambda s: stats.halfnorm(scale=s)),
    "t": (lambda s, **more: HalfStudentT(4, s, **more), lambda s: stats.t(4, scale=s)),
    "exponential": (
        lambda s, **more: PenalizedComplexity(s, 0.05, **more),
        lambda s: stats.expon(scale=s / np.log(20)),
    ),
}
each_kind = pytest.mark.parametrize(("make", "law"), KINDS.values(), ids=KINDS)


def sd_density(law, sds):
    return law.pdf(sds) / law.sf(0)


@each_kind
def test_the_density_is_that_of_the_sds_and_correlation_over_the_jacobian(make, law):
    sds, r = np.array([0.3, 2.5]), -0.4
    matrix = np.outer(sds, sds) * [[1, r], [r, 1]]
    density = sd_density(law(SDS[:2]), sds).prod() * stats.beta.pdf((r + 1) / 2, 2.5, 2.5) / 2
    found = make(SDS[:2], correlation=LKJ(2.5)).logpdf(matrix)
    assert_allclose(found, np.log(density / (4 * sds.prod() ** 2)))
    assert_allclose(make(2).logpdf(9.0), np.log(sd_density(law(2), 3.0) / 6))


@each_kind
def test_draws_follow_the_density(make, law):
    draws = make(SDS, correlation=LKJ(2)).rvs(4000, random_state=0)
    sds = np.sqrt(np.diagonal(draws, axis1=1, axis2=2))
    assert stats.kstest((law(SDS).sf(sds) / law(SDS).sf(0)).ravel(), "uniform").pvalue > 0.001
    shares = (draws[:, 0, 2] / sds[:, 0] / sds[:, 2] + 1) / 2
    assert stats.kstest(shares, stats.beta(2.5, 2.5).cdf).pvalue > 0.001


@each_kind
@pytest.mark.parametrize("size", [1, 3])
def test_the_kernel_agrees_up_to_a_constant(make, law, size):
    prior = make(SDS[:size], correlation=LKJ(0.7))
    draws, table = prior.rvs(20, random_state=0), prior_table([(prior, size)])
    assert not table.has_callbacks and prior._conjugate(size) is None
    assert np.ptp(table.evaluate(0, np.linalg.cholesky(draws)) - prior.logpdf(draws)) < 1e-7


def test_scales_are_resolved_by_block_and_label():
    block = BlockScale(1, 3.0, within=(1, 2), terms=("Intercept", "x"))
    assert PenalizedComplexity().resolve(block) == PenalizedComplexity([3.0])
    labelled = PenalizedComplexity(pd.Series({"x": 2.0, "Intercept": 9.0}))
    assert labelled.resolve(block) == PenalizedComplexity([2.0])
    prior = HalfNormal().set_params(correlation__eta=3)
    assert pickle.loads(pickle.dumps(prior)) == HalfNormal(correlation=LKJ(3))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (HalfNormal(0), "scale must be a positive standard deviation"),
        (HalfStudentT(0, 1), "df must be a positive"),
        (PenalizedComplexity(-1), "upper must be a positive standard deviation"),
        (PenalizedComplexity(1, 1), "must be below 1"),
        (PenalizedComplexity(1, 0), "probability must be a positive"),
        (HalfNormal(1, correlation=2), "must be None or LKJ"),
        (HalfNormal(1, correlation=LKJ(2, 5)), "no scale of its own"),
    ],
)
def test_bad_parameters_are_named(prior, message):
    with pytest.raises(ValueError, match=message):
        prior.resolve(BlockScale(2))


@each_kind
def test_a_random_intercept_posterior_matches_quadrature(make, law):
    rng, (m, n) = np.random.default_rng(0), (6, 3)
    y = rng.normal(0, 1, (m, 1)) + rng.normal(0, 0.7, (m, n))
    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(np.arange(m), n)})
    model = BayesianMixedRegressor(
        "y ~ 1 + (1 | g)", prior=make(0.8), dispersion_prior=make(1.5), random_state=0
    ).fit(data)
    tau, sigma = np.meshgrid(np.arange(0.005, 12, 0.01), np.arange(0.005, 4, 0.01))
    between = sigma**2 + n * tau**2
    logs = -(m - 1) / 2 * np.log(between) - n * m * y.mean(axis=1).var() / (2 * between)
    logs += -m * (n - 1) * np.log(sigma) - n * y.var(axis=1).sum() / (2 * sigma**2)
    weights = np.exp(logs - logs.max()) * law(0.8).pdf(tau) * law(1.5).pdf(sigma)
    for label, grid in [("sd(Intercept|g)", tau), ("sd(residual)", sigma)]:
        row, mean = model.summary().loc[label], np.average(grid, weights=weights)
        assert abs(row["estimate"] - mean) < 4 * row["mcse"]
        assert_allclose(row["se"], np.average((grid - mean) ** 2, weights=weights) ** 0.5, rtol=0.1)
