"""An estimator's state as plain, versioned data, so that a saved model outlives upgrades.

Frames, indexes and our own records become dicts of builtins and NumPy arrays, tagged with what to
rebuild. The format is the names and meanings of the fitted attributes, of the keys of `_RECORDS`
and of those records' fields. Changing one needs a new `FORMAT` and an entry in `_MIGRATIONS`.
"""

import dataclasses
import datetime
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.sampling.mixing import Convergence
from skmixed._formula.aliasing import NullSpace
from skmixed._formula.groups import GroupSpec
from skmixed._formula.response import ValueSpec
from skmixed._formula.terms import InputSpec, TermsSpec
from skmixed._models.domains.arguments import OutcomeGroups
from skmixed._models.domains.design import DomainSpec
from skmixed._models.domains.results import DomainColumns
from skmixed._models.dropout.design import DropoutSpec
from skmixed._models.measurement_error.design.spec import QuantitySpec, SplineSpec
from skmixed._models.measurement_error.engine.model import SplineDraws
from skmixed._models.measurement_error.engine.sampler import SplinePosterior
from skmixed._models.mixed.design.outcome import OutcomeSpec
from skmixed._models.mixed.design.spec import DesignSpec, FactorSpec
from skmixed._models.mixed.engine.likelihood.evidence import EffectiveCounts
from skmixed._models.mixed.engine.likelihood.inference import Sensitivity
from skmixed._models.mixed.engine.linalg.uncertainty import Uncertainty
from skmixed._models.mixed.engine.parameters import Parameters
from skmixed._models.mixed.results.averages import RowAverages, RowCells
from skmixed._models.mixed.results.fitted import MixedFit

FORMAT = 1
_TAG = "__skmixed__"
# Each entry turns the encoded state of that format into the next format's.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
# The records that a model may hold. Only the keys are saved, so a class can move or be renamed.
_RECORDS: dict[str, Any] = {
    "Convergence": Convergence,
    "DesignSpec": DesignSpec,
    "DomainColumns": DomainColumns,
    "DomainSpec": DomainSpec,
    "DropoutSpec": DropoutSpec,
    "Evidence": EffectiveCounts,
    "FactorSpec": FactorSpec,
    "GroupSpec": GroupSpec,
    "InputSpec": InputSpec,
    "MixedFit": MixedFit,
    "NullSpace": NullSpace,
    "OutcomeGroups": OutcomeGroups,
    "OutcomeSpec": OutcomeSpec,
    "Parameters": Parameters,
    "QuantitySpec": QuantitySpec,
    "RowAverages": RowAverages,
    "RowCells": RowCells,
    "Sensitivity": Sensitivity,
    "SplineDraws": SplineDraws,
    "SplinePosterior": SplinePosterior,
    "SplineSpec": SplineSpec,
    "TermsSpec": TermsSpec,
    "Uncertainty": Uncertainty,
    "ValueSpec": ValueSpec,
}
_RECORD_NAMES = {kind: name for name, kind in _RECORDS.items()}


def dump(attributes: dict[str, Any], parameters: Collection[str]) -> dict[str, Any]:
    """Encode the fitted attributes. The constructor's parameters stay as the user gave them."""
    return {
        "format": FORMAT,
        "parameters": {name: value for name, value in attributes.items() if name in parameters},
        "fitted": {
            name: _encode(value) for name, value in attributes.items() if name not in parameters
        },
    }


def load(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that `dump` encoded, in this release or an earlier one."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was saved in format {state['format']}, by a newer release of skmixed; "
            f"this release reads formats up to {FORMAT}. Upgrade skmixed to load it."
        )
    for version in range(state["format"], FORMAT):
        state = _MIGRATIONS[version](state)
    return state["parameters"] | {name: _decode(value) for name, value in state["fitted"].items()}


