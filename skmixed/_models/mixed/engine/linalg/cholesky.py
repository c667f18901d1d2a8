"""The blocked Cholesky factor L L' = H of the penalised cross-products, and solves with it.

With effects b = Lambda v, H = [Z Lambda, X]' W [Z Lambda, X] + diag(I, P), where P is the
coefficients' prior precision. `root` holds every factor's lower-triangular Lambda along its
diagonal. See Bates, Maechler, Bolker & Walker (2015) for the formulation.

The leaf's blocks are vectorised across levels, so they do not use `_engine.elimination`.
Loop counters are unsigned wherever a loop should vectorise: numba would otherwise test each index
for a negative value.
"""

import math

from numpy import uint64

from skmixed._engine.arrays import Floats
from skmixed._engine.elementary import log
from skmixed._engine.jit import inner, kernel, scalar
from skmixed._models.mixed.engine.linalg.layout import Blocks, Pattern

# Leaf levels handled together, so that their panels stay in the nearest cache. A power of two would
# put all of a panel's rows in the same few places there.
CHUNK = 288


@scalar
def _log_or_nan(pivot: float, inverse_root: float) -> float:
    """Return log(pivot), or NaN unless it is positive and finite. A test would not vectorise."""
    return log(pivot) + 0.0 * (pivot * inverse_root)


@inner
def _scale_rest(s: Pattern, source: Floats, root: Floats, rest: Floats) -> None:
    """Set `rest` to Lambda' source Lambda, plus the identity for the effects."""
    start, stop, term = s.start, s.stop, s.term
    for i in range(s.q + s.p):
        for j in range(s.first[i], i + 1):
            total = 1.0 if j == i and i < s.q else 0.0
            if stop[i] == i + 1 and stop[j] == j + 1:
                total += root[term[i], term[i]] * source[start[i] + j] * root[term[j], term[j]]
            else:
                for a in range(i, stop[i]):
                    for b in range(j, stop[j]):
                        entry = source[start[max(a, b)] + min(a, b)]
                        total += root[term[a], term[i]] * entry * root[term[b], term[j]]
            rest[start[i] + j] = total


@inner
def _factor_levels(
    s: Pattern, source: Floats, root: Floats, panel: Floats, at: int, to: int, n: int
) -> float:
    """Factor `n` levels from `at` into the panel from `to`; return their blocks' log det."""
    k, t = s.k, s.leaf_term
    logdet = 0.0
    for a in range(k):
        # A first pass forms this row of Lambda' Z'Z Lambda, which so costs k^2 and not k^3.
        for step in range(2 * a - k, k + s.p):
            c = step if step >= a else step + k - a
            if step < a or c >= k:
                right = root[t + a, t + a] if c == a else 1.0
                own = root[t + a, t + a] * right
                for g in range(n):
                    panel[a, c, to + g] = (1.0 if c == a else 0.0) + own * source[a, c, at + g]
                for b in range(a + 1, k):
                    scale = root[t + b, t + a] * right
                    for g in range(n if scale != 0.0 else uint64(0)):
                        panel[a, c, to + g] += scale * source[b, c, at + g]
            if step < a:
                for d in range(a, c):
                    scale = root[t + c, t + d]
                    for g in range(n if scale != 0.0 else uint64(0)):
                        panel[a, d, to + g] += scale * panel[a, c, to + g]
                scale = root[t + c, t + c]
                for g in range(n if c > a else uint64(0)):
                    panel[a, c, to + g] *= scale
                continue
            for b in range(a):
                for g in range(n):
                    panel[a, c, to + g] -= panel[b, a, to + g] * panel[b, c, to + g]
            if c == a:
                for g in range(n):
                    pivot = panel[a, a, to + g]
                    reciprocal = 1.0 / math.sqrt(pivot)
                    logdet += _log_or_nan(pivot, reciprocal)
                    panel[a, a, to + g] = reciprocal
            else:
                for g in range(n):
                    panel[a, c, to + g] *= panel[a, a, to + g]
    return logdet


