"""Importance weights: their Pareto smoothing, and the constants that let several samples pool."""

import math

import numpy as np
from scipy import optimize, special

from skmixed._engine.arrays import Floats, Ints

_NEWTON_STEPS = 8


def log_sum(values: Floats, axis: int = -1) -> Floats:
    """Return log(sum(exp(values))). SciPy's takes several times as long."""
    peak = values.max(axis=axis, keepdims=True)
    terms = values - np.where(np.isfinite(peak), peak, 0.0)
    # Terms this small are lost in the sum, and ones that underflow are slow to compute.
    np.exp(terms.clip(-100.0, 0.0, out=terms), out=terms)
    return np.log(terms.sum(axis=axis)) + peak.squeeze(axis)


@np.errstate(all="ignore")
def normalised(log_weights: Floats) -> tuple[Floats, Floats]:
    """Return each row's weights, which sum to 1 or are NaN, and the log of what they summed to."""
    peak = log_weights.max(axis=1, keepdims=True)
    weights = log_weights - peak
    # Numbers too small to be normal are slow to compute with.
    np.exp(np.maximum(weights, -100.0, out=weights), out=weights)
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    return weights, (peak + np.log(total))[:, 0]


@np.errstate(all="ignore")
def smooth(weights: Floats) -> Floats:
    """Smooth each row's largest weights in place, and return Pareto k (Vehtari et al. 2024).

    arviz-stats takes one row at a time, which a search cannot afford. The tests hold the two to
    the same values. k is NaN where the largest weights are tied.
    """
    count = weights.shape[1]
    size = int(min(count / 5, 3 * math.sqrt(count)))
    at = np.array([_largest(row, size + 1) for row in weights])
    top = np.take_along_axis(weights, at, 1)
    k, scale = _generalised_pareto(top[:, 1:] - top[:, :1])
    levels = np.log1p(-(np.arange(size) + 0.5) / size)
    tail = np.minimum(top[:, :1] + scale * np.expm1(-k * levels) / k, top[:, -1:])
    np.put_along_axis(weights, at[:, 1:], np.where(np.isfinite(tail), tail, top[:, 1:]), 1)
    weights /= weights.sum(axis=1, keepdims=True)
    return k[:, 0]


def _largest(weights: Floats, size: int) -> Ints:
    """Return where the largest weights are, in ascending order."""
    # Most of a large pool has no weight, and so many ties make a partition slow.
    at = np.flatnonzero(weights > 1e-3 / len(weights))
    at = at if len(at) >= size else np.arange(len(weights))
    at = at[np.argpartition(weights[at], -size)[-size:]]
    return at[weights[at].argsort()]


def _generalised_pareto(excess: Floats) -> tuple[Floats, Floats]:
    """Fit each sorted row's shape and scale (Zhang & Stephens 2009), and return them as columns."""
    size = excess.shape[1]
    count = 30 + int(math.sqrt(size))
    grid = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    rates = grid / (3 * excess[:, [int(size / 4 + 0.5) - 1]]) + 1 / excess[:, -1:]
    shapes = np.array(
        [np.log1p(np.outer(-own, row)).mean(axis=1) for own, row in zip(rates, excess, strict=True)]
    ).reshape(rates.shape)
    shares = special.softmax(size * (np.log(-rates / shapes) - shapes - 1), axis=1)
    rate = (shares * rates).sum(axis=1, keepdims=True)
    k = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    return (size * k + 5) / (size + 10), -k / rate


def log_ratio(gaps: Floats, count: int) -> tuple[float, float]:
    """Return the log ratio of two densities' constants (Bennett 1976), and the samples' overlap.

    `gaps` is the log of the second density over the first at the draws of both, each density
    times its number of draws. `count` of them are the second's. The overlap is a number of draws,
    and about the reciprocal of the result's variance.
    """
    gaps = gaps.clip(-1e100, 1e100)
    # With no overlap the answer would be anywhere between these two.
    low, high = np.partition(gaps, [-count - 1, -count])[[-count - 1, -count]]
    if np.isnan(gaps).any() or high - low > 10 or abs(high) > 1e12:
        return 0.0, 0.0
    found = optimize.brentq(
        lambda shift: special.expit(gaps - shift).sum() - count, low - 30, high + 30, xtol=1e-3
    )
    shares = special.expit(gaps - found)
    return found, float(shares @ (1 - shares))


def log_constants(logs: Floats, start: Floats) -> Floats:
    """Return the log constants of densities with equally many draws, with the first one fixed.

    `logs` is (densities, draws of them all). This is the estimate of Geyer (1994), and of Shirts &
    Chodera (2008), by Newton's method from a good `start`.
    """
    found = start.copy()
    for _ in range(_NEWTON_STEPS if len(logs) > 1 else 0):
        shares = special.softmax(logs - found[:, None], axis=0)[1:]
        totals = shares.sum(axis=1)
        step = np.linalg.solve(
            np.diag(totals) - shares @ shares.T, totals - logs.shape[1] / len(logs)
        )
        found[1:] += step.clip(-1, 1)
        if np.abs(step).max() < 0.02:
            break
    return found


@np.errstate(divide="ignore")
def log_weighted_sums(weights: Floats, log_values: Floats) -> Floats:
    """Return log(weights @ exp(log_values)), for (sets, draws) and (draws, quantities)."""
    peak = log_values.max(axis=0)
    peak = np.where(np.isfinite(peak), peak, 0.0)
    return np.log(weights @ np.exp(log_values - peak)) + peak
