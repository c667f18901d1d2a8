"""Choose the warp of `warp_kernel`, by quadrature over each level of the largest factor.

Given x and everything else, those levels are independent, so one pass over the rows serves one
node of them all. Each entry's mean, sd and skewness then give its shift, scale and bend.
"""

import functools
from collections.abc import Callable

import numpy as np

from skmixed._engine.arrays import Floats, floats
from skmixed._engine.families import VALUE
from skmixed._models.mixed.engine.likelihood.mode import Likelihood
from skmixed._models.mixed.engine.linalg.solver import Solver
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.sampling.warp_kernel import BEND, KNEE, MAX_BEND, SHIFT, Warp

# The spacing and the radius of the nodes, by the factor's number of terms.
_GRIDS = {1: (0.8, 6.5), 2: (1.1, 5.6), 3: (1.4, 5.0)}
# The sum of squared bends from which a warp saves more than it costs.
_LEAST_BENDS = 1.0
# The warp is fitted at x's centre, and this many sds to either side along each axis.
_SPAN = 1.5


def no_warp() -> Warp:
    """Return the warp that changes nothing."""
    return Warp(np.zeros(0), np.zeros((0, 0)), np.zeros((1, 3, 0)), np.zeros((2, 3, 0)))


def for_chain(warp: Warp) -> Warp:
    """Return the warp with a workspace of its own."""
    return warp._replace(shapes=warp.shapes.copy())


def can_fit(problem: Problem, solver: Solver) -> bool:
    """Say whether the largest factor has unrelated levels, and few enough terms for a grid."""
    return not any(factor.sparse for factor in problem.factors) and solver.pattern.k in _GRIDS


@functools.cache
def nodes(k: int) -> Floats:
    """Return an even grid within a ball, a node to a row."""
    spacing, radius = _GRIDS[k]
    line = spacing * np.arange(-(radius // spacing), radius // spacing + 1)
    grid = np.stack(np.meshgrid(*[line] * k), axis=-1).reshape(-1, k)
    return grid[(grid**2).sum(axis=1) <= radius**2]


@functools.cache
def _moments_by_bend() -> Floats:
    """Return rows of skewness, mean, sd and unbounded bend, for a standard normal u."""
    u, free = np.linspace(-8, 8, 161), np.linspace(-1.5, 1.5, 61)
    share = np.exp(-u * u / 2) / np.exp(-u * u / 2).sum()
    bent = u + (MAX_BEND * free / np.sqrt(1 + free**2))[:, None] * np.sqrt(u * u + KNEE)
    mean = bent @ share
    sd = np.sqrt((bent - mean[:, None]) ** 2 @ share)
    return np.array([(bent - mean[:, None]) ** 3 @ share / sd**3, mean, sd, free])


def shapes_of_levels(log_densities: Floats, k: int) -> Floats:
    """Return each entry's shift, log scale and bend, from log densities by node and level."""
    with np.errstate(all="ignore"):
        shares = np.exp(log_densities - log_densities.max(axis=0))
        mean, second, third = (nodes(k).T ** r @ shares / shares.sum(axis=0) for r in (1, 2, 3))
        sd = np.sqrt(second - mean**2)
        skewness = (third - mean * (3 * second - 2 * mean**2)) / sd**3
        known, *columns = _moments_by_bend()
        own_mean, own_sd, bend = (np.interp(skewness, known, each) for each in columns)
        shapes = np.array([mean - sd / own_sd * own_mean, np.log(sd / own_sd), bend])
        # The nodes cannot describe a level that falls between them, or beyond.
        is_seen = (sd > 0.3 * _GRIDS[k][0]) & (np.abs(mean) < 0.5 * _GRIDS[k][1])
    return np.where(is_seen, shapes, 0.0).reshape(3, -1)


def shapes_given(
    likelihood: Likelihood, solver: Solver, offset: Floats, phi: Floats, half: Floats, coef: Floats
) -> Floats:
    """Return every entry's shift, log scale and bend, given the dispersions and coefficients.

    The solver holds the working model's factor L, and `half` is L' times its mean. Other factors'
    effects stay at their working mean.
    """
    s, shapes = solver.pattern, np.zeros((3, solver.size))
    leaf, coefs = slice(s.k * s.m), slice(solver.size - s.p, None)
    shapes[SHIFT, coefs] = coef @ solver.coef_cholesky() - half[coefs]
    # Effects and predictors are linear in a node, so it is enough to find them at 0 and its axes.
    vs = np.zeros((1 + s.k, solver.size))
    vs[0], vs[1:, leaf] = half + shapes[SHIFT], np.repeat(np.eye(s.k), s.m, axis=1)
    zero = np.zeros(len(offset))
    etas = np.array([solver.expand(solver.apply_root(solver.backward(v)), zero) for v in vs])
    etas[0] += offset
    codes = likelihood.problem.factors[solver.layout.order[0]].codes
    points = np.insert(nodes(s.k), 0, 1.0, axis=1)
    log_densities = np.empty((len(points), s.m))
    for point, out in zip(points, log_densities, strict=True):
        out[:] = np.bincount(codes, likelihood.terms(point @ etas, phi)[1][VALUE], s.m)
        out -= ((point @ vs[:, leaf]).reshape(s.k, s.m) ** 2).sum(axis=0) / 2
    shapes[:, leaf] = shapes_of_levels(log_densities, s.k)
    return shapes


def fit_warp(
    draws: Floats, d: int, shapes_at: Callable[[Floats, Floats], Floats | None], old: Warp
) -> Warp:
    """Fit a warp around rows of draws (x, beta), unless `old` is none and little would be gained.

    `shapes_at` takes x and the coefficients, which follow their regression on x.
    """
    mean = draws.mean(axis=0)
    covariance = (draws - mean).T @ (draws[:, :d] - mean[:d]) / len(draws)
    middle = shapes_at(mean[:d], mean[d:])
    if middle is None or not (old.table.size or (middle[BEND] ** 2).sum() >= _LEAST_BENDS):
        return old
    ridge = 1e-10 * (1 + covariance[:d].trace()) * np.eye(d)
    inverse = np.linalg.inv(np.linalg.cholesky(covariance[:d] + ridge))
    table = [middle]
    for axis in inverse @ covariance.T:
        for w in (_SPAN, -_SPAN):
            shapes = shapes_at(*np.split(mean + w * axis, [d]))
            table.append(0 * middle if shapes is None else (shapes - middle) / w)
    return Warp(floats(mean[:d]), floats(inverse), floats(table), np.zeros((2, *middle.shape)))
