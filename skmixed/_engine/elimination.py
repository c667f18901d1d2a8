"""Integrate leading variables out of a normal density, and draw them back.

A system of size n is the upper triangle of [[Q, h], [h', c]] in the top-left corner of an array:
Q is the precision and h the linear term.
"""

import math

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.jit import inner


@inner
def eliminate(a: Floats, k: int, n: int) -> bool:
    """Integrate out the first k variables; return False, leaving a NaN pivot, if that cannot be.

    The first k rows become rows of the Cholesky factor, and the rest the system of the remaining
    variables. Once all are gone, the corner has fallen by h' Q^-1 h.
    """
    end = np.uint64(n + 1)  # unsigned indices need no wrap-around check, so the loops vectorise
    for i in range(n + 1):
        row, start, pivots = a[i], np.uint64(i), min(i, k)
        for c in range(0, pivots - 3, 4):
            r0, r1, r2, r3 = a[c], a[c + 1], a[c + 2], a[c + 3]
            f0, f1, f2, f3 = r0[i], r1[i], r2[i], r3[i]
            # Crossed effects leave most of these zero.
            if f0 == 0.0 and f1 == 0.0 and f2 == 0.0 and f3 == 0.0:
                continue
            for j in range(start, end):
                row[j] -= f0 * r0[j] + f1 * r1[j] + f2 * r2[j] + f3 * r3[j]
        for c in range(pivots - pivots % 4, pivots):
            r0, f0 = a[c], a[c, i]
            if f0 == 0.0:
                continue
            for j in range(start, end):
                row[j] -= f0 * r0[j]
        if i < k:
            if not row[i] > 0.0:
                row[i] = math.nan
                return False
            factor = 1.0 / math.sqrt(row[i])
            for j in range(start, end):
                row[j] *= factor
    return True


@inner
def log_pivots(a: Floats, k: int) -> float:
    """After `eliminate`, return log|Q_kk| / 2, with few logarithms."""
    logs, product = 0.0, 1.0
    for i in range(k):
        product *= a[i, i]
        if not 1e-100 < product < 1e100:
            logs, product = logs + math.log(product), 1.0
    return logs + math.log(product)


@inner
def back_solve(a: Floats, k: int, n: int, x: Floats) -> None:
    """After `eliminate`, overwrite x[:k] with the values that the first k rows map to it."""
    for i in range(k - 1, -1, -1):
        total = x[i]
        for j in range(np.uint64(i + 1), np.uint64(n)):
            total -= a[i, j] * x[j]
        x[i] = total / a[i, i]


@inner
def draw_eliminated(a: Floats, k: int, n: int, x: Floats, rng: np.random.Generator) -> None:
    """After `eliminate`, draw x[:k] given x[k:n]."""
    for i in range(k - 1, -1, -1):
        x[i] = a[i, n] + rng.standard_normal()
    back_solve(a, k, n, x)


@inner
def copy_system(source: Floats, first: int, target: Floats, n: int) -> None:
    """Copy the system of size n that begins at row and column `first`."""
    for i in range(n + 1):
        origin, row = source[first + i, first:], target[i]
        for j in range(np.uint64(i), np.uint64(n + 1)):
            row[j] = origin[j]
