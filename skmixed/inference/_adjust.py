"""P-values and interval widths that allow for a family of contrasts."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import interpolate, special, stats

from skmixed._engine.arrays import Floats

METHODS = ("tukey", "dunnett", "holm", "bonferroni", "fdr", None)
#: The methods that refer to the largest statistic in the family.
BY_THE_MAXIMUM = ("tukey", "dunnett")
_DIRECTIONS = 2**13
# P(the family's largest |statistic| exceeds t), for each t and its df.
Tail = Callable[[Floats, Floats], Floats]


def _single(t: Floats, df: Floats) -> Floats:
    return 2 * special.stdtr(df, -t)


def adjusted(
    t: Floats,
    df: Floats,
    loadings: Floats,
    method: str | None,
    alpha: float,
    is_pairwise: bool,
    planned: int,
) -> tuple[Floats, Floats]:
    """Return one family's p-values for the sizes t, and its intervals' reach in standard errors.

    As in emmeans, Tukey's and Bonferroni's methods count the `planned` contrasts, estimable or not.
    """
    m, p, is_range = len(t), _single(t, df), method == "tukey" and is_pairwise
    count = m if method in BY_THE_MAXIMUM and not is_range else planned
    if method is None or count == 1:
        return p, -special.stdtrit(df, alpha / 2)
    most, widest = np.minimum(count * p, 1.0), -special.stdtrit(df, alpha / 2 / count)
    if method == "bonferroni":
        return most, widest
    if method == "fdr":
        return stats.false_discovery_control(p), widest
    if method == "holm":
        order, found = np.argsort(p), np.empty(m)
        found[order] = np.maximum.accumulate(p[order] * np.arange(m, 0, -1))
        return np.minimum(found, 1.0), widest
    tail = _range_tail((1 + np.sqrt(1 + 8 * count)) / 2) if is_range else _maximum_tail(loadings)
    return np.clip(tail(t, df), p, most), _critical(tail, df, alpha, widest)


def _critical(tail: Tail, df: Floats, alpha: float, high: Floats) -> Floats:
    """Return the t whose tail is alpha, by secants in the logarithm of one contrast's tail."""
    df, first, where = np.unique(df.round(6), return_index=True, return_inverse=True)

    def excess(log_p: Floats) -> Floats:
        return np.log(tail(-special.stdtrit(df, np.exp(log_p) / 2), df) / alpha)

    a, b = np.full(len(df), np.log(alpha)), np.log(_single(high[first], df))
    at_a = excess(a)
    for _ in range(4):
        at_b = excess(b)
        change = np.where(at_a == at_b, np.inf, at_b - at_a)
        a, at_a, b = b, at_b, b - at_b * (b - a) / change
    return -special.stdtrit(df, np.exp(b) / 2)[where]


@functools.lru_cache(maxsize=32)
def _range_tail(k: float) -> Tail:
    """Return the studentized range's tail, for k means. SciPy's takes seconds for one table."""
    sizes, z = np.linspace(0, 37, 371), np.arange(-9, 40, 0.1)
    below = special.log_ndtr(z)
    # The largest of k normals is at z, and some other lies more than the range below it.
    share = np.exp(special.log_ndtr(z - np.sqrt(2) * sizes[1:, None]) - below)
    some = -np.expm1((k - 1) * np.log1p(-np.minimum(share, 1 - 1e-16)))
    known = k * 0.1 * some @ np.exp(stats.norm.logpdf(z) + (k - 1) * below)
    log_tail = interpolate.CubicSpline(sizes, np.log(np.append(1.0, np.maximum(known, 1e-300))))

    def tail(t: Floats, df: Floats) -> Floats:
        # Average over the log of the estimated sd, about where the integrand peaks.
        df = np.minimum(df, 1e12)[:, None]
        u, reach = np.linspace(-1, 1, 241), 9 / np.sqrt(2 * df) + 25 / df
        offset = reach * np.sinh(3 * u) / np.sinh(3)

        def weight(log_sd: Floats) -> Floats:
            twice = np.minimum(2 * log_sd, 300)
            return np.exp(df / 2 * (twice - np.expm1(twice))) * np.cosh(3 * u)

        log_sd = offset - 0.5 * np.log1p(np.minimum(t, 1e100)[:, None] ** 2 / df)
        heights = np.exp(log_tail(np.minimum(t[:, None] * np.exp(np.minimum(log_sd, 50)), 37)))
        return (heights * weight(log_sd)).sum(axis=1) / weight(offset).sum(axis=1)

    return tail


def _maximum_tail(loadings: Floats) -> Tail:
    """Return the tail of the largest of correlated t statistics.

    Along each direction of the errors that is an F distribution's, and fixed quasi-random
    directions average it.
    """
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    axes, sizes, _ = np.linalg.svd(unit, full_matrices=False)
    unit = (axes * sizes)[:, sizes > 1e-8 * sizes[0]]
    rank = unit.shape[1]
    z = special.ndtri(stats.qmc.Sobol(rank, seed=0).random(_DIRECTIONS))
    squares = (np.abs(z @ unit.T).max(axis=1) ** 2) / (z**2).sum(axis=1)
    # Neighbouring directions share a node.
    nodes = np.sort(squares).reshape(512, -1).mean(axis=1)

    def tail(t: Floats, df: Floats) -> Floats:
        ratio = t[:, None] ** 2 / (rank * nodes)
        return special.fdtrc(rank, np.minimum(df, 1e9)[:, None], ratio).mean(axis=1)

    return tail
