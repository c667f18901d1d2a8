"""A change of variables that makes skewed effects nearly standard normal, whatever x is.

Each entry u of a chain's coordinates stands for ``shift + scale (u + bend sqrt(u^2 + KNEE))`` in
the working model's. With a bend inside (-1, 1) that is increasing, and the target takes its
Jacobian, so any warp leaves the posterior exact. `warp` chooses one.
"""

import math
from typing import NamedTuple

from skmixed._engine.arrays import Floats
from skmixed._engine.elementary import exp, log
from skmixed._engine.jit import inner

SHIFT, SCALE, BEND = range(3)
KNEE = 2.0
MAX_BEND = 0.95
# Beyond this many sds from x's centre, the warp stays as it is.
_REACH = 4.0


class Warp(NamedTuple):
    """Each entry's shift, log scale and unbounded bend, as piecewise linear functions of x.

    With w = inverse (x - centre), ``table[0]`` holds them at w = 0, and ``table[1 + 2 j]`` and
    ``table[2 + 2 j]`` their slopes above and below 0 in w[j]. `shapes` has the values at each of
    the walker's sides. Without a warp, both have no entries.
    """

    centre: Floats
    inverse: Floats
    table: Floats
    shapes: Floats


@inner
def set_shape(warp: Warp, side: int, x: Floats) -> None:
    """Evaluate the warp at a side's x."""
    table, shape, n = warp.table, warp.shapes[side], warp.shapes.shape[2]
    for r in range(3):
        for i in range(n):
            shape[r, i] = table[0, r, i]
    for j in range(len(warp.centre)):
        w = 0.0
        for c in range(j + 1):
            w += warp.inverse[j, c] * (x[c] - warp.centre[c])
        slopes, w = table[1 + 2 * j + (w < 0.0)], min(max(w, -_REACH), _REACH)
        for r in range(3):
            for i in range(n):
                shape[r, i] += w * slopes[r, i]
    for i in range(n):
        bend = shape[BEND, i]
        shape[SCALE, i] = exp(shape[SCALE, i])
        shape[BEND, i] = MAX_BEND * bend / math.sqrt(1.0 + bend * bend)


@inner
def apply_warp(shape: Floats, u: Floats) -> float:
    """Overwrite u with the working model's coordinates; return the log Jacobian."""
    total = 0.0
    for i in range(shape.shape[1]):
        radius = math.sqrt(u[i] * u[i] + KNEE)
        total += log(shape[SCALE, i] * (1.0 + shape[BEND, i] * u[i] / radius))
        u[i] = shape[SHIFT, i] + shape[SCALE, i] * (u[i] + shape[BEND, i] * radius)
    return total


@inner
def undo_warp(shape: Floats, u: Floats) -> None:
    """Overwrite the working model's coordinates with u."""
    for i in range(shape.shape[1]):
        t, bend = (u[i] - shape[SHIFT, i]) / shape[SCALE, i], shape[BEND, i]
        narrow = 1.0 - bend * bend
        u[i] = (t - bend * math.sqrt(t * t + KNEE * narrow)) / narrow


@inner
def pull_back(shape: Floats, u: Floats, force: Floats) -> None:
    """Turn a log density's gradient in the working model's coordinates into that of u's."""
    for i in range(shape.shape[1]):
        squares, bend = u[i] * u[i] + KNEE, shape[BEND, i]
        radius = math.sqrt(squares)
        slope = radius + bend * u[i]
        own = bend * KNEE + force[i] * shape[SCALE, i] * slope * slope * radius
        force[i] = own / (squares * slope)
