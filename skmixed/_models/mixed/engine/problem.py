"""A mixed model's data as arrays: g(E[y | b]) = X beta + sum over factors of Z b + offset."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.arrays import block_slices as block_slices
from skmixed._engine.families import Distribution


@dataclass(frozen=True)
class Factor:
    """One grouping factor, with all of its terms side by side.

    Attributes
    ----------
    codes : ndarray of shape (n,)
        Each row's level. In new data, codes from `n_levels` up stand for unseen levels.
    Z : ndarray of shape (n, k)
        Each row's values of the terms, column-major. Zero in other outcomes' columns.
    n_levels : int
        Levels seen in training.
    blocks : tuple of int
        Sizes of the independent blocks along the diagonal of the k x k covariance.
    """

    codes: Ints
    Z: Floats
    n_levels: int
    blocks: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of terms, k."""
        return self.Z.shape[1]

    @property
    def slices(self) -> list[slice]:
        """The columns of each block."""
        return block_slices(self.blocks)


@dataclass(frozen=True)
class Problem:
    """Rows of one or several outcomes, stacked outcome after outcome.

    Attributes
    ----------
    y : ndarray of shape (n,)
        The response; successes for a binomial outcome.
    X : ndarray of shape (n, p)
        Fixed-effect columns, column-major; block-diagonal over outcomes. Full rank in training.
    offset : ndarray of shape (n,)
    weight : ndarray of shape (n,)
        Frequencies, all positive.
    size : ndarray of shape (n,)
        Trials for a binomial outcome, precision for a continuous one, else 1.
    factors : tuple of Factor
    starts : ndarray of shape (outcomes + 1,)
        Outcome j owns rows ``starts[j]:starts[j + 1]``.
    coef_starts : ndarray of shape (outcomes + 1,)
        Outcome j owns columns ``coef_starts[j]:coef_starts[j + 1]`` of X.
    families : tuple of Distribution
    """

    y: Floats
    X: Floats
    offset: Floats
    weight: Floats
    size: Floats
    factors: tuple[Factor, ...]
    starts: Ints
    coef_starts: Ints
    families: tuple[Distribution, ...]

    @classmethod
    def of_design(cls, X: Floats, factors: Sequence[Factor] = ()) -> "Problem":
        """Return rows that have a design and nothing else."""
        none = np.empty(0)
        return cls(none, X, none, none, none, tuple(factors), none, none, ())

    @property
    def links(self) -> list[int]:
        """The code of each outcome's link."""
        return [family.link_code for family in self.families]

    @property
    def rows(self) -> list[slice]:
        """The rows of each outcome."""
        return block_slices(np.diff(self.starts))

    @property
    def columns(self) -> list[slice]:
        """The fixed-effect columns of each outcome."""
        return block_slices(np.diff(self.coef_starts))


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Tell whether the rows of each inner group all lie in one outer group, given their codes."""
    parent = np.empty(inner.max(initial=0) + 1, np.int64)
    # Crossed factors nearly always show within the first rows.
    for rows in (slice(2000), slice(None))[: 1 + (len(inner) > 2000)]:
        parent[inner[rows]] = outer[rows]
        if not np.array_equal(parent[inner[rows]], outer[rows]):
            return False
    return True
