"""Two ways to spend less on held-out predictions, which serve where rows are plenty."""

import math
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skmixed._engine.arrays import Bools, Floats

#: With fewer rows, a fifth of them would not measure a learner's error well enough.
PLENTY = 2000
#: The fold of each of five rows in turn. The first fold is small, since it often serves alone.
UNEVEN_FOLDS = np.array([0, 1, 2, 1, 2])
# A learner whose held-out errors are more than so many times its own rows' has memorised those.
_MOST_OPTIMISM = 3.0
# Boosting with longer or fewer steps than these errs visibly more.
_LONGEST_STEP, _FEWEST_ROUNDS, _MOST_MERGED = 0.2, 25, 4
# By name, since sklearn.ensemble is slow to import.
_ROUNDS = {"HistGradientBoostingRegressor": "max_iter", "GradientBoostingRegressor": "n_estimators"}


def shortened(learner: Any) -> Any:
    """Return gradient boosting that gets as far in fewer rounds; any other learner as it is."""
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        return clone(learner).set_params(**{name: shortened(last)})
    name = _ROUNDS.get(type(learner).__name__, "")
    rounds, rate = getattr(learner, name, None), getattr(learner, "learning_rate", None)
    if not (isinstance(rounds, int | np.integer) and isinstance(rate, float | np.floating)):
        return learner
    if not 0 < rate < _LONGEST_STEP or rounds <= _FEWEST_ROUNDS:
        return learner
    fewer = max(math.ceil(rounds / min(_LONGEST_STEP / rate, _MOST_MERGED)), _FEWEST_ROUNDS)
    # Each round leaves 1 - rate of what its tree could explain.
    longer = 1 - (1 - rate) ** (rounds / fewer)
    return clone(learner).set_params(**{name: fewer, "learning_rate": longer})


def as_if_held_out(errors: Floats, held: Bools, guide: Floats, weight: Floats) -> Floats | None:
    """Return a fit's errors, with those of its own rows scaled up to the size of the `held` rows'.

    A linear smoother's error on a row that is left out is its error with the row kept in, over one
    less the row's leverage. As in generalised cross-validation, one leverage stands for all, but
    here it is measured. The result is None if the learner has left too little to scale up.

    `guide` holds the errors of a fit that treated all rows alike. It tells how far the held rows
    are harder than the rest by chance, as when they include an outlier.
    """
    mean = np.average(errors[~held], weights=weight[~held])
    squares, hardness = (errors - mean) ** 2, guide**2 - np.average(guide**2, weights=weight)
    inside, outside = (np.average(squares[rows], weights=weight[rows]) for rows in (~held, held))
    if not outside < _MOST_OPTIMISM**2 * inside:
        return None
    moments = np.cov(hardness[held], squares[held], aweights=weight[held])
    slope = max(moments[0, 1], 0.0) / (moments[0, 0] or 1.0)
    luck = np.average(hardness[held], weights=weight[held])
    luck -= np.average(hardness[~held], weights=weight[~held])
    ratio = np.clip((outside - slope * luck) / inside, 1.0, _MOST_OPTIMISM**2)
    return np.where(held, errors, mean + np.sqrt(ratio) * (errors - mean))