@inner
def _factor_pairs(
    s: Pattern, source: Floats, root: Floats, panel: Floats, at: int, to: int, n: int
) -> float:
    """Do the same in a third of the passes, for the commonest block: an intercept and a slope."""
    t = s.leaf_term
    l00, l10, l11 = root[t, t], root[t + 1, t], root[t + 1, t + 1]
    logdet = 0.0
    for g in range(n):
        s00, s01, s11 = source[0, 0, at + g], source[0, 1, at + g], source[1, 1, at + g]
        mixed = l00 * s01 + l10 * s11
        first = 1.0 + l00 * (l00 * s00 + l10 * s01) + l10 * mixed
        r0 = 1.0 / math.sqrt(first)
        corner = l11 * mixed * r0
        second = 1.0 + l11 * l11 * s11 - corner * corner
        r1 = 1.0 / math.sqrt(second)
        logdet += _log_or_nan(first * second, r0 * r1)
        panel[0, 0, to + g], panel[0, 1, to + g], panel[1, 1, to + g] = r0, corner, r1
    for c in range(2, 2 + s.p):
        for g in range(n):
            below = source[1, c, at + g]
            top = (l00 * source[0, c, at + g] + l10 * below) * panel[0, 0, to + g]
            bottom = (l11 * below - panel[0, 1, to + g] * top) * panel[1, 1, to + g]
            panel[0, c, to + g], panel[1, c, to + g] = top, bottom
    return logdet


@inner
def _eliminate_panels(
    s: Pattern, source: Floats, root: Floats, panel: Floats, rest: Floats
) -> float:
    """Factor the leaf's blocks, take them out of the coefficients', and return their log det."""
    k, logdet = s.k, 0.0
    for begin in range(0, s.m, CHUNK):
        at, n = uint64(begin), uint64(min(CHUNK, s.m - begin))
        to = at if panel.shape[2] == s.m else uint64(0)
        if k == 2:
            logdet += _factor_pairs(s, source, root, panel, at, to, n)
        else:
            logdet += _factor_levels(s, source, root, panel, at, to, n)
        for a in range(k):
            for i in range(s.p):
                for j in range(i + 1):
                    total = 0.0
                    for g in range(to, to + n):
                        total += panel[a, k + i, g] * panel[a, k + j, g]
                    rest[s.start[s.q + i] + s.q + j] -= total
    return logdet


@inner
def _eliminate_links(s: Pattern, source: Floats, root: Floats, factor: Blocks) -> None:
    """Take the leaf out of the other factors' effects."""
    panel, links, rest = factor
    k, t, columns, term = s.k, s.leaf_term, s.link_columns, s.term
    for g in range(s.m):
        low, high = s.link_starts[g], s.link_starts[g + 1]
        # In a fully crossed design the columns are consecutive, and the update vectorises.
        is_run = columns[high - 1] - columns[low] == high - 1 - low
        for a in range(k):
            for e in range(low, high):
                column, total = columns[e], 0.0
                for d in range(s.stop[column] - column):
                    right = root[term[column] + d, term[column]]
                    for b in range(a, k):
                        total += root[t + b, t + a] * source[b, e + d] * right
                for b in range(a):
                    total -= panel[b, a, g] * links[b, e]
                total *= panel[a, a, g]
                links[a, e] = total
                row = s.start[column]
                if is_run:
                    to, at = uint64(row + columns[low]), uint64(low)
                    for c in range(uint64(e + 1 - low)):
                        rest[to + c] -= total * links[a, at + c]
                else:
                    for other in range(uint64(low), uint64(e + 1)):
                        rest[uint64(row + columns[other])] -= total * links[a, other]
                for j in range(s.p):
                    rest[s.start[s.q + j] + column] -= total * panel[a, k + j, g]


@kernel
def factorise(
    s: Pattern,
    products: Blocks,
    root: Floats,
    prior: Floats,
    prior_scale: float,
    factor: Blocks,
    finish: bool,
) -> float:
    """Factor H with P = prior_scale x prior; return log det H, NaN unless positive definite.

    Without `finish` the rest is left unfactored, for LAPACK, and out of the determinant. With no
    other factor than the leaf, a panel only `CHUNK` levels wide is enough to get the rest.
    """
    rest, first, start = factor.rest, s.first, s.start
    _scale_rest(s, products.rest, root, rest)
    for i in range(s.p):
        for j in range(i + 1):
            rest[start[s.q + i] + s.q + j] += prior_scale * prior[i, j]
    logdet = _eliminate_panels(s, products.panel, root, factor.panel, rest)
    if s.q:
        _eliminate_links(s, products.links, root, factor)
    for i in range(s.q + s.p if finish else 0):
        for j in range(first[i], i + 1):
            begin = max(first[i], first[j])
            mine, theirs = uint64(start[i] + begin), uint64(start[j] + begin)
            total = rest[start[i] + j]
            for c in range(uint64(j - begin)):
                total -= rest[mine + c] * rest[theirs + c]
            if j < i:
                rest[start[i] + j] = total / rest[start[j] + j]
            elif total > 0.0:
                rest[start[i] + i] = math.sqrt(total)
                logdet += math.log(total)
            else:
                return math.nan
    return logdet


