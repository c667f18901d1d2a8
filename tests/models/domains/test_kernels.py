"""The domain model's engine, against dense algebra and its own joint distribution."""

import numpy as np
import pytest
from scipy import special, stats

from skmixed._engine.sampling.mixing import mixing
from skmixed._engine.sampling.mixture import mixture_quantiles
from skmixed._models.domains.engine import persons
from skmixed._models.domains.engine.chain import DomainChain, DomainPriors, starting_point
from skmixed._models.domains.engine.layout import make_layout
from skmixed._models.domains.engine.patterns import summarise
from skmixed.priors import InverseGamma
from skmixed.priors._base import prior_table

SHAPE, SCALE, MEAN, SD = 3.0, 1.0, 0.3, 0.7


def covariance(domain, variances):
    n_domains = domain.max() + 1
    member = np.eye(n_domains)[domain]
    shared = member * variances[1 : 1 + n_domains] @ member.T
    return variances[0] + shared + np.diag(variances[1 + n_domains :])


def priors_of(layout):
    n = layout.sections()[2].start
    table = prior_table([(InverseGamma(SHAPE, SCALE), 1)])
    rows = np.where(layout.has_variance(), 0, -1)
    return DomainPriors(np.full(n, MEAN), np.full(n, SD**-2), table, rows)


def prior_scores(layout, draws):
    """Map draws to values that the prior makes independent standard normals."""
    coefficients, uppers, slope_variances, _ = (draws[:, part] for part in layout.sections())
    uppers = uppers.reshape(len(draws), layout.n_shrunk, -1)
    slopes = coefficients[:, layout.n_free :].reshape(len(draws), layout.n_shrunk, -1)
    vd, vo = slope_variances[:, ::2, None], slope_variances[:, 1::2, None]
    variances = draws[:, layout.sections()[2].start :][:, layout.has_variance()]
    parts = [
        (coefficients[:, : layout.n_free] - MEAN) / SD,
        (uppers[:, :, layout.n_pooled :] - MEAN) / SD,
        uppers[:, :, : layout.n_pooled] / np.sqrt(vd),
        (slopes - uppers @ layout.upper) / np.sqrt(vo),
        special.ndtri(stats.invgamma.cdf(variances, SHAPE, scale=SCALE)),
    ]
    return np.hstack([part.reshape(len(draws), -1) for part in parts])


@pytest.mark.parametrize(
    ("domain", "shrunk_covariate", "shrink_domains", "split_on"),
    [
        ([0, 0, 1, 1, 1, 2], False, True, [1, 1, 1, 1, 1, 1]),
        ([0, 1, 0, 1, 1, 2], True, True, [1, 0, 0, 0, 0, 0]),
        ([0, 0, 1, 1], True, False, [0, 0, 0, 0]),
        ([0, 0, 0], False, True, [0, 1, 0]),
    ],
    ids=["patterns", "shrunk covariate and drawn cells", "unshrunk domains", "one domain"],
)
def test_joint_distribution(domain, shrunk_covariate, shrink_domains, split_on):
    """Alternating a sweep with fresh data must leave the prior unchanged (Geweke 2004)."""
    rng, domain, n = np.random.default_rng(0), np.array(domain), 5
    outcomes = np.arange(len(domain))
    sharing = [outcomes, None, None if shrunk_covariate else domain, outcomes % 2]
    layout = make_layout(domain, sharing, shrink_domains)
    priors, state = priors_of(layout), starting_point(layout, rng)
    x = 0.6 * np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    x[:, 2] += x[:, 1]
    missing = np.zeros((n, len(domain)), bool)
    missing[0, :2] = missing[1, 1:] = missing[2, -1] = missing[3, -1] = True
    draws, fit = np.empty((8000, len(state))), np.empty(8000)
    for i in range(len(draws)):
        root = np.linalg.cholesky(covariance(domain, state[layout.sections()[3]]))
        y = x @ state[layout.position] + rng.normal(size=missing.shape) @ root.T
        data = summarise(x, np.where(missing, np.nan, y), np.array(split_on, bool))
        DomainChain(layout, data._replace(n_passes=2), priors, state, rng).advance(
            draws[i : i + 1], -1, 1
        )
        # A sampler that ignored the data would keep the prior too, but would not fit this row.
        residual = y[4] - x[4] @ state[layout.position]
        fit[i] = residual @ np.linalg.solve(
            covariance(domain, state[layout.sections()[3]]), residual
        )
    scores = prior_scores(layout, draws[200:])
    centred = np.column_stack([scores, scores**2 - 1, fit[200:] - len(domain)])
    ess = mixing(centred[None]).ess
    assert ess.min() > 300
    assert np.abs(centred.mean(axis=0) / centred.std(axis=0) * np.sqrt(ess)).max() < 4


