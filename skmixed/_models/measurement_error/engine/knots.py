"""Reversible-jump moves on the knots and coefficients of a weighted spline regression.

The rows enter only through power sums over each piece, so a move revisits just the pieces that it
changes. Coefficients are proposed with the knots, from their normal conditional. In a monotone
curve they are truncated one at a time, and the acceptance ratio gains the masses that were kept.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import inner
from skmixed._models.measurement_error.engine.small_matrices import cholesky, solve_lower
from skmixed._models.measurement_error.engine.spline import ONE, build_basis, copy


class CurvePrior(NamedTuple):
    """One curve's prior. The arrays list the intercept, the covariates and then the slopes."""

    n_fixed: int
    max_knots: int
    knot_rate: float
    monotone: bool
    mean: Floats
    precision: Floats


class KnotWork(NamedTuple):
    """The workspace. The first five arrays have two slots, for the current and proposed curves."""

    edges: Floats
    sums: Floats
    chol: Floats
    linear: Floats
    coef: Floats
    cross: Floats
    basis: Floats
    product: Floats
    gathered: Floats
    members: Ints

    @classmethod
    def sized(cls, n: int, n_fixed: int, max_knots: int, degree: int) -> "KnotWork":
        """Allocate for n persons."""
        size = n_fixed + max_knots + degree
        return cls(
            edges=np.zeros((2, max_knots + 2)),
            sums=np.zeros((2, max_knots + 3, n_fixed + 1, 2 * degree + 1)),
            chol=np.zeros((2, size, size)),
            linear=np.zeros((2, size)),
            coef=np.zeros((2, size)),
            cross=np.zeros((n_fixed + 1, n_fixed + 1)),
            basis=np.zeros((max_knots + 3, max_knots + degree, degree + 1)),
            product=np.zeros(degree + 1),
            gathered=np.zeros((2, n)),
            members=np.zeros(n + 1, np.int64),
        )


@inner
def log_normal_cdf(t: float) -> float:
    """Return log Phi(t)."""
    if t > 8.5:
        return 0.0
    if t > -30.0:
        return math.log(0.5 * math.erfc(-t * math.sqrt(0.5)))
    v = 1.0 / (t * t)
    series = 1.0 - v * (1.0 - 3.0 * v * (1.0 - 5.0 * v * (1.0 - 7.0 * v)))
    return -0.5 * t * t + math.log(series / (-t * math.sqrt(2.0 * math.pi)))


@inner
def positive_normal(mean: float, rng: np.random.Generator) -> float:
    """Draw N(mean, 1) given that it is positive (Robert 1995)."""
    while mean > -0.2:
        draw = mean + rng.standard_normal()
        if draw > 0.0:
            return draw
    rate = 0.5 * (math.sqrt(mean * mean + 4.0) - mean)
    while True:
        draw = rng.standard_exponential() / rate
        if not 0.5 * (draw - 1.0 / rate) ** 2 > rng.standard_exponential():
            return draw


