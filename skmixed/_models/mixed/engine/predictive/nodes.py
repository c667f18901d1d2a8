"""A few weighted values that stand for a row's linear predictor over all the draws."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skmixed._engine.arrays import Floats, Ints, floats
from skmixed._engine.jit import inner, kernel, scalar

# Draws are binned at these normal scores. Even steps act as the trapezoid rule does.
_EDGES = 0.55 * np.arange(-5, 6)


class LevelShapes(NamedTuple):
    """The posterior of one factor's effects, level by level, jointly with the coefficients."""

    root: Floats  # (q, p): loads the coefficients on q uncorrelated units
    # (levels, k, q + k + 1): loads the effects on those and on units of their own; the last is
    # their regression on the level's typical effect, net of the coefficients
    loadings: Floats
    weights: Floats  # (bins,)
    normal: Floats  # (bins,): a normal's bin means, scaled to variance 1
    departures: Floats  # (levels, bins): the typical effect's, less those
    distances: Floats  # (levels,): the departures' mean squares


def level_shapes(coef: Floats, effects: Floats, typical: Floats) -> LevelShapes:
    """Reduce joint draws (draws, p) and (draws, levels, k). `typical` weights the k terms."""
    (n_draws, n_levels, k), scale = effects.shape, math.sqrt(len(coef))
    # The constant comes first, so the other units have mean 0 whatever the coefficients' rank.
    units, root = np.linalg.qr(np.column_stack([np.ones(n_draws), coef - coef.mean(axis=0)]))
    flat = effects.reshape(n_draws, -1).T
    shared = flat @ units
    rest = (flat - shared @ units.T).reshape(n_levels, k, n_draws)
    lead = np.einsum("k,lks->ls", typical, rest)
    lead /= np.sqrt(np.vecdot(lead, lead))[:, None] + 1e-300
    own: Any = np.linalg.qr(rest.mT, mode="r") if k > 1 else np.sqrt(rest @ rest.mT)
    along = np.vecdot(rest, lead[:, None])[..., None]
    loadings = np.dstack([shared.reshape(n_levels, k, -1)[..., 1:], own.mT, along])

    ends = np.unique(np.r_[0, np.rint(special.ndtr(_EDGES) * n_draws), n_draws]).astype(int)
    weights = np.diff(ends) / n_draws
    lead.sort(axis=1)
    normal = -np.diff(np.exp(-0.5 * special.ndtri(ends / n_draws) ** 2)) / weights
    every = np.vstack([normal, np.add.reduceat(lead, ends[:-1], axis=1) / weights])
    every /= np.sqrt(every**2 @ weights)[:, None] + 1e-300
    departures = every[1:] - every[0]
    arrays = root[1:, 1:] / scale, loadings / scale, weights, every[0], departures
    return LevelShapes(*map(floats, (*arrays, departures**2 @ weights)))


@kernel
def shaped_nodes(
    shapes: LevelShapes,
    effects: Floats,
    means: Floats,
    fixed: Floats,
    Z: Floats,
    codes: Ints,
    nodes: Floats,
    spreads: Floats,
) -> None:
    """Write each row's nodes, given the mean `effects`, and the `means` and loadings of the rest.

    They have the predictor's variance, and as much of the typical effect's shape as gives the
    skewness that it contributes. `spreads` gets that variance, and the part of it from elsewhere.
    """
    q, normal = fixed.shape[1], shapes.normal
    for i in range(len(Z)):
        level, variance, load = np.uint64(codes[i]), 1e-300, 0.0
        for c in range(shapes.loadings.shape[2]):
            variance += load * load
            load = fixed[i, c] if c < q else 0.0
            for a in range(Z.shape[1]):
                load += Z[i, a] * shapes.loadings[level, a, c]
        sd = math.sqrt(variance)
        share = (load / sd) ** 3
        # A negative share mirrors the shape.
        weight = abs(share)
        sd = math.copysign(sd, share) / math.sqrt(
            1 - weight * (1 - weight) * shapes.distances[level]
        )
        mean = means[i]
        for a in range(Z.shape[1]):
            mean += Z[i, a] * effects[level, a]
        for b in range(len(normal)):
            nodes[i, b] = mean + sd * (normal[b] + weight * shapes.departures[level, b])
        spreads[0, i], spreads[1, i] = variance, variance - load * load


class Terms(NamedTuple):
    """Some rows' linear combinations of a table of draws."""

    values: Floats  # (n, terms)
    rows: Ints  # (n, indexed terms): the table's rows for the last terms. The first take the first
    table: Floats  # (rows, draws): less their means
    means: Floats  # (rows,)


