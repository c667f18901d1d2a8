"""From the folds' scores to the ranking of the candidates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import FitFailedWarning

from skmixed._formula.messages import listing, warn
from skmixed.metrics._ranking import ranking
from skmixed.model_selection._fold_scores import FoldScore
from skmixed.model_selection._folds import Fold, HeldOutData

Scores = dict[Any, list[FoldScore]]
_OVER_FOLDS: dict[str, Any] = {
    "r_hat": np.max,
    "ess_bulk": np.min,
    "fit_time": np.mean,
    "reused": np.mean,
}


def rank(folds: list[Fold], scores: Scores) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the log densities by unit and prior, and the ranking."""
    names, parts = pd.Index(list(scores), name="prior", tupleize_cols=False), []
    for data in {id(fold.data): fold.data for fold in folds}.values():
        own = [k for k, fold in enumerate(folds) if fold.data is data]
        columns = [_pointwise(data, [each[k] for k in own]) for each in scores.values()]
        if len(columns[0]) < 2:
            raise ValueError(
                f"Standard errors need at least two held-out units, and {len(columns[0])} could be "
                "scored. Use more folds, or a finer column as by."
            )
        parts.append(pd.DataFrame(np.column_stack(columns), columns[0].index, names))
    by_unit = parts[0] if len(parts) == 1 else _joined(parts)
    table = ranking(by_unit)
    order = names.get_indexer(table.index)
    for column, over_folds in _OVER_FOLDS.items():
        done = ([getattr(f, column) for f in each if f.error is None] for each in scores.values())
        table[column] = np.array([over_folds(each or np.nan) for each in done])[order]
    table["trails"] = table.pop("trails")
    return by_unit.iloc[:, order], table


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    factors = [part.index.name for part in parts for _ in part.index]
    units = pd.Index([u for part in parts for u in part.index], tupleize_cols=False)
    index = pd.MultiIndex.from_arrays([factors, units], names=["by", "unit"])
    return pd.DataFrame(np.vstack(parts), index, parts[0].columns)


def _pointwise(data: HeldOutData, folds: list[FoldScore]) -> pd.Series:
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


def fill_failures(folds: list[Fold], scores: Scores, error_score: float) -> list[Any]:
    """Give each failed fold the `error_score`, in place, and warn.

    Return who failed where another did not. A fold that fails for all favours none.
    """
    failed = [(name, k) for name in scores for k, f in enumerate(scores[name]) if f.error]
    if not failed:
        return []
    names, total = list(dict.fromkeys(name for name, _ in failed)), len(scores) * len(folds)
    name, k = failed[0]
    first = f"The first, in {folds[k].place} under {name!r}: {scores[name][k].error}"
    if len(failed) == total or (len(names) == len(scores) and not np.isfinite(error_score)):
        raise ValueError(f"Every candidate failed in some fold, so none can be ranked. {first}")
    done = [f.density.sum() for each in scores.values() for f in each if f.error is None]
    advice = " That beats real scores, so it favours failure: use NaN." * bool(
        error_score > min(done)
    )
    for name, k in failed:
        fold = folds[k]
        # The fold's score is shared between the units that the other candidates scored.
        others = (each[k].rows for each in scores.values() if each[k].error is None)
        rows = next(others, fold.test[fold.data.observed[fold.test]])
        units = np.unique(fold.data.units[rows])
        density = np.full(len(units), float(error_score)) / len(units)
        scores[name][k] = replace(scores[name][k], units=units, density=density, rows=rows)
    warn(
        f"{len(failed)} of {total} fits failed, under {listing(names)}, and each scored "
        f"error_score={error_score}.{advice} {first}",
        FitFailedWarning,
    )
    spared = {k for each in scores.values() for k, f in enumerate(each) if f.error is None}
    return list(dict.fromkeys(name for name, k in failed if k in spared))