@inner
def _sum_piece(
    x: Floats,
    weighted: Floats,
    n_rows: int,
    low: float,
    high: float,
    gathered: Floats,
    members: Ints,
    sums: Floats,
) -> None:
    """Set sums[c, r] to the sum of weighted[c] (x - origin)^r over low <= x < high."""
    origin = low if low > -np.inf else high
    count = 0
    for i in range(len(x)):
        members[count] = i
        count += (x[i] >= low) & (x[i] < high)
    u, term = gathered[0], gathered[1]
    for i in range(count):
        u[i] = x[np.uint64(members[i])] - origin
    for c in range(n_rows):
        row = weighted[c]
        for i in range(count):
            term[i] = row[np.uint64(members[i])]
        for r in range(sums.shape[1] if c == 0 else sums.shape[1] // 2 + 1):
            total = 0.0
            for i in range(count):
                total += term[i]
                term[i] *= u[i]
            sums[c, r] = total


@inner
def _factorise(prior: CurvePrior, work: KnotWork, slot: int, k: int) -> float:
    """Factorise the coefficients' precision; return the log marginal likelihood of the knots."""
    basis, chol, linear, product = work.basis, work.chol[slot], work.linear[slot], work.product
    n_fixed, p = prior.n_fixed, work.basis.shape[2] - 1
    size = n_fixed + k + p
    build_basis(work.edges[slot], k, basis)
    for a in range(size):
        linear[a] = work.cross[n_fixed, a] if a < n_fixed else 0.0
        for b in range(a + 1):
            chol[a, b] = work.cross[a, b] if a < n_fixed else 0.0
    for j in range(k + 3):
        sums, piece = work.sums[slot, j], basis[j]
        if sums[0, 0] == 0.0:
            continue
        for m in range(k + p):
            # Only p of the basis functions vary over a piece.
            terms = p + 1 if min(j - 1, k) <= m < max(j - 1, 0) + p else 1
            for c in range(n_fixed + 1):
                total = 0.0
                for r in range(terms):
                    total += piece[m, r] * sums[c, r]
                if c < n_fixed:
                    chol[n_fixed + m, c] += total
                else:
                    linear[n_fixed + m] += total
            for s in range(p + 1):
                total = 0.0
                for r in range(terms):
                    total += piece[m, r] * sums[0, r + s]
                product[s] = total
            for other in range(m + 1):
                total = 0.0
                for s in range(p + 1 if other >= min(j - 1, k) else 1):
                    total += product[s] * piece[other, s]
                chol[n_fixed + m, n_fixed + other] += total
    for a in range(size):
        chol[a, a] += prior.precision[a]
        linear[a] += prior.precision[a] * prior.mean[a]
    if not cholesky(chol, size):
        return np.nan
    solve_lower(chol, linear, size)
    total = 0.0
    for a in range(size):
        total += 0.5 * linear[a] * linear[a] - math.log(chol[a, a])
    precision, mean = prior.precision[n_fixed], prior.mean[n_fixed]
    if precision > 0.0:
        each = 0.5 * (math.log(precision) - precision * mean * mean)
        if prior.monotone:
            each -= log_normal_cdf(mean * math.sqrt(precision))
        total += (k + p) * each
    return total


@inner
def _walk_coefficients(
    prior: CurvePrior, work: KnotWork, slot: int, k: int, draw: bool, rng: np.random.Generator
) -> float:
    """Go from the last coefficient to the first, drawing if asked; return the log mass kept."""
    chol, coef = work.chol[slot], work.coef[slot]
    size = prior.n_fixed + k + work.basis.shape[2] - 1
    kept = 0.0
    for a in range(size - 1, -1, -1):
        score = work.linear[slot, a]
        for b in range(a + 1, size):
            score -= chol[b, a] * coef[b]
        if prior.monotone and a >= prior.n_fixed:
            kept += log_normal_cdf(score)
            if draw:
                coef[a] = positive_normal(score, rng) / chol[a, a]
        elif draw:
            coef[a] = (score + rng.standard_normal()) / chol[a, a]
    return kept


@inner
def _gibbs_slopes(
    prior: CurvePrior, work: KnotWork, slot: int, k: int, rng: np.random.Generator
) -> None:
    """Draw each positive slope given the other slopes, then the fixed coefficients given all."""
    chol, coef, gap = work.chol[slot], work.coef[slot], work.linear[1 - slot]
    n_fixed = prior.n_fixed
    size = n_fixed + k + work.basis.shape[2] - 1
    for a in range(n_fixed, size):
        gap[a] = work.linear[slot, a]
        for b in range(a, size):
            gap[a] -= chol[b, a] * coef[b]
    for a in range(n_fixed, size):
        precision = pull = 0.0
        for b in range(n_fixed, a + 1):
            precision += chol[a, b] * chol[a, b]
            pull += chol[a, b] * gap[b]
        root = math.sqrt(precision)
        slope = positive_normal(coef[a] * root + pull / root, rng) / root
        for b in range(n_fixed, a + 1):
            gap[b] -= chol[a, b] * (slope - coef[a])
        coef[a] = slope
    for a in range(n_fixed - 1, -1, -1):
        score = work.linear[slot, a] + rng.standard_normal()
        for b in range(a + 1, size):
            score -= chol[b, a] * coef[b]
        coef[a] = score / chol[a, a]


@inner
def _propose_knots(
    old: Floats, k: int, max_knots: int, new: Floats, rng: np.random.Generator
) -> int:
    """Add, remove or move a knot, or leave them alone; return the count, or -1 if impossible."""
    kind = 3.25 * rng.random() if max_knots > 0 else 3.0
    removed, adds, place = -1, kind < 1.0 or 2.0 <= kind < 3.0, 0.0
    low, high = old[0], old[k + 1]
    if 1.0 <= kind < 3.0:
        if k == 0:
            return -1
        removed = 1 + int(k * rng.random())
    if adds:
        if kind >= 2.25:
            reach = 0.1 * (high - low) * math.exp(-2.0 * rng.random())
            place = old[removed] + reach * rng.standard_normal()
        else:
            place = low + (high - low) * rng.random()
        if not low < place < high or (removed < 0 and k == max_knots):
            return -1
    count = 0
    for j in range(k + 2):
        if adds and place < old[j]:
            new[count], adds = place, False
            count += 1
        if j != removed:
            new[count] = old[j]
            count += 1
    return count - 2


@inner
def update_curve(
    prior: CurvePrior,
    work: KnotWork,
    x: Floats,
    columns: Floats,
    weighted: Floats,
    edges: Floats,
    k: int,
    coef: Floats,
    n_moves: int,
    rng: np.random.Generator,
) -> int:
    """Update `edges` and `coef` in place, and return the new number of knots.

    `columns` has a row for each fixed coefficient, then the response; `weighted` is the same
    times each person's precision. With no moves, this only leaves the basis in `work`, and the
    Cholesky factor of the coefficients' precision in its slot 0.
    """
    n_fixed, sums = prior.n_fixed, work.sums
    for a in range(n_fixed + 1):
        for b in range(a + 1):
            total, left, right = 0.0, weighted[a], columns[b]
            for i in range(len(x)):
                total += left[i] * right[i]
            work.cross[a, b] = total
    now, new_k, current = ONE, k, 0.0
    copy(edges, work.edges[0])
    copy(coef, work.coef[0])
    # Move -1 loads the current curve into the workspace.
    for move in range(-1, n_moves):
        slot = 1 - now
        old, new = work.edges[now], work.edges[slot]
        if move >= 0:
            new_k = _propose_knots(old, k, prior.max_knots, new, rng)
            if new_k < 0:
                continue
        for j in range(new_k + 3):
            low = new[j - 1] if j > 0 else -np.inf
            high = new[j] if j < new_k + 2 else np.inf
            same = -1
            for o in range(max(j - 1, 0), min(j + 2, k + 3) if move >= 0 else 0):
                if (o == 0 if j == 0 else o > 0 and old[o - 1] == low) and (
                    o == k + 2 if j == new_k + 2 else o < k + 2 and old[o] == high
                ):
                    same = o
            if same < 0:
                _sum_piece(
                    x, weighted, n_fixed + 1, low, high, work.gathered, work.members, sums[slot, j]
                )
            else:
                for c in range(n_fixed + 1):
                    for r in range(sums.shape[3]):
                        sums[slot, j, c, r] = sums[now, same, c, r]
        proposed = _factorise(prior, work, slot, new_k)
        if not math.isfinite(proposed):
            if move < 0:
                return k
            continue
        needed = current - rng.standard_exponential() if move >= 0 else -np.inf
        if new_k != k:
            needed -= (new_k - k) * math.log(prior.knot_rate / max(k, new_k))
        # Truncation can only lower the ratio, so most refusals need no coefficients.
        if proposed > needed:
            proposed += _walk_coefficients(prior, work, slot, new_k, move >= 0, rng)
        if proposed > needed:
            now, k, current = slot, new_k, proposed
    if n_moves > 0 and prior.monotone:
        _gibbs_slopes(prior, work, now, k, rng)
    elif n_moves > 0:
        _walk_coefficients(prior, work, now, k, n_moves > 0, rng)
    for j in range(len(edges)):
        edges[j] = work.edges[now, min(j, k + 1)]
    for a in range(len(coef)):
        coef[a] = work.coef[now, a] if a < n_fixed + k + work.basis.shape[2] - 1 else 0.0
    return k
