"""Reaching the fitted model inside a search or a pipeline, with the data as it receives them."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from skmixed._core.base import SamplerMixin
from skmixed._formula.frame import as_table, read_weights, repeated_rows
from skmixed.metrics._pipelines import final_step, model_inputs, model_predictors, take_rows


def innermost(estimator: Any) -> Any:
    """Return the model at the end of any pipelines and refitted searches."""
    model = final_step(estimator)
    return innermost(model.best_estimator_) if hasattr(model, "best_estimator_") else model


def fitted_model(estimator: Any, caller: str, kind: Any, needs: str) -> Any:
    """Return the model itself, which must be fitted and an instance of `kind`, or `needs`."""
    model = innermost(estimator)
    if hasattr(model, "refit"):
        raise ValueError(f"{caller} needs a search that has been fitted with refit=True.")
    if not isinstance(model, kind):
        raise ValueError(f"{caller} needs {needs}; got {type(model).__name__}.")
    check_is_fitted(model)
    return model


def fitted_sampler(estimator: Any, caller: str) -> Any:
    """Return the model, which must have posterior draws."""
    needs = "posterior draws, as from BayesianMixedRegressor"
    return fitted_model(estimator, caller, SamplerMixin, needs)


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
