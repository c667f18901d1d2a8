"""Random-walk moves on a curve that drag the true values along.

Where the curve is steep, the cheap measure pins s(x) far more tightly than the gold standard pins
x, so neither can move much while the other stands still. Here a change ds of the curve comes with
the shift -s' ds / (s'^2 + ratio) of the true values, which is the best one if `ratio` is their
precision without the cheap measure over that measure's own. The shift is computed on a grid, from
the mean of the two curves, and applied as the piecewise-linear map from grid - shift / 2 to
grid + shift / 2. The reverse move therefore undoes it exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine import elementary
from skmixed._engine.arrays import Floats
from skmixed._engine.jit import inner
from skmixed._models.measurement_error.engine.knots import CurvePrior
from skmixed._models.measurement_error.engine.latent import Conditional
from skmixed._models.measurement_error.engine.small_matrices import solve_upper
from skmixed._models.measurement_error.engine.spline import build_basis, combine, copy, evaluate

GRID_POINTS = 48


class WarpWork(NamedTuple):
    """What shapes the steps, and the workspace.

    `shape` is the Cholesky factor of the coefficient steps' precision, and `shear` each true
    value's shift for a unit change in the person's fixed part. Neither may depend on the current
    coefficients or true values. `basis` holds the current knots' basis on entry.
    """

    shape: Floats
    shear: Floats
    basis: Floats
    curve: Floats
    steps: Floats
    grid: Floats
    scratch: Floats


@inner
def _warp(
    grid: Floats, ratio: float, lift: float, counts: Floats, x: Floats, new: Floats, stretch: Floats
) -> bool:
    """Map x to `new`, with derivative `stretch`; False if the map would not be increasing.

    Rows 0 to 4 of `grid` hold the points, then the old and the new curve's values and slopes
    there; `lift` is the change of intercept. Persons with no cheap measure stay put.
    """
    source, target, gradient, last = grid[5], grid[6], grid[7], GRID_POINTS - 1
    for j in range(GRID_POINTS):
        slope = 0.5 * (grid[2, j] + grid[4, j])
        half = 0.5 * slope * (grid[3, j] - grid[1, j] + lift) / (slope * slope + ratio)
        source[j], target[j] = grid[0, j] + half, grid[0, j] - half
    for j in range(last):
        if not (source[j] < source[j + 1] and target[j] < target[j + 1]):
            return False
        gradient[j] = (target[j + 1] - target[j]) / (source[j + 1] - source[j])
    gradient[last] = 1.0
    start, scale = grid[0, 0], 1.0 / (grid[0, 1] - grid[0, 0])
    for i in range(len(x)):
        value = x[i]
        j = int(min(max((value - start) * scale, 0.0), float(last)))
        while j < last and value >= source[j + 1]:
            j += 1
        while value < source[j] and j > 0:
            j -= 1
        factor = gradient[j] if value >= source[0] else 1.0
        moves = counts[i] > 0.0
        new[i] = target[j] + factor * (value - source[j]) if moves else value
        stretch[i] = factor if moves else 1.0
    return True


@inner
def _slide(
    edges: Floats, k: int, slopes: Floats, reach: float, new: Floats, rng: np.random.Generator
) -> float:
    """Shift or stretch a run of knots, keeping the rise of each basis function.

    The curve then keeps its heights and changes only where it reaches them. `slopes` is updated
    in place. Returns the log Jacobian, or minus infinity if the knots fall out of order.
    """
    first, last = 1, k
    if rng.random() < 0.6:
        one, other = 1 + int(k * rng.random()), 1 + int(k * rng.random())
        first, last = min(one, other), max(one, other)
    step = reach * math.exp(2.0 * rng.random()) * rng.standard_normal()
    centre, stretches = 0.5 * (edges[first] + edges[last]), last > first and rng.random() < 0.4
    factor = math.exp(2.0 * step) if stretches else 1.0
    for j in range(first, last + 1):
        new[j] = centre + factor * (edges[j] - centre) + (0.0 if stretches else step)
    if not (edges[first - 1] < new[first] and new[last] < edges[last + 1]):
        return -np.inf
    jacobian, p = factor ** float(last - first), len(slopes) - k
    for m in range(k + p):
        low, high = max(m + 1 - p, 0), min(m + 1, k + 1)
        narrowing = (edges[high] - edges[low]) / (new[high] - new[low])
        slopes[m] *= narrowing
        jacobian *= narrowing
    return math.log(jacobian)


@inner
def warp_curve(
    prior: CurvePrior,
    given: Conditional,
    columns: Floats,
    cheap_variance: float,
    edges: Floats,
    k: int,
    coef: Floats,
    x: Floats,
    n_steps: int,
    n_slides: int,
    work: WarpWork,
    rng: np.random.Generator,
) -> None:
    """Step the coefficients, then slide the knots, updating them and the true values in place."""
    n, n_fixed, scale = len(x), prior.n_fixed, 1.0 / cheap_variance
    basis, curve, grid, scratch = work.basis, work.curve, work.grid, work.scratch
    size = n_fixed + k + basis.shape[2] - 1
    new, stretch, value, slope, target = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    step, offered, new_edges = work.steps[0], work.steps[1], work.steps[2]
    spread = measured = current = height = 0.0
    for i in range(n):
        spread += given.n_cheap[i] / given.base_precision[i]
        measured += given.n_cheap[i] > 0.0
    ratio, reach = cheap_variance * measured / spread, 0.8 * math.sqrt(spread) / measured
    for j in range(GRID_POINTS):
        grid[0, j] = edges[0] + j * (edges[k + 1] - edges[0]) / (GRID_POINTS - 1)
    # Move -1 finds the current density. The knots move last, as `shape` holds only until then.
    for move in range(-1, n_steps + n_slides):
        slides, along, jacobian = move >= n_steps, int(size * rng.random()), 0.0
        for a in range(size):
            step[a] = 0.0
        if 0 <= move < n_steps:
            step[along] = 2.0 * rng.standard_normal()
            solve_upper(work.shape, step, size)
        for a in range(size):
            offered[a] = coef[a] + step[a]
            if prior.monotone and a >= n_fixed and offered[a] < 0.0:
                jacobian = -np.inf
        copy(edges, new_edges)
        if slides:
            jacobian = _slide(edges, k, offered[n_fixed:size], reach, new_edges, rng)
        if jacobian == -np.inf:
            continue
        if slides:
            build_basis(new_edges, k, basis)
        combine(k, offered, n_fixed, basis, curve)
        if slides:
            step[0] = height - curve[0, 0]
            offered[0] += step[0]
        evaluate(new_edges, k, curve, grid[0], grid[3], grid[4])
        copy(given.target, target)
        for c in range(n_fixed):
            change, column = step[c], columns[c]
            for i in range(n if change != 0.0 else 0):
                target[i] -= change * column[i]
        if move < 0 or (along < n_fixed and not slides):
            for i in range(n):
                new[i], stretch[i] = x[i] + work.shear[i] * (target[i] - given.target[i]), 1.0
        elif not _warp(grid, ratio, step[0], given.n_cheap, x, new, stretch):
            continue
        evaluate(new_edges, k, curve, new, value, slope)
        proposed = 0.0
        for a in range(size):
            proposed -= 0.5 * prior.precision[a] * (offered[a] - prior.mean[a]) ** 2
        for i in range(n):
            gap, miss = new[i] - given.base_mean[i], target[i] - value[i]
            squares = given.base_precision[i] * gap * gap + scale * given.n_cheap[i] * miss * miss
            jacobian += elementary.log(stretch[i])
            proposed -= 0.5 * squares
        if move < 0 or proposed - current + jacobian > -rng.standard_exponential():
            current, height = proposed, curve[0, 0]
            copy(new_edges[: k + 2], edges)
            copy(offered[:size], coef)
            copy(grid[3], grid[1])
            copy(grid[4], grid[2])
            copy(new, x)
            copy(target, given.target)
