"""A search's rows, the units that it holds out, and its folds."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv

from skmixed._core.protocols import view_of
from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._formula.arguments import check_count
from skmixed._formula.frame import as_frame, as_table, read_weights
from skmixed._formula.messages import warn
from skmixed._formula.units import read_levels
from skmixed.metrics._pipelines import final_step, model_inputs, take_rows
from skmixed.model_selection._parallel import recorded_warnings
from skmixed.model_selection._split import ClusterKFold, assign_folds


@dataclass(frozen=True)
class HeldOutData:
    """The rows of a search, and the units over which scores are paired.

    `by` is what the model's density gets: the units' name, or None to score rows one by one.
    `units` is -1 in a row that is never scored.
    """

    X: Any
    y: Any
    weights: Floats | None
    by: str | None
    columns: Any
    units: Ints
    labels: pd.Index
    observed: Bools


def read_data(estimator: Any, X: Any, y: Any, sample_weight: Any, by: str | None) -> HeldOutData:
    """Find the units, as the last step will see them."""
    n_rows, view = len(as_table(X)), view_of(final_step(estimator))
    y = as_frame(y) if isinstance(y, Mapping) else y
    if y is not None and np.shape(y)[:1] != (n_rows,):
        raise ValueError(f"X has {n_rows} rows, but y has shape {np.shape(y)}.")
    weights = read_weights(sample_weight, n_rows)
    seen, response = model_inputs(clone(estimator), X, y, fit=True)
    columns = view.unit_column(seen) if by in ("auto", None) else by
    if columns is None:
        units, labels = np.arange(n_rows), pd.RangeIndex(n_rows, name="row")
    else:
        units, labels = read_levels(seen, columns)
    if weights is not None:
        units[weights == 0] = -1
    observed = view.has_response(seen, response)
    unlabelled = observed & (units < 0) & (weights is None or weights > 0)
    if unlabelled.any():
        warn(f"{unlabelled.sum()} rows with no {labels.name} are never held out or scored.")
    units[~np.isin(units, units[observed])] = -1
    name = None if by is None or columns is None else str(labels.name)
    return HeldOutData(X, y, weights, name, columns, units, labels, observed & (units >= 0))


def make_splits(
    data: HeldOutData, estimator: Any, cv: Any, holdout: str, rng: np.random.Generator | None
) -> list[tuple[Ints, Ints]]:
    """Return each fold's training rows, and the test rows that count."""
    if isinstance(cv, Integral) or cv is None:
        n_splits = check_count("cv, unless it is a splitter,", 5 if cv is None else cv, 2)
        folds = _own_folds(data, n_splits, holdout, rng)
        return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(n_splits)]
    if holdout != "groups" and getattr(cv, "holdout", None) != holdout:
        raise ValueError(
            f"holdout={holdout!r} has no effect when cv is a splitter. Give cv as a number, or "
            f"pass cv=ClusterKFold(column, holdout={holdout!r})."
        )
    splitter = check_cv(cv, data.y, classifier=is_classifier(estimator))
    # A group splitter sees only the rows that count, or it would make a group of the others.
    rows, groups = np.arange(len(data.units)), None
    if _takes_groups(splitter):
        rows = np.flatnonzero(data.units >= 0)
        groups = data.units[rows]
    pairs = splitter.split(take_rows(data.X, rows), take_rows(data.y, rows), groups)
    splits = [(rows[train], rows[test]) for train, test in pairs]
    if any(np.intersect1d(train, test).size for train, test in splits):
        raise ValueError("cv puts a row in both the training and the test set of one fold.")
    splits = [(train, test[data.units[test] >= 0]) for train, test in splits]
    splits = [(train, test) for train, test in splits if data.observed[test].any()]
    if not splits:
        raise ValueError("cv gave no fold with a row to score. A generator can be used only once.")
    return splits


def _own_folds(
    data: HeldOutData, n_splits: int, holdout: str, rng: np.random.Generator | None
) -> Ints:
    """Return each row's fold, or -1, as if the rows that do not count had been removed."""
    units = data.units[data.observed]
    if holdout == "rows" and data.columns is not None:
        folds = np.full(len(data.units), -1)
        folds[data.observed] = assign_folds(units, n_splits, "rows", rng)
        return folds
    weights = None if data.weights is None else data.weights[data.observed]
    # The extra, last entry serves the rows of no unit.
    by_unit = np.full(len(data.labels) + 1, -1)
    by_unit[units] = assign_folds(units, n_splits, "groups", rng, weights)
    return by_unit[data.units]


def _takes_groups(splitter: Any) -> bool:
    if isinstance(splitter, ClusterKFold):
        return False
    if not type(splitter).__module__.startswith("sklearn."):
        return True
    with recorded_warnings():
        return bool(splitter.get_metadata_routing().consumes("split", ["groups"]))


@dataclass(frozen=True)
class Fold:
    """One split of the rows. `seed` serves every candidate that has none; `place` names it."""

    data: HeldOutData
    train: Ints
    test: Ints
    seed: int
    place: str
