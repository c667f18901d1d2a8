"""The measurement-error kernels against SciPy's B-splines, quadrature, and the prior itself."""

import numpy as np
import pytest
from scipy import interpolate, special, stats

from skmixed._models.measurement_error.engine.model import Measures
from skmixed._models.measurement_error.engine.persons import infer
from skmixed._models.measurement_error.engine.sampler import SplineChain, make_plan
from skmixed._models.measurement_error.engine.spline import curve_values
from skmixed.priors import LKJ, HuangWand, InverseGamma
from tests.models.measurement_error import cases


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("knots", [[], [0.4], [-1.2, -1.1999, 0.0, 0.9, 1.7]])
def test_curve_is_the_integral_of_b_splines(degree, knots):
    low, high, slopes = -1.5, 2.0, np.random.default_rng(0).normal(size=len(knots) + degree)
    derivative = interpolate.BSpline([low] * degree + knots + [high] * degree, slopes, degree - 1)
    x = np.concatenate([np.linspace(-4, 5, 50), [low, high], knots])
    inside = np.clip(x, low, high)
    expected = [derivative.integrate(0, end) for end in inside]
    expected += (x - inside) * np.where(x < low, slopes[0], slopes[-1])
    edges = np.array([[low, *knots, high]])
    found = curve_values(edges, np.array([len(knots)]), slopes[None], x)[0]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def start(priors, measures, rng, repeats):
    plan = make_plan(measures, priors)
    plan.repeats[:] = repeats
    return SplineChain(plan, priors, np.zeros((len(plan.gold), 1)), 1, np.zeros(1, int), rng)


def place(chain, draw, x):
    """Put a chain at one draw of the parameters and true values."""
    state, mixture = chain.state, chain.mixture
    signs = np.where(chain.priors.direction < 0, -1, 1)[:, None]
    state.x[:], state.n_knots[:], state.edges[:] = x, draw.n_knots[0], draw.edges[0]
    state.coef[:], state.sds[:] = signs * np.hstack([draw.coef[0], draw.slopes[0]]), draw.sds[0]
    mixture.weights[:], mixture.means[:] = draw.weights[0], draw.means[0]
    mixture.roots[:] = draw.roots[0]
    if draw.shifts is not None:
        chain.shifts.coef[:] = draw.shifts[0].sum(axis=0)