def _encode(value: Any) -> Any:
    kind = type(value)
    if kind in (list, tuple):
        return kind(map(_encode, value))
    if kind is dict:
        return {_TAG: "dict", "items": [_encode(item) for item in value.items()]}
    if kind in _RECORD_NAMES:
        names = getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        fields = {name: _encode(getattr(value, name)) for name in names}
        return {_TAG: "record", "class": _RECORD_NAMES[kind], "fields": fields}
    if kind.__module__.startswith("skmixed._"):
        raise TypeError(f"A fitted model cannot store a {kind.__name__}: it is not in _RECORDS.")
    if kind is np.ndarray and value.dtype == object:
        return {_TAG: "objects", "shape": value.shape, "items": _encode(value.ravel().tolist())}
    if kind.__module__.partition(".")[0] == "pandas":
        return _encode_pandas(value)
    return value


def _encode_pandas(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        data = [_encode_values(column) for _, column in value.items()]
        axes = {"index": _encode(value.index), "columns": _encode(value.columns)}
        return {_TAG: "frame", "data": data, **axes}
    if isinstance(value, pd.Series):
        data, index = _encode_values(value), _encode(value.index)
        return {_TAG: "series", "data": data, "index": index, "name": _encode(value.name)}
    if isinstance(value, pd.MultiIndex):
        levels, codes = _encode(list(value.levels)), [np.array(each) for each in value.codes]
        names = _encode(list(value.names))
        return {_TAG: "multi_index", "levels": levels, "codes": codes, "names": names}
    if isinstance(value, pd.Index):
        return {_TAG: "index", "data": _encode_values(value), "name": _encode(value.name)}
    if isinstance(value, pd.Timestamp):
        return {_TAG: "timestamp", "value": value.to_datetime64(), "zone": _zone(value)}
    if isinstance(value, pd.Timedelta):
        return {_TAG: "timedelta", "value": value.to_timedelta64()}
    if isinstance(value, pd.Period):
        return {_TAG: "period", "value": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, pd.Interval):
        return {_TAG: "interval", "parts": _encode([value.left, value.right, value.closed])}
    if value is pd.NA or value is pd.NaT:
        return None
    raise TypeError(f"A fitted model cannot store a {type(value).__name__}.")


def _zone(moment: pd.Timestamp) -> str | None:
    """Return a time zone's name in zoneinfo or pytz, or else its offset at this moment."""
    if moment.tz is None:
        return None
    name = getattr(moment.tz, "key", None) or getattr(moment.tz, "zone", None)
    return name or str(datetime.timezone(moment.utcoffset()))


def _encode_values(values: Any) -> Any:
    """Return numbers as an array, and anything else as a list for pandas to infer again."""
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return np.array(values)
    return _encode(values.tolist())


def _decode(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_decode, value))
    if type(value) is not dict:
        return value
    if value[_TAG] == "record":
        if value["class"] not in _RECORDS:
            raise ValueError(
                f"This saved model holds a {value['class']}, which this release of skmixed lacks. "
                "Upgrade skmixed to load it."
            )
        fields = {name: _decode(field) for name, field in value["fields"].items()}
        return _RECORDS[value["class"]](**fields)
    parts = {name: _decode(part) for name, part in value.items() if name != _TAG}
    return _BUILDERS[value[_TAG]](**parts)


def _timestamp(value: np.datetime64, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(value, tz="UTC").tz_convert(zone)


def _frame(data: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(data)), index=index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda items: dict(items),
    "objects": lambda shape, items: np.fromiter(items, object, len(items)).reshape(shape),
    "frame": _frame,
    "series": pd.Series,
    "multi_index": pd.MultiIndex,
    "index": lambda data, name: pd.Index(data, name=name, tupleize_cols=False),
    "timestamp": _timestamp,
    "timedelta": pd.Timedelta,
    "period": lambda value, frequency: pd.Period(ordinal=value, freq=frequency),
    "interval": lambda parts: pd.Interval(*parts),
}
