"""Units: the sets of rows that are scored, or held out, together."""

from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Ints
from skmixed._formula.frame import as_table
from skmixed._formula.groups import learn_groups


def read_levels(X: Any, column: Any) -> tuple[Ints, pd.Index]:
    """Return each row's level of a column, of a list of them, or of "a:b", and the levels' labels.

    A row that lacks a label gets -1.
    """
    table = as_table(X)
    if isinstance(column, str) and column not in table:
        column = [part.strip() for part in column.split(":")]
    columns = list(column) if isinstance(column, list | tuple) else [column]
    table.require(columns or [column])
    present = np.logical_and.reduce([table.labels(name).codes >= 0 for name in columns])
    codes, labels = np.full(len(table), -1), []
    if present.any():
        groups, codes[present] = learn_groups(table.take(present), columns)
        labels = groups.labels
    return codes, pd.Index(labels, name=":".join(columns), tupleize_cols=False)


def is_auto(by: Any) -> bool:
    """Tell whether `by`, which may wrongly be an array, asks for the model's own units."""
    return isinstance(by, str) and by == "auto"


def read_units(X: Any, by: Any) -> tuple[Ints, pd.Index]:
    """Return each row's unit, and the units' labels. With `by` None, or no label, a row is one."""
    if by is None:
        n_rows = len(as_table(X))
        return np.arange(n_rows), pd.RangeIndex(n_rows, name="row")
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"by must be 'auto', None for rows, or a column's name; got {by!r}.")
    codes, labels = read_levels(X, by)
    alone = np.flatnonzero(codes < 0)
    codes[alone] = len(labels) + np.arange(len(alone))
    if len(alone):
        labels = pd.Index([*labels, *[np.nan] * len(alone)], name=labels.name, tupleize_cols=False)
    return codes, labels
