"""What a new person's measures say of their true values, under each posterior draw.

The mixture times the gold standard's likelihood is again a normal mixture. Each cheap measure's
likelihood is then replaced by a sum of normal sites, at least one for each mode. The product is a
larger normal mixture, with a block of components for each choice of one site a quantity, and its
points are weighted by the exact likelihood. A fixed share of them ignores the sites, which bounds
the weights. For a straight line the site is exact, and so is the evidence. The points come from one
table of quasi-random numbers, so a person's results do not depend on who else is in the batch.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from skmixed._engine import elementary
from skmixed._engine.arrays import Floats, Ints, floats, ints
from skmixed._engine.jit import inner, kernel
from skmixed._engine.small_matrices import cholesky, solve_lower, solve_upper
from skmixed._models.measurement_error.engine.model import Measures, SplineDraws
from skmixed._models.measurement_error.engine.sites import (
    LINEAR,
    OFFSET,
    PRECISION,
    SHARE,
    Sites,
    add_log_sites,
    fit_sites,
    lay_chords,
)
from skmixed._models.measurement_error.engine.spline import ZERO, build_basis, combine, evaluate

_MAX_BLOCKS = 512
# This share of the points is spread evenly over the blocks: a light, distant mode can set the sd.
_EVEN_SHARE = 0.125
# Chords stay within this many error sds of the curve, and closer for a person with many replicates.
_CHORD_ERROR = 0.05
_MANY_REPLICATES = 25.0
_DEFENSIVE_SHARE = 0.125
_LOG_2PI = math.log(2 * math.pi)
# A kernel cannot be interrupted, so a call handles about this many points.
_POINTS_PER_CALL = 2_000_000


class InferredPersons(NamedTuple):
    """Results for n persons under S draws. The curves include their intercepts.

    Attributes
    ----------
    log_evidence : ndarray of shape (S, n)
        The log density of all the person's measures.
    moments : ndarray of shape (S, n, 3, Q)
        The posterior means of x, x^2 and s(x).
    picks : ndarray of shape (S, n, 2, Q, R)
        R equally weighted points: x, and s(x).
    """

    log_evidence: Floats
    moments: Floats
    picks: Floats


class _Work(NamedTuple):
    basis: Floats
    curves: Floats
    tolerances: Floats
    choices: Ints
    inverse: Floats
    precisions: Floats
    pulls: Floats
    constants: Floats
    chols: Floats
    scores: Floats
    shares: Floats
    masses: Floats
    corrections: Floats
    person: Floats
    points: Floats
    weights: Floats


# The rows of `_Work.person`: the gold standard's normal factor, the cheap measure's likelihood, and
# the factor of the block in hand. Block 0 has the gold standard's alone.
_GOLD_PRECISION, _GOLD_LINEAR, _WEIGHT, _TARGET, _PRECISION, _LINEAR, _SPARE = range(7)


@inner
def _load_draw(draws: SplineDraws, s: int, work: _Work) -> None:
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
        work.constants[h] = constant


@inner
def _condition(work: _Work, block: int) -> float:
    """Multiply the mixture by the block's normal factor; return the log of the product's mass."""
    n_components, k = work.pulls.shape
    shares, top, total = work.shares[block], -np.inf, 0.0
    for h in range(n_components):
        chol, score = work.chols[block, h], work.scores[block, h]
        for a in range(k):
            score[a] = work.pulls[h, a] + work.person[_LINEAR, a]
            for b in range(a + 1):
                chol[a, b] = work.precisions[h, a, b]
            chol[a, a] += work.person[_PRECISION, a]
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
def _marginal(work: _Work, q: int) -> tuple[float, float]:
    """Return the mean and variance of quantity q in block 0."""
    k, unit = work.pulls.shape[1], work.person[_SPARE]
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
def _choose_sites(work: _Work, sites: Sites, uniform: float) -> tuple[int, float]:
    """Set the range of each quantity's sites that the blocks run through.

    That is all of them, unless the blocks would be too many. Then some quantities get one site,
    drawn by its share. Return the number of blocks and the log of that draw's probability.
    """
    n_blocks, log_chance = 1, 0.0
    for q in range(len(sites.n_sites)):
        first, count, table = 0, sites.n_sites[q], sites.table[q]
        if n_blocks * count > _MAX_BLOCKS:
            while first < count - 1 and uniform >= table[first, SHARE]:
                uniform -= table[first, SHARE]
                first += 1
            uniform /= table[first, SHARE]
            log_chance += math.log(table[first, SHARE])
            count = 1
        work.choices[0, q], work.choices[1, q] = first, count
        n_blocks *= count
    return n_blocks, log_chance


@inner
def _condition_on_sites(work: _Work, sites: Sites, n_blocks: int, share: float) -> float:
    """Fill in blocks 1 onwards, and divide `share` among them; return the log of their mass."""
    person, masses, top, total = work.person, work.masses, -np.inf, 0.0
    for block in range(1, n_blocks + 1):
        rest, offset = block - 1, 0.0
        for q in range(person.shape[1]):
            site = sites.table[q, work.choices[0, q] + rest % work.choices[1, q]]
            rest //= work.choices[1, q]
            person[_PRECISION, q] = person[_GOLD_PRECISION, q] + site[PRECISION]
            person[_LINEAR, q] = person[_GOLD_LINEAR, q] + site[LINEAR]
            offset += site[OFFSET]
        masses[block] = offset + _condition(work, block)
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
def _place(work: _Work, n_blocks: int, table: Floats) -> None:
    """Turn a uniform and Q normals for each point into a draw from blocks 0 to `n_blocks`.

    A point's log weight starts at the correction for its block's share of the points.
    """
    (n_components, k), point = work.pulls.shape, work.person[_SPARE]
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


@kernel
def _infer(
    draws: SplineDraws,
    measures: Measures,
    table: Floats,
    chosen: Ints,
    work: _Work,
    sites: Sites,
    out: InferredPersons,
) -> None:
    counts, means, squares, fixed = measures
    n_quantities, n_points, n_picks = counts.shape[1], table.shape[1], out.picks.shape[4]
    person, weights, (x, value, slope) = (
        work.person,
        work.weights,
        (work.points[0], work.points[1], work.points[2]),
    )
    for s in range(len(chosen)):
        _load_draw(draws, s, work)
        for i in range(counts.shape[2]):
            total, has_cheap, is_exact = 0.0, False, True
            for q in range(n_quantities):
                for measure in range(2):
                    sd, count = draws.sds[s, measure, q], counts[measure, q, i]
                    if count > 0.0:
                        total -= count * (math.log(sd) + 0.5 * _LOG_2PI)
                        total -= 0.5 * squares[measure, q, i] / (sd * sd)
                    person[_WEIGHT if measure else _GOLD_PRECISION, q] = count / (sd * sd)
                person[_PRECISION, q] = person[_GOLD_PRECISION, q]
                person[_LINEAR, q] = person[_GOLD_LINEAR, q] = (
                    person[_PRECISION, q] * means[0, q, i]
                )
                total -= 0.5 * person[_LINEAR, q] * means[0, q, i]
                person[_TARGET, q] = means[1, q, i]
                for c in range(fixed.shape[1]):
                    person[_TARGET, q] -= draws.coef[s, q, c] * fixed[q, c, i]
                has_cheap |= counts[1, q, i] > 0.0
            plain = sited = _condition(work, ZERO)
            for q in range(n_quantities):
                weight, target, rise = person[_WEIGHT, q], person[_TARGET, q], draws.slopes[s, q, 0]
                edges, k = draws.edges[s, q], draws.n_knots[s, q]
                if weight > 0.0 and k + work.curves.shape[2] > 2:
                    tolerance = _CHORD_ERROR * min(
                        draws.sds[s, 1, q], math.sqrt(_MANY_REPLICATES / weight)
                    )
                    if tolerance != work.tolerances[q]:
                        work.tolerances[q] = tolerance
                        sites.n_chords[q] = lay_chords(
                            edges, k, work.curves[q], tolerance, sites.chords[q]
                        )
                    mean, variance = _marginal(work, q)
                    fit_sites(sites, q, mean, variance, weight, target)
                    is_exact = False
                else:
                    site, sites.n_sites[q] = sites.table[q, 0], 1
                    site[OFFSET], site[LINEAR] = 0.0, weight * rise * target
                    site[PRECISION] = weight * rise * rise
            numbers = table[chosen[s, min(i, chosen.shape[1] - 1)]]
            n_blocks, defensive = ZERO, 1.0
            if has_cheap:
                defensive = 0.0 if is_exact else _DEFENSIVE_SHARE
                n_blocks, log_chance = _choose_sites(work, sites, numbers[-1, -1])
                sited = _condition_on_sites(work, sites, n_blocks, 1.0 - defensive) - log_chance
            work.masses[0] = defensive
            _place(work, n_blocks, numbers)
            for m in range(n_points):
                weights[1, m] = plain - sited
            for q in range(n_quantities):
                edges, k = draws.edges[s, q], draws.n_knots[s, q]
                evaluate(edges, k, work.curves[q], x[q], value[q], slope[q])
                weight, target = person[_WEIGHT, q], person[_TARGET, q]
                for m in range(n_points):
                    weights[0, m] -= 0.5 * weight * (target - value[q, m]) ** 2
                if weight > 0.0:
                    add_log_sites(sites.table[q, : sites.n_sites[q]], x[q], weights[2:], weights[1])
            top, mass = -np.inf, 0.0
            for m in range(n_points):
                # The proposal over block 0's density is defensive + (1 - defensive) e^site.
                site = weights[1, m]
                lead = max(site, 0.0) if defensive > 0.0 else site
                ratio = defensive * elementary.exp(-lead) + (1.0 - defensive) * elementary.exp(
                    site - lead
                )
                weights[0, m] -= lead + elementary.log(ratio)
            for m in range(n_points):
                top = max(top, weights[0, m])
            for m in range(n_points):
                weights[0, m] = elementary.exp(weights[0, m] - top)
                mass += weights[0, m]
            out.log_evidence[s, i] = total + plain + top + math.log(mass / n_points)
            for q in range(n_quantities):
                first = second = level = 0.0
                for m in range(n_points):
                    first += weights[0, m] * x[q, m]
                    second += weights[0, m] * x[q, m] * x[q, m]
                    level += weights[0, m] * value[q, m]
                out.moments[s, i, 0, q], out.moments[s, i, 1, q] = first / mass, second / mass
                out.moments[s, i, 2, q] = level / mass + draws.coef[s, q, 0]
            m, reached = 0, weights[0, 0]
            for r in range(n_picks):
                while reached < (r + numbers[0, -1]) * mass / n_picks and m < n_points - 1:
                    m += 1
                    reached += weights[0, m]
                for q in range(n_quantities):
                    out.picks[s, i, 0, q, r] = x[q, m]
                    out.picks[s, i, 1, q, r] = value[q, m] + draws.coef[s, q, 0]


@lru_cache(maxsize=8)
def _fixed_table(n_draws: int, n_points: int, n_quantities: int) -> Floats:
    """Return each draw's points: a sorted uniform, Q normals, and a spare uniform.

    The first point's spare is for resampling, and the last one's for choosing among sites.
    """
    from scipy.stats import qmc

    count = n_draws * n_points
    cube = qmc.Sobol(n_quantities + 1, seed=0).random_base2(math.ceil(math.log2(count)))[:count]
    cube = (cube + 2.0**-31).reshape(n_draws, n_points, -1)
    cube = np.take_along_axis(cube, np.argsort(cube[..., :1], axis=1), axis=1)
    offsets = np.repeat(np.random.default_rng(0).random((n_draws, 1, 1)), n_points, axis=1)
    offsets[:, 1:] = np.random.default_rng(1).random((n_draws, 1, 1))
    return floats(np.concatenate([cube[..., :1], special.ndtri(cube[..., 1:]), offsets], axis=2))


def _random_table(size: int, n_points: int, n_quantities: int, rng: np.random.Generator) -> Floats:
    table = rng.standard_normal((size, n_points, n_quantities + 2))
    table[..., 0] = (np.arange(n_points) + rng.random((size, n_points))) / n_points
    table[:, -1, -1] = special.ndtr(table[:, -1, -1])
    table[:, 0, -1] = rng.random(size)
    return table


def infer(
    draws: SplineDraws,
    measures: Measures,
    n_points: int,
    n_picks: int = 0,
    rng: np.random.Generator | None = None,
) -> InferredPersons:
    """Integrate over each person's true values with `n_points`, a power of two, for each draw.

    With `rng` the points are random and each person has their own, so the picks are independent.
    """
    n_draws, n_components, n_quantities = draws.means.shape
    n, degree, n_pieces = measures.counts.shape[2], draws.degree, draws.edges.shape[2] + 1
    mixed = (n_components, n_quantities, n_quantities)
    work = _Work(
        basis=np.zeros((n_pieces, draws.slopes.shape[2], degree + 1)),
        curves=np.zeros((n_quantities, n_pieces, degree + 1)),
        tolerances=np.zeros(n_quantities),
        choices=np.zeros((2, n_quantities), np.int64),
        inverse=np.zeros(mixed[1:]),
        precisions=np.zeros(mixed),
        pulls=np.zeros(mixed[:2]),
        constants=np.zeros(n_components),
        chols=np.zeros((1 + _MAX_BLOCKS, *mixed)),
        scores=np.zeros((1 + _MAX_BLOCKS, *mixed[:2])),
        shares=np.zeros((1 + _MAX_BLOCKS, n_components)),
        masses=np.zeros(1 + _MAX_BLOCKS),
        corrections=np.zeros(1 + _MAX_BLOCKS),
        person=np.zeros((7, n_quantities)),
        points=np.zeros((3, n_quantities, n_points)),
        weights=np.zeros((4, n_points)),
    )
    sites = Sites.empty(n_quantities, n_pieces)
    out = InferredPersons(
        np.zeros((n_draws, n)),
        np.zeros((n_draws, n, 3, n_quantities)),
        np.zeros((n_draws, n, 2, n_quantities, n_picks)),
    )
    draws = SplineDraws(ints(draws.n_knots), *map(floats, draws[1:]))
    measures = Measures(*map(floats, measures))
    if rng is None:
        table, chosen = _fixed_table(n_draws, n_points, n_quantities), np.arange(n_draws)[:, None]
    else:
        table = _random_table(n_draws * n, n_points, n_quantities, rng)
        chosen = np.arange(n_draws * n).reshape(n_draws, n)
    step = max(_POINTS_PER_CALL // max(n * (n_points + 32), 1), 1)
    for start in range(0, n_draws, step):
        rows = slice(start, start + step)
        part = SplineDraws(*(values[rows] for values in draws))
        _infer(
            part,
            measures,
            table,
            ints(chosen[rows]),
            work,
            sites,
            InferredPersons(*(values[rows] for values in out)),
        )
    return out
