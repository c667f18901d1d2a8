"""The blocks of normal components from which `persons` draws the points of one person."""

import math
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.fields import Fields
from skmixed._engine.jit import inner
from skmixed._models.measurement_error.engine.model import SplineDraws
from skmixed._models.measurement_error.engine.sites import (
    Sites,
)
from skmixed._models.measurement_error.engine.small_matrices import (
    cholesky,
    solve_lower,
    solve_upper,
)
from skmixed._models.measurement_error.engine.spline import ZERO, build_basis, combine

MAX_BLOCKS = 512
# This share of the points is spread evenly over the blocks: a light, distant mode can set the sd.
_EVEN_SHARE = 0.125


class Quantity(Fields):
    """What one person's measures say of one true value.

    That is the gold standard's normal factor, the cheap measure's likelihood, and the factor of the
    block in hand. Block 0 has the gold standard's alone.
    """

    gold_precision: float
    gold_linear: float
    weight: float
    target: float
    precision: float
    linear: float


class Work(NamedTuple):
    """One draw's curves and components, and one person's blocks; `person` has each `Quantity`.

    `unshifted` holds each component's `pulls` and then its constant, before a person's shift.
    """

    basis: Floats
    curves: Floats
    tolerances: Floats
    choices: Ints
    inverse: Floats
    precisions: Floats
    pulls: Floats
    constants: Floats
    unshifted: Floats
    chols: Floats
    scores: Floats
    shares: Floats
    masses: Floats
    corrections: Floats
    person: Any
    spare: Floats
    points: Floats
    weights: Floats


@inner
def load_draw(draws: SplineDraws, s: int, work: Work) -> None:
    """Tabulate draw s's curves, and put its components in information form."""
    n_quantities, inverse = draws.n_knots.shape[1], work.inverse
    for q in range(n_quantities):
        build_basis(draws.edges[s, q], draws.n_knots[s, q], work.basis)
        combine(draws.n_knots[s, q], draws.slopes[s, q], ZERO, work.basis, work.curves[q])
        work.tolerances[q] = np.nan
    for h in range(len(work.constants)):
        root, mean = draws.roots[s, h], draws.means[s, h]
        constant = math.log(draws.weights[s, h])
        for a in range(n_quantities):
            for b in range(n_quantities):
                inverse[a, b] = a == b
            solve_lower(root, inverse[a], n_quantities)
            solve_upper(root, inverse[a], n_quantities)
            work.pulls[h, a] = 0.0
            for b in range(n_quantities):
                work.precisions[h, a, b] = inverse[a, b]
                work.pulls[h, a] += inverse[a, b] * mean[b]
            constant -= math.log(root[a, a]) + 0.5 * work.pulls[h, a] * mean[a]
            work.unshifted[h, a] = work.pulls[h, a]
        work.constants[h] = work.unshifted[h, n_quantities] = constant


@inner
def shift_components(shifts: Floats, shifters: Floats, i: int, work: Work) -> None:
    """Move the components by person i's shifts."""
    k, offset = len(shifts), work.spare
    for a in range(k):
        offset[a] = 0.0
        for j in range(len(shifters)):
            offset[a] += shifts[a, j] * shifters[j, i]
    for h in range(len(work.constants)):
        constant = work.unshifted[h, k]
        for a in range(k):
            pull = work.unshifted[h, a]
            for b in range(k):
                pull += work.precisions[h, a, b] * offset[b]
            work.pulls[h, a] = pull
            constant -= 0.5 * offset[a] * (pull + work.unshifted[h, a])
        work.constants[h] = constant


