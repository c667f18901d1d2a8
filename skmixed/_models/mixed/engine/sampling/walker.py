"""Metropolis-Hastings moves on the covariance parameters x, from the target's log density alone.

The moves act on w, where z = chol @ w and x = centre + slope z + bend (sqrt(z^2 + 1) - 1). Warm-up
fits that map so that w is close to standard normal, skewness included. Three moves are mixed:

- a fresh multivariate-t draw, which forgets the past at once where the fit is good, or with a
  `recoil` leans away from it, as the next move would with a negative correlation;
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
from skmixed._engine.fields import Fields
from skmixed._engine.jit import inner, scalar

# Rows of a peak's `Walker.shape`.
CENTRE, SLOPE, BEND = range(3)
_FRESH, _PARTIAL, _SINGLE, _JUMP = range(4)
#: The `move` of a candidate that something else has proposed.
UNTUNED = 4
# The t's degrees of freedom, beyond the dimension.
EXTRA_DF = 6.0
# The share of moves that draw a peak; drawing the current one leads to an ordinary move.
_JUMP_SHARE = 0.6
_TARGET_ACCEPTANCE = 0.35


class WalkerState(Fields):
    """Where a walker stands, its move under way, and what tunes its moves."""

    log_target: float  # of the current w
    peak: int
    side: int  # which of two buffers holds what belongs to the current x
    stale: bool  # the target has changed, so the next move only evaluates the current point
    move: int
    new_peak: int
    log_ratio: float  # of the reverse proposal to the forward one
    log_jacobian: float
    fresh_share: float
    step: float
    recoil: float  # the share of w that a fresh draw keeps, with its sign changed
    fresh_tried: float
    fresh_accepted: float
    steps_tuned: float


class Walker(NamedTuple):
    """One chain's position and moves. `roots` and `phis` hold the two sides' unpacked values.

    The first four have an entry for each peak; `chances` are the weights of their mixture.
    """

    shape: Floats
    chol: Floats
    inverse: Floats
    chances: Floats
    w: Floats
    x: Floats
    new_w: Floats
    new_x: Floats
    z: Floats
    state: WalkerState
    roots: Floats
    phis: Floats
    work: Floats


@scalar
def _straightened(offset: float, slope: float, bend: float) -> float:
    """Return the z of a coordinate that lies so far from its centre."""
    t, narrow = offset + bend, slope * slope - bend * bend
    return (slope * t - bend * math.sqrt(t * t + narrow)) / narrow


@inner
def follow(walker: Walker) -> None:
    """Set w to match an x that something else has moved."""
    k, shape = walker.state.peak, walker.shape
    for i in range(len(walker.x)):
        offset = walker.x[i] - shape[k, CENTRE, i]
        walker.z[i], walker.w[i] = _straightened(offset, shape[k, SLOPE, i], shape[k, BEND, i]), 0.0
        for j in range(i + 1):
            walker.w[i] += walker.inverse[k, i, j] * walker.z[j]


@inner
def _log_component(walker: Walker, k: int) -> float:
    """Return the log of peak k's term in the mixture's density at the candidate."""
    shape, d = walker.shape, len(walker.x)
    total, squares = math.log(walker.chances[k]), EXTRA_DF + d
    for i in range(d):
        slope, bend = shape[k, SLOPE, i], shape[k, BEND, i]
        z = walker.z[i] = _straightened(walker.new_x[i] - shape[k, CENTRE, i], slope, bend)
        total -= math.log((slope + bend * z / math.sqrt(z * z + 1.0)) * walker.chol[k, i, i])
        w = 0.0
        for j in range(i + 1):
            w += walker.inverse[k, i, j] * walker.z[j]
        squares += w * w
    return total - (0.5 * EXTRA_DF + d) * math.log(squares)


@inner
def propose(walker: Walker, only: int, rng: np.random.Generator) -> None:
    """Write a candidate to `new_x`; a short step in coordinate `only`, if not -1."""
    state, shape, d = walker.state, walker.shape, len(walker.x)
    for i in range(d):
        walker.new_w[i] = walker.w[i]
    state.log_ratio = 0.0
    k = now = state.peak
    n_peaks = len(walker.chances)
    if n_peaks > 1 and only < 0 and not state.stale:
        pick = rng.random() / _JUMP_SHARE
        for j in range(n_peaks):
            k = j if 0.0 <= pick < walker.chances[j] else k
            pick -= walker.chances[j]
    state.new_peak = k
    if k != now:
        state.move = _JUMP
        state.log_ratio = math.log(walker.chances[now] / walker.chances[k])
    elif not state.stale:
        pick = (rng.random() - state.fresh_share) / (1.0 - state.fresh_share)
        move = _FRESH if pick < 0.0 else _PARTIAL if pick < 0.7 else _SINGLE
        move = _SINGLE if only >= 0 else move
        state.move = move
        if move == _SINGLE:
            j, length = only if only >= 0 else min(int(rng.random() * d), d - 1), 0.0
            for i in range(d):
                length += walker.inverse[k, i, j] * walker.inverse[k, i, j]
            scale = math.exp(3.0 * rng.random() - (2.3 if only >= 0 else 1.0))
            jump = rng.standard_normal() * scale / math.sqrt(length)
            for i in range(d):
                walker.new_w[i] += jump * walker.inverse[k, i, j]
        else:
            df = EXTRA_DF + d
            before = after = df
            for i in range(d):
                before += walker.w[i] * walker.w[i]
            kept = -state.recoil if move == _FRESH else math.sqrt(1.0 - state.step * state.step)
            step = math.sqrt(1.0 - kept * kept) if move == _FRESH else state.step
            is_free = move == _FRESH and kept == 0.0
            count, rate = (df, df) if is_free else (df + d, before)
            noise = step * math.sqrt(0.5 * rate / rng.standard_gamma(0.5 * count))
            for i in range(d):
                walker.new_w[i] = kept * walker.w[i] + noise * rng.standard_normal()
                after += walker.new_w[i] * walker.new_w[i]
            state.log_ratio = 0.5 * (df + d) * math.log(after / before)
    jacobian = 1.0
    for i in range(d):
        z = 0.0
        for j in range(i + 1):
            z += walker.chol[k, i, j] * walker.new_w[j]
        radius = math.sqrt(z * z + 1.0)
        slope, bend = shape[k, SLOPE, i], shape[k, BEND, i]
        walker.new_x[i] = shape[k, CENTRE, i] + slope * z + bend * (radius - 1.0)
        jacobian *= 1.0 + bend / slope * z / radius
    state.log_jacobian = math.log(jacobian)
    if n_peaks > 1:
        # The map's constant scale no longer cancels, and the peak takes only its share.
        for i in range(d):
            state.log_jacobian += math.log(shape[k, SLOPE, i] * walker.chol[k, i, i])
        own, total = _log_component(walker, k), 1.0
        for j in range(n_peaks):
            if j != k:
                total += math.exp(_log_component(walker, j) - own)
        state.log_jacobian -= math.log(total)


@inner
def decide(walker: Walker, log_density: float, tuning: bool, rng: np.random.Generator) -> bool:
    """Accept or reject the candidate, whose log density in x is given. NaN rejects."""
    state = walker.state
    log_target = log_density + state.log_jacobian
    if state.stale:
        state.stale = False
    else:
        log_ratio = log_target - state.log_target + state.log_ratio
        chance = math.exp(min(log_ratio, 0.0)) if log_target < math.inf else 0.0
        chance = chance if chance > 0.0 else 0.0
        if tuning and state.move == _FRESH:
            state.fresh_tried += 1.0
            state.fresh_accepted += chance
        elif tuning and state.move == _PARTIAL:
            state.steps_tuned += 1.0
            change = (chance - _TARGET_ACCEPTANCE) / math.sqrt(4.0 + state.steps_tuned)
            state.step = min(max(state.step * math.exp(change), 1e-3), 1.0)
        if not rng.random() < chance:
            return False
    state.log_target = log_target if log_target < math.inf else -math.inf
    state.side, state.peak = 1 - state.side, state.new_peak
    for i in range(len(walker.x)):
        walker.w[i], walker.x[i] = walker.new_w[i], walker.new_x[i]
    return True
