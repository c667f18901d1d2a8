"""Reaching the model at the end of a pipeline, with the response kept from its transformers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skmixed._core.protocols import has_view, view_of
from skmixed._engine.arrays import Ints
from skmixed._formula.formula import parse_formula
from skmixed._formula.frame import as_frame, as_table, has_names
from skmixed._formula.left_sides import response_columns


def final_step(estimator: Any) -> Any:
    """Return the last step of a pipeline, or the estimator itself."""
    return final_step(estimator.steps[-1][1]) if isinstance(estimator, Pipeline) else estimator


def transformers(estimator: Any) -> list[Any]:
    """Return the steps before `final_step`."""
    if not isinstance(estimator, Pipeline):
        return []
    steps = [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
    return steps + transformers(estimator.steps[-1][1])


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "pyarrow"


def take_rows(data: Any, rows: Ints) -> Any:
    """Return rows by position, in the kind of container that a transformer expects."""
    if data is None:
        return None
    if isinstance(data, Mapping):
        data = as_frame(data)
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    if _is_arrow(data):
        return data.take(rows)
    if isinstance(data, list | tuple):
        return [data[row] for row in rows]
    return data[rows] if hasattr(data, "__getitem__") else np.asarray(data)[rows]


def without_columns(X: Any, columns: list[str]) -> Any:
    """Return a frame without those of the columns that it has."""
    X = as_frame(X) if isinstance(X, Mapping) else X
    names = list(getattr(X, "column_names" if _is_arrow(X) else "columns", ()))
    present = [name for name in columns if name in names]
    if not present:
        return X
    if _is_arrow(X):
        return X.drop_columns(present)
    return X.drop(columns=present) if isinstance(X, pd.DataFrame) else X.drop(present)


def model_inputs(estimator: Any, X: Any, y: Any, *, fit: bool = False) -> tuple[Any, Any]:
    """Pass data through the transformers, fitting them if asked, to give the last step's X and y.

    A response inside X goes around them, since they would alter or leak it.
    """
    steps, model = transformers(estimator), final_step(estimator)
    columns = _response_columns(model, X) if steps and y is None else []
    response = None
    if columns:
        if not has_names(X):
            raise ValueError("In a pipeline, the response of an array goes in y: call fit(X, y).")
        as_table(X).require(columns)
        response, X = as_frame(X)[columns], without_columns(X, columns)
    target = y if response is None else response.squeeze("columns")
    for step in steps:
        if fit and hasattr(step, "fit_transform"):
            X = step.fit_transform(X, target)
        else:
            X = (step.fit(X, target) if fit else step).transform(X)
    if response is None:
        return X, y
    if has_view(model) and _has_plain_response(model):
        return X, target
    # A left side such as log(y) or cbind(a, b) reads columns, and refuses a separate y.
    return pd.concat([as_frame(X), response], axis=1), None


def model_predictors(estimator: Any, X: Any, withheld: list[str]) -> Any:
    """Return the last step's X, from transformers that were fitted without the `withheld` columns.

    Those still reach the model, which may read them as a baseline or as trials too.
    """
    seen = without_columns(X, withheld)
    for step in transformers(estimator):
        seen = step.transform(seen)
    if not withheld or not has_names(X) or _has_plain_response(final_step(estimator)):
        return seen
    return pd.concat([as_frame(seen), as_frame(X).filter(withheld)], axis=1)


def _response_columns(model: Any, X: Any) -> list[str]:
    if has_view(model):
        return view_of(model).response_columns(X)
    formula = getattr(model, "formula", None)
    return response_columns([formula], X, model.context) if isinstance(formula, str) else []


def _has_plain_response(model: Any) -> bool:
    formula = getattr(model, "formula", None)
    left = parse_formula(formula).response if isinstance(formula, str) else None
    return left is not None and left.kind == "name"
