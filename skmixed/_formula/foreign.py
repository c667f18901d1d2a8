"""Calls from a formula to code that is not ours: NumPy, formulaic, pandas methods, the user's."""

import copy
import inspect
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from skmixed._engine.arrays import Floats
from skmixed._formula.contrasts import Unusable
from skmixed._formula.factors import as_labels, categorical
from skmixed._formula.frame import repeated_rows
from skmixed._formula.labels import Labels, read_labels
from skmixed._formula.transforms import Basis, Memory, check_size

# Rows on which a function is tried again, to see that it works row by row.
_PROBE_ROWS = 37
_OWN_ENCODER = (
    "The function's own encoder cannot be used. Return the columns, or formulaic's C(x, contrast)."
)


def call_foreign(
    memory: Memory, owner: Any, path: list[str], args: list[Any], options: dict[str, Any], n: int
) -> Any:
    """Call the attribute `path` of `owner` on `n` rows, freezing whatever it learns from them."""
    state = memory.state
    if "value" in state:
        return state["value"]
    target = attribute(owner, path)
    is_stateful = getattr(target, "__is_stateful_transform__", False)
    if target in (int, float, bool) and len(args) == 1 and has_rows(args[0], n):
        raise ValueError("Convert a column with as.numeric(x) or as.integer(x).")
    inputs = [lend(each, n) for each in (owner, *args, *options.values())]
    is_column = [isinstance(each, pd.Series | pd.DataFrame) for each in inputs]

    def run(rows: Any, learned: Any) -> Any:
        given = [
            each.iloc[rows].reset_index(drop=True).copy() if split else each
            for each, split in zip(inputs, is_column, strict=True)
        ]
        named = dict(zip(options, given[1 + len(args) :], strict=True))
        if is_stateful:
            named["_state"] = learned
        result = attribute(given[0], path)(*given[1 : 1 + len(args)], **named)
        value = adopt(result)
        has_encoder = isinstance(result, FactorValues) and result.__formulaic_metadata__.encoder
        if memory.learning and has_encoder and not isinstance(value, Labels):
            raise ValueError(_OWN_ENCODER)
        return value

    if not any(is_column) or isinstance(target, np.ufunc):
        return run(slice(None), {})
    if is_stateful and memory.learning:
        parameters = inspect.signature(target).parameters
        check_size(n, (dict(zip(parameters, args, strict=False)) | options).get("df") or 0, "It")
        run(_repeats(memory.weights), state.setdefault("learned", {}))
    learned = state.get("learned")
    value = run(slice(None), copy.deepcopy(learned))
    if not memory.learning:
        return value
    if not has_rows(value, n):
        if isinstance(value, Labels | Basis) or np.asarray(value).dtype.kind not in "iufb":
            raise ValueError("It must give a number, or one value for each row.")
        state["value"] = np.array(run(_repeats(memory.weights), learned))
        return state["value"]
    rows = np.linspace(n - 1, 0, min(max(n // 2, 1), _PROBE_ROWS)).astype(int)
    for subset in (rows, rows[:1]):
        if not _agree(value, run(subset, copy.deepcopy(learned)), subset):
            raise ValueError(
                "Its value in one row depends on other rows, so predictions would depend on their "
                "batch. Compute it as a column first, or use scale(), mean() or a formulaic "
                "stateful_transform, which remember the training rows."
            )
    return value


def _repeats(weights: Floats | None) -> Any:
    """Return an index that takes each row as often as its weight."""
    if weights is None:
        return slice(None)
    advice = "It learns from the rows; scale, mean, sd, poly, bs and ns take any weights."
    return repeated_rows(weights, advice)


def has_rows(value: Any, n_rows: int) -> bool:
    """Tell whether the value has one entry for each row."""
    if isinstance(value, Labels):
        return len(value.codes) == n_rows
    if isinstance(value, Basis):
        return len(value.values) == n_rows
    is_array = isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
    return is_array and value.ndim in (1, 2) and len(value) == n_rows


def attribute(value: Any, path: list[str]) -> Any:
    """Follow a path of attributes."""
    for name in path:
        value = getattr(value, name)
    return value


def lend(value: Any, n_rows: int) -> Any:
    """Return a column as pandas, as formulaic would pass it."""
    if isinstance(value, Labels):
        return value.series()
    if isinstance(value, Basis):
        return pd.DataFrame(value.values, columns=value.suffixes, copy=False)
    if isinstance(value, np.ndarray) and value.shape == (n_rows,):
        return pd.Series(value, copy=False)
    return value


def adopt(value: Any) -> Any:
    """Return what foreign code gave as one of our own kinds of value."""
    if isinstance(value, FactorValues):
        metadata, value = value.__formulaic_metadata__, value.__wrapped__
        if metadata.kind.value == "categorical" and np.ndim(value) != 2:
            return _as_factor(value, metadata)
        if metadata.column_names and np.ndim(value) == 2:
            value = pd.DataFrame(value, columns=metadata.column_names)
    if isinstance(value, dict) and value and all(np.ndim(each) == 1 for each in value.values()):
        value = pd.DataFrame(value)
    if isinstance(value, pd.DataFrame):
        return Basis(value.to_numpy(dtype=float), list(map(str, value.columns)), value.index)
    if np.ma.is_masked(value):
        value = value.astype(float).filled(np.nan)
    if isinstance(value, pd.Categorical | pd.Index):
        value = pd.Series(value)
    if not isinstance(value, np.ndarray | pd.Series) or value.ndim != 1:
        return value
    if value.dtype.kind in "mM":
        return pd.Series(value)
    if isinstance(value.dtype, np.dtype) and value.dtype.kind in "iufbc":
        return np.asarray(value)
    labels = read_labels(value, "the result")
    return labels.numbers() if labels.kind in ("number", "boolean") else labels


def _as_factor(values: Any, metadata: Any) -> Labels:
    """Read a factor of formulaic's, whose contrast and levels only its encoder holds."""
    labels, encoder = as_labels(values), metadata.encoder
    origin = getattr(encoder, "__module__", None) or ""
    if encoder is None or origin == "formulaic.transforms.hashed":
        return Labels(labels.codes, labels.levels, "category", labels.name)
    is_known = origin == "formulaic.transforms.contrasts"
    asked = inspect.getclosurevars(encoder).nonlocals if is_known else {}
    contrast = (
        asked["contrasts"] if {"contrasts", "levels"} <= set(asked) else Unusable(_OWN_ENCODER)
    )
    if is_known and not metadata.spans_intercept:
        contrast = Unusable("spans_intercept=False cannot be used: write 0 + in the formula.")
    levels = asked.get("levels")
    memory = Memory({}, False, None)
    return categorical(memory, labels, contrast, levels=None if levels is None else list(levels))


def _agree(whole: Any, part: Any, rows: Any) -> bool:
    if isinstance(whole, Labels):
        if not isinstance(part, Labels):
            return False
        return np.array_equal(part.positions_in(whole.levels), whole.codes[rows])
    expected, found = (np.asarray(v.values if isinstance(v, Basis) else v) for v in (whole, part))
    if expected[rows].shape != found.shape or expected.dtype.kind not in "iufb":
        return np.array_equal(expected[rows], found)
    expected, found = expected[rows].astype(float), found.astype(float)
    tolerance = 1e-10 * np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return np.allclose(expected, found, rtol=1e-8, atol=tolerance, equal_nan=True)