@inner
def condition(work: Work, block: int) -> float:
    """Multiply the mixture by the block's normal factor; return the log of the product's mass."""
    n_components, k = work.pulls.shape
    shares, top, total = work.shares[block], -np.inf, 0.0
    for h in range(n_components):
        chol, score = work.chols[block, h], work.scores[block, h]
        for a in range(k):
            score[a] = work.pulls[h, a] + work.person[a].linear
            for b in range(a + 1):
                chol[a, b] = work.precisions[h, a, b]
            chol[a, a] += work.person[a].precision
        shares[h] = -np.inf
        if cholesky(chol, k):
            solve_lower(chol, score, k)
            square, determinant = 0.0, 1.0
            for a in range(k):
                square += score[a] * score[a]
                determinant *= chol[a, a]
            shares[h] = work.constants[h] + 0.5 * square - math.log(determinant)
        top = max(top, shares[h])
    for h in range(n_components):
        shares[h] = math.exp(shares[h] - top)
        total += shares[h]
    for h in range(n_components):
        shares[h] /= total
    return top + math.log(total)


@inner
def marginal(work: Work, q: int) -> tuple[float, float]:
    """Return the mean and variance of quantity q in block 0."""
    k, unit = work.pulls.shape[1], work.spare
    mean = square = variance = 0.0
    for h in range(len(work.constants)):
        share = work.shares[0, h]
        if share > 0.0:
            for a in range(k):
                unit[a] = a == q
            solve_lower(work.chols[0, h], unit, k)
            own = 0.0
            for a in range(k):
                own += unit[a] * work.scores[0, h, a]
                variance += share * unit[a] * unit[a]
            mean += share * own
            square += share * own * own
    return mean, variance + max(square - mean * mean, 0.0)


@inner
def choose_sites(work: Work, sites: Sites, uniform: float) -> tuple[int, float]:
    """Set the range of each quantity's sites that the blocks run through.

    That is all of them, unless the blocks would be too many. Then some quantities get one site,
    drawn by its share. Return the number of blocks and the log of that draw's probability.
    """
    n_blocks, log_chance = 1, 0.0
    for q in range(len(sites.n_sites)):
        first, count, table = 0, sites.n_sites[q], sites.table[q]
        if n_blocks * count > MAX_BLOCKS:
            while first < count - 1 and uniform >= table[first].share:
                uniform -= table[first].share
                first += 1
            uniform /= table[first].share
            log_chance += math.log(table[first].share)
            count = 1
        work.choices[0, q], work.choices[1, q] = first, count
        n_blocks *= count
    return n_blocks, log_chance


@inner
def condition_on_sites(work: Work, sites: Sites, n_blocks: int, share: float) -> float:
    """Fill in blocks 1 onwards, and divide `share` among them; return the log of their mass."""
    person, masses, top, total = work.person, work.masses, -np.inf, 0.0
    for block in range(1, n_blocks + 1):
        rest, offset = block - 1, 0.0
        for q in range(len(person)):
            site = sites.table[q, work.choices[0, q] + rest % work.choices[1, q]]
            rest //= work.choices[1, q]
            person[q].precision = person[q].gold_precision + site.precision
            person[q].linear = person[q].gold_linear + site.linear
            offset += site.offset
        masses[block] = offset + condition(work, block)
        top = max(top, masses[block])
    for block in range(1, n_blocks + 1):
        masses[block] = math.exp(masses[block] - top)
        total += masses[block]
    for block in range(1, n_blocks + 1):
        fair = masses[block] / total
        given = fair + _EVEN_SHARE * (1.0 / n_blocks - fair)
        masses[block], work.corrections[block] = share * given, math.log(fair / given)
    return top + math.log(total)


@inner
def place(work: Work, n_blocks: int, table: Floats) -> None:
    """Turn a uniform and Q normals for each point into a draw from blocks 0 to `n_blocks`.

    A point's log weight starts at the correction for its block's share of the points.
    """
    (n_components, k), point = work.pulls.shape, work.spare
    block, h, reached = 0, 0, work.masses[0] * work.shares[0, 0]
    for m in range(len(table)):
        # The uniforms come sorted.
        while reached <= table[m, 0] and (block < n_blocks or h < n_components - 1):
            h += 1
            if h == n_components:
                block, h = block + 1, 0
            reached += work.masses[block] * work.shares[block, h]
        for a in range(k):
            point[a] = work.scores[block, h, a] + table[m, 1 + a]
        solve_upper(work.chols[block, h], point, k)
        for a in range(k):
            work.points[0, a, m] = point[a]
        work.weights[0, m] = work.corrections[block]
