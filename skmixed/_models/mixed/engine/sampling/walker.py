"""Metropolis-Hastings moves on the covariance parameters x, from the target's log density alone.

The moves act on w, where z = chol @ w and x = centre + slope z + bend (sqrt(z^2 + 1) - 1). Warm-up
fits that map so that w is close to standard normal, skewness included. Three moves are mixed:

- a fresh multivariate-t draw, which forgets the past at once where the fit is good;
- a partial refresh that leaves the same t invariant (t-preconditioned Crank-Nicolson), whose step
  shrinks with the quality of the fit, down to a random walk;
- a random walk in one coordinate of z, at a random scale, for funnels and plateaus.

A posterior with several peaks has one map for each. The state then includes the peak k, and the
target is the posterior times k's share, at x, of the mixture of the maps' t distributions. Those
shares sum to one, so x keeps its distribution. A fourth move changes k and keeps w, which carries
x to the matching point of another peak (the Warp-U transformation of Wang, Jones & Meng 2022).
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.jit import inner

# Rows of a peak's `Walker.shape`, rows of `Walker.points`, and entries of `Walker.numbers`.
CENTRE, SLOPE, BEND = range(3)
W, X, NEW_W, NEW_X, _Z, N_POINTS = range(6)
(
    LOG_TARGET,  # of the current w
    SIDE,  # which of two buffers holds what belongs to the current x
    STALE,  # the target has changed, so the next move only evaluates the current point
    FRESH_SHARE,
    STEP,
    _MOVE,
    LOG_RATIO,  # of the reverse proposal to the forward one
    _LOG_JACOBIAN,
    FRESH_TRIED,
    FRESH_ACCEPTED,
    STEPS_TUNED,
    PEAK,
    _NEW_PEAK,
    N_NUMBERS,
) = range(14)
_FRESH, _PARTIAL, _SINGLE, _JUMP = range(4)
# The t's degrees of freedom, beyond the dimension.
EXTRA_DF = 6.0
# The share of moves that draw a peak; drawing the current one leads to an ordinary move.
_JUMP_SHARE = 0.6
_TARGET_ACCEPTANCE = 0.35


class Walker(NamedTuple):
    """One chain's position and moves. `roots` and `phis` hold the two sides' unpacked values.

    The first four have an entry for each peak; `chances` are the weights of their mixture.
    """

    shape: Floats
    chol: Floats
    inverse: Floats
    chances: Floats
    points: Floats
    numbers: Floats
    roots: Floats
    phis: Floats
    work: Floats


@inner
def _log_component(walker: Walker, k: int) -> float:
    """Return the log of peak k's term in the mixture's density at the candidate."""
    points, shape = walker.points, walker.shape
    d = points.shape[1]
    total, squares = math.log(walker.chances[k]), EXTRA_DF + d
    for i in range(d):
        slope, bend = shape[k, SLOPE, i], shape[k, BEND, i]
        t, narrow = points[NEW_X, i] - shape[k, CENTRE, i] + bend, slope * slope - bend * bend
        z = points[_Z, i] = (slope * t - bend * math.sqrt(t * t + narrow)) / narrow
        total -= math.log((slope + bend * z / math.sqrt(z * z + 1.0)) * walker.chol[k, i, i])
        w = 0.0
        for j in range(i + 1):
            w += walker.inverse[k, i, j] * points[_Z, j]
        squares += w * w
    return total - (0.5 * EXTRA_DF + d) * math.log(squares)


@inner
def propose(walker: Walker, only: int, rng: np.random.Generator) -> None:
    """Write a candidate to ``points[NEW_X]``; a short step in coordinate `only`, if not -1."""
    points, numbers, shape = walker.points, walker.numbers, walker.shape
    d = points.shape[1]
    for i in range(d):
        points[NEW_W, i] = points[W, i]
    numbers[LOG_RATIO] = 0.0
    k = now = int(numbers[PEAK])
    n_peaks = len(walker.chances)
    if n_peaks > 1 and only < 0 and not numbers[STALE]:
        pick = rng.random() / _JUMP_SHARE
        for j in range(n_peaks):
            k = j if 0.0 <= pick < walker.chances[j] else k
            pick -= walker.chances[j]
    numbers[_NEW_PEAK] = k
    if k != now:
        numbers[_MOVE] = _JUMP
        numbers[LOG_RATIO] = math.log(walker.chances[now] / walker.chances[k])
    elif not numbers[STALE]:
        pick = (rng.random() - numbers[FRESH_SHARE]) / (1.0 - numbers[FRESH_SHARE])
        move = _FRESH if pick < 0.0 else _PARTIAL if pick < 0.7 else _SINGLE
        move = _SINGLE if only >= 0 else move
        numbers[_MOVE] = move
        if move == _SINGLE:
            j, length = only if only >= 0 else min(int(rng.random() * d), d - 1), 0.0
            for i in range(d):
                length += walker.inverse[k, i, j] * walker.inverse[k, i, j]
            scale = math.exp(3.0 * rng.random() - (2.3 if only >= 0 else 1.0))
            jump = rng.standard_normal() * scale / math.sqrt(length)
            for i in range(d):
                points[NEW_W, i] += jump * walker.inverse[k, i, j]
        else:
            df = EXTRA_DF + d
            before = after = df
            for i in range(d):
                before += points[W, i] * points[W, i]
            step, count, rate = (1.0, df, df) if move == _FRESH else (numbers[STEP], df + d, before)
            noise = step * math.sqrt(0.5 * rate / rng.standard_gamma(0.5 * count))
            kept = math.sqrt(1.0 - step * step)
            for i in range(d):
                points[NEW_W, i] = kept * points[W, i] + noise * rng.standard_normal()
                after += points[NEW_W, i] * points[NEW_W, i]
            numbers[LOG_RATIO] = 0.5 * (df + d) * math.log(after / before)
    jacobian = 1.0
    for i in range(d):
        z = 0.0
        for j in range(i + 1):
            z += walker.chol[k, i, j] * points[NEW_W, j]
        radius = math.sqrt(z * z + 1.0)
        slope, bend = shape[k, SLOPE, i], shape[k, BEND, i]
        points[NEW_X, i] = shape[k, CENTRE, i] + slope * z + bend * (radius - 1.0)
        jacobian *= 1.0 + bend / slope * z / radius
    numbers[_LOG_JACOBIAN] = math.log(jacobian)
    if n_peaks > 1:
        # The map's constant scale no longer cancels, and the peak takes only its share.
        for i in range(d):
            numbers[_LOG_JACOBIAN] += math.log(shape[k, SLOPE, i] * walker.chol[k, i, i])
        own, total = _log_component(walker, k), 1.0
        for j in range(n_peaks):
            if j != k:
                total += math.exp(_log_component(walker, j) - own)
        numbers[_LOG_JACOBIAN] -= math.log(total)


@inner
def decide(walker: Walker, log_density: float, tuning: bool, rng: np.random.Generator) -> bool:
    """Accept or reject the candidate, whose log density in x is given. NaN rejects."""
    points, numbers = walker.points, walker.numbers
    log_target = log_density + numbers[_LOG_JACOBIAN]
    if numbers[STALE]:
        numbers[STALE] = 0.0
    else:
        log_ratio = log_target - numbers[LOG_TARGET] + numbers[LOG_RATIO]
        chance = math.exp(min(log_ratio, 0.0)) if log_target < math.inf else 0.0
        chance = chance if chance > 0.0 else 0.0
        if tuning and numbers[_MOVE] == _FRESH:
            numbers[FRESH_TRIED] += 1.0
            numbers[FRESH_ACCEPTED] += chance
        elif tuning and numbers[_MOVE] == _PARTIAL:
            numbers[STEPS_TUNED] += 1.0
            change = (chance - _TARGET_ACCEPTANCE) / math.sqrt(4.0 + numbers[STEPS_TUNED])
            numbers[STEP] = min(max(numbers[STEP] * math.exp(change), 1e-3), 1.0)
        if not rng.random() < chance:
            return False
    numbers[LOG_TARGET] = log_target if log_target < math.inf else -math.inf
    numbers[SIDE], numbers[PEAK] = 1.0 - numbers[SIDE], numbers[_NEW_PEAK]
    for i in range(points.shape[1]):
        points[W, i], points[X, i] = points[NEW_W, i], points[NEW_X, i]
    return True
