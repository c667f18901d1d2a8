"""A search's rows, the units that it holds out, and its folds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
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
from skmixed.model_selection._candidates import draw_seed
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


@dataclass(frozen=True)
class Fold:
    """One split of the rows. `seed` serves every candidate that has none; `place` names it."""

    data: HeldOutData
    train: Ints
    test: Ints
    seed: int
    place: str


def read_by(by: Any, cv: Any, holdout: str, groups: Any) -> list[str | None]:
    """Return what is held out in turn."""
    if not isinstance(by, list | tuple):
        if by is not None and not isinstance(by, str):
            raise ValueError(
                f"by must be a column's name, a list of them, 'auto', or None for rows; got {by!r}."
            )
        return [by]
    if not by or not all(isinstance(each, str) for each in by) or len(set(by)) < len(by):
        raise ValueError(f"As a list, by must name one or more different columns; got {by!r}.")
    follows_by = isinstance(cv, Integral) or cv is None or _takes_groups(cv)
    if len(by) > 1 and (holdout != "groups" or groups is not None or not follows_by):
        raise ValueError(
            f"by={by!r} holds out the levels of each column in turn, so it makes its own folds. "
            "Give cv as a number or as a splitter of groups, such as LeaveOneGroupOut(), and leave "
            "out holdout and groups."
        )
    return list(by)


def make_folds(
    parts: list[HeldOutData],
    estimator: Any,
    cv: Any,
    holdout: str,
    groups: Any,
    seed: np.random.SeedSequence,
    shuffle: bool,
) -> list[Fold]:
    """Return the folds of each held-out factor, one after another."""
    names = [data.labels.name for data in parts]
    if len(set(names)) < len(names):
        raise ValueError(f"by names one factor twice, since it comes to {names}. Drop one.")
    rng, folds = np.random.default_rng(seed) if shuffle else None, []
    for data in parts:
        own, which = cv, ""
        if len(parts) > 1:
            which = f" of the levels of {data.labels.name!r}"
            if isinstance(cv, Integral) or cv is None:
                # One number must serve factors of any size.
                n_levels = len(np.unique(data.units[data.observed]))
                own = min(5 if cv is None else int(cv), max(n_levels, 2))
        splits = make_splits(data, estimator, own, holdout, rng, groups)
        folds += [
            Fold(data, *split, draw_seed(each), f"fold {k + 1} of {len(splits)}{which}")
            for k, (split, each) in enumerate(zip(splits, seed.spawn(len(splits)), strict=True))
        ]
    return folds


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
    data: HeldOutData,
    estimator: Any,
    cv: Any,
    holdout: str,
    rng: np.random.Generator | None,
    groups: Any,
) -> list[tuple[Ints, Ints]]:
    """Return each fold's training rows, and the test rows that count."""
    if groups is not None:
        groups = np.asarray(groups)
        if groups.shape != data.units.shape or pd.isna(groups).any():
            raise ValueError(
                f"groups must hold one label for each of the {len(data.units)} rows, none missing; "
                f"got shape {groups.shape}."
            )
    if isinstance(cv, Integral) or cv is None:
        n_splits = check_count("cv, unless it is a splitter,", 5 if cv is None else cv, 2)
        if groups is not None:
            codes = np.where(data.units < 0, -1, pd.factorize(groups, sort=True)[0])
            data = replace(data, units=codes, labels=pd.RangeIndex(codes.max() + 1), columns=[])
        folds = _own_folds(data, n_splits, holdout, rng)
        return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(n_splits)]
    if holdout != "groups" and getattr(cv, "holdout", None) != holdout:
        raise ValueError(
            f"holdout={holdout!r} has no effect when cv is a splitter. Give cv as a number, or "
            f"pass cv=ClusterKFold(column, holdout={holdout!r})."
        )
    splitter = check_cv(cv, data.y, classifier=is_classifier(estimator))
    # A group splitter sees only the rows that count, or it would make a group of the others.
    rows = np.arange(len(data.units))
    if _takes_groups(splitter):
        rows = np.flatnonzero(data.units >= 0)
        groups = (data.units if groups is None else groups)[rows]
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
    if isinstance(splitter, ClusterKFold) or not hasattr(splitter, "split"):
        return False
    if not type(splitter).__module__.startswith("sklearn."):
        return True
    with recorded_warnings():
        return bool(splitter.get_metadata_routing().consumes("split", ["groups"]))