@kernel
def apply_root(s: Pattern, root: Floats, vector: Floats, transposed: bool, out: Floats) -> None:
    """Set `out` to Lambda vector, or Lambda' vector. Coefficients pass through."""
    k, m, t = s.k, s.m, s.leaf_term
    for a in range(k):
        to = uint64(a * m)
        for g in range(uint64(m)):
            out[to + g] = 0.0
        for b in range(k):
            scale, at = root[t + b, t + a] if transposed else root[t + a, t + b], uint64(b * m)
            if scale != 0.0:
                for g in range(uint64(m)):
                    out[to + g] += scale * vector[at + g]
    head = 0
    for i in range(s.q + s.p):
        head = head if s.stop[head] > i else i
        total = 0.0
        for j in range(head, s.stop[i]):
            a, b = (s.term[j], s.term[i]) if transposed else (s.term[i], s.term[j])
            total += root[a, b] * vector[k * m + j]
        out[k * m + i] = total


@kernel
def forward(s: Pattern, factor: Blocks, x: Floats) -> None:
    """Overwrite x with L^-1 x."""
    panel, links, rest = factor
    k, m, base = s.k, uint64(s.m), s.k * s.m
    for a in range(k):
        to = uint64(a * s.m)
        for b in range(a):
            at = uint64(b * s.m)
            for g in range(m):
                x[to + g] -= panel[b, a, g] * x[at + g]
        for g in range(m):
            x[to + g] *= panel[a, a, g]
        for j in range(s.p):
            total = 0.0
            for g in range(m):
                total += panel[a, k + j, g] * x[to + g]
            x[base + s.q + j] -= total
        for g in range(m if s.q else uint64(0)):
            value = x[to + g]
            for e in range(uint64(s.link_starts[g]), uint64(s.link_starts[g + uint64(1)])):
                x[uint64(base + s.link_columns[e])] -= links[a, e] * value
    for i in range(s.q + s.p):
        row, at, total = uint64(s.start[i] + s.first[i]), uint64(base + s.first[i]), x[base + i]
        for c in range(uint64(i - s.first[i])):
            total -= rest[row + c] * x[at + c]
        x[base + i] = total / rest[s.start[i] + i]


@kernel
def backward(s: Pattern, factor: Blocks, x: Floats) -> None:
    """Overwrite x with L'^-1 x."""
    panel, links, rest = factor
    k, m, base = s.k, uint64(s.m), s.k * s.m
    for i in range(s.q + s.p - 1, -1, -1):
        row, at = uint64(s.start[i] + s.first[i]), uint64(base + s.first[i])
        value = x[base + i] / rest[s.start[i] + i]
        x[base + i] = value
        for c in range(uint64(i - s.first[i])):
            x[at + c] -= rest[row + c] * value
    for a in range(k - 1, -1, -1):
        to = uint64(a * s.m)
        for j in range(s.p):
            value = x[base + s.q + j]
            for g in range(m):
                x[to + g] -= panel[a, k + j, g] * value
        for g in range(m if s.q else uint64(0)):
            total = 0.0
            for e in range(uint64(s.link_starts[g]), uint64(s.link_starts[g + uint64(1)])):
                total += links[a, e] * x[uint64(base + s.link_columns[e])]
            x[to + g] -= total
        for b in range(a + 1, k):
            at = uint64(b * s.m)
            for g in range(m):
                x[to + g] -= panel[a, b, g] * x[at + g]
        for g in range(m):
            x[to + g] *= panel[a, a, g]


@inner
def undo_backward(s: Pattern, factor: Blocks, x: Floats) -> None:
    """Overwrite x with L' x."""
    panel, links, rest = factor
    k, m, base = s.k, s.m, s.k * s.m
    for g in range(m):
        for a in range(k):
            total = x[a * m + g] / panel[a, a, g]
            for c in range(a + 1, k + s.p):
                total += panel[a, c, g] * x[c * m + g if c < k else base + s.q + c - k]
            for e in range(s.link_starts[g], s.link_starts[g + 1]):
                total += links[a, e] * x[base + s.link_columns[e]]
            x[a * m + g] = total
    for i in range(s.q + s.p):
        value, x[base + i] = x[base + i], 0.0
        for j in range(s.first[i], i + 1):
            x[base + j] += rest[s.start[i] + j] * value
