"""Moves on the Cholesky factor L of a block-diagonal covariance Psi.

Given one or two gamma variables for each term, the priors of `forms` all have the density
|Psi|^a exp(-|L^-1 N|^2 / 2 - sum_t w_t Psi_tt / 2). So does the likelihood of normal vectors. Its
log is quadratic along any shear of L, so each such move is an exact normal draw.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.fields import Fields
from skmixed._engine.jit import inner
from skmixed._models.mixed.engine.sampling.gibbs.products import (
    add,
    add_products,
    clear,
    combine,
    dot,
    multiply,
)

# A normal draw lands this far beyond its mean, relative to where it was (Adler 1981). That offsets
# the pull of the effects, which were drawn given the old covariance.
_OVERSHOOT = 0.7
_RENEWAL = math.sqrt(1 - _OVERSHOOT**2)
_SCALE_TRIES = 4
# The matrices of `Covariance.work`: L^-1 N, and three for passing use.
_M, _SPARE, _H, _G = range(4)


class Term(Fields):
    """One term's part in the prior, with v its variance.

    The density has the factors v^-power (1 + rate v)^-tail exp(-decay v), and, unless `mixing` is
    0, (1 + |L^-1 n|^2)^-mixing in place of exp(-|L^-1 n|^2 / 2) for its column n of N.
    """

    stop: int  # of its block
    df: float  # -2a
    count: float  # of the normal vectors
    mixing: float
    power: float
    rate: float
    tail: float
    decay: float


class Covariance(NamedTuple):
    """A covariance's prior, and one chain's L' as `columns`, with L^-1 and Psi^-1.

    `heads` holds the first term of each term's block. `scale` is N before any mixing, and is
    diagonal in a block that has some.
    """

    heads: Ints
    terms: Any
    scale: Floats
    columns: Floats
    inverse: Floats
    precision: Floats
    work: Floats


@inner
def invert(own: Covariance) -> None:
    """Bring `inverse` and `precision` up to date."""
    inverse, columns, turned = own.inverse, own.columns, own.work[_SPARE]
    clear(inverse)
    for i in range(len(columns)):
        inverse[i, i] = 1.0 / columns[i, i]
        for j in range(own.heads[i], i):
            add(inverse[i], -columns[j, i] / columns[i, i], inverse[j])
        for j in range(len(columns)):
            turned[j, i] = inverse[i, j]
    multiply(turned, inverse, own.precision)


@inner
def _variance(own: Covariance, t: int) -> float:
    total = 0.0
    for i in range(own.heads[t], t + 1):
        total += own.columns[i, t] * own.columns[i, t]
    return total


@inner
def _draw_weight(term: Term, variance: float, rng: np.random.Generator) -> float:
    """Draw a term's w."""
    half = term.decay
    if term.power > 0.0:
        half += rng.standard_gamma(term.power) / variance
    if term.tail > 0.0:
        half += rng.standard_gamma(term.tail) / (1.0 / term.rate + variance)
    return 2.0 * half


@inner
def _mix(own: Covariance, t: int, rng: np.random.Generator) -> None:
    """Draw the scale of column t of N, and fill in that of L^-1 N."""
    term, length = own.terms[t], 1.0
    for i in range(t, term.stop):
        length += (own.scale[t, t] * own.inverse[i, t]) ** 2
    scale = own.scale[t, t] * math.sqrt(2.0 * rng.standard_gamma(term.mixing) / length)
    for i in range(t, term.stop):
        own.work[_M, i, t] = scale * own.inverse[i, t]


@inner
def draw_mixing(own: Covariance, rng: np.random.Generator) -> None:
    """Draw N."""
    multiply(own.inverse, own.scale, own.work[_M])
    for t in range(len(own.heads)):
        if own.terms[t].mixing > 0.0:
            _mix(own, t, rng)


@inner
def _log_step(rng: np.random.Generator) -> float:
    """Return a random walk's step in a log sd, on a scale that suits weak data or strong."""
    return math.exp(0.5 - 4.5 * rng.random()) * rng.standard_normal()


@inner
def _step(slope: float, curvature: float, rng: np.random.Generator) -> float:
    """Move from 0 within the normal density that has this slope and curvature there."""
    noise = _RENEWAL * rng.standard_normal() * math.sqrt(curvature)
    return ((1.0 + _OVERSHOOT) * slope + noise) / curvature


@inner
def _shear(matrix: Floats, i: int, scale: float, j: int) -> None:
    """Add a multiple of row and column j of a symmetric matrix to row and column i."""
    add(matrix[i], scale, matrix[j])
    matrix[i, i] += scale * (matrix[i, j] if i != j else matrix[i, i])
    for c in range(uint64(len(matrix))):
        matrix[c, i] = matrix[i, c]


