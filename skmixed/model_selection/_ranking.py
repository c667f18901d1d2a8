"""From the folds' scores to the ranking of the candidates."""

from typing import Any

import numpy as np
import pandas as pd

from skmixed.model_selection._folds import HeldOutData
from skmixed.model_selection._scoring import FoldScore


def rank(
    data: HeldOutData, scores: dict[Any, list[FoldScore]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the log densities by unit and prior, and the ranking."""
    columns = [pointwise(data, folds) for folds in scores.values()]
    values = np.column_stack(columns)
    if len(values) < 2:
        raise ValueError(
            f"Standard errors need at least two held-out units, and {len(values)} could be scored. "
            "Use more folds, or a finer column as by."
        )
    elpd = values.sum(axis=0)
    order = np.argsort(-elpd, kind="stable")
    with np.errstate(invalid="ignore"):
        differences = values - values[:, order[:1]]
        table = {
            "elpd": elpd,
            "se": np.sqrt(len(values) * values.var(axis=0, ddof=1)),
            "elpd_diff": elpd - elpd[order[0]],
            "se_diff": np.sqrt(len(values) * differences.var(axis=0, ddof=1)),
        }
    for column, over_folds in (("r_hat", np.max), ("ess_bulk", np.min), ("fit_time", np.mean)):
        table[column] = [over_folds([getattr(f, column) for f in each]) for each in scores.values()]
    names = pd.Index(list(scores), name="prior", tupleize_cols=False)
    by_unit = pd.DataFrame(values, columns[0].index, names)
    return by_unit.iloc[:, order], pd.DataFrame(table, names).iloc[order]


def pointwise(data: HeldOutData, folds: list[FoldScore]) -> pd.Series:
    """Total each unit's log density over the folds; rows tested again and again count once."""
    count = len(data.labels)
    units, density, rows = (
        np.concatenate([getattr(fold, name) for fold in folds])
        for name in ("units", "density", "rows")
    )
    tests = np.bincount(data.units[rows], minlength=count)
    distinct = np.bincount(data.units[np.unique(rows)], minlength=count)
    scored = tests > 0
    totals = np.bincount(units, density, count)[scored] * (distinct[scored] / tests[scored])
    return pd.Series(totals, index=data.labels[scored])
