"""Which columns of a design are linear combinations of earlier ones, and what that hides."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from skmixed._engine.arrays import VALUES_AT_ONCE, Bools, Floats, gram
from skmixed._engine.columns import new_directions, triangle

# R's tolerance, but as a share of a column's spread about its mean.
_TOLERANCE = 1e-7
# What rounding alone leaves of a column, as a share of its length.
_ROUNDING = 1e-13
# A new row may miss a tie by this many times what a training row, or the tolerance, does.
_MARGIN = 10.0


@dataclass(frozen=True)
class NullSpace:
    """The ties that held in every training row: ``dropped = kept @ ties``.

    A row of the full design has the p kept columns, then the d dropped ones. It is estimable if
    it keeps every tie, that is, if it is orthogonal to the columns of ``[-ties; I]``.

    Attributes
    ----------
    ties : ndarray of shape (p, d)
    slack : ndarray of shape (d,)
        The miss that rounding explains in a typical row, in each dropped column's own units.
    whitener : ndarray of shape (p, p)
        The length of ``kept @ whitener`` says how many times a row magnifies that slack.
    """

    ties: Floats
    slack: Floats
    whitener: Floats

    def broken(self, rows: Floats, *, contrasts: bool = False) -> Bools:
        """Return which ties each row of the full design breaks, as (n, d); none if it has NaN.

        With `contrasts` the rows are any linear functions, and their scale does not matter.
        """
        kept, dropped = np.hsplit(rows, [len(self.ties)])
        miss = np.abs(dropped - kept @ self.ties)
        broken = miss > (0.0 if contrasts else self.slack)
        at = np.flatnonzero(broken.any(axis=1))
        reach = np.linalg.norm(kept[at] @ self.whitener, axis=1, keepdims=True)
        broken[at] &= miss[at] > reach * self.slack
        return broken


def null_space(kept: Floats, dropped: Floats, spread: Floats) -> NullSpace:
    """Find how the dropped columns, whose sds are `spread`, follow from the kept ones."""
    n_rows, p = kept.shape
    upper = np.empty((0, p + dropped.shape[1]))
    step = max(VALUES_AT_ONCE // (4 * upper.shape[1]), 4 * upper.shape[1])
    chunks = [slice(start, start + step) for start in range(0, n_rows, step)]
    for at in chunks:
        block = np.hstack([kept[at], dropped[at]]) / np.sqrt(n_rows)
        upper = triangle(np.vstack([upper, block]))
    ties = solve_triangular(upper[:p, :p], upper[:p, p:])
    miss = np.max([np.abs(dropped[at] - kept[at] @ ties).max(axis=0) for at in chunks], axis=0)
    rounding = _ROUNDING * np.linalg.norm(upper[:, :p], axis=0) @ np.abs(ties)
    slack = _MARGIN * np.maximum(miss, _TOLERANCE * spread) + rounding
    return NullSpace(ties, slack, solve_triangular(upper[:p, :p], np.eye(p)))


def independent_columns(matrix: Floats, most_spread: Floats | None = None) -> Bools:
    """Return which columns to keep: each that the kept ones before it do not span.

    `most_spread` caps the sds against which what is left of each column is judged.
    """
    n_rows, n_columns = matrix.shape
    if n_columns == 0 or _is_clearly_full_rank(matrix):
        return np.ones(n_columns, bool)
    scale = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    scale[scale == 0] = 1
    mean = matrix.mean(axis=0) / scale
    upper = np.empty((0, n_columns))
    step = max(VALUES_AT_ONCE // (4 * n_columns), 4 * n_columns)
    for start in range(0, n_rows, step):
        centred = matrix[start : start + step] / scale - mean
        upper = triangle(np.vstack([upper, centred]))
    # The columns in an orthonormal basis whose first vector is the constant.
    columns = np.vstack([np.sqrt(n_rows) * mean, upper])
    spread, length = np.linalg.norm(upper, axis=0), np.linalg.norm(columns, axis=0)
    if most_spread is not None:
        spread = np.minimum(spread, np.sqrt(n_rows) * most_spread / scale)
    floor = np.maximum(_TOLERANCE * spread, _ROUNDING * length)
    return new_directions(columns, floor, n_rows)


def _is_clearly_full_rank(matrix: Floats) -> bool:
    """Settle the usual case from the cross-product, which is too coarse for the close ones."""
    with np.errstate(all="ignore"):
        products = gram(matrix)
        factor, failed = lapack.dpotrf(products)
        return not failed and bool((factor.diagonal() ** 2 > 1e-7 * products.diagonal()).all())
