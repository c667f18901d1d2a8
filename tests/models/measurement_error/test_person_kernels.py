"""New persons under curves that give several modes, against a dense grid."""

import numpy as np
import pytest
from scipy import special, stats

from skmixed._models.measurement_error.engine.model import Measures, SplineDraws
from skmixed._models.measurement_error.engine.persons import infer

# Each curve's derivative on (-3, 3).
SLOPES = {
    "U": lambda x: 2 * (x - 0.3),
    "W": lambda x: x * (x * x - 2),
    "sine": lambda x: 4 * np.cos(4 * x),
    "steps": lambda x: 3.0 * (np.abs(np.abs(x) - 1) < 0.3),
    "hinge": lambda x: 2.0 * (x > 0.5),
}
N_DRAWS = 256


def make_draw(shapes, sd, correlation=0.0, degree=3):
    """One draw, whose mixture has a narrow and a wide component."""
    size, edges = len(shapes), np.linspace(-3, 3, 17)
    padded = np.pad(edges, degree - 1, mode="edge")
    centres = np.convolve(padded, np.ones(degree + 1) / (degree + 1), "valid")
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(size))
    return SplineDraws(
        n_knots=np.full((1, size), 15),
        edges=np.tile(edges, (1, size, 1)),
        slopes=np.array([[SLOPES[shape](centres) for shape in shapes]]),
        coef=np.zeros((1, size, 1)),
        sds=np.array([[[0.7] * size, [sd] * size]]),
        weights=np.array([[0.7, 0.3]]),
        means=np.array([[[-0.2] * size, [0.4] * size]]),
        roots=np.array([[0.8 * root, 1.2 * root]]),
    )


def make_person(draw, x, n_gold=0, n_cheap=1, miss=0.0):
    """Measures that agree with true values x, except that the cheap one is `miss` errors high."""
    cheap = np.array([draw.curve(q, np.array([each]))[0, 0] for q, each in enumerate(x)])
    cheap += miss * draw.sds[0, 1] / np.sqrt(n_cheap)
    counts = np.array([[n_gold] * len(x), [n_cheap] * len(x)], float)[..., None]
    means = np.array([x, cheap])[..., None] * (counts > 0)
    return Measures(counts, means, 0 * counts, np.ones((len(x), 1, 1)))


def on_grid(draw, person, n):
    """Return the log evidence, and each quantity's grid and posterior probabilities."""
    grid, axes, likelihoods = np.linspace(-8, 8, n), [], []
    for q in range(person.counts.shape[1]):
        centres = np.array([grid, draw.curve(q, grid)[0]])
        each = stats.norm.logpdf(person.means[:, q], centres, draw.sds[0, :, q, None])
        each = (person.counts[:, q] * each).sum(axis=0)
        matters = each > each.max() - 40
        axes.append(grid[matters])
        likelihoods.append(each[matters])
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    components = zip(draw.weights[0], draw.means[0], draw.roots[0], strict=True)
    prior = [
        np.log(w) + stats.multivariate_normal(m, r @ r.T).logpdf(points) for w, m, r in components
    ]
    joint = np.logaddexp.reduce(prior) + sum(np.ix_(*likelihoods))
    total = special.logsumexp(joint)
    margins = [each.ravel() for each in stats.contingency.margins(np.exp(joint - total))]
    return total + len(axes) * np.log(grid[1] - grid[0]), list(zip(axes, margins, strict=True))


def errors(draw, person, evidence, margins):
    """The log evidence's error, the means' and sds' in sds, and the picks' distribution's."""
    found = infer(draw.take(np.zeros(N_DRAWS, int)), person, 128, 8)
    out = []
    for q, (x, chances) in enumerate(margins):
        mean = chances @ x
        sd = np.sqrt(chances @ (x - mean) ** 2)
        first, second = found.moments[:, 0, :2, q].mean(axis=0)
        picks = np.sort(found.picks[:, 0, 0, q].ravel())
        below = np.searchsorted(picks, x + np.diff(x).min() / 2) / len(picks)
        gap = np.abs(below - chances.cumsum()).max()
        out.append([(first - mean) / sd, np.sqrt(second - first**2) / sd - 1, gap])
    pooled = special.logsumexp(found.log_evidence) - np.log(N_DRAWS)
    return np.array([abs(pooled - evidence), *np.abs(out).max(axis=0)])


@pytest.mark.parametrize("shape", SLOPES)
@pytest.mark.parametrize(("sd", "n_cheap"), [(0.3, 1), (0.05, 4), (0.005, 1), (0.1, 2000)])
def test_one_quantity_matches_a_grid(shape, sd, n_cheap):
    draw = make_draw([shape], sd)
    for x, n_gold, miss in [(-1.7, 0, 0), (0.3, 0, 3), (0, 0, -3), (1.1, 1, 0), (3.5, 0, 1)]:
        person = make_person(draw, [x], n_gold, n_cheap, miss)
        assert errors(draw, person, *on_grid(draw, person, 200_001)).max() < 0.03


def test_a_light_distant_mode_sets_the_sd():
    draw = make_draw(["U"], 0.004)
    person = make_person(draw, [2.3], n_gold=1, n_cheap=4)
    assert errors(draw, person, *on_grid(draw, person, 200_001)).max() < 0.03


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_other_degrees_match_a_grid(degree):
    draw = make_draw(["sine"], 0.01, degree=degree)
    person = make_person(draw, [0.1])
    assert errors(draw, person, *on_grid(draw, person, 50_001)).max() < 0.03


@pytest.mark.parametrize("shapes", [("U", "U"), ("W", "sine"), ("steps", "U")], ids="-".join)
@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_two_quantities_match_a_grid(shapes, correlation):
    draw = make_draw(shapes, 0.03, correlation)
    for x, n_gold in [([-1.7, -1.2], 0), ([0.2, 0.9], 1), ([2.4, 2.6], 0)]:
        person = make_person(draw, x, n_gold)
        assert errors(draw, person, *on_grid(draw, person, 8001)).max() < 0.05


def test_more_combinations_of_modes_than_blocks_lose_none():
    """With one component and no correlation, each quantity has the posterior it has alone."""
    alone, draw = (
        each._replace(weights=np.ones((1, 1)), means=each.means[:, 1:], roots=each.roots[:, 1:])
        for each in (make_draw(["sine"], 0.01), make_draw(["sine"] * 4, 0.01))
    )
    evidence, margins = on_grid(alone, make_person(alone, [0.1]), 50_001)
    found = errors(draw, make_person(draw, [0.1] * 4), 4 * evidence, 4 * margins)
    assert found[0] < 0.03
    # A site drawn once for each draw has the error of that many independent points.
    assert found[1:].max() < 3 / np.sqrt(N_DRAWS)


def test_a_person_does_not_depend_on_the_batch():
    draw = make_draw(["W", "sine"], 0.05, 0.5).take(np.zeros(4, int))
    persons = [make_person(draw, [1.0, n / 100], n_cheap=n) for n in (1, 100, 2, 50)]
    batch = Measures(*(np.concatenate(each, axis=-1) for each in zip(*persons, strict=True)))
    together = infer(draw, batch, 128, 8)
    for i, person in enumerate(persons):
        for ours, theirs in zip(infer(draw, person, 128, 8), together, strict=True):
            np.testing.assert_array_equal(ours[:, 0], theirs[:, i])
