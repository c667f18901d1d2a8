"""The call from a sampler's kernel back to a covariance structure, which is plain Python."""

import ctypes
import math

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.callback import Callback, call_back, stack
from skmixed._engine.jit import inner
from skmixed.covariance._sized import Sized


def structure_callback(block: Sized, first: int, width: int) -> Callback:
    """Return what `correlate` calls for a block that starts at `first` in a root of this width."""
    terms, memory = slice(first, first + block.k), ctypes.c_double * width**2

    def fill(data: bytes) -> float:
        numbers = np.frombuffer(data)
        x = numbers[1:]
        if not np.isfinite(x).all():
            return -math.inf
        root = np.frombuffer(memoryview(memory.from_address(int(numbers[0])))).reshape(width, width)
        own, unit = root[terms, terms], block.root(x)
        with np.errstate(all="ignore"):
            own[:] = own.diagonal()[block.sd_of, None] * unit
        if not block.size:
            return 0.0
        # The prior is on the reported correlations, so it does not depend on how x maps to them.
        jacobian = np.linalg.slogdet(block.slopes(x))[1]
        return block.log_prior((unit @ unit.T)[block.pairs]) + jacobian

    return Callback(fill)


@inner
def correlate(address: int, x: Floats, start: int, size: int, root: Floats) -> float:
    """Turn the sds on a block's diagonal into its root; return its parameters' log prior."""
    work = stack(size + 1)
    # A double holds any address exactly.
    work[0] = root.ctypes.data
    for i in range(size):
        work[i + 1] = x[start + i]
    return call_back(address, work, size + 1)
