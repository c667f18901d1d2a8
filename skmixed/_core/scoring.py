"""The score of point predictions, outcome by outcome."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import r2_score

from skmixed._engine.arrays import Floats
from skmixed._formula.frame import read_weights


def outcome_scores(
    observed: Floats,
    predicted: Floats,
    sample_weight: Any,
    metric: Callable[..., float] = r2_score,
    *,
    skip_constant: bool = False,
) -> dict[int, float]:
    """Score each column on the rows where it is seen and predicted; leave out one with none."""
    weights, scores = read_weights(sample_weight, len(observed)), {}
    for j, (actual, fitted) in enumerate(zip(observed.T, predicted.T, strict=True)):
        keep = ~np.isnan(actual + fitted) & (True if weights is None else weights > 0)
        if keep.any() and not (skip_constant and np.ptp(actual[keep]) == 0):
            own = None if weights is None else weights[keep]
            scores[j] = metric(actual[keep], fitted[keep], sample_weight=own)
    return scores
