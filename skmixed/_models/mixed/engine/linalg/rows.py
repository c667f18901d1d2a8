"""Passes over the rows: products with [Z X], and its cross-products."""

from typing import NamedTuple

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import kernel
from skmixed._models.mixed.engine.linalg.layout import Blocks, Pattern


class RowDesign(NamedTuple):
    """The design, one array row per column, the leaf's terms first.

    ``Z[c, i]`` multiplies the effect at ``places[c, i]`` in a vector; `X` meets the vector's end.
    """

    places: Ints
    Z: Floats
    X: Floats


@kernel
def expand(rows: RowDesign, vector: Floats, offset: Floats, out: Floats) -> None:
    """Set `out` to offset + [Z X] vector."""
    index, Z, X = rows
    n, p = len(out), len(X)
    for i in range(n):
        out[i] = offset[i]
    for c in range(len(Z)):
        for i in range(n):
            out[i] += Z[c, i] * vector[index[c, i]]
    for j in range(p):
        coef = vector[len(vector) - p + j]
        for i in range(n):
            out[i] += coef * X[j, i]


@kernel
def project(rows: RowDesign, values: Floats, out: Floats) -> None:
    """Set `out` to [Z X]' values."""
    index, Z, X = rows
    n, p = len(values), len(X)
    for j in range(len(out)):
        out[j] = 0.0
    # Neighbouring rows often share a level; working on two halves at once avoids the wait.
    half = n // 2
    for c in range(len(Z)):
        for i in range(half):
            out[index[c, i]] += Z[c, i] * values[i]
            out[index[c, half + i]] += Z[c, half + i] * values[half + i]
        if n % 2:
            out[index[c, n - 1]] += Z[c, n - 1] * values[n - 1]
    for j in range(p):
        total = 0.0
        for i in range(n):
            total += X[j, i] * values[i]
        out[len(out) - p + j] = total


@kernel
def accumulate(s: Pattern, rows: RowDesign, slots: Ints, weight: Floats, out: Blocks) -> None:
    """Add Z' W [Z X] to `out`."""
    index, Z, X = rows
    panel, links, rest = out
    k, base = s.k, s.k * s.m
    for i in range(len(weight)):
        for a in range(k):
            g, wz = index[0, i], weight[i] * Z[a, i]
            for c in range(k):
                panel[a, c, g] += wz * Z[c, i]
            for j in range(s.p):
                panel[a, k + j, g] += wz * X[j, i]
            for c in range(k, len(Z)):
                links[a, slots[c - k, i]] += wz * Z[c, i]
        for a in range(k, len(Z)):
            row, wz = index[a, i] - base, weight[i] * Z[a, i]
            for c in range(k, a + 1):
                column = index[c, i] - base
                rest[s.start[max(row, column)] + min(row, column)] += wz * Z[c, i]
            for j in range(s.p):
                rest[s.start[s.q + j] + row] += wz * X[j, i]
