"""Predictions for a Dask frame, which are computed partition by partition when asked for."""

import copy
import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from skmixed._formula.frame import is_partitioned
from skmixed._formula.partitions import shared

F = TypeVar("F", bound=Callable[..., Any])


def lazily(method: F) -> F:
    """Have a row-by-row method give a lazy Series or DataFrame, with X's index, for a Dask X."""

    @functools.wraps(method)
    def call(self: Any, X: Any, *args: Any, **options: Any) -> Any:
        if not is_partitioned(X):
            return method(self, X, *args, **options)
        _check_dask()
        # A later fit must not change what is still to be computed.
        bound = functools.partial(_framed, copy.copy(self), method.__name__, args, options)
        empty, meta = bound(X._meta)
        lazy = X.map_partitions(_run, shared(bound), meta=meta, enforce_metadata=False)
        if not isinstance(empty, tuple):
            return lazy
        return tuple(lazy[_part_names(i, each)] for i, each in enumerate(empty))

    return cast(F, call)


def _check_dask() -> None:
    """Refuse a Dask whose `map_partitions` would hand the model over uncomputed."""
    import dask

    if tuple(map(int, re.findall(r"\d+", dask.__version__)[:3])) < (2025, 5, 1):
        raise ImportError(
            f"Predicting a Dask frame needs Dask 2025.5.1 or later, not {dask.__version__}. "
            "Upgrade Dask, or predict X.compute()."
        )


def _part_names(i: int, values: Any) -> Any:
    name = ("mean", "std")[i]
    return name if values.ndim == 1 else [f"{name}{j}" for j in range(values.shape[1])]


def _framed(model: Any, name: str, args: Any, options: Any, rows: pd.DataFrame) -> tuple[Any, Any]:
    """Return a method's result, and the same with the rows' index."""
    found = getattr(model, name)(rows, *args, **options)
    if isinstance(found, tuple):
        names = np.hstack([_part_names(i, each) for i, each in enumerate(found)])
        return found, pd.DataFrame(np.column_stack(found), rows.index, names)
    return found, (pd.Series if found.ndim == 1 else pd.DataFrame)(found, rows.index)


def _run(rows: pd.DataFrame, bound: Any) -> Any:
    return bound.value(rows)[1]
