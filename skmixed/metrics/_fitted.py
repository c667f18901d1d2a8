"""Reaching the fitted model inside a search or a pipeline, with the data as it receives them."""

import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmixed._core.protocols import Posterior, has_view, view_of
from skmixed._formula.frame import as_table, read_weights, repeated_rows
from skmixed.metrics._pipelines import final_step, model_inputs, model_predictors, take_rows

T = TypeVar("T")


def innermost(estimator: Any) -> Any:
    """Return the model at the end of any pipelines and refitted searches."""
    model = final_step(estimator)
    return innermost(model.best_estimator_) if hasattr(model, "best_estimator_") else model


def fitted_model(estimator: Any, caller: str, kind: type[T], needs: str) -> T:
    """Return the model itself, which must be fitted and an instance of `kind`, or `needs`."""
    return _checked(estimator, caller, needs, lambda model: isinstance(model, kind))


def fitted_view(estimator: Any, caller: str, kind: Callable[..., T], needs: str) -> T:
    """Return the fitted model's view, which must meet the protocol or be of the class `kind`."""

    def suits(model: Any) -> bool:
        return has_view(model) and isinstance(view_of(model), cast(type, kind))

    return cast(T, view_of(_checked(estimator, caller, needs, suits)))


def fitted_sampler(estimator: Any, caller: str) -> Posterior:
    """Return the view of a model that must have posterior draws."""
    needs = "posterior draws, as from BayesianMixedRegressor"
    return fitted_view(estimator, caller, Posterior, needs)


def _checked(estimator: Any, caller: str, needs: str, suits: Callable[[Any], bool]) -> Any:
    model = innermost(estimator)
    if hasattr(model, "refit"):
        raise ValueError(f"{caller} needs a search that has been fitted with refit=True.")
    if not suits(model):
        raise ValueError(f"{caller} needs {needs}; got {type(model).__name__}.")
    check_is_fitted(model)
    return model


def model_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any = None, *, needs_response: bool = True
) -> tuple[Any, Any]:
    """Return X and y as the model receives them, with each row as often as its weight says."""
    splits_response, withheld = False, list[str]()
    while hasattr(estimator, "best_estimator_"):
        splits_response = getattr(estimator, "_splits_response", False)
        withheld, estimator = getattr(estimator, "_withheld", []), estimator.best_estimator_
    if splits_response and needs_response and y is None:
        X, y = model_inputs(estimator, X, y)
    else:
        X = model_predictors(estimator, X, withheld)
    if hasattr(last := final_step(estimator), "best_estimator_"):
        X, y = model_data(last, X, y, needs_response=needs_response)
    if sample_weight is None:
        return X, y
    weights = read_weights(sample_weight, len(as_table(X)))
    assert weights is not None
    rows = repeated_rows(weights)
    return take_rows(X, rows), take_rows(y, rows)


def seed_of(view: Posterior) -> np.random.SeedSequence:
    """Return a seed that is fixed by a fit's draws, and differs between fits."""
    return np.random.SeedSequence(zlib.crc32(view.draws().to_numpy().tobytes()))


def unit_name(view: Posterior, X: Any) -> str | None:
    """Return the `by` that "auto" stands for on these rows."""
    columns = view.unit_column(X)
    return ":".join(columns) if isinstance(columns, list) else columns
