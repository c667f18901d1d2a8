"""Splines whose coefficients are local slopes, as piecewise polynomials.

`edges` holds a, the k knots in order, and b. With N_m the B-splines of degree p - 1 on them, the
basis is I_m(x) = integral from 0 to x of N_m(clip(t, a, b)) dt, for m < k + p; a <= 0 <= b.
There are k + 3 pieces: the line below a, the intervals, and the line above b. Piece j is a
polynomial in x - edges[max(j - 1, 0)], lowest power first.
"""

from typing import cast

import numpy as np

from skmixed._engine.arrays import Floats, Ints, floats, ints
from skmixed._engine.jit import inner, kernel

# Passing a plain 0 or 1 would compile the callee a second time, for that literal.
ZERO, ONE = cast(int, np.int64(0)), cast(int, np.int64(1))


@inner
def copy(source: Floats, target: Floats) -> None:
    """Copy a vector to the start of another. Slice assignment takes seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@inner
def build_basis(edges: Floats, k: int, basis: Floats) -> None:
    """Set basis[j, m] to the polynomial of I_m on piece j."""
    p = basis.shape[2] - 1
    for j in range(k + 3):
        for m in range(k + p):
            for r in range(p + 1):
                basis[j, m, r] = 0.0
    basis[0, 0, 1] = basis[k + 2, k + p - 1, 1] = 1.0
    for j in range(k + 1):
        # Cox-de Boor recursion on polynomials, in place: N_(j+i) has its powers in columns 1..p.
        piece = basis[j + 1]
        piece[j, 1] = 1.0
        for degree in range(1, p):
            for i in range(degree - 1, -1, -1):
                low, high = edges[max(j + i + 1 - degree, 0)], edges[min(j + i + 1, k + 1)]
                scale = 1.0 / (high - low)
                for r in range(degree + 1, 0, -1):
                    rising = ((edges[j] - low) * piece[j + i, r] + piece[j + i, r - 1]) * scale
                    piece[j + i + 1, r] += rising
                    piece[j + i, r] -= rising
        for m in range(j, j + p):
            for r in range(2, p + 1):
                piece[m, r] /= r
    home = 1
    while home <= k and edges[home] <= 0.0:
        home += 1
    for m in range(k + p):
        at_zero = 0.0
        for j in range(1, k + 2):
            u = edges[j] - edges[j - 1]
            end = 0.0
            for r in range(p, -1, -1):
                end = end * u + basis[j, m, r]
            basis[j + 1, m, 0] = end
        for r in range(p, -1, -1):
            at_zero = basis[home, m, r] - at_zero * edges[home - 1]
        for j in range(k + 3):
            basis[j, m, 0] -= at_zero


@inner
def combine(k: int, coef: Floats, n_fixed: int, basis: Floats, curve: Floats) -> None:
    """Set curve[j] to the polynomial on piece j; the slopes follow `n_fixed` others in `coef`."""
    p = basis.shape[2] - 1
    for j in range(k + 3):
        for r in range(p + 1):
            total = 0.0
            for m in range(k + p):
                total += coef[n_fixed + m] * basis[j, m, r]
            curve[j, r] = total


@inner
def evaluate(edges: Floats, k: int, curve: Floats, x: Floats, value: Floats, slope: Floats) -> None:
    """Fill in the curve and its derivative at each x."""
    p, n = curve.shape[1] - 1, len(x)
    if p > 3:
        for i in range(n):
            j = 0
            while j < k + 2 and x[i] >= edges[j]:
                j += 1
            u, s, ds = x[i] - edges[max(j - 1, 0)], 0.0, 0.0
            for r in range(p, -1, -1):
                ds = ds * u + s
                s = s * u + curve[j, r]
            value[i], slope[i] = s, ds
        return
    # Each piece overwrites all that lies to its right: this vectorises, and a search does not.
    for j in range(k + 3):
        origin, c0, c1 = edges[max(j - 1, 0)], curve[j, 0], curve[j, 1]
        c2 = curve[j, 2] if p > 1 else 0.0
        c3 = curve[j, 3] if p > 2 else 0.0
        for i in range(n):
            u = x[i] - origin
            s, ds = c0 + u * (c1 + u * (c2 + u * c3)), c1 + u * (2.0 * c2 + 3.0 * c3 * u)
            keep = (j > 0) & (u < 0.0)
            old, old_slope = value[i], slope[i]
            value[i] = old if keep else s
            slope[i] = old_slope if keep else ds


@kernel
def _evaluate_draws(
    edges: Floats,
    n_knots: Ints,
    slopes: Floats,
    x: Floats,
    basis: Floats,
    curve: Floats,
    spare: Floats,
    out: Floats,
) -> None:
    """Set out[s] to the curve of draw s at x[s], or at x[0] if x has one row."""
    for s in range(len(out)):
        build_basis(edges[s], n_knots[s], basis)
        combine(n_knots[s], slopes[s], ZERO, basis, curve)
        evaluate(edges[s], n_knots[s], curve, x[min(s, len(x) - 1)], out[s], spare)


def curve_values(edges: Floats, n_knots: Ints, slopes: Floats, x: Floats) -> Floats:
    """Return S curves without their intercepts, at points of shape (m,) or (S, m)."""
    points, degree = floats(np.atleast_2d(x)), slopes.shape[1] - edges.shape[1] + 2
    basis = np.zeros((edges.shape[1] + 1, slopes.shape[1], degree + 1))
    curve, out = np.zeros((len(basis), degree + 1)), np.zeros((len(edges), points.shape[1]))
    spare = np.zeros(points.shape[1])
    _evaluate_draws(floats(edges), ints(n_knots), floats(slopes), points, basis, curve, spare, out)
    return out
