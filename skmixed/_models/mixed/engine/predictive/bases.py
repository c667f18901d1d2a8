"""Coordinates in which sums of products do not cancel.

For a predictor far from zero, z' Psi z is a small difference of huge terms. Forming z' root first
loses half as many digits, and so does any product in the basis of a QR decomposition, which
neither inverts anything nor minds the columns' units.
"""

import numpy as np

from skmixed._engine.arrays import Floats


def balanced(root: Floats) -> tuple[Floats, Floats]:
    """Split roots (draws, k, k) into ``basis @ rest``, with the rest uncorrelated on average."""
    n_draws, k, _ = root.shape
    if k == 1:
        return np.ones((1, 1)), root
    rest, basis = np.linalg.qr(root.mT.reshape(n_draws * k, k))
    return basis.T, rest.reshape(n_draws, k, k).mT
