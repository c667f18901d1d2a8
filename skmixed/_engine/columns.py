"""What the QR factorisation says of a matrix's columns, without squaring their condition."""

import numpy as np

from skmixed._engine.arrays import Bools, Floats


def triangle(rows: Floats) -> Floats:
    """Return the upper-triangular R with R' R = rows' rows, for a matrix or a stack of them."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def cholesky_of_root(root: Floats) -> Floats:
    """Return the Cholesky factor of root root', for a matrix or a stack of them."""
    lower = triangle(root.mT).mT
    return lower * np.where(lower.diagonal(axis1=-2, axis2=-1) < 0, -1.0, 1.0)[..., None, :]


def new_directions(matrix: Floats, floor: Floats, most: int) -> Bools:
    """Mark each column that lies further than its `floor` from the span of those marked before.

    No more than `most` are marked. Reduce a long matrix to its `triangle` first.
    """
    columns = matrix.T.copy()
    keep, basis, rank = np.zeros(len(columns), bool), np.empty_like(columns), 0
    for j, column in enumerate(columns):
        for _ in range(2):  # The second pass restores orthogonality lost to rounding.
            column -= (basis[:rank] @ column) @ basis[:rank]
        norm = np.linalg.norm(column)
        if norm > floor[j] and rank < most:
            keep[j], basis[rank] = True, column / norm
            rank += 1
    return keep