@pytest.mark.parametrize("direction", [1, 0])
def test_without_responses_the_knots_follow_their_prior(direction):
    rng, (priors, *_) = np.random.default_rng(0), cases.proper_priors([direction], n_components=1)
    counts, fixed = cases.draw_layout(1, 5, rng)
    counts[1] = 0
    measures = Measures(counts, 0 * counts, 0 * counts, fixed)
    chain = start(priors, measures, rng, (8, 0, 0, 0))
    rows = np.zeros((6000, chain.rows.shape[1]))
    chain.run(rows, np.full(len(rows), -1), 6)
    draws = chain.unpack(rows)
    chances = stats.poisson.pmf(np.arange(5), priors.knot_rate)
    found = np.bincount(draws.n_knots[:, 0])
    assert stats.chisquare(found, len(rows) * chances / chances.sum()).pvalue > 0.001
    knots = draws.edges[:, 0, 1:][draws.edges[:, 0, 1:] < 2.0]
    assert stats.kstest(knots, stats.uniform(-1.5, 3.5).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "options",
    [
        {"directions": [1, 0]},
        {"directions": [-1, 0], "degree": 2, "prior": LKJ(2, 0.6), "dispersion": HuangWand(6, 0.7)},
        {"directions": [1, 0], "owners": [0, 0, 1]},
    ],
    ids=["conjugate", "other priors", "shifts"],
)
def test_redrawing_the_data_after_each_sweep_returns_the_prior(options):
    """Geweke's (2004) test of every move, on a monotone and a free curve together.

    One long chain explores the prior's tails too slowly for its own error estimate to be trusted.
    Independent chains that start at draws from the prior have exact standard errors.
    """
    rng, (priors, *objects) = np.random.default_rng(0), cases.proper_priors(**options)
    n, n_chains, length = 5, 300, 40
    shifters = rng.normal(size=(len(priors.owners), n))
    expected, true_values = cases.draw_prior(priors, *objects, 40_000, n, rng, shifters)
    rows, x = [], []
    for first in range(n_chains):
        draw, layout = expected.take([first]), cases.draw_layout(2, n, rng)
        measures = cases.draw_measures(draw, true_values[first], *layout, rng, shifters)
        chain = start(priors, measures, rng, (4, 2, 4, 5))
        place(chain, draw, true_values[first])
        for _ in range(length):
            rows.append(np.zeros_like(chain.rows))
            chain.run(rows[-1], np.full(1, -1), 4)
            x.append(chain.state.x.copy())
            measures = cases.draw_measures(chain.unpack(rows[-1]), x[-1], *layout, rng, shifters)
            chain.plan = make_plan(measures, priors)._replace(repeats=chain.plan.repeats)
    found = cases.features(chain.unpack(np.vstack(rows)), np.array(x))
    independent = cases.features(expected, true_values)[n_chains:]
    centre = independent.mean()
    for function in (np.positive, np.abs):
        ours = function(found - centre).groupby(found.index // length).mean()
        theirs = function(independent - centre)
        scores = (ours.mean() - theirs.mean()) / np.hypot(ours.sem(), theirs.sem())
        assert scores.abs().max() < 4, scores[scores.abs() > 3]


def by_quadrature(draw, measures, grid):
    """Return each person's log evidence and means of x, from a dense two-dimensional grid."""
    points = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1)
    components = zip(draw.weights[0], draw.means[0], draw.roots[0], strict=True)
    mixture = special.logsumexp(
        [
            np.log(w) + stats.multivariate_normal(m, r @ r.T).logpdf(points)
            for w, m, r in components
        ],
        axis=0,
    )
    for i in range(measures.counts.shape[2]):
        each = np.zeros((2, len(grid)))
        for measure, q in np.ndindex(2, 2):
            count, mean, squares = (part[measure, q, i] for part in measures[:3])
            shift = draw.coef[0, q, 1] * measures.fixed[q, 1, i]
            centre, sd = (
                draw.curve(q, grid)[0] + shift if measure else grid,
                draw.sds[0, measure, q],
            )
            each[q] += count * stats.norm.logpdf(mean, centre, sd) - squares / (2 * sd**2)
        joint = mixture + each[0][:, None] + each[1]
        total = special.logsumexp(joint)
        yield total + 2 * np.log(grid[1] - grid[0]), *np.tensordot(np.exp(joint - total), points)


@pytest.mark.parametrize(
    ("options", "spread"),
    [
        ({"directions": [1, 0]}, 0.05),
        ({"directions": [-1, 1], "dispersion": InverseGamma(4, 0.03)}, 0.05),
        ({"directions": [0, 0], "degree": 1, "max_knots": 0}, 1e-6),
    ],
    ids=["noisy", "sharp", "lines are exact"],
)
def test_new_persons_match_quadrature(options, spread):
    rng, (priors, *objects) = np.random.default_rng(1), cases.proper_priors(**options)
    errors = []
    for _ in range(4):
        draw, x = cases.draw_prior(priors, *objects, 1, 6, rng)
        measures = cases.draw_measures(draw, x[0], *cases.draw_layout(2, 6, rng), rng)
        expected = np.array(list(by_quadrature(draw, measures, np.linspace(-7, 7, 701))))
        found = infer(draw.take(np.zeros(256, int)), measures, 128, 8)
        pooled = special.logsumexp(found.log_evidence, axis=0) - np.log(256)
        np.testing.assert_allclose(pooled, expected[:, 0], atol=spread / 2.5)
        np.testing.assert_allclose(found.moments[:, :, 0].mean(axis=0), expected[:, 1:], atol=0.02)
        np.testing.assert_allclose(
            found.picks[:, :, 0].mean(axis=(0, 3)), expected[:, 1:], atol=0.08
        )
        errors.append(found.log_evidence - expected[:, 0])
    assert np.median(np.abs(errors)) < spread
