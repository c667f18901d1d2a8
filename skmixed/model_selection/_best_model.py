"""The methods that a search passes on to the model that it refitted."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skmixed._core.base import Estimator
from skmixed.metrics._pipelines import final_step, model_inputs, model_predictors


def _model_has(method: str) -> Callable[[Any], bool]:
    def check(search: "BestModel") -> bool:
        if not search.refit:
            raise AttributeError(f"{method} needs a fitted model: set refit=True.")
        return hasattr(final_step(search.estimator), method)

    return check


class BestModel(MetaEstimatorMixin, Estimator):
    """A search that predicts with its `best_estimator_`."""

    estimator: Any
    refit: bool
    best_estimator_: Any
    _withheld: list[str]

    def _predictive(self, method: str, X: Any, *args: Any, **kwargs: Any) -> Any:
        check_is_fitted(self, "best_estimator_")
        X = model_predictors(self.best_estimator_, X, self._withheld)
        return getattr(final_step(self.best_estimator_), method)(X, *args, **kwargs)

    def _evaluative(self, method: str, X: Any, y: Any, *args: Any, **kwargs: Any) -> Any:
        check_is_fitted(self, "best_estimator_")
        if y is None:
            X, y = model_inputs(self.best_estimator_, X, y)
        else:
            X = model_predictors(self.best_estimator_, X, self._withheld)
        return getattr(final_step(self.best_estimator_), method)(X, y, *args, **kwargs)

    @available_if(_model_has("predict"))
    def predict(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `predict`. As in a pipeline, only `X` is transformed."""
        return self._predictive("predict", X, *args, **kwargs)

    @available_if(_model_has("predict_proba"))
    def predict_proba(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `predict_proba`."""
        return self._predictive("predict_proba", X, *args, **kwargs)

    @available_if(_model_has("predict_interval"))
    def predict_interval(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `predict_interval`."""
        return self._predictive("predict_interval", X, *args, **kwargs)

    @available_if(_model_has("sample_y"))
    def sample_y(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `sample_y`."""
        return self._predictive("sample_y", X, *args, **kwargs)

    @available_if(_model_has("sample_mean"))
    def sample_mean(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `sample_mean`."""
        return self._predictive("sample_mean", X, *args, **kwargs)

    @available_if(_model_has("residuals"))
    def residuals(self, X: Any, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `residuals`."""
        return self._evaluative("residuals", X, y, *args, **kwargs)

    @available_if(_model_has("log_predictive_density"))
    def log_predictive_density(self, X: Any, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `log_predictive_density`."""
        return self._evaluative("log_predictive_density", X, y, *args, **kwargs)

    @available_if(_model_has("score"))
    def score(
        self, X: Any, y: Any = None, *args: Any, sample_weight: Any = None, **kwargs: Any
    ) -> Any:
        """Call the best model's `score`, which is R^2 or accuracy and not the search's score."""
        # Metadata routing passes only the arguments that the signature names.
        kwargs |= {} if sample_weight is None else {"sample_weight": sample_weight}
        return self._evaluative("score", X, y, *args, **kwargs)

    @available_if(_model_has("summary"))
    def summary(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Call the best model's `summary`."""
        check_is_fitted(self, "best_estimator_")
        return final_step(self.best_estimator_).summary(*args, **kwargs)

    @property
    def classes_(self) -> Any:
        """The best classifier's classes."""
        return self.best_estimator_.classes_

    @property
    def n_features_in_(self) -> int:
        """The number of columns that the best estimator was fitted to."""
        return self.best_estimator_.n_features_in_

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(final_step(self.estimator))
        for name in ("estimator_type", "classifier_tags", "regressor_tags", "target_tags"):
            setattr(tags, name, getattr(inner, name))
        return tags
