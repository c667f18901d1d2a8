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
from skmixed._engine.jit import kernel
from skmixed._models.measurement_error.engine.blocks import (
    MAX_BLOCKS,
    Quantity,
    Work,
    choose_sites,
    condition,
    condition_on_sites,
    load_draw,
    marginal,
    place,
    shift_components,
)
from skmixed._models.measurement_error.engine.model import Measures, SplineDraws
from skmixed._models.measurement_error.engine.sites import (
    Sites,
    add_log_sites,
    fit_sites,
    lay_chords,
)
from skmixed._models.measurement_error.engine.spline import ZERO, evaluate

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


@kernel
def _infer(
    draws: SplineDraws,
    measures: Measures,
    table: Floats,
    chosen: Ints,
    work: Work,
    sites: Sites,
    out: InferredPersons,
) -> None:
    counts, means, squares, fixed, shifters = measures
    n_quantities, n_points, n_picks = counts.shape[1], table.shape[1], out.picks.shape[4]
    person, weights, (x, value, slope) = (
        work.person,
        work.weights,
        (work.points[0], work.points[1], work.points[2]),
    )
    for s in range(len(chosen)):
        load_draw(draws, s, work)
        for i in range(counts.shape[2]):
            if len(shifters):
                shift_components(draws.shifts[s], shifters, i, work)
            total, has_cheap, is_exact = 0.0, False, True
            for q in range(n_quantities):
                for measure in range(2):
                    sd, count = draws.sds[s, measure, q], counts[measure, q, i]
                    if count > 0.0:
                        total -= count * (math.log(sd) + 0.5 * _LOG_2PI)
                        total -= 0.5 * squares[measure, q, i] / (sd * sd)
                    if measure:
                        person[q].weight = count / (sd * sd)
                    else:
                        person[q].gold_precision = count / (sd * sd)
                person[q].precision = person[q].gold_precision
                person[q].linear = person[q].gold_linear = person[q].precision * means[0, q, i]
                total -= 0.5 * person[q].linear * means[0, q, i]
                person[q].target = means[1, q, i]
                for c in range(fixed.shape[1]):
                    person[q].target -= draws.coef[s, q, c] * fixed[q, c, i]
                has_cheap |= counts[1, q, i] > 0.0
            plain = sited = condition(work, ZERO)
            for q in range(n_quantities):
                weight, target, rise = person[q].weight, person[q].target, draws.slopes[s, q, 0]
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
                    mean, variance = marginal(work, q)
                    fit_sites(sites, q, mean, variance, weight, target)
                    is_exact = False
                else:
                    site, sites.n_sites[q] = sites.table[q, 0], 1
                    site.offset, site.linear = 0.0, weight * rise * target
                    site.precision = weight * rise * rise
            numbers = table[chosen[s, min(i, chosen.shape[1] - 1)]]
            n_blocks, defensive = ZERO, 1.0
            if has_cheap:
                defensive = 0.0 if is_exact else _DEFENSIVE_SHARE
                n_blocks, log_chance = choose_sites(work, sites, numbers[-1, -1])
                sited = condition_on_sites(work, sites, n_blocks, 1.0 - defensive) - log_chance
            work.masses[0] = defensive
            place(work, n_blocks, numbers)
            for m in range(n_points):
                weights[1, m] = plain - sited
            for q in range(n_quantities):
                edges, k = draws.edges[s, q], draws.n_knots[s, q]
                evaluate(edges, k, work.curves[q], x[q], value[q], slope[q])
                weight, target = person[q].weight, person[q].target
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
    work = Work(
        basis=np.zeros((n_pieces, draws.slopes.shape[2], degree + 1)),
        curves=np.zeros((n_quantities, n_pieces, degree + 1)),
        tolerances=np.zeros(n_quantities),
        choices=np.zeros((2, n_quantities), np.int64),
        inverse=np.zeros(mixed[1:]),
        precisions=np.zeros(mixed),
        pulls=np.zeros(mixed[:2]),
        constants=np.zeros(n_components),
        unshifted=np.zeros((n_components, n_quantities + 1)),
        chols=np.zeros((1 + MAX_BLOCKS, *mixed)),
        scores=np.zeros((1 + MAX_BLOCKS, *mixed[:2])),
        shares=np.zeros((1 + MAX_BLOCKS, n_components)),
        masses=np.zeros(1 + MAX_BLOCKS),
        corrections=np.zeros(1 + MAX_BLOCKS),
        person=Quantity.table(n_quantities),
        spare=np.zeros(n_quantities),
        points=np.zeros((3, n_quantities, n_points)),
        weights=np.zeros((4, n_points)),
    )
    sites = Sites.empty(n_quantities, n_pieces)
    out = InferredPersons(
        np.zeros((n_draws, n)),
        np.zeros((n_draws, n, 3, n_quantities)),
        np.zeros((n_draws, n, 2, n_quantities, n_picks)),
    )
    if draws.shifts is None:
        draws = draws._replace(shifts=np.zeros((n_draws, n_quantities, 0)))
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
        _infer(
            draws.take(rows),
            measures,
            table,
            ints(chosen[rows]),
            work,
            sites,
            InferredPersons(*(values[rows] for values in out)),
        )
    return out
