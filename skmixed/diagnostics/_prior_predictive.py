"""What a model's priors imply, before any fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmixed._core.prior_draws import PriorDrawer, Simulation, ready
from skmixed._core.protocols import Posterior, has_view, view_of
from skmixed._core.samples import check_samples
from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import seed_sequence
from skmixed._formula.frame import as_table
from skmixed.metrics._pipelines import final_step, model_inputs, transformers


@dataclass(frozen=True, repr=False, eq=False)
class PriorPredictive:
    """Draws from a model's prior, and one simulated data set for each.

    Attributes
    ----------
    parameters : DataFrame of shape (n_samples, parameters)
        Its columns are the rows of the model's `summary`.
    y : ndarray of shape (n, n_samples) or (n, outcomes, n_samples)
        Responses on the scale of the formula's left side: successes for a binomial response, and 0
        or 1 for two classes. A row that lacks a predictor is NaN.
    """

    parameters: pd.DataFrame
    y: Floats

    def __repr__(self) -> str:
        count, width = self.parameters.shape
        return f"PriorPredictive({count:,} samples of {width:,} parameters, {len(self.y):,} rows)"


def prior_predictive(
    estimator: Any,
    X: Any,
    n_samples: int = 1000,
    random_state: Any = None,
    *,
    y: Any = None,
    sample_weight: Any = None,
) -> PriorPredictive:
    """Draw parameters from a model's prior, and simulate the response with each draw.

    The priors are those that `fit` would use on these rows. Within a sample, the rows of a group
    share its effects.

    Parameters
    ----------
    estimator : sampler
        A Bayesian model, or a pipeline that ends in one. It need not be fitted, and is not changed.
    X : DataFrame or array
        The rows, as for `fit`. A mixed model needs the response only if an "auto" prior does.
    n_samples : int, default=1000
        The number of draws.
    random_state : int, Generator or RandomState, optional
        The source of randomness.
    y, sample_weight : array, optional
        As for `fit`. They matter only to the "auto" priors.

    Returns
    -------
    PriorPredictive
        With `parameters`, a DataFrame of samples by parameters, and `y`, rows by samples.

    Raises
    ------
    ValueError
        If a prior is improper, as a linear model's defaults `Flat()` and `Jeffreys()` are.
    """
    found = simulate(estimator, X, y, sample_weight, n_samples, random_state, "prior_predictive")
    is_list = isinstance(getattr(final_step(_unwrapped(estimator)), "formula", None), list | tuple)
    values = found.y if is_list or len(found.outcomes) > 1 else found.y[:, 0]
    return PriorPredictive(found.parameters.rename_axis("sample"), values)


def simulate(
    estimator: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    n_samples: int,
    random_state: Any,
    caller: str,
) -> Simulation:
    """Draw from the prior of a copy of the model, after fitting any transformers before it."""
    model = final_step(_unwrapped(estimator))
    if not has_view(model) or not isinstance(view_of(model), Posterior):
        raise ValueError(
            f"{caller} needs a model with priors, such as BayesianMixedRegressor; got "
            f"{type(model).__name__}."
        )
    estimator = clone(_unwrapped(estimator))
    view: Any = view_of(ready(final_step(estimator)))
    if transformers(estimator):
        X, y = _transformed(estimator, X, y)
    count = check_samples(len(as_table(X)), 1, n_samples)
    drawer = PriorDrawer(count, np.random.default_rng(seed_sequence(random_state)))
    # Heavy tails may overflow, which is itself the answer.
    with np.errstate(over="ignore", invalid="ignore"):
        return view.simulate_prior(X, y, sample_weight, drawer)


def _unwrapped(estimator: Any) -> Any:
    found = hasattr(estimator, "best_estimator_")
    return _unwrapped(estimator.best_estimator_) if found else estimator


def _transformed(pipeline: Any, X: Any, y: Any) -> tuple[Any, Any]:
    table = as_table(X)
    try:
        columns = view_of(final_step(pipeline)).response_columns(X)
    except ValueError:
        # The left side is an expression in a column that X lacks.
        columns = []
    if y is not None or (columns and all(name in table for name in columns)):
        return model_inputs(pipeline, X, y, fit=True)
    for step in transformers(pipeline):
        X = step.fit(X, None).transform(X)
    return X, None
