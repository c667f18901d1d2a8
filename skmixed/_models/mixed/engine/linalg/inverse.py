"""The entries of H^-1 where H itself has entries, which is all that a gradient needs."""

from numpy import uint64

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import kernel
from skmixed._models.mixed.engine.linalg.layout import Blocks, Pattern
from skmixed._models.mixed.engine.linalg.rows import RowDesign


@kernel
def invert_rest(s: Pattern, rest: Floats, below: Ints, work: Floats) -> None:
    """Overwrite the rest's Cholesky factor with the inverse, by Takahashi's recursion."""
    start, count = s.start, 0
    for j in range(s.q + s.p - 1, -1, -1):
        # `below` lists, last first, the rows that reach column j.
        pivot, active = rest[start[j] + j], 0
        for c in range(count):
            i = below[c]
            if s.first[i] <= j:
                below[active], work[0, active] = i, rest[start[i] + j] / pivot
                work[1, active] = 0.0
                active += 1
        for c in range(active):
            row = start[below[c]]
            total = rest[row + below[c]] * work[0, c]
            for d in range(uint64(c + 1), uint64(active)):
                entry = rest[uint64(row + below[d])]
                total += entry * work[0, d]
                work[1, d] += entry * work[0, c]
            work[1, c] += total
        diagonal = 1.0 / (pivot * pivot)
        for c in range(active):
            rest[start[below[c]] + j] = -work[1, c]
            diagonal += work[0, c] * work[1, c]
        rest[start[j] + j] = diagonal
        below[active], count = j, active + 1


@kernel
def invert_leaf(s: Pattern, factor: Blocks, inverse: Blocks) -> None:
    """Fill in the leaf's part of the inverse, given the rest's.

    With U a level's own block and B its products with the rest, whose inverse is S, the level's
    covariance is U^-1 (I + B S B') U'^-1, and its covariance with the rest is -U^-1 B S.
    """
    panel, links, _ = factor
    own, cross, rest = inverse
    k, p, m, columns = s.k, s.p, uint64(s.m), s.link_columns
    for a in range(k):
        for c in range(k + p):
            for g in range(m):
                own[a, c, g] = 1.0 if c == a else 0.0
        for i in range(p):
            for j in range(p):
                entry = rest[s.start[s.q + max(i, j)] + s.q + min(i, j)]
                for g in range(m):
                    own[a, k + i, g] += entry * panel[a, k + j, g]
        for level in range(s.m if s.q else 0):
            low, high = uint64(s.link_starts[level]), uint64(s.link_starts[level + 1])
            for e in range(low, high):
                row, value = s.start[columns[e]], links[a, e]
                total = rest[row + columns[e]] * value
                for other in range(low, e):
                    entry = rest[uint64(row + columns[other])]
                    total += entry * links[a, other]
                    cross[a, other] += entry * value
                for j in range(p):
                    entry = rest[s.start[s.q + j] + columns[e]]
                    total += entry * panel[a, k + j, level]
                    own[a, k + j, level] += entry * value
                cross[a, e] = total
            for b in range(k):
                total = 0.0
                for e in range(low, high):
                    total += cross[a, e] * links[b, e]
                own[a, b, level] += total
        for b in range(k):
            for j in range(p):
                for g in range(m):
                    own[a, b, g] += own[a, k + j, g] * panel[b, k + j, g]
    for side in range(2):
        for a in range(k - 1, -1, -1):
            for c in range(k):
                i, j = (a, c) if side == 0 else (c, a)
                for b in range(a + 1, k):
                    u, v = (b, c) if side == 0 else (c, b)
                    for g in range(m):
                        own[i, j, g] -= panel[a, b, g] * own[u, v, g]
                for g in range(m):
                    own[i, j, g] *= panel[a, a, g]
    for level in range(s.m if s.q else 0):
        for e in range(s.link_starts[level], s.link_starts[level + 1]):
            for a in range(k - 1, -1, -1):
                total = cross[a, e]
                for b in range(a + 1, k):
                    total += panel[a, b, level] * cross[b, e]
                cross[a, e] = -total * panel[a, a, level]


@kernel
def leverage(s: Pattern, rows: RowDesign, slots: Ints, inverse: Blocks, out: Floats) -> None:
    """Set `out` to each row's z' H^-1 z, for `rows` whose Z is already times Lambda."""
    index, Z, _ = rows
    own, cross, rest = inverse
    k, base, n = s.k, s.k * s.m, len(out)
    for i in range(n):
        out[i] = 0.0
    for a in range(len(Z)):
        for c in range(a + 1):
            twice = 1.0 if a == c else 2.0
            for i in range(n):
                if a < k:
                    entry = own[a, c, index[0, i]]
                elif c < k:
                    entry = cross[c, slots[a - k, i]]
                else:
                    row, column = index[a, i] - base, index[c, i] - base
                    entry = rest[s.start[max(row, column)] + min(row, column)]
                out[i] += twice * Z[a, i] * Z[c, i] * entry
