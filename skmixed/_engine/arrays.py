"""Array types, the one memory layout for which kernels are compiled, and small helpers."""

from collections.abc import Iterable
from itertools import accumulate, pairwise, starmap
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]

# Long work is done in batches, whose size changes no result: of about this many values to bound
# the memory that they take, or of this many to stay in the processor's cache.
VALUES_AT_ONCE = 4_000_000
VALUES_IN_CACHE = 100_000
# From this many columns, BLAS is quicker at a matrix's product with itself than with another.
_WIDE = 32


def floats(values: ArrayLike) -> Floats:
    """Return writable C-ordered float64 values: any other layout would compile a kernel again."""
    array = np.asarray(values, np.float64, order="C")
    return array if array.flags.writeable else array.copy()


def ints(values: ArrayLike) -> Ints:
    """Return writable C-ordered int64 values."""
    array = np.asarray(values, np.int64, order="C")
    return array if array.flags.writeable else array.copy()


def on_cache_line(values: Floats) -> Floats:
    """Return a copy that starts a cache line: a vector that straddles two is slow to load."""
    room = np.empty(values.size + 8)
    out = room[-room.ctypes.data % 64 // 8 :][: values.size].reshape(values.shape)
    out[:] = values
    return out


def gram(columns: Floats, weight: Floats | None = None) -> Floats:
    """Return X' W X, in blocks of rows: a weighted copy of a long X costs more than the product."""
    n, p = columns.shape
    step = max(VALUES_IN_CACHE // max(2 * p, 1), 4 * p)
    if not n or (n <= step and p < _WIDE):
        return (columns.T if weight is None else columns.T * weight).dot(columns)
    total = np.zeros((p, p))
    low, high = (1.0, 1.0) if weight is None else (weight.min(), weight.max())
    if weight is None or low == high:
        if p >= _WIDE or p < 2:
            return low * (columns.T @ columns)
        for block in (columns[start : start + step] for start in range(0, n, step)):
            # Without its last column, the block is not taken for its own transpose.
            total[:, :-1] += block.T @ block[:, :-1]
            total[-1, -1] += block[:, -1] @ block[:, -1]
        total[:, -1] = total[-1]
        return low * total
    is_symmetric = p >= _WIDE and low >= 0
    for start in range(0, n, step):
        block, own = columns[start : start + step], weight[start : start + step]
        scaled = block.T * (np.sqrt(own) if is_symmetric else own)
        total += scaled @ (scaled.T if is_symmetric else block)
    return total


def spaced(n_draws: int, count: int) -> Ints:
    """Return `count` evenly spaced positions in a chain."""
    return np.arange(count) * n_draws // count


def block_slices(sizes: Iterable[int]) -> list[slice]:
    """Return consecutive slices of the given sizes."""
    return list(starmap(slice, pairwise(accumulate(map(int, sizes), initial=0))))
