"""Errors of a covariance that has no variance in some direction.

The Hessian in a Cholesky factor is a poor guide there: it depends on the order of the terms, and
some of its entries are mostly rounding. The deviance's slope in the covariance itself is neither.
"""

import math
from typing import Any, Protocol

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._models.mixed.engine.likelihood.roots import Roots
from skmixed._models.mixed.engine.optimiser import Objective, covariance_root

# The sd at which the slope is taken, in units of a level's noise.
_LIFT = 1e-3


class Deviance(Objective, Protocol):
    """An objective whose first parameters are those of `roots`."""

    roots: Roots
    solver: Any


def is_singular(keep: Floats) -> bool:
    """Return whether the projection onto the directions that have any variance leaves some out."""
    return bool(keep.trace() < len(keep) - 0.5)


def is_on_boundary(roots: Roots, x: Floats, keep: Floats) -> bool:
    """Return whether some block is singular, or some structure is at the end of its range."""
    return is_singular(keep) or bool(roots.held(x[: roots.size]).any())


def lost_variance(deviance: Deviance, x: Floats, keep: Floats) -> Floats:
    """Return changes to the root that each restore enough variance to raise the deviance by 1.

    `keep` projects onto the directions of v that have any variance. The deviance is left
    evaluated just inside the boundary.
    """
    roots = deviance.roots
    root = roots.matrix(x[: roots.size], floored=False)[:-1, :-1] @ keep
    lifted, missing = np.zeros_like(root), []
    for block in roots.blocks:
        left, _, right, rank = _axes(root[block, block], keep[block, block])
        lift = _LIFT / math.sqrt(roots.information[block.start]) * left[:, rank:]
        lifted[block, block] = np.linalg.qr(np.hstack([root[block, block], lift]).T).R.T
        if rank < len(left):
            missing.append((block, left[:, rank:], right[-1]))
    inside = np.concatenate([roots.parameters(lifted, x[: roots.size]), x[roots.size :]])
    if not math.isfinite(deviance(inside)[0]):
        deviance(x)
    slope, changes = roots.slope(), []
    for block, null, unused in missing:
        for axis in (null @ covariance_root(2 * null.T @ slope[block, block] @ null)).T:
            changes.append(np.zeros_like(root))
            changes[-1][block, block] = np.outer(axis, unused)
    return np.array(changes)


def drop_rotations(changes: Floats, root: Floats, keep: Floats, roots: Roots) -> Floats:
    """Reduce changes to a singular root to the least with the same first-order effect.

    What goes either rotates the root, which leaves the covariance alone, or is `lost_variance`.
    """
    if not is_singular(keep):
        return changes
    changes = changes.copy()
    for block in roots.blocks:
        if is_singular(keep[block, block]):
            left, sizes, right, _ = _axes(root[block, block], keep[block, block])
            half = left.T @ changes[:, block, block] @ right.T * sizes
            squares = np.maximum(sizes**2 + sizes[:, None] ** 2, 1e-300)
            changes[:, block, block] = left @ ((half + half.mT) * sizes / squares) @ right
    return changes


def _axes(root: Floats, keep: Floats) -> tuple[Floats, Floats, Floats, int]:
    """Return the singular value decomposition of a block's root with exact zeros, and its rank."""
    left, sizes, right = np.linalg.svd(root @ keep)
    rank = round(keep.trace())
    sizes[rank:] = 0.0
    return left, sizes, right, rank