@inner
def _combine(terms: Terms, i: int, values: Floats, index: Ints, out: Floats) -> float:
    """Write row i's draws less their mean, and return that. `values` and `index` are workspace."""
    table, count, mean = terms.table, 0, 0.0
    first = terms.values.shape[1] - terms.rows.shape[1]
    for a in range(terms.values.shape[1]):
        value, at = terms.values[i, a], a if a < first else terms.rows[i, a - first]
        values[count], index[count] = value, at
        mean += value * terms.means[at]
        count += value != 0.0
    for a in range(count, count + 4):
        values[a], index[a] = 0.0, 0
    for a in range(0, max(count, 1), 4):
        v0, v1, v2, v3 = values[a], values[a + 1], values[a + 2], values[a + 3]
        r0, r1 = table[index[a]], table[index[a + 1]]
        r2, r3 = table[index[a + 2]], table[index[a + 3]]
        for t in range(len(out)):
            out[t] = (out[t] if a else 0.0) + v0 * r0[t] + v1 * r1[t] + v2 * r2[t] + v3 * r3[t]
    return mean


@scalar
def _three_points(second: float, third: float, fourth: float) -> tuple[float, float, float, float]:
    """Return two nodes and their weights which, with a third at 0, have these central moments."""
    half = 0.5 * third / second
    reach = math.sqrt(max(fourth / second - 3.0 * half * half, second + half * half))
    low, high = half - reach, half + reach
    scale = 0.5 * second / (reach * low * high)
    return low, high, scale * -high, scale * low


@kernel
def moment_nodes(
    predictor: Terms,
    variance: Terms,
    values: Floats,
    index: Ints,
    draws: Floats,
    nodes: Floats,
    moments: Floats,
) -> None:
    """Write the means, variances and weights of three normals for each row, as `nodes` (3, n, 3).

    Without averaged effects they are points with the first four moments of the predictor e.
    Otherwise they have those of the effects' sd s, and e is normal at each, with a mean and a mean
    square that are linear in s. `moments` (5, n) gets e's second to fourth, and s's mean and
    fourth. `values`, `index` and `draws` (2, draws) are workspace.
    """
    e, s, share = draws[0], draws[1], 1.0 / draws.shape[1]
    is_averaged = variance.values.shape[1] > 0
    sd = s2 = s4 = low = high = below = above = 0.0
    for i in range(len(predictor.values)):
        # Rows with the same random terms, as under intercepts, have the same s.
        is_new = is_averaged and i == 0
        for a in range(variance.values.shape[1]):
            is_new |= variance.values[i, a] != variance.values[i - 1, a]
        if is_new:
            typical, sd = _combine(variance, i, values, index, s), 0.0
            for t in range(len(s)):
                # Seven digits are plenty, and quicker.
                s[t] = np.sqrt(np.float32(abs(typical + s[t])))
                sd += s[t]
            sd, s2, s3, s4 = share * sd, 1e-60, 0.0, 0.0
            for t in range(len(s)):
                s[t] = change = s[t] - sd
                square = change * change
                s2, s3, s4 = s2 + square, s3 + square * change, s4 + square * square
            low, high, below, above = _three_points(share * s2, share * s3, share * s4)
        mean, e2 = _combine(predictor, i, values, index, e), 1e-60
        e3 = e4 = by_sd = square_by_sd = 0.0
        for t in range(len(e)):
            square = e[t] * e[t]
            e2, e3, e4 = e2 + square, e3 + square * e[t], e4 + square * square
            by_sd, square_by_sd = by_sd + s[t] * e[t], square_by_sd + s[t] * square
        e2, e3, e4 = share * e2, share * e3, share * e4
        if is_averaged:
            by_sd, square_by_sd = by_sd / s2, square_by_sd / s2
        else:
            low, high, below, above = _three_points(e2, e3, e4)
            by_sd = 1.0
        moments[0, i], moments[1, i], moments[2, i] = e2, e3, e4
        moments[3, i], moments[4, i] = sd, share * s4
        for k, node in enumerate((low, high, 0.0)):
            nodes[0, i, k] = mean + by_sd * node
            nodes[1, i, k] = abs((sd + node) ** 2 + e2 + square_by_sd * node - (by_sd * node) ** 2)
        nodes[2, i, 0], nodes[2, i, 1], nodes[2, i, 2] = below, above, 1.0 - below - above
