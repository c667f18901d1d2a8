"""Cross-validation folds that respect a grouping column."""

import heapq
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skmixed._engine.arrays import Floats, Ints
from skmixed._formula.arguments import check_count, check_flag, check_option, seed_sequence
from skmixed._formula.units import read_levels

HOLDOUTS = ("groups", "rows")


class ClusterKFold(BaseCrossValidator):
    """K-fold cross-validation that reads its groups from a column of `X`.

    Parameters
    ----------
    column : str or list of str
        The grouping column. A list, or ``"a:b"``, means the combinations of several. An array's
        columns are called x0, x1, ... A row whose label is missing is a group by itself.
    n_splits : int, default=5
        The number of folds, at least 2.
    holdout : {"groups", "rows"}, default="groups"
        "groups" holds whole groups out, to judge predictions for new groups; the folds have about
        equally many rows. "rows" spreads each group's rows over the folds, to judge predictions for
        known groups. Every group then stays in training, so a group of one row is never tested.
    shuffle : bool, default=False
        Whether to assign at random. Otherwise the folds of groups depend only on their labels and
        sizes, and the folds of rows on their order within each group.
    random_state : int, Generator or RandomState, optional
        The source of randomness when shuffling.
    """

    def __init__(
        self,
        column: str | Sequence[str],
        n_splits: int = 5,
        *,
        holdout: str = "groups",
        shuffle: bool = False,
        random_state: Any = None,
    ) -> None:
        check_count("n_splits", n_splits, 2)
        check_option("holdout", holdout, HOLDOUTS)
        check_flag("shuffle", shuffle)
        if random_state is not None and not shuffle:
            raise ValueError(
                "random_state has no effect unless shuffle=True. Set that, or drop it."
            )
        self.column = column
        self.n_splits = n_splits
        self.holdout = holdout
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, groups : object
            Not used.

        Returns
        -------
        int
            `n_splits`.
        """
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Generate the positions of each fold's training and test rows.

        Parameters
        ----------
        X : DataFrame or array-like
            The data, with the grouping column.
        y : object
            Not used.
        groups : None
            Refused, since the groups come from `X`.

        Yields
        ------
        train, test : ndarray of int
            Row positions.
        """
        if groups is not None:
            raise ValueError(
                f"ClusterKFold reads its groups from the column {self.column!r} of X. Leave out "
                "groups, or use scikit-learn's GroupKFold."
            )
        codes, labels = read_levels(X, self.column)
        codes[codes < 0] = len(labels) + np.arange((codes < 0).sum())
        rng = np.random.default_rng(seed_sequence(self.random_state)) if self.shuffle else None
        folds = assign_folds(codes, self.n_splits, self.holdout, rng)
        for fold in range(self.n_splits):
            yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)


def assign_folds(
    codes: Ints,
    n_splits: int,
    holdout: str,
    rng: np.random.Generator | None,
    weights: Floats | None = None,
) -> Ints:
    """Return the fold that tests each row, or -1 for a row that must stay in training."""
    _, codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    if holdout == "rows":
        return _spread_rows(codes, sizes, n_splits, rng)
    if len(sizes) < n_splits:
        raise ValueError(
            f"{n_splits} folds need at least {n_splits} groups to hold out, and there are "
            f"{len(sizes)}. Use fewer folds, or holdout='rows'."
        )
    sizes = np.bincount(codes, weights)
    order = np.argsort(-sizes, kind="stable") if rng is None else rng.permutation(len(sizes))
    loads, folds = [(0, fold) for fold in range(n_splits)], np.empty(len(sizes), np.int64)
    for group, size in zip(order.tolist(), sizes[order].tolist(), strict=True):
        load, folds[group] = loads[0]
        heapq.heapreplace(loads, (load + size, loads[0][1]))
    return folds[codes]


def _spread_rows(codes: Ints, sizes: Ints, n_splits: int, rng: np.random.Generator | None) -> Ints:
    order = np.arange(len(codes)) if rng is None else rng.permutation(len(codes))
    order = order[np.argsort(codes[order], kind="stable")]
    order = order[sizes[codes[order]] > 1]
    if len(order) < n_splits:
        raise ValueError(
            f"holdout='rows' keeps every group in training, which leaves {len(order)} rows to test "
            f"in {n_splits} folds. Use fewer folds, or holdout='groups'."
        )
    # Rows are dealt in turn, each group from a different one of its rows: otherwise a fold could
    # take the same visit from every group.
    sizes = sizes[sizes > 1]
    group = np.repeat(np.arange(len(sizes)), sizes)
    start = (np.cumsum(sizes) - sizes)[group]
    turn = group // (n_splits // np.gcd(sizes, n_splits))[group]
    folds = np.full(len(codes), -1)
    folds[order] = (start + (np.arange(len(order)) - start + turn) % sizes[group]) % n_splits
    return folds
