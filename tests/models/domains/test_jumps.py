"""Jumps, against dense algebra and the sampler that leaves missing cells out by pattern."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skmixed._engine.sampling.mixing import mixing
from skmixed._models.domains.engine import jumps
from skmixed._models.domains.engine.chain import DomainChain, starting_point
from skmixed._models.domains.engine.layout import make_layout
from skmixed._models.domains.engine.patterns import summarise
from tests.models.domains.test_kernels import covariance, priors_of


def study(domain, n, n_covariates=1):
    """Return a layout with two shrunk predictors, a draw, and data that low scorers skip more."""
    rng, domain = np.random.default_rng(n), np.array(domain)
    layout = make_layout(
        domain, [np.arange(len(domain)), None, None, *[domain] * n_covariates], True
    )
    truth = starting_point(layout, rng)
    truth[layout.sections()[0]] = rng.normal(0.3, 0.3, len(layout.group))
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2 + n_covariates))])
    x[:, 2] += x[:, 1]
    root = np.linalg.cholesky(covariance(domain, truth[layout.sections()[3]]))
    y = x @ truth[layout.position] + rng.normal(size=(n, len(domain))) @ root.T
    y[:, 1:][rng.random(y[:, 1:].shape) < np.where(y[:, :1] < 0, 0.3, 0.05)] = np.nan
    return layout, truth, x, y


def dense_log_likelihood(layout, draw, x, y):
    v, total = covariance(layout.domain, draw[layout.sections()[3]]), 0.0
    for residual in y - x @ draw[layout.position]:
        seen = ~np.isnan(residual)
        total += stats.multivariate_normal(cov=v[np.ix_(seen, seen)]).logpdf(residual[seen])
    return total + np.isfinite(y).sum() * np.log(2 * np.pi) / 2


@pytest.mark.parametrize(
    ("domain", "n_covariates"),
    [([0, 1, 0, 1, 1, 2, 1], 0), ([0, 0, 0], 2), (np.arange(20) % 10, 7)],
    ids=["uneven domains", "one domain", "many domains and predictors"],
)
def test_the_likelihood_is_exact_and_its_expansion_is_of_second_order(domain, n_covariates):
    layout, truth, x, y = study(domain, 170, n_covariates)
    plan = jumps.plan_at(layout, x, y, truth)
    assert plan.level == pytest.approx(dense_log_likelihood(layout, truth, x, y), rel=1e-12)
    space = jumps.jump_space(layout, plan.persons, 1)
    step = 1e-4 * truth * np.random.default_rng(0).normal(size=len(truth))
    near, far = (jumps.excess(layout, plan, truth + k * step, space) for k in (2, 20))
    assert far / near == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize("queued", [False, True])
def test_jumps_under_a_poor_expansion_keep_the_exact_posterior(queued):
    layout, truth, x, y = study([0, 1, 0, 1, 1, 2], 300)
    fixed = layout, summarise(x, y, np.ones(6, bool)), priors_of(layout)
    exact, found = np.empty((3000, len(truth))), np.empty((8000, len(truth)))
    DomainChain(*fixed, truth.copy(), np.random.default_rng(0)).advance(exact, -1, 1)
    # Uncorrected, this would move a coefficient and a variance by about half their sds.
    plan = jumps.plan_at(layout, x, y, exact.mean(axis=0))
    plan = plan._replace(n_passes=2, queue=6) if queued else plan
    plan.expansion.gradient[[0, -1]] += 0.5 / exact.std(axis=0)[[0, -1]]
    chain = jumps.JumpingChain(*fixed, plan, exact[-1].copy(), np.random.default_rng(1))
    chain.prepare()
    assert 0.3 < chain.jump(found, 1) < 0.8
    first, moments = layout.sections()[2].start, []
    for draws in (exact[50:], found):
        values = np.hstack([draws[:, :first], np.log(draws[:, first:][:, layout.has_variance()])])
        values = np.hstack([values, (values - values.mean(axis=0)) ** 2])
        moments.append((values.mean(axis=0), values.var(axis=0) / mixing(values[None]).ess))
    means, errors = np.swapaxes(moments, 0, 1)
    assert np.abs((means[0] - means[1]) / np.sqrt(errors.sum(axis=0))).max() < 4


def test_a_large_cohort_jumps_from_anywhere_however_its_draws_are_divided(monkeypatch):
    monkeypatch.setattr(jumps, "_CELLS_IN_CACHE", 0)
    layout, truth, x, y = study(np.arange(12) % 3, 4000)
    fixed, rng = (layout, summarise(x, y), priors_of(layout)), np.random.default_rng(0)
    start = starting_point(layout, rng)
    plan = jumps.plan_jumps(DomainChain(*fixed, start.copy(), rng), x, y)
    assert plan.n_jumps <= 2 and plan.queue > 2
    whole, pieces = np.empty((2, 250, len(truth)))
    for out, ends in ((whole, []), (pieces, [1, 9, 64, 65, 200])):
        chain = jumps.JumpingChain(*fixed, plan, start.copy(), np.random.default_rng(1))
        for part in np.split(out, ends):
            chain.advance(part, -1, 1)
        assert chain.is_settled
    assert_array_equal(whole, pieces)
    for section in layout.sections()[::3]:
        assert_allclose(whole[20:, section].mean(axis=0), truth[section], atol=0.08)


def test_complete_and_small_cohorts_keep_to_sweeps():
    for n, fill in ((100, np.nan), (4000, 0.0)):
        layout, truth, x, y = study(np.arange(12) % 3, n)
        y, rng = np.where(np.isnan(y), fill, y), np.random.default_rng(0)
        pilot = DomainChain(layout, summarise(x, y), priors_of(layout), truth, rng)
        assert jumps.plan_jumps(pilot, x, y) is None
