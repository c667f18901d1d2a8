"""Matching a simulation's true group effects to a model's estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats
from skmixed._formula.labels import match_levels
from skmixed._formula.messages import listing
from skmixed._formula.units import read_levels


class StudyError(ValueError):
    """A fault in how a study was set up, as opposed to a fit that failed."""


def effects_loss(model: Any, effects: Any, frame: pd.DataFrame) -> float:
    """Return the effects' squared error: a mean over groups, summed over terms and factors."""
    fitted = getattr(model, "random_effects_", {})
    if not isinstance(effects, Mapping) and len(fitted) == 1:
        effects = dict.fromkeys(fitted, effects)
    if not isinstance(effects, Mapping) or not effects or not set(effects) <= set(fitted):
        raise StudyError(
            "simulate returned true effects that do not match the model's grouping factors, "
            f"{list(fitted)}. Return (frame, {{factor: effects}}), or the frame alone."
        )
    total = 0.0
    for name, true in effects.items():
        errors = fitted[name].to_numpy() - _aligned(true, fitted[name], name, frame)
        total += float((errors**2).sum(axis=1).mean())
    return total


def _aligned(true: Any, fitted: pd.DataFrame, name: str, frame: pd.DataFrame) -> Floats:
    """Return the true effects in the rows and columns of the fitted ones."""
    if isinstance(true, pd.Series | pd.DataFrame):
        true = pd.DataFrame(true)
        if true.columns.isin(fitted.columns).any():
            true = true.reindex(columns=fitted.columns)
        rows = match_levels(fitted.index.tolist(), true.index.tolist())
        if (rows < 0).any():
            raise StudyError(
                f"The true effects of {name} lack the groups {listing(fitted.index[rows < 0])}. "
                "Index them by the groups' labels."
            )
        values = true.to_numpy(dtype=float)[rows]
    else:
        values = np.asarray(true, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        _check_order(fitted.index, name, frame)
    if values.shape != fitted.shape or not np.isfinite(values).all():
        raise StudyError(
            f"The true effects of {name} must be finite, for {len(fitted)} groups and the terms "
            f"{list(fitted.columns)}; got shape {np.shape(true)}. If some groups may have no rows, "
            "return a frame indexed by the groups' labels."
        )
    return values


def _check_order(labels: pd.Index, name: str, frame: pd.DataFrame) -> None:
    """Refuse an array whose order is in doubt: s10 sorts before s2, and categories at will."""
    if labels.dtype.kind in "iuf":
        is_sorted = labels.is_monotonic_increasing
    elif name in frame or set(name.split(":")) <= set(frame):
        codes, _ = read_levels(frame, name)
        is_sorted = not (np.diff(pd.unique(codes[codes >= 0])) < 0).any()
    else:
        return
    if not is_sorted:
        raise StudyError(
            f"The labels of {name} do not appear in sorted order, so an array of true effects is "
            "ambiguous. Return a frame or Series indexed by the groups' labels."
        )
