"""Memory that one chain writes while others run."""

import math

import numpy as np

from skmixed._engine.arrays import Floats

# Two cache lines, which processors fetch in pairs.
_MARGIN = 16


def private_zeros(*shapes: tuple[int, ...]) -> list[Floats]:
    """Return arrays that share no cache line with any others.

    Small arrays lie side by side, and a write to one takes its neighbours from the other cores.
    """
    sizes = [math.prod(shape) for shape in shapes]
    whole, at, found = np.zeros(sum(sizes) + 2 * _MARGIN), _MARGIN, []
    for shape, size in zip(shapes, sizes, strict=True):
        found.append(whole[at : at + size].reshape(shape))
        at += size
    return found
