"""Memory that one chain writes while others run."""

import math

import numpy as np

from skmixed._engine.arrays import Floats

# The values in a cache line.
_LINE = 8


def private_zeros(*shapes: tuple[int, ...]) -> list[Floats]:
    """Return arrays that each start a cache line, and share none with any others.

    Small arrays lie side by side, and a write to one takes its neighbours from the other cores.
    """
    sizes = [math.prod(shape) for shape in shapes]
    whole, found = np.zeros(sum(sizes) + _LINE * (len(sizes) + 5)), []
    # Two lines are left at each end, since processors fetch them in pairs.
    at = 2 * _LINE + -whole.ctypes.data // 8 % _LINE
    for shape, size in zip(shapes, sizes, strict=True):
        found.append(whole[at : at + size].reshape(shape))
        at += size + -size % _LINE
    return found
