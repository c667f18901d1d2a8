"""The log density of held-out rows, with their weights and Jacobians."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor

from skmixed._core.protocols import Predictive, has_view
from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.limits import MAX_REPEATED_ROWS
from skmixed._formula.frame import as_table, repeated_rows
from skmixed._formula.messages import warn
from skmixed.metrics._pipelines import take_rows


def check_by(by: Any) -> None:
    """Refuse a `by` that names nothing."""
    if by is not None and not isinstance(by, str):
        raise ValueError(f"by must be a column's name, 'auto', or None for rows; got {by!r}.")


def check_has_density(model: Any) -> None:
    """Refuse an estimator that cannot be scored by its density."""
    if hasattr(model, "log_predictive_density") and has_view(model):
        return
    advice = "Pass a skmixed model with a density, or a Pipeline that ends in one."
    if isinstance(model, TransformedTargetRegressor):
        advice = "Write the transformation in the formula, as in 'log(y) ~ x', and keep y in X."
    raise ValueError(
        f"{type(model).__name__} has no log_predictive_density, so it has no log score. {advice}"
    )


@dataclass(frozen=True)
class HeldOut:
    """Log densities by unit, and the rows behind them: positions, weights and data."""

    density: pd.Series
    rows: Ints
    weights: Floats
    X: Any
    y: Any


def score_rows(view: Predictive, X: Any, y: Any, by: str | None, weights: Floats | None) -> HeldOut:
    """Score the complete rows. Each row's likelihood is raised to its weight."""
    rows, powers = np.arange(len(as_table(X))), None
    if weights is not None and ((weights % 1).any() or weights.sum() > MAX_REPEATED_ROWS):
        rows, powers = np.flatnonzero(weights), weights
    elif weights is not None:
        rows = repeated_rows(weights)

    def score(unit: str | None) -> HeldOut:
        data = take_rows(X, rows), take_rows(y, rows)
        own = np.ones(len(rows)) if powers is None else powers[rows]
        if not len(rows):
            density = pd.Series(dtype=float)
        elif powers is None:
            density = view.model.log_predictive_density(*data, by=unit)
        elif unit is None or (unit == "auto" and view.unit_column(data[0]) is None):
            density = view.model.log_predictive_density(*data, by=None) * own
        else:
            density = view.weighted_density(*data, unit, own)
        return HeldOut(density, rows, own, *data)

    result = score(by)
    if result.density.isna().any():
        failed = (result if by is None else score(None)).density.isna().to_numpy()
        incomplete = (failed & view.has_response(X, y)[rows]).sum()
        if incomplete:
            warn(f"Left {incomplete} held-out rows with a missing predictor out of the score.")
        rows = rows[~failed]
        result = score(by)
    return result


def log_jacobians(view: Predictive, X: Any, y: Any) -> Floats:
    """Return what takes each row's log density from the left sides to their columns."""
    return np.sum([each.log_jacobian() for each in view.scored_responses(X, y)], axis=0)
