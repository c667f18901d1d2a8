"""Which rows and groups are held out. The folds do not depend on the order of the rows."""

from collections.abc import Iterator, Sequence

import numpy as np

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._formula.fingerprints import row_keys
from skmixed._formula.labels import Labels
from skmixed._models.mixed.engine.problem import Factor

# A learner can tell groups apart once its columns' shares of variance between them add up to this.
_TELLING = 0.1
# Crossed factors are held out together while that leaves this share of the rows to learn from.
_LEAST_TRAINING = 0.15


def row_folds(keys: Ints, strata: Sequence[Ints | Floats], count: int) -> Ints:
    """Deal the rows out in turn, so that each stratum is spread evenly. The last sorts first."""
    folds = np.empty(len(keys), dtype=np.int64)
    folds[np.lexsort([keys, *strata])] = np.arange(len(keys)) % count
    return folds


def group_folds(codes: Ints, count: int, salt: int) -> Ints:
    """Return each row's fold, with whole groups dealt out from the largest down."""
    sizes = np.bincount(codes)
    keys = row_keys(np.arange(len(sizes)), np.full(len(sizes), salt))
    return row_folds(keys, [-sizes], count)[codes]


def group_splits(folds: dict[int, Ints]) -> Iterator[tuple[Bools, dict[int, Bools]]]:
    """Yield training rows, with each factor's rows whose groups are absent from them."""
    count = 1 + max(int(each.max()) for each in folds.values())
    tests = [{f: each == k for f, each in folds.items()} for k in range(count)]
    trains = [~np.any([*test.values()], axis=0) for test in tests]
    if len(folds) == 1 or min(train.mean() for train in trains) >= _LEAST_TRAINING:
        yield from zip(trains, tests, strict=True)
    else:
        for f, each in folds.items():
            yield from group_splits({f: each})


def between_shares(columns: Sequence[Floats | Labels | None], factor: Factor) -> list[float]:
    """Return each column's share between a factor's groups; for `mm`, the most for any slot."""
    groupings = [factor.codes]
    if factor.sparse is not None and factor.sparse.members is not None:
        members, shares = factor.sparse.slots(factor.codes)
        groupings = list(np.where(shares == 0, 0, members + 1).T)
    return [max(between_share(each, codes) for codes in groupings) for each in columns]


def between_share(values: Floats | Labels | None, codes: Ints) -> float:
    """Return the share of a column's variance that lies between groups, if it is beyond chance.

    Free text, and whatever else cannot be judged, may give the group away, and so counts as 1.
    """
    if isinstance(values, Labels) and values.kind == "date":
        values = np.where(values.codes < 0, np.nan, values.codes)
    if values is None or (isinstance(values, Labels) and 2 * len(values.levels) > len(codes)):
        return 1.0
    n, sizes = len(codes), np.bincount(codes)
    if isinstance(values, Labels):
        width = len(values.levels) + 1
        cells, counts = np.unique(codes * width + values.codes + 1, return_counts=True)
        common = float(np.sum(np.bincount(values.codes + 1) ** 2.0)) / n
        between, total = np.sum(counts**2.0 / sizes[cells // width]) - common, n - common
    else:
        x = filled(values)
        between, total = np.sum(np.bincount(codes, x) ** 2 / np.maximum(sizes, 1)), float(x @ x)
    levels = np.count_nonzero(sizes)
    if total <= 0 or levels == n:
        return 0.0
    chance = (levels - 1) / (n - 1)
    share = (between / total - chance) / (1 - chance)
    error = np.sqrt(2 * chance / ((1 - chance) * n))
    return float(share) if share > min(3 * error, 0.99) else 0.0


def is_recognisable(shares: Sequence[float]) -> bool:
    """Say whether a learner could tell a factor's groups apart, from its columns' shares."""
    return sum(shares) > _TELLING


def filled(values: Floats) -> Floats:
    """Return a column about its mean and within [-1, 1], with 0 where it is not finite."""
    known = np.isfinite(values)
    if not known.any() or not np.ptp(values[known]):
        return np.zeros(len(values))
    x = np.where(known, values - values[known].mean(), 0.0)
    return x / np.abs(x).max()
