"""The factors on which candidates differ, but which no fold holds out."""

from typing import Any

import numpy as np
from sklearn.base import clone

from skmixed._core.protocols import view_of
from skmixed._formula.frame import as_table
from skmixed._formula.messages import listing, warn
from skmixed._formula.units import read_levels
from skmixed.metrics._pipelines import final_step, model_inputs
from skmixed.model_selection._folds import Fold
from skmixed.model_selection._parallel import recorded_warnings


def blind_factors(models: list[Any], folds: list[Fold]) -> list[str]:
    """Return those factors, and warn. A prior on effects that are known barely moves the score."""
    priors: dict[tuple[str, ...], dict[str, Any]] = {}
    for model in models:
        for columns, prior in view_of(final_step(model)).factor_priors().items():
            priors.setdefault(columns, {})[repr(prior)] = model
    data, blind = folds[0].data, []
    for columns, holders in priors.items():
        if len(holders) < 2:
            continue
        with recorded_warnings():
            seen, _ = model_inputs(clone(next(iter(holders.values()))), data.X, data.y, fit=True)
        if not all(column in as_table(seen) for column in columns):
            continue
        codes, _ = read_levels(seen, list(columns))
        if not any(_holds_out(np.where(data.observed, codes, -1), fold) for fold in folds):
            blind.append(":".join(columns))
    if blind:
        held = [fold.data.labels.name for fold in folds if fold.data.columns is not None]
        warn(
            f"The candidates differ in their prior on {listing(blind)}, but no fold holds out a "
            "whole level of it, so the score can hardly tell a good prior there from a bad one. "
            f"To hold out each factor in turn, pass by={list(dict.fromkeys([*held, *blind]))} "
            "and a number as cv."
        )
    return blind


def _holds_out(codes: Any, fold: Fold) -> bool:
    """Say whether a tenth of the test rows are of new levels; a stray small level is too little."""
    test = codes[fold.test][codes[fold.test] >= 0]
    return bool(len(test) and np.isin(test, codes[fold.train], invert=True).mean() >= 0.1)
