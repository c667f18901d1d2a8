"""Products of matrices with few rows. Four rows at a time share the loads and stores."""

from numpy import uint64

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import inner


@inner
def dot(a: Floats, b: Floats) -> float:
    """Return a'b."""
    total = 0.0
    for i in range(uint64(len(a))):
        total += a[i] * b[i]
    return total


@inner
def add(out: Floats, scale: float, values: Floats) -> None:
    """Add a multiple of `values` to `out`."""
    for i in range(uint64(len(out))):
        out[i] += scale * values[i]


@inner
def combine(weights: Floats, rows: Floats, out: Floats) -> None:
    """Set `out` to weights' rows. Zero weights cost next to nothing."""
    for i in range(uint64(len(out))):
        out[i] = 0.0
    c = 0
    while c < len(weights):
        if c + 4 <= len(weights) and weights[c] != 0.0 and weights[c + 3] != 0.0:
            w0, w1, w2, w3 = weights[c], weights[c + 1], weights[c + 2], weights[c + 3]
            r0, r1, r2, r3 = rows[c], rows[c + 1], rows[c + 2], rows[c + 3]
            for i in range(uint64(len(out))):
                out[i] += w0 * r0[i] + w1 * r1[i] + w2 * r2[i] + w3 * r3[i]
            c += 3
        elif weights[c] != 0.0:
            add(out, weights[c], rows[c])
        c += 1


@inner
def multiply(left: Floats, right: Floats, out: Floats) -> None:
    """Set `out` to left @ right."""
    for i in range(len(left)):
        combine(left[i], right, out[i])


@inner
def add_products(left: Floats, right: Floats, heads: Ints, out: Floats) -> None:
    """Add a symmetric left @ right' to `out`, within the blocks that start at each row's head."""
    for i in range(len(left)):
        own = left[i]
        for j in range(heads[i], i + 1, 4):
            r0, r1, r2, r3 = (
                right[j],
                right[min(j + 1, i)],
                right[min(j + 2, i)],
                right[min(j + 3, i)],
            )
            t0 = t1 = t2 = t3 = 0.0
            for c in range(uint64(len(own))):
                t0, t1 = t0 + own[c] * r0[c], t1 + own[c] * r1[c]
                t2, t3 = t2 + own[c] * r2[c], t3 + own[c] * r3[c]
            totals = (t0, t1, t2, t3)
            for c in range(min(4, i + 1 - j)):
                out[i, j + c] += totals[c]
                out[j + c, i] = out[i, j + c]


@inner
def clear(matrix: Floats) -> None:
    """Fill with zeros."""
    for i in range(matrix.shape[0]):
        for j in range(uint64(matrix.shape[1])):
            matrix[i, j] = 0.0
