"""Bases for the columns of a matrix, chosen so that units and coding do not matter."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skmixed._engine.arrays import Bools, Floats
from skmixed._engine.columns import new_directions, triangle

# Singular values below this fraction of their columns' size count as zero.
RANK_TOLERANCE = 1e-7
# Raw columns may be uncentred, such as squared calendar years, so they get more room.
_RAW_TOLERANCE = 1e-10


class CoefficientFit(NamedTuple):
    """Coefficients, and influence values IF whose covariance estimate is IF' IF / n^2."""

    coef: Floats
    influence: Floats

    @property
    def covariance(self) -> Floats:
        """The sandwich covariance, with no small-sample factor."""
        return self.influence.T @ self.influence / len(self.influence) ** 2

    @property
    def root(self) -> Floats:
        """R with R' R the covariance, which keeps the digits that predictions far from 0 need."""
        return triangle(self.influence) / len(self.influence)


def spanning_columns(matrix: Floats) -> Bools:
    """Mark each column that is not a combination of those before it, to rounding error.

    The input layer drops nearly aliased terms with a warning. This is silent, so it is stricter.
    """
    return _spanning(triangle(matrix))


def _spanning(small: Floats) -> Bools:
    floor = _RAW_TOLERANCE * np.linalg.norm(small, axis=0)
    if len(small) == len(floor) and (np.abs(small.diagonal()) > floor).all():
        return np.ones(len(floor), bool)
    return new_directions(small, floor, len(small))


def whitener(matrix: Floats) -> Floats:
    """Return B such that ``matrix @ B`` has the same span, and orthogonal columns of unit RMS."""
    small = triangle(matrix)
    keep = _spanning(small)
    change = np.zeros((matrix.shape[1], keep.sum()))
    if keep.any():
        small = small if keep.all() else triangle(matrix[:, keep])
        inverse = linalg.solve_triangular(small, np.eye(keep.sum()))
        change[keep] = inverse * np.sqrt(len(matrix))
    return change


def directions(matrix: Floats, size: float) -> Floats:
    """Return B such that ``matrix @ B`` is orthonormal, without directions tiny beside `size`."""
    if not matrix.size:
        return np.zeros((matrix.shape[1], 0))
    _, values, vectors = np.linalg.svd(triangle(matrix), full_matrices=False)
    keep = values > RANK_TOLERANCE * size
    return vectors[keep].T / values[keep]


def contrasts(target: Floats, weights: Floats | None = None) -> Floats:
    """Return rows a = (mean of weight W W')^-1 W: least squares is the mean of weight a Y."""
    root = target if weights is None else target * np.sqrt(weights)[:, None]
    inverse = linalg.solve_triangular(triangle(root), np.eye(target.shape[1]))
    a = len(target) * (target @ inverse) @ inverse.T
    # A group with no bearing on a coefficient must get exactly 0, or noise passes for a direction.
    a[np.abs(a) < 1e-10 * np.abs(a).max(axis=0)] = 0.0
    return a