def test_cost_of_a_sweep_does_not_grow_with_persons_who_share_patterns():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(20_000, 8))
    y[:9_000, :2] = y[15_000:, 7] = np.nan
    data = summarise(np.ones((len(y), 1)), y)
    assert sorted(data.counts) == [5_000, 6_000, 9_000]
    assert data.rows.size == 0


def test_scattered_cells_are_drawn_but_a_mostly_missing_outcome_is_not():
    rng = np.random.default_rng(0)
    y = np.where(rng.random((2_000, 20)) < 0.1, np.nan, 1.0)
    y[100:, 3] = np.nan
    data = summarise(np.ones((len(y), 1)), y)
    assert len(data.counts) <= 8
    assert 3 not in data.cells
    absent = data.counts @ (1 - data.present).sum(axis=1)
    assert absent + len(data.cells) == np.isnan(y).sum()


def test_person_algebra_matches_dense_normal_formulas():
    rng, domain = np.random.default_rng(1), np.array([0, 1, 0, 1, 1, 2])
    variances = rng.uniform(0.1, 1, (10, 3))
    variances[3] = 0.0
    b = rng.normal(size=(6, 2, 3))
    population = persons.Population(domain, b, variances[0], variances[1:4], variances[4:])
    x, y = rng.normal(size=(4, 2)), rng.normal(size=(4, 6))
    y[1, [0, 2]] = y[2, 1:] = y[3, 4] = np.nan
    evidence = persons.weigh(population, x, y)
    density, effects = (
        persons.log_density(population, evidence),
        persons.infer(population, evidence),
    )
    for i, s in np.ndindex(4, 3):
        seen = ~np.isnan(y[i])
        residual = (y[i] - b[:, :, s] @ x[i])[seen]
        v = covariance(domain, variances[:, s])[np.ix_(seen, seen)]
        assert density[i, s] == pytest.approx(stats.multivariate_normal(cov=v).logpdf(residual))
        levels = variances[0, s] + np.diag(variances[1:4, s])
        gain = np.linalg.solve(v, levels[domain[seen]])
        np.testing.assert_allclose(effects.level_mean()[:, i, s], residual @ gain)
        left = levels - levels[:, domain[seen]] @ gain
        np.testing.assert_allclose(effects.level_variance()[:, i, s], np.diag(left))


@pytest.mark.parametrize("spread", [0.1, 3.0, 300.0])
def test_mixture_quantiles_have_the_stated_probability(spread):
    rng = np.random.default_rng(2)
    means, sds = spread * rng.standard_t(3, (30, 7)), rng.lognormal(size=7)
    means[0, 2] = np.nan
    probabilities = [1e-6, 0.025, 0.5, 0.9]
    found = mixture_quantiles(means, sds, probabilities)
    assert np.isnan(found[0]).all()
    reached = special.ndtr((found[1:, :, None] - means[1:, None]) / sds).mean(axis=2)
    np.testing.assert_allclose(reached, np.tile(probabilities, (29, 1)), rtol=1e-5)