@inner
def move_centred(own: Covariance, vectors: Floats, rng: np.random.Generator) -> None:
    """Move L given the columns of `vectors`: add L's columns to each other, and rescale each.

    Those directions are all but independent, however strong the correlations.
    """
    draw_mixing(own, rng)
    work, columns, heads = own.work, own.columns, own.heads
    H, G, spare = work[_H], work[_G], work[_SPARE]
    clear(G)
    add_products(vectors, vectors, heads, G)
    multiply(own.inverse, G, spare)
    clear(H)
    add_products(spare, own.inverse, heads, H)
    add_products(work[_M], work[_M], heads, H)
    for t in range(len(heads)):
        weight = _draw_weight(own.terms[t], _variance(own, t), rng)
        for i in range(len(heads)):
            spare[i, t] = weight * columns[i, t]
    clear(G)
    add_products(spare, columns, heads, G)
    for j in range(len(heads)):
        term, has_wide = own.terms[j], G[j, j] > 0.0
        for i in range(j + 1, term.stop):
            step = _step(H[i, j] - G[i, j], H[j, j] + G[i, i], rng)
            add(columns[j], step, columns[i])
            _shear(H, i, -step, j)
            if has_wide:
                _shear(G, j, step, i)
        # The squared factor u has the density u^(-df/2) exp(-H/2u - Gu/2) in its log. The proposal
        # takes the last part's tangent at the peak, so it is exact where G is 0.
        df = term.df + term.count - 2.0 * (term.stop - j)
        peak = 2.0 * H[j, j] / (df + math.sqrt(df * df + 4.0 * H[j, j] * G[j, j]))
        u = 0.5 * H[j, j] / rng.standard_gamma(0.5 * H[j, j] / peak)
        if rng.random() < math.exp(0.5 * G[j, j] * (1.0 - u + peak * math.log(u))):
            add(columns[j], math.sqrt(u) - 1.0, columns[j])
            _shear(H, j, 1.0 / math.sqrt(u) - 1.0, j)
            _shear(G, j, math.sqrt(u) - 1.0, j)
    invert(own)


@inner
def _rescale(
    own: Covariance, t: int, slope: float, curvature: float, rng: np.random.Generator
) -> float:
    """Multiply a term's sd by a factor, given the log likelihood's slope and curvature in that.

    The term's gamma variables are integrated out, since they would hold a small sd where it is.
    """
    term, M, N, variance = own.terms[t], own.work[_M], own.scale[t], _variance(own, t)
    lean = stiffness = 0.0
    for i in range(t, term.stop):
        lean += own.inverse[i, t] * dot(M[i], N)
        stiffness += own.inverse[i, t] ** 2
    stiffness *= dot(N, N)
    growth = term.stop - own.heads[t] + 1.0 - term.df - 2.0 * term.power
    now, height = 0.0, -math.inf
    for attempt in range(_SCALE_TRIES + 1):
        tried = now + _log_step(rng) if attempt else 0.0
        ratio = math.exp(tried)
        new = growth * tried + (ratio - 1.0) * (slope - 0.5 * (ratio - 1.0) * curvature)
        new -= term.decay * variance * ratio * ratio
        new -= term.tail * math.log(1.0 + term.rate * variance * ratio * ratio)
        if term.mixing > 0.0:
            new -= term.mixing * math.log(1.0 + stiffness / (ratio * ratio))
        else:
            new -= (1.0 / ratio - 1.0) * (lean + 0.5 * (1.0 / ratio - 1.0) * stiffness)
        if rng.random() < math.exp(new - height):
            now, height = tried, new
    ratio = math.exp(now)
    for i in range(own.heads[t], t + 1):
        own.columns[i, t] *= ratio
    for i in range(t, term.stop):
        add(M[i], (1.0 / ratio - 1.0) * own.inverse[i, t], N)
        own.inverse[i, t] /= ratio
    if term.mixing > 0.0:
        _mix(own, t, rng)
    return ratio


@inner
def _along(levels: Floats, values: Floats) -> tuple[float, float]:
    """Return the log likelihood's slope and curvature in a multiple of these further changes."""
    slopes, curvatures, change = levels[0], levels[1], levels[2]
    slope = curvature = 0.0
    for g in range(uint64(len(values))):
        slope += values[g] * (slopes[g] - curvatures[g] * change[g])
        curvature += values[g] * values[g] * curvatures[g]
    return slope, curvature


@inner
def move_row(
    own: Covariance,
    t: int,
    effects: Floats,
    spherical: Floats,
    levels: Floats,
    rng: np.random.Generator,
) -> None:
    """Move row t of L with `spherical` = L^-1 b held, which changes only that term's `effects`.

    The rows of `levels` hold the log likelihood's slope and curvature in those, and get the change.
    Call `draw_mixing`, then this for each term in order, then `invert`.
    """
    M, term, change = own.work[_M], own.terms[t], levels[2]
    slope, curvature = _along(levels, effects)
    add(change, _rescale(own, t, slope, curvature, rng) - 1.0, effects)
    weight = _draw_weight(term, _variance(own, t), rng)
    # A step in entry i takes a multiple of column t of L^-1, times row i of M, from M.
    column, pull, taken = own.work[_H, 0], own.work[_G, 0], own.work[_SPARE, 0]
    for i in range(len(column)):
        column[i], taken[i] = own.inverse[i, t], 0.0
    combine(column, M, pull)
    length, now = dot(column, column), 0.0
    for i in range(own.heads[t], t + 1):
        old, (slope, curvature) = own.columns[i, t], _along(levels, spherical[i])
        slope, curvature = slope - weight * old, curvature + weight
        if i == t:
            add(M[t], -column[t], taken)
        lean, stiffness = dot(pull, M[i]), length * dot(M[i], M[i])
        if i < t:
            part = step = _step(slope + lean, curvature + stiffness, rng)
        else:
            part = step = height = 0.0
            for _ in range(_SCALE_TRIES):
                tried = now + _log_step(rng)
                ratio = math.exp(tried)
                rise, fall = old * (ratio - 1.0), old * (1.0 - 1.0 / ratio)
                new = (term.stop - t + 1.0 - term.df) * tried
                new += rise * (slope - 0.5 * rise * curvature)
                new += fall * (lean - 0.5 * fall * stiffness)
                if rng.random() < math.exp(new - height):
                    now, height, step, part = tried, new, rise, fall
        own.columns[i, t] += step
        add(change, step, spherical[i])
        add(taken, part, M[i])
        add(pull, -part * length, M[i])
    add(M[t], math.expm1(-now), M[t])
    for i in range(t + 1, term.stop):
        add(M[i], -column[i], taken)
