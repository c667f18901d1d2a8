"""Dense algebra on the top-left k x k corner of a workspace, for blocks too small for LAPACK.

Most have one or two rows, and each is factored whole, so these plain loops do not use `eliminate`.
"""

import math

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.jit import inner


@inner
def cholesky(a: Floats, k: int) -> bool:
    """Overwrite the lower triangle of `a` with its Cholesky factor; False if there is none."""
    for i in range(k):
        for j in range(i + 1):
            total = a[i, j]
            for c in range(j):
                total -= a[i, c] * a[j, c]
            if j < i:
                a[i, j] = total / a[j, j]
            elif total > 0.0:
                a[i, i] = math.sqrt(total)
            else:
                return False
    return True


@inner
def solve_lower(chol: Floats, x: Floats, k: int) -> None:
    """Overwrite x with L^-1 x."""
    for i in range(k):
        total = x[i]
        for j in range(i):
            total -= chol[i, j] * x[j]
        x[i] = total / chol[i, i]


@inner
def solve_upper(chol: Floats, x: Floats, k: int) -> None:
    """Overwrite x with L'^-1 x."""
    for i in range(k - 1, -1, -1):
        x[i] /= chol[i, i]
        for j in range(i):
            x[j] -= chol[i, j] * x[i]


@inner
def draw_normal(chol: Floats, x: Floats, k: int, rng: np.random.Generator) -> None:
    """Overwrite the linear term x with a normal draw of precision L L' and mean (L L')^-1 x."""
    solve_lower(chol, x, k)
    for i in range(k):
        x[i] += rng.standard_normal()
    solve_upper(chol, x, k)
